"""What each mechanism of the controller pays: the development cases that are lost without it."""

import math
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import jobs
from benchmarks.common import print_table, remembered, table_options
from benchmarks.search import Case, misses, penalty
from torchcsa.switching.controller import Controller
from torchcsa.switching.multipliers import Pace
from torchcsa.switching.strategy import Observation

DEADLINE = "reading the run's length from its decay"
# Each mechanism, and the constants that switch it off.
WITHOUT: dict[str, dict[str, float]] = {
    "nothing": {},
    "the look-ahead": {"LOOK_AHEAD": 0.0},
    "foresight from inside": {"FORESIGHT": 0.0},
    "patience from outside": {"PATIENCE": 0.0},
    "the room for its own steps": {"OWN_STEPS": 0.0},
    "the firmness": {"ADAPTATION": 0.0},
    DEADLINE: {},
    "compounding": {"COMPOUNDING": 0.0},
    "the margin": {"MARGIN": 0.0},
    "the stretch": {"LONGEST_STRETCH": 1.0},
}
# One quick problem of each kind, with the rule under which it was the harder.
PROBLEMS = {
    "Minimax, Adam": "soft",
    "Ellipsoids, momentum, noisy": "tracked",
    "HS 78, momentum": "soft",
    "HS 71": "soft",
    "Gates, density 5%": "tracked",
    "Recall of 1% positives": "soft",
    "Water-filling network": "soft",
    "VAE, clipped": "tracked",
}


def run(case: Case, mechanism: str, folder: Path | None) -> tuple[float, float]:
    pace = Controller._pace

    def endless(controller: Controller, seen: Observation) -> Pace:
        return pace(controller, seen)._replace(steps_left=math.inf)

    with mock.patch.object(Controller, "_pace", endless if mechanism == DEADLINE else pace):
        return misses(case, WITHOUT[mechanism], folder)


def main() -> None:
    args, rules = table_options(__doc__), ("tracked", "soft")
    short, longer = (
        [(job.name, steps, rules[(n + seed) % 2], seed) for n, job in enumerate(jobs.DEVELOPMENT)]
        for seed, steps in enumerate((100, 300))
    )
    parts: list[list[Case]] = [
        short + longer,
        [(name, None, rule, 0) for name, rule in PROBLEMS.items()],
    ]
    parts, mechanisms = ([short[:1]], list(WITHOUT)[:2]) if args.quick else (parts, list(WITHOUT))
    work = [(case, name, args.data) for name in mechanisms for part in parts for case in part]
    results, rows = iter(remembered(run, work, args, "ablation")), []
    for name in mechanisms:
        rows.append([name])
        for part in parts:
            found = [next(results) for _ in part]
            within, solved = (sum(max(pair[:n]) <= 1 for pair in found) for n in (1, 2))
            rows[-1].append(f"{within} / {solved} / {np.mean([penalty(*p) for p in found]):.2f}")
    header = [
        "without",
        *(f"{len(p)} {n}" for p, n in zip(parts, ("jobs", "problems"), strict=False)),
    ]
    print_table("Within the limit / solved / mean penalty", header, rows)


if __name__ == "__main__":
    main()
