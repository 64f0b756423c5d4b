"""Other ways to train under a constraint, behind one signature.

Each takes the model's Adam optimizer, the number of entries, the steps per epoch and its own
settings. It returns a function that makes one step from a loss, the values and their surrogates.
"""

from collections.abc import Callable
from typing import Any

import cooper
import torch
from humancompatible.train import dual_optim
from torch import Tensor
from torch.optim import Optimizer

Step = Callable[[Tensor, Tensor, Tensor], None]


def _descend(adam: Optimizer, combine: Callable[[Tensor, Tensor], Tensor]) -> Step:
    def step(loss: Tensor, values: Tensor, surrogates: Tensor) -> None:
        adam.zero_grad()
        # These methods take one tensor, so it has the true value and the surrogate's gradient.
        combine(loss, values + surrogates - surrogates.detach()).backward()
        adam.step()

    return step


def unconstrained(adam: Optimizer, entries: int, epoch: int) -> Step:
    return _descend(adam, lambda loss, _: loss)


def penalty(adam: Optimizer, entries: int, epoch: int, weight: float) -> Step:
    return _descend(adam, lambda loss, excess: loss + weight * excess.relu().sum())


def alm(adam: Optimizer, entries: int, epoch: int, **settings: Any) -> Step:
    return _descend(adam, dual_optim.ALM(entries, is_ineq=True, **settings).forward_update)


def pbm(adam: Optimizer, entries: int, epoch: int, **settings: Any) -> Step:
    return _descend(adam, dual_optim.PBM(entries, epoch_length=epoch, **settings).forward_update)


def ssg(adam: Optimizer, entries: int, epoch: int, **settings: Any) -> Step:
    return _descend(adam, dual_optim.SSG(entries, **settings).forward_update)


class _Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, entries: int) -> None:
        super().__init__()
        self.limit = cooper.Constraint(
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=entries),
            constraint_type=cooper.ConstraintType.INEQUALITY,
            formulation_type=cooper.formulations.Lagrangian,
        )

    def compute_cmp_state(self, loss: Tensor, values: Tensor, surrogates: Tensor) -> Any:
        state = cooper.ConstraintState(violation=surrogates, strict_violation=values)
        return cooper.CMPState(loss=loss, observed_constraints={self.limit: state})


def _cooper(adam: Optimizer, entries: int, dual: type[Optimizer], settings: dict[str, Any]) -> Step:
    problem = _Problem(entries)
    both = cooper.optim.SimultaneousOptimizer(
        cmp=problem,
        primal_optimizers=adam,
        dual_optimizers=dual(problem.dual_parameters(), maximize=True, **settings),
    )

    def step(loss: Tensor, values: Tensor, surrogates: Tensor) -> None:
        both.roll({"loss": loss, "values": values, "surrogates": surrogates})

    return step


def dual_ascent(adam: Optimizer, entries: int, epoch: int, **settings: Any) -> Step:
    return _cooper(adam, entries, torch.optim.SGD, settings)


def nupi(adam: Optimizer, entries: int, epoch: int, **settings: Any) -> Step:
    return _cooper(adam, entries, cooper.optim.nuPI, settings)


# The first setting is the library's default. Cooper has no default dual rate, so its first
# setting is 0.01, the default of humancompatible-train.
PEERS: dict[str, tuple[Callable[..., Step], list[dict[str, Any]]]] = {
    "Cooper dual ascent": (
        dual_ascent,
        [{"lr": lr} for lr in (0.01, 0.001, 0.003, 0.03, 0.1, 0.3, 1.0)],
    ),
    "Cooper nuPI": (
        nupi,
        [{"lr": 0.01}]
        + [
            {"lr": lr, "Kp": gain, "ema_nu": 0.9}
            for lr in (0.003, 0.03, 0.3)
            for gain in (10.0, 50.0)
        ],
    ),
    "humancompatible ALM": (
        alm,
        [{}] + [{"lr": lr, "penalty": rho} for lr in (0.003, 0.03, 0.3) for rho in (0.1, 1.0)],
    ),
    "humancompatible PBM": (
        pbm,
        [{}]
        + [
            {"gamma": gamma, "init_duals": duals, "penalty_update": "const"}
            for gamma in (0.1, 0.9)
            for duals in (0.01, 0.3)
        ]
        + [{"init_duals": 0.01}, {"init_duals": 0.3}],
    ),
    "humancompatible SSG": (
        ssg,
        [{}]
        + [{"constraint_scale": scale} for scale in (0.03, 0.1, 0.3, 3.0)]
        + [{"constraint_tol": tol, "constraint_scale": 0.3} for tol in (0.02, 0.1)],
    ),
    "fixed penalty": (penalty, [{"weight": w} for w in (1.0, 0.01, 0.03, 0.1, 0.3, 3.0, 10.0)]),
}
