"""What halving and doubling each of the controller's constants does to the default rule."""

import math
from pathlib import Path
from unittest import mock

from benchmarks.common import print_table, remembered, table_options
from benchmarks.problems import BY_NAME
from benchmarks.problems.training import run_ours
from torchcsa.switching import constants

# Quick problems, at least one of each development family.
NAMES = (
    "HS 39",
    "HS 43, noisy",
    "HS 78, SGD",
    "Hard-margin SVM, per row",
    "Measured every tenth step",
    "Gates, density 5%",
    "Spambase, false positives ≤ 0.005",
)


def run(name: str, constant: str, factor: float, folder: Path | None) -> list[float]:
    with mock.patch.object(constants, constant, factor * getattr(constants, constant)):
        result = run_ours(BY_NAME[name], "tracked", 1.0, 0, folder)
    return [result.cost - (result.optimum or 0.0), result.violation]


def main() -> None:
    args = table_options(__doc__)
    every = [name for name in vars(constants) if name.isupper()]
    settings = [(every[0], 1.0), *((name, factor) for name in every for factor in (0.5, 2.0))]
    names, settings = (NAMES[-1:], settings[:2]) if args.quick else (NAMES, settings)
    jobs = [(name, *setting, args.data) for setting in settings for name in names]
    results = iter(remembered(run, jobs, args, "constants"))
    rows = []
    for constant, factor in settings:
        cells = []
        for name, (cost, violation) in zip(names, results, strict=False):
            over = violation > BY_NAME[name].over_limit or not math.isfinite(cost)
            cells.append(f"{cost:.2g} / {violation:+.1g}{' ✗' * over}")
        rows.append(["as shipped" if factor == 1 else f"`{constant}` × {factor:g}", *cells])
    print_table("Cost over the optimum / violation", ["constant", *names], rows)


if __name__ == "__main__":
    main()
