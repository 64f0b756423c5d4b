"""The paper's problem constants and sample sizes.

The sizes are worst-case bounds for convex problems under the paper's light-tail assumptions.
They also lean on its step (2.18), which holds only for constraints with little noise.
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
    """M_F and M_G, the root-mean-square gradient norms, and σ, the deviation of G."""

    objective_bound: float
    constraint_bound: float
    noise: float


class TwoPhaseSizes(NamedTuple):
    """T, N and S of Algorithm 3, named as `two_phase_cspa` takes them."""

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
        sample: Returns the objective and the constraints on a fresh sample. G is their largest
            entry.
        samples: The size of the pilot.
        dual_norm: 2 for the Euclidean prox, and `math.inf` for the entropic one.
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
            smooth = [item.value if item.surrogate is None else item.surrogate for item in items]
            worst = values.argmax()
            surrogate = torch.cat([entries.reshape(-1) for entries in smooth])[worst]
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
    """The N at which Theorem 13 puts gap and violation below `accuracy`, except with `failure`.

    With Corollary 5's steps, M = M_F + M_G and |B| ≥ N/2, the theorem bounds

        √N · gap       by 4·D·M + 2λ·(D·M + 2·D·M_F + σ),
        √N · violation by 4·D·M + √2·λ·σ,

    which fail with probability at most 2·exp(−λ) + 3·exp(−λ²/3). The first is the larger.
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
    """T, N and S from (3.39), or from its form under Assumption 4 with `light_tails`.

    T is log₂(2 / failure), since the theorem's first term is 2⁻ᵀ. The N of (3.39) bounds only
    the objective, by (3.33), so it is raised where (3.34) needs more for the constraint.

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
