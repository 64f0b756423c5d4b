"""The tables of docs/benchmarks/repairs.md."""

import copy
import math
import re
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.common.other_checkout import result_in
from benchmarks.common.pages import Block, DataFile, Table, Text
from benchmarks.common.runner import Runner
from benchmarks.repairs.cases import FAMILIES, IMPOSSIBLE, Case, impossible
from torchcsa import NoFeasibleIterateError, make_feasible

WAYS = ("constraints alone", "with `objective=`", "with the loss from `evaluate`")
# Only the families of ordinary runs and the large repairs are also given the loss.
WITH_LOSS = ("one limit", "several limits", "short runs", "distilgpt2", "large")
ORDINARY = WITH_LOSS[:4]
# A child process repairs this many cases, which spreads the cost of starting it.
CHUNK = 10


def repaired(case: Case, way: int) -> list[float]:
    """The passes, the loss (inf after a failure), and the CPU time of one repair."""
    before, calls = copy.deepcopy(case.model.state_dict()), []
    loss = case.loss or (lambda: case.sides()[0])

    def counted(function: Any) -> Any:
        return lambda: calls.append(None) or function()

    evaluate = counted(case.sides if way == 2 else lambda: case.sides()[1])
    started = time.process_time()
    try:
        make_feasible(case.model, evaluate, objective=counted(loss) if way == 1 else None)
        seconds = time.process_time() - started
        with torch.no_grad():
            result = float(loss())
    except NoFeasibleIterateError:
        seconds, result = time.process_time() - started, math.inf
    case.model.load_state_dict(before)
    return [len(calls), result, seconds]


def run(jobs: list[tuple[str, str, int]], folder: Any, ways: int) -> list[list[list[float]]]:
    """For each job, the result of `repaired` in each of the first `ways` ways that apply."""
    results = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for family, name, seed in jobs:
            case = FAMILIES[family][0](name, seed, folder and Path(folder))
            count = min(ways, 2 if case.loss else 3) if family in WITH_LOSS else 1
            results.append([repaired(case, way) for way in range(count)])
    return results


def run_in(checkout: Path, jobs: list[tuple[str, str, int]], folder: Any) -> Any:
    # The release takes no loss from `evaluate`.
    return result_in(checkout, run, jobs, folder, 2)


def follow_the_advice(name: str, folder: Path | None) -> list[Any]:
    """The limits that a failure suggests, and whether a repair then meets them."""
    case = impossible(name, 0, folder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            make_feasible(case.model, lambda: case.sides()[1])
            return [name, "none is needed", "yes"]
        except NoFeasibleIterateError as error:
            advice = re.findall(r"'(\w+)' was .* loosen it to about ([\d.e+-]*\d)", str(error))
        loosened = {key: float(number) for key, number in advice}
        succeeds = repaired(impossible(name, 0, folder, loosened), 0)[1] < math.inf
    return [name, ", ".join(map(" ".join, advice)), "yes" if succeeds else "**no**"]


def _summary(label: str, way: int, pairs: list[tuple[Any, Any]]) -> list[str]:
    """One row on the cases that were not feasible. Each pair is this checkout's and the other's."""
    pairs = [(a[way], b and b[min(way, 1)]) for a, b in pairs if len(a) > way and a[0][0] > 2]
    if not pairs:
        return []
    ours = np.array([a for a, _ in pairs])
    row = [label, WAYS[way], len(ours), _spread(ours[:, 0]), int(np.isinf(ours[:, 1]).sum())]
    if pairs[0][1] is None:
        return row
    theirs = np.array([b for _, b in pairs])
    both = np.isfinite(ours[:, 1] + theirs[:, 1])
    changes = (ours[both, 1] - theirs[both, 1]) / np.abs(theirs[both, 1])
    lost = (np.isinf(ours[:, 1]) & np.isfinite(theirs[:, 1])).sum()
    return [
        *row,
        _spread(theirs[:, 0]),
        f"{np.isinf(theirs[:, 1]).sum()}{f'; it solves {lost} of ours' * bool(lost)}",
        f"{np.median(changes):+.1%} ({changes.max():+.1%})" if both.any() else "–",
        f"{np.median(ours[:, 2] / theirs[:, 2]):.2f}",
    ]


def _spread(passes: Any) -> str:
    return f"{np.median(passes):.0f} ({passes.max():.0f})"


def measure(runner: Runner) -> Iterator[Block]:
    jobs = [(f, n, s) for f, (_, names, k) in FAMILIES.items() for n in names for s in range(k)]
    jobs = jobs[:1] + [("generated", "random", 3)] if runner.quick else jobs
    chunks = [jobs[first : first + CHUNK] for first in range(0, len(jobs), CHUNK)]
    ours = sum(runner.map(run, [(chunk, runner.data, 3) for chunk in chunks]), [])
    theirs: list[Any] = [None] * len(jobs)
    header = ["cases", "repair", "count", "passes", "failures"]
    if runner.against:
        theirs = sum(runner.map(run_in, [(runner.against, c, runner.data) for c in chunks]), [])
        header += [
            "release: passes",
            "release: failures",
            "loss ÷ release's − 1",
            "time ÷ release's",
        ]
    results = list(zip(jobs, ours, theirs, strict=True))

    rows = []
    for label, families in [("all ordinary runs", ORDINARY), *((f, [f]) for f in FAMILIES)]:
        pairs = [(a, b) for job, a, b in results if job[0] in families]
        rows += filter(None, (_summary(label, way, pairs) for way in range(len(WAYS))))
    yield Table("passes", header, rows)

    feasible = np.array([[own[0] for own in a] for _, a, _ in results if a[0][0] <= 2 < len(a)])
    if len(feasible):
        most = feasible.max(0).astype(int)
        yield Text(
            "feasible",
            f"Of the ordinary runs, {len(feasible)} ended feasible. None of those took more than "
            f"{max(most[0], most[2])} passes, or {most[1]} with `objective=`.",
        )
    sizes = [[job[1], a[0][0], b[0][0] if b else "–"] for job, a, b in results if job[0] == "sizes"]
    yield Table("sizes", ["limits", "passes", "release: passes"], sizes)
    names = list(IMPOSSIBLE)[: 1 if runner.quick else None]
    advice = runner.map(follow_the_advice, [(name, runner.data) for name in names])
    yield Table("advice", ["asked for", "suggested", "then succeeds"], advice)
    yield DataFile(
        "repairs",
        ["family", "case", "seed", "repair", "passes", "loss", "release passes", "release loss"],
        [
            [*job, WAYS[way], *own[:2], *(b[min(way, 1)][:2] if b else ())]
            for job, a, b in results
            for way, own in enumerate(a)
        ],
    )
