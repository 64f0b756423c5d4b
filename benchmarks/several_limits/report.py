"""The table and the picture of docs/benchmarks/several-limits.md.

The cost of a job's limits is the loss after the repair, minus the loss of an unconstrained run.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from statistics import median
from typing import Any

from matplotlib.figure import Figure

from benchmarks.common import stored
from benchmarks.common.pages import Block, DataFile, Picture, Table, Text
from benchmarks.common.peers import Unconstrained
from benchmarks.common.runner import Runner
from benchmarks.several_limits import BY_NAME, tuning
from benchmarks.several_limits.job import Job
from benchmarks.several_limits.training import Result, loss_on_all_rows, run_ours, train_peer

RULES, SEEDS = ("default", "tracked"), (0, 1, 2)
# Each of our rules runs at the job's learning rate, and at the one that Cooper's tuning chose.
OURS = (*RULES, *(f"{rule}, same rate" for rule in RULES))
METHODS = ("unconstrained", "Cooper", *OURS)


def _job(name: str, folder: Path | None) -> Job:
    """The job, which is shortened for the smoke test."""
    return BY_NAME[name] if folder else replace(BY_NAME[name], steps=150)


def run(name: str, method: str, seed: int, cooper: dict[str, Any], folder: Path | None) -> Result:
    job, setting = _job(name, folder), tuning.CooperSetting(**cooper)
    if method == "Cooper":
        return Result(tuning.run_cooper(job, setting, seed, folder), [])
    if method == "unconstrained":
        # The better of the two learning rates that Cooper may use.
        runs = (train_peer(job, Unconstrained(), factor, None, seed, folder) for factor in (1, 2))
        return Result(min(map(loss_on_all_rows, runs)), [])
    rule, _, same_rate = method.partition(", ")
    return run_ours(job, rule, setting.lr_factor if same_rate else 1.0, seed, folder)


def run_optuna(
    name: str, params: dict[str, float], surrogate: str | None, folder: Path | None
) -> float:
    return tuning.run_weights(_job(name, folder), params, surrogate, folder)


def optuna_losses(runner: Runner, name: str, settings: dict[str, Any]) -> dict[int, float]:
    """Repeat the stored runs of Optuna's search, and return the loss of each by its number."""
    runs = list(settings["Optuna"].items())[: 1 if runner.quick else None]
    jobs = [(name, params, settings["Cooper"]["surrogate"], runner.data) for _, params in runs]
    losses = runner.map(run_optuna, jobs)
    return {int(number): loss for (number, _), loss in zip(runs, losses, strict=True)}


def runs_to_match(loss: float, optuna: dict[int, float]) -> str:
    numbers = (number for number, theirs in optuna.items() if theirs <= loss)
    return str(next(numbers, f"over {tuning.OPTUNA_RUNS}"))


def picture(name: str, losses: dict[str, list[float]], optuna: dict[int, float]) -> Picture:
    figure, unconstrained = Figure(figsize=(7, 3.4)), losses["unconstrained"][0]
    axes, best = figure.subplots(), [x - unconstrained for x in accumulate(optuna.values(), min)]
    numbers = [*optuna, tuning.OPTUNA_RUNS]
    axes.step(numbers, [*best, best[-1]], "k", where="post", label="Optuna's best so far")
    labels = {"default": "one run of torchcsa", "tracked": 'the same with switch="tracked"'}
    labels["Cooper"] = "Cooper, tuned"
    for place, (method, label) in enumerate(labels.items()):
        axes.axhline(losses[method][0] - unconstrained, color=f"C{place}", label=label)
    axes.set(xlabel="runs of the search", ylabel="loss minus an unconstrained run's", title=name)
    axes.set_yscale("log")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return Picture("five_limits", figure)


def measure(runner: Runner) -> Iterator[Block]:
    names = ["Digits: three auxiliary losses"] if runner.quick else list(BY_NAME)
    seeds, settings = SEEDS[: 1 if runner.quick else None], stored.read(tuning.PATH)
    rows, ratios, runs = [], [], []
    for name in names:
        jobs = [(name, m, s, settings[name]["Cooper"], runner.data) for m in METHODS for s in seeds]
        losses: dict[str, list[float]] = {method: [] for method in METHODS}
        for job, (loss, warnings) in zip(jobs, runner.map(run, jobs), strict=True):
            losses[job[1]].append(loss)
            runs.append([*job[:3], loss, len(warnings)])
        optuna = optuna_losses(runner, name, settings[name])
        runs += [[name, f"Optuna, run {number}", 0, loss, 0] for number, loss in optuna.items()]
        if name == names[0]:
            yield picture(name, losses, optuna)

        costs = {
            method: median(a - b for a, b in zip(own, losses["unconstrained"], strict=True))
            for method, own in losses.items()
        }
        ratios.append([costs[method] / costs["Cooper"] for method in OURS])
        rows.append([name, f"{median(losses['unconstrained']):.3g}", f"{costs['Cooper']:.3g}"])
        rows[-1] += [f"{ratio:.2f}".replace("inf", "not feasible") for ratio in ratios[-1]]
        rows[-1] += [runs_to_match(losses[rule][0], optuna) for rule in RULES]

    medians = [f"**{median(column):.2f}**" for column in zip(*ratios, strict=True)]
    header = ["job", "unconstrained loss", "Cooper's cost", *(f"{m} ÷ Cooper" for m in OURS)]
    header += [f"Optuna's runs to match {rule}" for rule in RULES]
    yield Table("costs", header, [*rows, ["**median**", "", "", *medians, "", ""]])
    untuned = [math.isfinite(loss) for _, method, _, loss, _ in runs if method in RULES]
    yield Text("feasible", f"Of our {len(untuned)} untuned runs, {sum(untuned)} end feasible.")
    yield DataFile("several-limits", ["job", "method", "seed", "loss", "our warnings"], runs)
