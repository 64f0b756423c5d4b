"""What each mechanism of the controller pays: the development cases that are lost without it."""

from pathlib import Path

import numpy as np

from benchmarks import jobs
from benchmarks.common import print_table, remembered, table_options
from benchmarks.search import Case, misses, penalty

# Each mechanism, and the constants that switch it off.
WITHOUT: dict[str, dict[str, float]] = {
    "nothing": {},
    "the look-ahead": {"LOOK_AHEAD": 0.0},
    "foresight from inside": {"FORESIGHT": 0.0},
    "the authority's adaptation": {"ADAPTATION": 0.0},
    "the fade of the multiplier's pace": {"APPROACH_RANGE": 1e9, "HOLDING_RANGE": 1e9},
    "compounding": {"COMPOUNDING": 0.0},
    "headway": {"HEADWAY": 1e9},
    "the margin": {"MARGIN": 0.0},
    "the kept weight": {"KEPT_WEIGHT": 0.0},
    "cooling": {"COOLING": 0.0},
    "shortening a stale window": {"STALE": 1e9},
    "the stretch": {"LONGEST_STRETCH": 1.0},
}
# Quick problems, each with the rule under which it was the harder.
PROBLEMS = {
    "Minimax, Adam": "soft",
    "Ellipsoids, momentum, noisy": "tracked",
    "HS 78, SGD": "soft",
    "Polytope, Adam": "tracked",
    "Adult, parity 0.05": "soft",
    "Bank, recall ≥ 0.6": "tracked",
}


def run(case: Case, mechanism: str, folder: Path | None) -> tuple[float, float]:
    return misses(case, WITHOUT[mechanism], folder)


def main() -> None:
    args, rules = table_options(__doc__), ("tracked", "soft")
    short: list[Case] = [(job.name, 100, rule, 0) for job in jobs.DEVELOPMENT for rule in rules]
    longer: list[Case] = [
        (job.name, 300, rules[n % 2], 1) for n, job in enumerate(jobs.DEVELOPMENT)
    ]
    parts = [short + longer, [(name, None, rule, 0) for name, rule in PROBLEMS.items()]]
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
