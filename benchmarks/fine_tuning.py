"""Both rules, untuned, on jobs for which people sweep a loss weight, beside that swept weight."""

import json
import math
from functools import cache, partial
from statistics import median
from typing import Any, NamedTuple

from benchmarks.common import print_table, remembered, table_options
from benchmarks.jobs import BY_NAME, LENGTHS, TWO_PASSES
from benchmarks.jobs.sweep import PATH, SEEDS
from benchmarks.jobs.training import (
    Shipped,
    shipped,
    with_equal_passes,
    with_fixed_weight,
    with_rule,
)

RULES = ("tracked", "soft")
# The swept weight is also run again on other batches, to show how much of a miss is luck.
AGAIN = "the swept weight, on other batches"
EQUAL_PASSES = "tracked, equal passes"
SHORT = (100, 300)
SWEEP_RUNS = 10


class Outcome(NamedTuple):
    """A `Shipped` run, whose two costs are shares over the cost of the swept weight."""

    over_limit: float
    over_cost: float
    over_cost_repaired: float


Outcomes = dict[tuple[str, int, str, int], Outcome]


@cache
def _reference(name: str, steps: int) -> dict[str, Any]:
    return json.loads(PATH.read_text())[f"{name}, {steps}"]


def _relative(result: Shipped, reference: float) -> Outcome:
    return Outcome(result.over_limit, *(cost / reference - 1 for cost in result[1:]))


def run(name: str, steps: int, method: str, seed: int) -> Outcome:
    job, swept = BY_NAME[name], _reference(name, steps)
    if method == AGAIN:
        weight = swept["weights"][seed]
        train = partial(with_fixed_weight, job, steps, swept["lr"], weight, seed, batch_seed=99)
    elif method == EQUAL_PASSES:
        train = partial(with_equal_passes, job, steps, swept["lr"], seed)
    else:
        train = partial(with_rule, job, steps, swept["lr"], method, seed)
    return _relative(shipped(job, train), swept["costs"][seed])


def sweep(name: str, steps: int, seed: int) -> list[Outcome]:
    """A user's sweep: start at a weight of 1, go by factors of 10 to a bracket, and bisect it."""
    job, swept = BY_NAME[name], _reference(name, steps)
    weight, too_low, high_enough, outcomes = 1.0, 0.0, math.inf, []
    for _ in range(SWEEP_RUNS):
        result = shipped(job, partial(with_fixed_weight, job, steps, swept["lr"], weight, seed))
        outcomes.append(_relative(result, swept["costs"][seed]))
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


def show_summary(title: str, methods: tuple[str, ...], found: Outcomes) -> None:
    rows, lengths = [], sorted({key[1] for key in found})
    for method in methods:
        own = {key: out for key, out in found.items() if key[2] == method}
        costs = [out.over_cost_repaired for out in own.values()]
        rows.append(
            [method, f"{median(costs):+.1%}", f"{sum(c > 0.2 for c in costs)} of {len(costs)}"]
        )
        for steps in lengths:
            excesses = [out.over_limit for key, out in own.items() if key[1] == steps]
            rows[-1].append(f"{sum(excess > 0.05 for excess in excesses)} of {len(excesses)}")
    header = ["method", "median cost after repair", "more than 20% over that cost"]
    header += [f"more than 5% over the limit before repair, {steps} steps" for steps in lengths]
    print_table(title, header, rows)


def show_sweeps(found: Outcomes, sweeps: dict[tuple[str, int, int], list[Outcome]]) -> None:
    rows = []
    for method in (*RULES, EQUAL_PASSES):
        pairs = [
            (out, sweeps[name, steps, seed])
            for (name, steps, own, seed), out in found.items()
            if own == method and (name, steps, seed) in sweeps
        ]
        rows.append([method])
        for with_repair in (False, True):
            counts = [runs_to_match(*pair, with_repair) for pair in pairs]
            middle = f"{median(counts):g}".replace("inf", f"over {SWEEP_RUNS}")
            rows[-1] += [middle, f"{counts.count(math.inf)} of {len(counts)}"]
    header = ["method", "median runs", f"not matched in {SWEEP_RUNS}"]
    header += ["median runs, if the sweep gets our repair", f"not matched in {SWEEP_RUNS}"]
    print_table("Runs of a sweep that match our one", header, rows)


def show_jobs(found: Outcomes) -> None:
    def cell(name: str, steps: int, method: str) -> str:
        own = [out for key, out in found.items() if key[:3] == (name, steps, method)]
        excess, _, cost = (100 * sum(column) / len(own) for column in zip(*own, strict=True))
        return f"{excess:+.0f} / {cost:+.0f}"

    columns = [(steps, rule) for rule in RULES for steps in sorted({key[1] for key in found})]
    names = dict.fromkeys(key[0] for key in found)
    rows = [[name, *(cell(name, *column) for column in columns)] for name in names]
    header = ["job", *(f"{rule}, {steps}" for steps, rule in columns)]
    print_table("Percent over the limit before repair / over the cost after it", header, rows)


def main() -> None:
    args = table_options(__doc__)
    names, lengths, seeds = list(BY_NAME), LENGTHS, SEEDS
    if args.quick:
        names, lengths, seeds = names[:1], lengths[:1], seeds[:1]
    cases = [(name, steps, seed) for name in names for steps in lengths for seed in seeds]
    short = [case for case in cases if case[1] in SHORT]
    work = [(n, steps, m, seed) for n, steps, seed in cases for m in (*RULES, AGAIN)]
    work += [(n, steps, EQUAL_PASSES, seed) for n, steps, seed in short if n in TWO_PASSES]
    outcomes = (Outcome(*result) for result in remembered(run, work, args, "fine_tuning"))
    found = dict(zip(work, outcomes, strict=True))
    first = [case for case in short if case[2] == SEEDS[0]]
    swept = ([Outcome(*run) for run in runs] for runs in remembered(sweep, first, args, "sweeps"))

    of_short = {key: out for key, out in found.items() if key[1] in SHORT}
    show_summary("Short runs", (*RULES, AGAIN), of_short)
    if of_long := {key: out for key, out in found.items() if key not in of_short}:
        show_summary("Long runs", (*RULES, AGAIN), of_long)
    two_passes = {key: out for key, out in of_short.items() if key[0] in TWO_PASSES}
    show_summary("Jobs with two passes", (EQUAL_PASSES, *RULES, AGAIN), two_passes)
    show_sweeps(found, dict(zip(first, swept, strict=True)))
    show_jobs(found)


if __name__ == "__main__":
    main()
