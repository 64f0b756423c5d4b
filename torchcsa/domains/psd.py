"""Positive semidefinite matrices of bounded trace."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsa._common import positive, widen
from torchcsa.domains.domain import Domain, check_matrices, rounding, underflow
from torchcsa.domains.simplex import within_total


class PSDTraceBall(Domain):
    """{A : A = Aᵀ, A ⪰ 0, tr A ≤ max_trace}. Leading axes are a batch.

    >>> PSDTraceBall(1.0).project(torch.diag(torch.tensor([3.0, -1.0])))
    tensor([[1., 0.],
            [0., 0.]])
    """

    def __init__(self, max_trace: float) -> None:
        self.max_trace = positive("max_trace", max_trace)

    def project(self, x: Tensor) -> Tensor:
        return from_spectrum(*self.spectrum(x)).to(x.dtype)

    def spectrum(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues and eigenvectors of the projection of `x`, by one decomposition."""
        check_matrices("PSDTraceBall", x.shape, square=True)
        x = widen(x.detach())
        # At unit size, neither tiny nor huge entries upset the solver.
        size = x.abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
        unit = x / size
        values, vectors = _eigh((unit + unit.mT) / 2)
        values = within_total(values.double() * size.squeeze(-1), self.max_trace)
        return values.to(x.dtype), vectors

    def contains(self, x: Tensor) -> bool:
        check_matrices("PSDTraceBall", x.shape, square=True)
        if not x.isfinite().all():
            return False
        wide = x.detach().double()
        values = torch.linalg.eigvalsh((wide + wide.mT) / 2)
        slack = rounding(x) * values.abs().sum(-1) + underflow(x)
        symmetric = (wide - wide.mT).abs().amax((-2, -1)) <= slack
        within = (values[..., 0] >= -slack) & (values.sum(-1) <= self.max_trace + slack)
        return bool((symmetric & within).all())

    def diameter(self, shape: Sequence[int]) -> float:
        return self.max_trace * math.sqrt(math.prod(shape[:-2]) / (1 if shape[-1] > 1 else 2))


def from_spectrum(values: Tensor, vectors: Tensor) -> Tensor:
    """The exactly symmetric matrix with these eigenvalues and eigenvectors."""
    with torch.autocast(vectors.device.type, enabled=False):
        half = (vectors * (values / 2).unsqueeze(-2)) @ vectors.mT
    return half + half.mT


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    try:
        values, vectors = torch.linalg.eigh(matrix)
        if values.isfinite().all():
            return values, vectors
    except torch.linalg.LinAlgError:
        pass
    if not matrix.isfinite().all():
        raise ValueError("PSDTraceBall cannot project a matrix that holds NaN or infinity.")
    values, vectors = torch.linalg.eigh(matrix.double())
    return values.to(matrix.dtype), vectors.to(matrix.dtype)
