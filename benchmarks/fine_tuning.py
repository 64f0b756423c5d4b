"""Both rules, untuned, on jobs for which people sweep a loss weight, beside that swept weight."""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from benchmarks.common import print_table, remembered, table_options
from benchmarks.jobs import BY_NAME, DEVELOPMENT, LENGTHS, SET_ASIDE
from benchmarks.jobs.job import Job
from benchmarks.jobs.sweep import PATH, SEEDS, fixed_weight
from benchmarks.problems.training import finished, start

# The swept weight is also run again on other batches, to show how much of a miss is luck.
AGAIN = "the swept weight, on other batches"
ROOM = {"tracked": 0.15, "soft": 0.05, AGAIN: 0.05}
SHORT = 400


class Outcome(NamedTuple):
    """Shares over the limit and the reference's cost; the peak, in limits, from inside."""

    over_limit: float
    over_cost: float
    peak: float

    def is_solved(self, method: str) -> bool:
        return self.over_limit <= 0.03 and self.over_cost <= ROOM[method]


def run(name: str, steps: int, method: str, seed: int, watch: bool = True) -> Outcome:
    job, swept = BY_NAME[name], json.loads(PATH.read_text())[f"{name}, {steps}"]
    path: list[float] = []

    def look(k: int, excess: Callable[[], float]) -> None:
        is_due = watch and steps <= SHORT and k % (2 if k < 30 else 10) == 0
        if is_due and (not path or path[0] < 0):
            path.append(excess())

    if method == AGAIN:
        weight = swept["weights"][seed]
        cost, quantity = fixed_weight(job, steps, swept["lr"], weight, seed, 99, look)
        over = quantity / job.limit - 1
    else:
        problem = job.problem(steps, swept["lr"])
        instance, inner = start(problem, seed, None)

        def batch(k: int) -> Any:
            look(k, lambda: float(instance.truth()[1]))
            return instance.batch(k)

        cost, over, *_ = finished(problem, instance._replace(batch=batch), inner, method)
    peak = 1 + max(path) if len(path) > 1 else math.nan
    return Outcome(over, cost / swept["costs"][seed] - 1, peak)


def show(title: str, jobs: list[Job], found: dict[tuple, Outcome]) -> None:
    def share(flags: list[bool]) -> str:
        return f"{sum(flags)} of {len(flags)} ({sum(flags) / len(flags):.0%})" if flags else "–"

    names, rows = [job.name for job in jobs], []
    for method in ROOM:
        own = {key: out for key, out in found.items() if key[0] in names and key[2] == method}
        short = [out for key, out in own.items() if key[1] <= SHORT]
        rows.append(
            [
                method,
                share([out.over_limit <= 0.05 for out in short]),
                share([out.peak <= 3 for out in short if not math.isnan(out.peak)]),
                share([out.is_solved(method) for out in own.values()]),
                f"{torch.tensor([out.over_cost for out in own.values()]).median():+.1%}",
            ]
        )
    header = [
        "method",
        "short: at most 5% over",
        "short: never 3 × the limit",
        "solved",
        "median cost",
    ]
    print_table(title, header, rows)

    def cell(name: str, steps: int, method: str) -> str:
        own = [out for key, out in found.items() if key[:3] == (name, steps, method)]
        limit, cost = (100 * sum(column) / len(own) for column in list(zip(*own, strict=True))[:2])
        return f"{limit:+.0f} / {cost:+.0f}"

    columns = [
        (steps, m) for m in ("tracked", "soft") for steps in sorted({key[1] for key in found})
    ]
    rows = [[name, *(cell(name, *column) for column in columns)] for name in names]
    header = ["job", *(f"{method}, {steps}" for steps, method in columns)]
    print_table("Percent over the limit / over the swept weight's cost", header, rows)


def main() -> None:
    args = table_options(__doc__)
    parts, lengths, seeds = {"Development": DEVELOPMENT, "Set aside": SET_ASIDE}, LENGTHS, SEEDS
    if args.quick:
        parts, lengths, seeds = {"Development": DEVELOPMENT[:1]}, LENGTHS[:1], SEEDS[:1]
    names = [job.name for jobs in parts.values() for job in jobs]
    jobs = [(n, steps, m, seed) for n in names for steps in lengths for m in ROOM for seed in seeds]
    outcomes = (Outcome(*result) for result in remembered(run, jobs, args, "fine_tuning"))
    found = dict(zip(jobs, outcomes, strict=True))
    for title, own in parts.items():
        show(title, own, found)


if __name__ == "__main__":
    main()
