"""What each mechanism of the controller pays: the development cases that are lost without it."""

from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import jobs
from benchmarks.common import print_table, remembered, table_options
from benchmarks.search import Case, misses, penalty
from torchcsa.switching import builtin, constants
from torchcsa.switching.controller import Controller

ALWAYS_ZERO = property(lambda _: 0.0, lambda *_: None)
# Each mechanism, and the attribute whose new value switches it off.
WITHOUT: dict[str, tuple[Any, str, Any]] = {
    "nothing": (constants, "SHORT_WINDOW", constants.SHORT_WINDOW),
    "the derivative term": (constants, "DERIVATIVE_TIME", 0.0),
    "trend extrapolation": (constants, "EXTRAPOLATION_GAIN", 0.0),
    "the lower gain on the first approach": (constants, "APPROACH_GAIN", 1.0),
    "the adaptive gain": (constants, "ADAPTATION_RATE", 0.0),
    "the gain schedule": (constants, "MAX_GAIN_SCHEDULE", 1.0),
    "the start-up boost": (Controller, "_boost", lambda _: 0.0),
    "the multiplicative update": (constants, "MULTIPLICATIVE_RATE", 0.0),
    "split constraint steps": (builtin, "_fraction_now", lambda *_: 1.0),
    "the lower rate under jitter": (Controller, "_jitter_excess", ALWAYS_ZERO),
    "the learning-rate factor": (constants, "MAX_LR_FACTOR", 1.0),
    "the step band": (constants, "STEP_BAND", 0.0),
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
