"""The tables of docs/benchmarks/decisions.md."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common.pages import Block, Table, interval
from benchmarks.common.runner import Runner
from benchmarks.decisions.comparison import compare, ratios
from benchmarks.decisions.objectives import objectives_table
from benchmarks.decisions.tasks import TASKS

SEEDS = 5


def cell(results: list[dict[str, Any]], baseline: str) -> str:
    found = ratios(results, baseline)
    if not np.isfinite(found).all():
        return "–"
    return interval(found) + f" ({len(found)} seeds)" * (len(found) < len(results))


def measure(runner: Runner) -> Iterator[Block]:
    jobs = [
        (name, linear, SEEDS, task.steps, runner.data)
        for name, task in TASKS.items()
        for linear in (True, False)
    ]
    jobs = [("Adult, parity 0.05", True, 1, 20, None)] if runner.quick else jobs
    rows = []
    for (name, linear, *_), found in zip(jobs, runner.map(compare, jobs), strict=True):
        ours, baseline = found["soft"], TASKS[name].strongest_baseline
        cost = np.mean([result["cost"] for result in ours])
        rows.append([f"{name}, {'linear' if linear else 'MLP'}", f"{cost:.3f}"])
        rows[-1] += [cell(ours, "one"), cell(ours, "several")]
        rows[-1] += [cell(found[method], baseline) for method in ("tracked", "Cooper")]
        rows[-1].append(f"{abs(min(0, *(result['trained'] for result in ours))):.3f}")
    header = ["task", "default's cost", "default ÷ one threshold"]
    header += ["default ÷ one per group or class", "tracked ÷ the stronger of those"]
    yield Table("costs", [*header, "Cooper ÷ the same", "default's largest slack"], rows)
    yield objectives_table(runner)
