"""The problem constants and the sample sizes of Lan and Zhou's paper on CSA.

The sizes are worst-case bounds for convex problems, under the paper's light-tail assumptions. They
also rely on its step (2.18), which holds only for constraints with little noise. Numbers such as
(2.18) are the paper's equations, F is the objective, and G is the constraint.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsa._common import counting_number, non_negative, positive, probability, widen
from torchcsa.constraints.constraint import Constraints, by_name

__all__ = ["Constants", "TwoPhaseSizes", "csa_steps", "estimate_constants", "two_phase_sizes"]


class Constants(NamedTuple):
    """The problem constants that `estimate_constants` returns.

    Attributes:
        objective_bound: M_F, the root-mean-square norm of the objective's stochastic gradient.
        constraint_bound: M_G, the same for the constraint.
        noise: σ, the standard deviation of one sample of the constraint.
    """

    objective_bound: float
    constraint_bound: float
    noise: float


class TwoPhaseSizes(NamedTuple):
    """The sizes for the paper's Algorithm 3, named as `two_phase_cspa` takes them.

    Attributes:
        rounds: T, the number of rounds, and of runs in each round.
        steps: N, the number of steps in each run.
        samples: S, the number of fresh samples on which each run is evaluated.
    """

    rounds: int
    steps: int
    samples: int


def estimate_constants(
    params: Iterable[Tensor],
    sample: Callable[[], tuple[Tensor, Constraints]],
    samples: int = 100,
    *,
    dual_norm: float = 2.0,
) -> Constants:
    """Estimate M_F, M_G and σ from a pilot sample, at the present parameters.

    Args:
        params: The parameters. Neither they nor their `.grad` change.
        sample: A function that returns the objective and the constraints on a fresh sample. G is
            the largest of the constraints' values.
        samples: The number of calls of `sample`, at least 2.
        dual_norm: The order of the gradients' norm: 2 for the Euclidean prox, and `math.inf` for
            the entropic one.
    """
    params = [param for param in params if param.requires_grad]
    if counting_number("samples", samples) < 2:
        raise ValueError("samples must be 2 or more, to estimate the noise.")

    def gradient_norm(scalar: Tensor) -> Tensor:
        parts = torch.autograd.grad(scalar, params, retain_graph=True, materialize_grads=True)
        flat = torch.cat([widen(part.to_dense()).reshape(-1) for part in parts])
        return torch.linalg.vector_norm(flat, dual_norm)

    rows = []
    with torch.enable_grad():
        for _ in range(samples):
            objective, constraints = sample()
            items = by_name(constraints).values()
            values = torch.cat([item.value.reshape(-1) for item in items])
            surrogates = [
                item.value if item.surrogate is None else item.surrogate for item in items
            ]
            worst = values.argmax()
            surrogate = torch.cat([entries.reshape(-1) for entries in surrogates])[worst]
            row = gradient_norm(objective), gradient_norm(surrogate), values[worst].detach()
            rows.append(torch.stack(row))
    pilot = torch.stack(rows).cpu().double()
    if not pilot.isfinite().all():
        raise ValueError(
            "The pilot sample gave a non-finite value or gradient. Use larger batches."
        )
    objective_bound, constraint_bound = pilot[:, :2].square().mean(0).sqrt().tolist()
    return Constants(objective_bound, constraint_bound, pilot[:, 2].std().item())


def csa_steps(
    accuracy: float,
    failure: float,
    diameter: float,
    objective_bound: float,
    constraint_bound: float,
    noise: float,
) -> int:
    """The number of steps N that CSA needs to reach `accuracy`, by the paper's Theorem 13.

    With the policy `Corollary5`, M = M_F + M_G, and at least N/2 steps on the objective, the
    theorem bounds

        √N · gap       by 4·D·M + 2λ·(D·M + 2·D·M_F + σ),
        √N · violation by 4·D·M + √2·λ·σ.

    These bounds fail with probability at most 2·exp(−λ) + 3·exp(−λ²/3). The first bound is the
    larger, and so determines N.

    Args:
        accuracy: The largest allowed optimality gap and constraint violation.
        failure: The allowed probability of missing that accuracy.
        diameter: D, the size of the domain; see `Domain.diameter`.
        objective_bound: M_F, as in `Constants`.
        constraint_bound: M_G.
        noise: σ.
    """
    from scipy.optimize import brentq

    accuracy, failure = positive("accuracy", accuracy), probability("failure", failure)
    bound = positive("objective_bound", objective_bound)
    bound += positive("constraint_bound", constraint_bound)
    size = positive("diameter", diameter) * bound
    spread = size + 2 * diameter * objective_bound + non_negative("noise", noise)
    deviations = brentq(lambda t: 2 * math.exp(-t) + 3 * math.exp(-t * t / 3) - failure, 0, 800)
    return math.ceil(((4 * size + 2 * deviations * spread) / accuracy) ** 2)


def two_phase_sizes(
    accuracy: float,
    failure: float,
    x_diameter: float,
    y_diameter: float,
    objective_bound: float,
    constraint_bound: float,
    noise: float,
    *,
    light_tails: bool = False,
) -> TwoPhaseSizes:
    """The sizes T, N and S that `two_phase_cspa` needs to reach `accuracy`, by (3.39).

    T is log₂(2 / failure), since the theorem's first term is 2⁻ᵀ. The N of (3.39) bounds only the
    objective, by (3.33), so it is raised where (3.34) needs more for the constraint.

    Args:
        accuracy: The largest allowed optimality gap and constraint violation.
        failure: The allowed probability of missing that accuracy.
        x_diameter: D_X, the size of the domain of x, the variable of the constraint.
        y_diameter: D_Y, the size of the domain of y, the variable that minimises the objective.
        objective_bound: The bound on the objective's gradient, as in `Constants`.
        constraint_bound: The same for the constraint.
        noise: σ.
        light_tails: Whether the paper's Assumption 4 holds, under which S grows only with the
            squared logarithm of 1 / failure.

    Examples:
        >>> two_phase_sizes(1.0, 0.5, 1.0, 1.0, 1.0, 1.0, noise=1.0)
        TwoPhaseSizes(rounds=2, steps=7872, samples=2304)
    """
    accuracy, failure = positive("accuracy", accuracy), probability("failure", failure)
    y_size = positive("y_diameter", y_diameter) * positive("objective_bound", objective_bound)
    balance = positive("constraint_bound", constraint_bound) * y_diameter
    balance /= objective_bound * positive("x_diameter", x_diameter)
    rounds = math.ceil(math.log2(2 / failure))
    steps = (32 * y_size * max(balance, 1 / balance) / accuracy) ** 2
    steps = max(steps, (128 * math.log(2) * x_diameter * constraint_bound / accuracy) ** 2)
    odds = (rounds + 1) / failure
    factor = 48 * math.log(odds) ** 2 if light_tails else 64 * odds**2
    samples = factor * (non_negative("noise", noise) / accuracy) ** 2
    return TwoPhaseSizes(rounds, math.ceil(steps), max(1, math.ceil(samples)))
