"""Runs of a job, each measured against the stored cost of the job's swept weight."""

import math
from functools import cache, partial
from typing import Any, NamedTuple

from benchmarks.common import stored
from benchmarks.fine_tuning.jobs import BY_NAME
from benchmarks.fine_tuning.training import (
    Result,
    train_and_repair,
    with_equal_passes,
    with_fixed_weight,
    with_rule,
)
from benchmarks.fine_tuning.tuning import PATH

# The swept weight is also run again on other batches, to show how much of a miss is chance.
RERUN = "the swept weight, on other batches"
EQUAL_PASSES = "tracked, equal passes"
SWEEP_RUNS = 10


class Outcome(NamedTuple):
    """A run's excess over its limit, and over the swept weight's cost, each as a share."""

    over_limit: float
    over_cost: float
    over_cost_repaired: float


@cache
def _reference(name: str, steps: int) -> dict[str, Any]:
    return stored.read(PATH)[f"{name}, {steps}"]


def _relative(result: Result, reference: float) -> Outcome:
    return Outcome(result.over_limit, *(cost / reference - 1 for cost in result[1:]))


def run(name: str, steps: int, method: str, seed: int) -> Outcome:
    job, swept = BY_NAME[name], _reference(name, steps)
    if method == RERUN:
        weight = swept["weights"][seed]
        train = partial(with_fixed_weight, job, steps, swept["lr"], weight, seed, batch_seed=99)
    elif method == EQUAL_PASSES:
        train = partial(with_equal_passes, job, steps, swept["lr"], seed)
    else:
        train = partial(with_rule, job, steps, swept["lr"], method, seed)
    return _relative(train_and_repair(job, train), swept["costs"][seed])


def sweep(name: str, steps: int, seed: int, target: float) -> list[Outcome]:
    """A user's sweep: start at a weight of 1, go by factors of 10 to a bracket, and bisect it.

    The sweep ends at the first feasible run whose relative cost is at most `target`.
    """
    job, swept = BY_NAME[name], _reference(name, steps)
    weight, too_low, high_enough, outcomes = 1.0, 0.0, math.inf, []
    for _ in range(SWEEP_RUNS):
        result = train_and_repair(
            job, partial(with_fixed_weight, job, steps, swept["lr"], weight, seed)
        )
        outcomes.append(_relative(result, swept["costs"][seed]))
        if result.over_limit <= 0 and outcomes[-1].over_cost_repaired <= target:
            break
        if 0 < result.over_limit < math.inf:
            too_low = weight
        else:
            high_enough = weight
        if too_low and high_enough < math.inf:
            weight = math.sqrt(too_low * high_enough)
        else:
            weight = weight * 10 if too_low else weight / 10
    return outcomes


def runs_to_match(ours: Outcome, swept: list[Outcome], with_repair: bool) -> float:
    """The number of the sweep's first feasible run that costs no more than ours; inf if none."""
    for number, run in enumerate(swept, 1):
        is_feasible = with_repair or run.over_limit <= 0
        if is_feasible and run.over_cost_repaired <= ours.over_cost_repaired:
            return number
    return math.inf
