"""The step-size policies of Lan and Zhou's paper on CSA, to pass to an optimizer as `policy=`.

A policy sets the step size γ_k, the tolerance η_k up to which a constraint counts as met, the first
step s that enters the averaged output, and each step's weight in that average. Each class is named
after the corollary that states it, and numbers such as (2.20) are the paper's equations.

Every policy takes two scale factors: `step_scale` multiplies γ_k, and `tolerance_scale` multiplies
η_k. The theory's η_k is far too loose in practice, and the paper scaled it by 0.005 to 0.05.

| argument | symbol | meaning |
| --- | --- | --- |
| `steps` | N | the length of the run |
| `diameter` | D_X | the size of the domain; see `Domain.diameter` |
| `objective_bound` | M_F | a bound on the gradient's norm; see `theory.estimate_constants` |
| `constraint_bound` | M_G | the same for the constraint |
| `objective_convexity` | μ_F or μ_Φ | the objective's modulus of strong convexity |
| `constraint_convexity` | μ_G | the same for the constraint |
| `growth` | Q | the prox-function's quadratic growth (2.19); 1 for the Euclidean prox |
"""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

from torchcsa._common import counting_number, non_negative, positive

__all__ = ["Corollary5", "Corollary6", "Corollary11", "Corollary17", "Corollary21", "Policy"]


@dataclass(frozen=True, kw_only=True)
class Policy(ABC):
    """The base class of the policies. A subclass defines `step_size` and `tolerance`.

    In every method, `k` counts the steps from 1. `position` counts only the steps of the same kind
    as step `k`: those on the objective, or those on the constraint.
    """

    step_scale: float = 1.0
    tolerance_scale: float = 1.0

    def __post_init__(self) -> None:
        checks = {"steps": counting_number, "tolerance_scale": non_negative}
        for name, value in vars(self).items():
            checks.get(name, positive)(name, value)

    @abstractmethod
    def step_size(self, k: int, on_objective: bool, position: int) -> float:
        """The step size γ_k, for a step on the objective or else on the constraint."""

    @abstractmethod
    def tolerance(self, k: int) -> float:
        """The tolerance η_k. Step `k` follows the objective if the constraint is at most η_k."""

    @property
    def average_from(self) -> int:
        """The first step s that may enter the averaged output."""
        return 1

    def log_weight(self, k: int, position: int) -> float:
        """The logarithm of step k's weight in the output, up to a constant."""
        return math.log(self.step_size(k, True, position))


@dataclass(frozen=True)
class Corollary5(Policy):
    """The constant policy of CSA for convex problems.

    With M = M_F + M_G, it sets γ = D_X / (√N·M), η = 4·M·D_X / √N and s = 1.

    Examples:
        >>> Corollary5(100, diameter=2.0, objective_bound=1.0, constraint_bound=3.0).tolerance(1)
        3.2
    """

    steps: int
    diameter: float
    objective_bound: float
    constraint_bound: float

    def step_size(self, k: int, on_objective: bool, position: int) -> float:
        return self.step_scale * self.diameter / (self._root(k) * self._bound)

    def tolerance(self, k: int) -> float:
        return self.tolerance_scale * 4 * self._bound * self.diameter / self._root(k)

    @property
    def _bound(self) -> float:
        return self.objective_bound + self.constraint_bound

    def _root(self, k: int) -> float:
        return math.sqrt(self.steps)


@dataclass(frozen=True)
class Corollary6(Corollary5):
    """The decreasing policy of CSA for convex problems.

    It is `Corollary5` with √k instead of √N, and s = N/2.
    """

    @property
    def average_from(self) -> int:
        return math.ceil(self.steps / 2)

    def _root(self, k: int) -> float:
        return math.sqrt(k)


@dataclass(frozen=True)
class Corollary11(Policy):
    """The policy of CSA for strongly convex problems.

    It sets γ_k = 2Q / (μ·(k + 1)), where μ is μ_F for a step on the objective and otherwise μ_G,
    and η_k = (2·μ_G·Q / k)·(2·D_X² / k + max(M_F² / μ_F², M_G² / μ_G²)). The output is the weighted
    average (2.20), from s = N/2.
    """

    steps: int
    diameter: float
    objective_bound: float
    constraint_bound: float
    objective_convexity: float
    constraint_convexity: float
    _: KW_ONLY
    growth: float = 1.0

    def step_size(self, k: int, on_objective: bool, position: int) -> float:
        return _strongly_convex_step(self, k, on_objective)

    def tolerance(self, k: int) -> float:
        worst = max(
            self.objective_bound / self.objective_convexity,
            self.constraint_bound / self.constraint_convexity,
        )
        factor = self.tolerance_scale * 2 * self.constraint_convexity * self.growth / k
        return factor * (2 * self.diameter**2 / k + worst**2)

    @property
    def average_from(self) -> int:
        return math.ceil(self.steps / 2)

    def log_weight(self, k: int, position: int) -> float:
        return _log_rho(k, self.step_scale)


@dataclass(frozen=True)
class Corollary17(Policy):
    """The policy of CSPA for convex problems.

    It sets γ_k = D_X / (M_G·√k), η_k = 8·M_G·D_X / √k and s = N/2 + 1. The output is (3.3).
    """

    steps: int
    diameter: float
    constraint_bound: float

    def step_size(self, k: int, on_objective: bool, position: int) -> float:
        return self.step_scale * self.diameter / (self.constraint_bound * math.sqrt(k))

    def tolerance(self, k: int) -> float:
        return self.tolerance_scale * 8 * self.constraint_bound * self.diameter / math.sqrt(k)

    @property
    def average_from(self) -> int:
        return self.steps // 2 + 1


@dataclass(frozen=True)
class Corollary21(Policy):
    """The policy of CSPA for strongly convex problems.

    It sets γ_k = 2Q / (μ·(τ + 1)). For a step on the objective, μ is μ_Φ and τ counts the steps on
    the objective; for a step on the constraint, μ is μ_G and τ counts those. It also sets η_k =
    8·Q·M_G² / (k·μ_G) and s = 1. The output is (3.16).
    """

    constraint_bound: float
    objective_convexity: float
    constraint_convexity: float
    _: KW_ONLY
    growth: float = 1.0

    def step_size(self, k: int, on_objective: bool, position: int) -> float:
        return _strongly_convex_step(self, position, on_objective)

    def tolerance(self, k: int) -> float:
        factor = self.tolerance_scale * 8 * self.growth
        return factor * self.constraint_bound**2 / (k * self.constraint_convexity)

    def log_weight(self, k: int, position: int) -> float:
        return _log_rho(position, self.step_scale)


def _strongly_convex_step(
    policy: Corollary11 | Corollary21, count: int, on_objective: bool
) -> float:
    convexity = policy.objective_convexity if on_objective else policy.constraint_convexity
    return policy.step_scale * 2 * policy.growth / (convexity * (count + 1))


def _log_rho(count: int, step_scale: float) -> float:
    """The logarithm of the paper's output weight ρ = γ/A, up to a constant.

    A is the product of the (1 − a_i), with a_i = 2·step_scale / (i + 1), and has a closed form. The
    product starts at the first a_i below 1, and the steps before that one have no weight.
    """
    rest = count + 2 - 2 * step_scale
    return math.lgamma(count + 1) - math.lgamma(rest) if rest > 0 else -math.inf
