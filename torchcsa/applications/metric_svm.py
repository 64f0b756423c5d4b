"""A support vector machine with a jointly learned metric: the paper's problem (1.5), (1.6)."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcsa import Constraint, CSPAOptimizer
from torchcsa._common import counting_number, non_negative, positive
from torchcsa.constraints import at_most
from torchcsa.domains import PSDTraceBall


class MetricSVM(nn.Module):
    """A linear SVM that also learns a metric A, which must fit given distances between pairs.

    The score of an input u is ⟨w, A^½·u⟩ + b.
    The constraint is E|(u_i − u_j)ᵀ·A·(u_i − u_j) − b_ij| ≤ level, with A ⪰ 0 and
    tr A ≤ max_trace. The objective is the hinge loss plus regularization·‖w‖²/2.

    Args:
        features: The dimension of the inputs.
        max_trace: The bound on the trace of A, which the paper calls C.
        level: The mean error allowed in the squared distances.
        classes: 2 for one score; more for a score per class, each against the rest.
        regularization: The weight of the L2 penalty on w, which the paper calls λ.
        bias: False holds b at 0, as in the paper.

    Attributes:
        metric: A, which starts as a multiple of the identity.
        weight: w, a row per score.
    """

    def __init__(
        self,
        features: int,
        max_trace: float,
        level: float,
        *,
        classes: int = 2,
        regularization: float = 1e-3,
        bias: bool = True,
    ) -> None:
        super().__init__()
        features = counting_number("features", features)
        if counting_number("classes", classes) < 2:
            raise ValueError("classes must be 2 or more.")
        self.level = positive("level", level)
        self.regularization = non_negative("regularization", regularization)
        self._domain = _CachingPSDBall(max_trace)
        self.metric = nn.Parameter(torch.eye(features) * min(1.0, max_trace / features))
        self.weight = nn.Parameter(torch.zeros(1 if classes == 2 else classes, features))
        self.bias = nn.Parameter(torch.zeros(len(self.weight)), requires_grad=bias)

    def forward(self, inputs: Tensor) -> Tensor:
        """The scores: (rows,) for two classes, otherwise (rows, classes)."""
        roots, vectors = self._domain.root_of(self.metric)
        directions = (self.weight @ vectors * roots) @ vectors.T
        return nn.functional.linear(inputs, directions, self.bias).squeeze(-1)

    def loss(self, inputs: Tensor, labels: Tensor) -> Tensor:
        """The objective. Two classes are 0 and 1, or −1 and 1; more are numbered from 0."""
        scores = self(inputs)
        if labels.shape != inputs.shape[:-1]:
            raise ValueError(
                f"labels has shape {tuple(labels.shape)}, but {tuple(inputs.shape[:-1])} is needed."
            )
        count, found = len(self.weight), set(labels.flatten().tolist())
        if not any(
            found <= ok for ok in ([{0, 1}, {-1, 1}] if count == 1 else [set(range(count))])
        ):
            wanted = "0 and 1, or −1 and 1" if count == 1 else f"from 0 to {count - 1}"
            raise ValueError(f"labels must be {wanted}, but they hold {sorted(found)[:12]}.")
        if count > 1:
            labels = nn.functional.one_hot(labels.long(), len(self.weight))
        hinge = (1 - torch.where(labels > 0, scores, -scores)).relu().mean() * len(self.weight)
        return hinge + self.regularization / 2 * self.weight.square().sum()

    def constraint(self, first: Tensor, second: Tensor, distances: Tensor) -> Constraint:
        """The limit on the metric's error, for pairs of rows with these squared distances."""
        gaps = first - second
        if distances.shape != gaps.shape[:-1]:
            raise ValueError(
                f"distances has shape {tuple(distances.shape)}, not {tuple(gaps.shape[:-1])}."
            )
        return at_most(((gaps @ self.metric * gaps).sum(-1) - distances).abs(), self.level)

    def optimizer(
        self, lr: float | None = None, metric_lr: float | None = None, **options: Any
    ) -> CSPAOptimizer:
        """A `CSPAOptimizer` with x = A and y = (w, b), to which `options` are passed."""
        group = {"params": [self.metric], "domain": self._domain}
        if metric_lr is not None:
            group["lr"] = metric_lr
        return CSPAOptimizer([group], [self.weight, self.bias], lr, **options)

    def partial_fit(
        self,
        opt: CSPAOptimizer,
        examples: tuple[Tensor, Tensor],
        pairs: tuple[Tensor, Tensor, Tensor],
    ) -> None:
        """One online step, from the arguments of `loss` and those of `constraint`."""
        opt.zero_grad()
        opt.select(lambda: self.loss(*examples), {"metric": self.constraint(*pairs)}).backward()
        opt.step()


class _CachingPSDBall(PSDTraceBall):
    """A `PSDTraceBall` that caches its latest eigendecomposition, from which A^½ follows.

    When a projection needs no decomposition, the next classifier step computes one. Consecutive
    metric steps of that kind therefore cost one decomposition in all.
    """

    _cache: tuple[Tensor, Tensor, Tensor] | None = None

    def root_of(self, metric: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues and eigenvectors of A^½. They are detached: the loss does not train A."""
        if self._cache is None or not _identical(self._cache[0], metric):
            with torch.inference_mode(False):
                self._store(metric.detach(), *self._spectrum(metric))
        assert self._cache is not None
        return self._cache[1:]

    def _compose(self, values: Tensor, vectors: Tensor, dtype: torch.dtype) -> Tensor:
        matrix = super()._compose(values, vectors, dtype)
        self._store(matrix, values, vectors)
        return matrix

    def _store(self, matrix: Tensor, values: Tensor, vectors: Tensor) -> None:
        self._cache = matrix.clone(), values.sqrt().to(matrix.dtype), vectors.to(matrix.dtype)


def _identical(first: Tensor, second: Tensor) -> bool:
    same_kind = (first.device, first.dtype) == (second.device, second.dtype)
    return same_kind and torch.equal(first, second)
