"""Searches for the controller's constants, on the development jobs and problems alone.

It is an evolution strategy in their logarithms, from the shipped values. Each generation is scored
on a fresh sample of the cases, so that no constant is fitted to one of them.
"""

import json
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import fine_tuning, jobs, problems
from benchmarks.common import in_workers, table_options
from benchmarks.problems.training import run_ours
from benchmarks.problems.tuning import PATH
from torchcsa.switching import constants

_NAMES = [name for name in vars(constants) if name.isupper()]
FITTED = _NAMES[: _NAMES.index("MAX_GAIN_SCHEDULE")]
GENERATIONS, POPULATION, SAMPLE, STEP = 40, 16, 60, 0.3
# The share over a swept weight's cost that a job tolerates.
COST_ROOM = {"tracked": 0.15, "soft": 0.05}
# A name, the steps of a job or None for a problem, a rule and a seed.
Case = tuple[str, int | None, str, int]


@contextmanager
def changed(values: dict[str, float]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(mock.patch.object(constants, name, value))
        yield


def misses(case: Case, values: dict[str, float], folder: Path | None) -> tuple[float, float]:
    """The violation and the excess cost, each in units of what is tolerated."""
    name, steps, rule, seed = case
    with changed(values):
        if steps is not None:
            outcome = fine_tuning.run(name, steps, rule, seed)
            return outcome.over_limit / 0.03, outcome.over_cost / COST_ROOM[rule]
        problem = problems.BY_NAME[name]
        cost, violation, optimum, *_ = run_ours(problem, rule, 1.0, seed, folder)
    room = problem.over_cost
    if optimum is None:
        peers = [
            row for row in json.loads(PATH.read_text())[name].values() if isinstance(row, dict)
        ]
        runs = [row["runs"][seed] for row in peers]
        optimum = min((cost for cost, over in runs if over <= problem.over_limit), default=cost)
        room *= abs(optimum)
    return violation / problem.over_limit, (cost - optimum) / room


def penalty(violation: float, cost: float) -> float:
    """Smooth about the tolerances, and harsher on a broken limit than on a cost."""
    worst = min(max(violation, cost, 1e-9), 1e3)
    broken = math.log1p(min(max(violation - 1, 0.0), 1e3))
    return 1 / (1 + worst**-2.5) + 0.15 * math.log1p(max(worst - 1, 0.0)) + 0.2 * broken


def development_cases() -> list[Case]:
    own: list[Any] = [(job.name, steps) for job in jobs.JOBS for steps in jobs.LENGTHS]
    own += [(problem.name, None) for problem in problems.FOR_TUNING]
    return [(*pair, rule, seed) for pair in own for rule in ("tracked", "soft") for seed in (0, 1)]


def main() -> None:
    args, generator, cases = table_options(__doc__), np.random.default_rng(0), development_cases()
    sizes = (1, 2, 1) if args.quick else (GENERATIONS, POPULATION, SAMPLE)
    cases = cases[:1] if args.quick else cases
    centre = np.log([getattr(constants, name) for name in FITTED])
    ranks = np.maximum(np.log((sizes[1] + 1) / 2) - np.log(np.arange(1, sizes[1] + 1)), 0.0)
    for generation in range(sizes[0]):
        sample = [cases[place] for place in generator.choice(len(cases), sizes[2], replace=False)]
        moves = STEP * generator.standard_normal((sizes[1] // 2, len(FITTED)))
        points = np.concatenate([centre + moves, centre - moves])
        tried = [dict(zip(FITTED, np.exp(point).tolist(), strict=True)) for point in points]
        work = [(case, values, args.data) for values in tried for case in sample]
        found = in_workers(misses, work, 1 if args.quick else args.jobs)
        scores = np.reshape([penalty(*pair) for pair in found], (len(points), -1)).mean(1)
        centre = ranks @ points[scores.argsort()] / ranks.sum()
        shown = ", ".join(f"{n} = {x:.2g}" for n, x in zip(FITTED, np.exp(centre), strict=True))
        print(f"{generation}: median penalty {np.median(scores):.3f}; {shown}", flush=True)


if __name__ == "__main__":
    main()
