"""What each mechanism of the controller pays: the development cases that are lost without it."""

from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import jobs
from benchmarks.common import print_table, remembered, table_options
from benchmarks.search import Case, misses, penalty
from torchcsa.switching import constants, tracked
from torchcsa.switching.controller import Controller
from torchcsa.switching.multipliers import Multipliers

# Each mechanism, and the attribute whose new value switches it off.
WITHOUT: dict[str, tuple[Any, str, Any]] = {
    "nothing": (constants, "MEMORY", constants.MEMORY),
    "the look-ahead": (constants, "LOOK_AHEAD", 0.0),
    "foresight from inside": (constants, "FORESIGHT", 0.0),
    "the gentle approach": (constants, "GENTLE_SHARE", 1.0),
    "the firmness": (constants, "ADAPTATION", 0.0),
    "the gain schedule": (constants, "MOST_GAIN_SCHEDULE", 1.0),
    "youth": (Controller, "_youth", 0.0),
    "compounding": (constants, "COMPOUNDING", 0.0),
    "split pushes": (tracked, "_share_now", lambda *_: 1.0),
    "the strain": (Multipliers, "strain", 0.0),
    "any change of the rate": (constants, "LONGEST_STRETCH", 1.0),
    "the room for its own steps": (constants, "OWN_STEPS", 0.0),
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
    with mock.patch.object(*WITHOUT[mechanism]):
        return misses(case, {}, folder)


def main() -> None:
    args, rules = table_options(__doc__), ("tracked", "soft")
    short, longer = (
        [(job.name, steps, rules[(n + seed) % 2], seed) for n, job in enumerate(jobs.JOBS)]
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
