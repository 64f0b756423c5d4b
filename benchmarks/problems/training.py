"""One run of one method on one problem."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from benchmarks.common.peers import DUALS
from benchmarks.problems.problem import Batch, Instance, Problem
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError
from torchcsa.domains import Box

INNERS: dict[str, Callable[..., Optimizer]] = {
    "SGD": partial(torch.optim.SGD, fused=True),
    "momentum": partial(torch.optim.SGD, momentum=0.9, fused=True),
    "Adam": partial(torch.optim.Adam, fused=True),
    "AdamW": partial(torch.optim.AdamW, weight_decay=1e-3, fused=True),
}
SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "warm-up": lambda done: min(1e-3 + (done / 0.4) ** 2, 1.0),
    "linear": lambda done: min(done / 0.1, (1 - done) / 0.9),
}


class Result(NamedTuple):
    cost: float
    violation: float
    optimum: float | None


Judge = Callable[[Instance], Any]


@torch.no_grad()
def measure(instance: Instance) -> Result:
    cost, violation = (float(number) for number in instance.truth())
    if not math.isfinite(cost + violation):
        cost = violation = math.inf
    return Result(cost, violation, instance.optimum)


def measure_and_repair(instance: Instance) -> tuple[Result, Result]:
    """The results before and after a repair, which is given the constraints alone."""
    failed, before = measure(_diverged(instance)), measure(instance)
    if before.cost == math.inf:
        return failed, failed
    group = {"params": instance.params, "domain": instance.bounds and Box(*instance.bounds)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            CSAOptimizer([group], lr=1.0).make_feasible(instance.limits)
        except NoFeasibleIterateError:
            return before, failed
    return before, measure(instance)


def start(problem: Problem, seed: int, folder: Path | None) -> tuple[Instance, Optimizer]:
    torch.manual_seed(seed)
    instance = problem.build(folder)
    return instance, INNERS[problem.inner](instance.params, lr=problem.lr)


def train_ours(problem: Problem, instance: Instance, inner: Optimizer, rule: str) -> CSAOptimizer:
    if instance.bounds:
        inner.param_groups[0]["domain"] = Box(*instance.bounds)
    opt = CSAOptimizer(inner, switch=rule)
    for k in range(problem.steps):
        _schedule(problem, opt, k, 1.0)
        opt.zero_grad()
        opt.select(*_in_units(problem, instance.batch(k))).backward()
        _clip(problem, instance)
        opt.step()
    return opt


def run_ours(
    problem: Problem, rule: str, seed: int, folder: Path | None, judge: Judge = measure
) -> Any:
    """What `judge` finds at the solution."""
    instance, inner = start(problem, seed, folder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            train_ours(problem, instance, inner, rule).eval()
        except RuntimeError as error:
            if "blowing up" not in str(error):
                raise
            return judge(_diverged(instance))
    return judge(instance)


def run_peer(
    problem: Problem,
    peer: str,
    setting: dict[str, Any],
    seed: int,
    folder: Path | None,
    judge: Judge,
) -> dict[str, Any]:
    """What `judge` finds at the last iterate, and at the average with weights that grow as k³."""
    instance, inner = start(problem, seed, folder)
    setting, params = dict(setting), instance.params
    lr_factor, duals = setting.pop("lr_factor"), DUALS[peer](**setting)
    average, total = [param.detach().clone() for param in params], 0.0
    for k in range(problem.steps):
        _schedule(problem, inner, k, lr_factor)
        total += (k + 1) ** 3
        with torch.no_grad():
            torch._foreach_lerp_(average, params, (k + 1) ** 3 / total)
        inner.zero_grad()
        loss = duals(*_in_units(problem, (instance.peer_batch or instance.batch)(k)))
        if not loss.isfinite():
            return dict.fromkeys(("last", "average"), judge(_diverged(instance)))
        loss.backward()
        _clip(problem, instance)
        inner.step()
        duals.after_step()
        for param in params if instance.bounds else ():
            param.data.clamp_(*instance.bounds)
    last = judge(instance)
    with torch.no_grad():
        torch._foreach_copy_(params, average)
    return {"last": last, "average": judge(instance)}


def _diverged(instance: Instance) -> Instance:
    return instance._replace(truth=lambda: (math.inf, math.inf))


def _schedule(problem: Problem, opt: Optimizer, k: int, lr_factor: float) -> None:
    opt.param_groups[0]["lr"] = (
        lr_factor * problem.lr * SCHEDULES[problem.schedule](k / problem.steps)
    )


def _clip(problem: Problem, instance: Instance) -> None:
    if problem.clip:
        torch.nn.utils.clip_grad_norm_(instance.params, problem.clip)


def _in_units(problem: Problem, batch: Batch) -> tuple[Tensor, dict[str, Constraint]]:
    if problem.unit == 1:
        return batch
    return batch[0], {
        name: Constraint(problem.unit * item.value, equality=item.equality)
        for name, item in batch[1].items()
    }
