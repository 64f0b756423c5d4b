"""The tables of docs/benchmarks/new-rows.md."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.common.other_checkout import result_in
from benchmarks.common.pages import Block, Table, Text
from benchmarks.common.runner import Runner
from benchmarks.new_rows.jobs import JOBS
from benchmarks.new_rows.training import EPOCHS, run

# `finish` alone takes longer, and runs on only the first seeds.
SEEDS, FEWER_SEEDS = 30, 8


def runs(name: str, method: str, seeds: int, folder: Any, epochs: int) -> list[Any]:
    return [run(name, method, seed, folder, epochs) for seed in range(seeds)]


def runs_in(checkout: Path, *arguments: Any) -> list[Any]:
    return result_in(checkout, runs, *arguments)


def _ratio(ours: Any, theirs: Any) -> float:
    """Our mean cost over theirs, on the seeds that both have run and neither has refused."""
    pairs = np.stack([ours[: len(theirs), 1], theirs[:, 1]])
    first, second = pairs[:, np.isfinite(pairs).all(0)].sum(1)
    return first / second if second else np.nan


def _cell(results: Any) -> str:
    costs = results[np.isfinite(results[:, 1]), 1]
    refused = f", {len(results) - len(costs)} refused" * (len(costs) < len(results))
    cost = f"{costs.mean():.3f}" if len(costs) else "–"
    return f"{cost} ({results[:, 0].sum():.0f} of {len(results)}{refused})"


def measure(runner: Runner) -> Iterator[Block]:
    names = list(JOBS)[1:3] if runner.quick else list(JOBS)
    seeds, fewer, epochs = (1, 1, 3) if runner.quick else (SEEDS, FEWER_SEEDS, EPOCHS)

    def of(method: str, count: int, names: list[str], *checkout: Path) -> list[Any]:
        jobs = [(*checkout, name, method, count, runner.data, epochs) for name in names]
        return [np.array(own, float) for own in runner.map(runs_in if checkout else runs, jobs)]

    ours = of("calibrate", seeds, names)
    rivals = {"a plain model, calibrated": of("plain", seeds, names)}
    if runner.against:
        rivals["the release's `finish`"] = of("finish", fewer, names, runner.against)
    columns = {
        "`calibrate` and `finish`": ours,
        **rivals,
        "`finish` alone": of("finish", fewer, names),
    }
    ratios = np.nanmax([list(map(_ratio, ours, own)) for own in rivals.values()], 0)
    rows = [
        [name, *(_cell(own[n]) for own in columns.values()), f"{ratios[n]:.3f}"]
        for n, name in enumerate(names)
    ]
    yield Table("cost", ["job", *columns, "ours ÷ the better rival"], rows)

    everything = np.concatenate(ours)
    passes = ", and ".join(
        f"{np.median(np.concatenate(own)[:, 2]):.0f} for {label}"
        for label, own in columns.items()
        if "finish" in label
    )
    yield Text(
        "summary",
        f"All the limits held in the population in {everything[:, 0].sum():.0f} of "
        f"{len(everything)} runs ({everything[:, 0].mean():.1%}); a refusal counts as a failure. "
        f"The cost was {stats.gmean(ratios):.3f} times the better rival's in the geometric mean, "
        f"and at most {ratios.max():.3f} times. The median number of passes in `finish` was "
        f"{passes}.",
    )
    intervals = [name for name in names if name.startswith("Intervals")]
    widths = " and ".join(map(_cell, of("split", seeds, intervals)))
    yield Text("split", f"On the jobs with intervals, split conformal intervals cost {widths}.")
