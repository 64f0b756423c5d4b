"""The tables of docs/benchmarks/fine-tuning.md."""

import math
from collections.abc import Iterator
from statistics import median

from benchmarks.common.pages import Block, DataFile, Table
from benchmarks.common.runner import Runner
from benchmarks.fine_tuning.comparison import (
    EQUAL_PASSES,
    RERUN,
    SWEEP_RUNS,
    Outcome,
    run,
    runs_to_match,
    sweep,
)
from benchmarks.fine_tuning.jobs import BY_NAME, LENGTHS, TWO_PASSES
from benchmarks.fine_tuning.second_task import second_task_table
from benchmarks.fine_tuning.tuning import SEEDS

RULES = ("default", "tracked")
SHORT = (100, 300)
# The key is the job's name, the steps, the method and the seed.
Outcomes = dict[tuple[str, int, str, int], Outcome]


def summary(name: str, methods: tuple[str, ...], found: Outcomes) -> Table:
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
    return Table(name, header, rows)


def sweep_table(found: Outcomes, sweeps: dict[tuple[str, int, int], list[Outcome]]) -> Table:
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
    return Table("sweeps", header, rows)


def lowest_cost(found: Outcomes, name: str, steps: int, seed: int) -> float:
    """The lowest cost among our runs of one job, which a sweep has to reach to match them all."""
    keys = [(name, steps, method, seed) for method in (*RULES, EQUAL_PASSES)]
    return min(found[key].over_cost_repaired for key in keys if key in found)


def measure(runner: Runner) -> Iterator[Block]:
    names, lengths, seeds = list(BY_NAME), LENGTHS, SEEDS
    if runner.quick:
        names, lengths, seeds = names[:1], lengths[:1], seeds[:1]
    cases = [(name, steps, seed) for name in names for steps in lengths for seed in seeds]
    short = [case for case in cases if case[1] in SHORT]
    work = [(n, steps, m, seed) for n, steps, seed in cases for m in (*RULES, RERUN)]
    work += [(n, steps, EQUAL_PASSES, seed) for n, steps, seed in short if n in TWO_PASSES]
    found = {key: Outcome(*out) for key, out in zip(work, runner.map(run, work), strict=True)}

    of_short = {key: out for key, out in found.items() if key[1] in SHORT}
    yield summary("short runs", (*RULES, RERUN), of_short)
    if of_long := {key: out for key, out in found.items() if key not in of_short}:
        yield summary("long runs", (*RULES, RERUN), of_long)
    two_passes = {key: out for key, out in of_short.items() if key[0] in TWO_PASSES}
    yield summary("equal passes", (*RULES, EQUAL_PASSES, RERUN), two_passes)
    header = ["job", "steps", "method", "seed", "share over the limit before repair"]
    header += [f"share over the reference cost {when} repair" for when in ("before", "after")]
    yield DataFile("fine-tuning", header, [[*key, *out] for key, out in found.items()])

    first = [case for case in short if case[2] == SEEDS[0]]
    results = runner.map(sweep, [(*case, lowest_cost(found, *case)) for case in first])
    sweeps = ([Outcome(*out) for out in runs] for runs in results)
    yield sweep_table(found, dict(zip(first, sweeps, strict=True)))
    yield second_task_table(runner)
