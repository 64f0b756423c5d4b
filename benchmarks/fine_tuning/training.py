"""One run of a job, under a fixed weight or under a switch rule, and the repair that follows."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.fine_tuning.jobs.job import Job, Setup, Sides, on_all_rows, true_sides
from benchmarks.problems.training import INNERS, SCHEDULES
from torchcsa import CSAOptimizer, NoFeasibleIterateError, make_feasible

# A forward pass without gradients costs this share of a forward and a backward pass.
FORWARD_SHARE = 1 / 3


class Result(NamedTuple):
    """The result of one run.

    Attributes:
        over_limit: The excess before the repair, as a share of the limit.
        cost: The cost before the repair.
        repaired_cost: The cost after `make_feasible`; infinite if that finds no feasible model.
    """

    over_limit: float
    cost: float
    repaired_cost: float


def with_fixed_weight(
    job: Job, steps: int, lr: float, weight: float, seed: int, batch_seed: int | None = None
) -> Setup:
    """Train on cost + weight × penalty, and leave the last iterate in the parameters."""
    params, sides, opt = _start(job, lr, seed)
    if batch_seed is not None:
        torch.manual_seed(batch_seed)
    for k in range(steps):
        cost, *terms = sides(job.draw())
        penalty = [term for term in terms if term is not None][-1]
        _step(job, opt, lr * SCHEDULES[job.schedule](k / steps), cost + weight * penalty)
    return params, sides


def with_rule(job: Job, steps: int, lr: float, rule: str, seed: int) -> Setup:
    """Train under a switch rule or the "default", and leave the solution in the parameters."""
    params, sides, inner = _start(job, lr, seed)
    opt = CSAOptimizer(inner) if rule == "default" else CSAOptimizer(inner, switch=rule)
    for k in range(steps):
        batch = sides(job.draw())
        loss = opt.select(batch.cost, job.constraint(batch))
        _step(job, opt, lr * SCHEDULES[job.schedule](k / steps), loss)
    opt.eval()
    return params, sides


def with_equal_passes(job: Job, steps: int, lr: float, seed: int) -> Setup:
    """Train with no option set for the passes that a fixed weight takes, which is two a step.

    Both sides are given as functions, so "tracked" runs, and each call is counted.
    """
    params, sides, inner = _start(job, lr, seed)
    opt, passes = CSAOptimizer(inner), 0.0

    def counted() -> Sides:
        nonlocal passes
        passes += 1 if torch.is_grad_enabled() else FORWARD_SHARE
        return sides(job.draw())

    while (done := passes / (2 * steps)) < 1:
        loss = opt.select(lambda: counted().cost, lambda: job.constraint(counted()))
        _step(job, opt, lr * SCHEDULES[job.schedule](done), loss)
    opt.eval()
    return params, sides


def train_and_repair(job: Job, train: Callable[[], Setup]) -> Result:
    """Train, measure, repair on the whole data set, and measure again."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        params, sides = train()
        cost, quantity = true_sides(sides)
        if not math.isfinite(cost + quantity):
            return Result(math.inf, math.inf, math.inf)
        model = nn.ParameterList(params)
        try:
            make_feasible(model, lambda: job.constraint(on_all_rows(sides)))
        except NoFeasibleIterateError:
            return Result(quantity / job.limit - 1, cost, math.inf)
    return Result(quantity / job.limit - 1, cost, true_sides(sides)[0])


def _start(
    job: Job, lr: float, seed: int
) -> tuple[list[Tensor], Callable[[Tensor], Sides], Optimizer]:
    torch.manual_seed(seed)
    params, sides = job.build()
    return params, sides, INNERS[job.inner](params, lr=lr)


def _step(job: Job, opt: Optimizer, lr: float, loss: Tensor) -> None:
    group = opt.param_groups[0]
    group["lr"] = lr
    opt.zero_grad()
    loss.backward()
    if job.clip:
        nn.utils.clip_grad_norm_(group["params"], job.clip)
    opt.step()
