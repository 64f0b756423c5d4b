"""Positive semidefinite matrices of bounded trace."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsa._common import positive, widen
from torchcsa.domains.domain import (
    Domain,
    cast_like,
    check_matrices,
    rounding_error,
    to_double,
    underflow_error,
)
from torchcsa.domains.simplex import within_total


class PSDTraceBall(Domain):
    """{A : A = Aᴴ, A ⪰ 0, tr A ≤ max_trace}. Leading axes are a batch.

    Examples:
        >>> PSDTraceBall(1.0).project(torch.diag(torch.tensor([3.0, -1.0])))
        tensor([[1., 0.],
                [0., 0.]])
    """

    def __init__(self, max_trace: float) -> None:
        self.max_trace = positive("max_trace", max_trace)

    def project(self, x: Tensor) -> Tensor:
        check_matrices("PSDTraceBall", x.shape, square=True)
        shifted = self._project_without_eigh(widen(x.detach()))
        if shifted is not None:
            return shifted.to(x.dtype)
        return self._compose(*self._spectrum(x), x.dtype)

    def contains(self, x: Tensor) -> bool:
        check_matrices("PSDTraceBall", x.shape, square=True)
        if not x.isfinite().all():
            return False
        wide = to_double(x)
        values = torch.linalg.eigvalsh((wide + wide.mH) / 2)
        slack = rounding_error(x) * values.abs().sum(-1) + underflow_error(x)
        symmetric = (wide - wide.mH).abs().amax((-2, -1)) <= slack
        within = (values[..., 0] >= -slack) & (values.sum(-1) <= self.max_trace + slack)
        return bool((symmetric & within).all())

    def diameter(self, shape: Sequence[int]) -> float:
        return self.max_trace * math.sqrt(math.prod(shape[:-2]) / (1 if shape[-1] > 1 else 2))

    def _project_without_eigh(self, x: Tensor) -> Tensor | None:
        """The projection if it clips no eigenvalue at zero, and otherwise None.

        Such a projection only lowers the diagonal. A Cholesky factorisation checks the result far
        more cheaply than an eigendecomposition would.
        """
        shifted = x / 2 + x.mH / 2
        diagonal = shifted.diagonal(dim1=-2, dim2=-1)
        surplus = diagonal.real.sum(-1, keepdim=True) - self.max_trace
        diagonal -= surplus.clamp(min=0) / x.shape[-1]
        # Subtracting a large surplus would leave mostly rounding error.
        if (surplus <= self.max_trace).all() and not torch.linalg.cholesky_ex(shifted).info.any():
            return shifted
        return None

    def _spectrum(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues and eigenvectors of the projection of `x`."""
        x = widen(x.detach())
        # Scaling to unit size keeps the solver from underflowing or overflowing.
        size = x.abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
        unit = x / size
        values, vectors = _eigh((unit + unit.mH) / 2)
        values = within_total(to_double(values) * to_double(size).squeeze(-1), self.max_trace)
        return cast_like(values, size), vectors

    def _compose(self, values: Tensor, vectors: Tensor, dtype: torch.dtype) -> Tensor:
        """The exactly symmetric matrix with these eigenvalues and eigenvectors."""
        kind = vectors.device.type
        with torch.autocast(
            kind if torch.amp.is_autocast_available(kind) else "cpu", enabled=False
        ):
            half = (vectors * (values / 2).unsqueeze(-2)) @ vectors.mH
        return (half + half.mH).to(dtype)


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, repeated in float64 if it fails in the matrix's own dtype."""
    if not matrix.isfinite().all():
        raise ValueError("PSDTraceBall cannot project a matrix that holds NaN or infinity.")
    try:
        values, vectors = torch.linalg.eigh(matrix)
        if values.isfinite().all():
            return values, vectors
    except RuntimeError:
        pass
    values, vectors = torch.linalg.eigh(to_double(matrix))
    return cast_like(values, matrix.real), cast_like(vectors, matrix)
