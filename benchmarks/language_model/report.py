"""The tables of docs/benchmarks/language-model.md."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks.common.pages import Block, Table, Text
from benchmarks.common.runner import Runner
from benchmarks.language_model.training import BUDGET, Result, peak_bytes, train

SEEDS, STEPS, SWEEP_RUNS = 3, 100, 3
# This many steps of a fixed weight are timed, to find how many fit into a given time.
TIMED_STEPS = 10


def sweep(steps: int, seed: int) -> list[tuple[float, Result]]:
    """Runs with fixed weights, until one ends within the budget and uses nine tenths of it.

    Each new weight aims at the budget along the power law through the last two runs.
    """
    runs, weight, power = list[tuple[float, Result]](), 1.0, 1.0
    for _ in range(SWEEP_RUNS):
        runs.append((weight, result := train(weight, steps, seed)))
        if 0.9 <= (used := result.kl / BUDGET) <= 1:
            break
        if len(runs) > 1:
            slope = math.log(runs[-2][1].kl / result.kl) / math.log(weight / runs[-2][0])
            power = min(max(slope, 0.3), 2.0)
        weight *= (used / 0.97) ** (1 / power)
    return runs


def compare(seed: int) -> tuple[Result, list[tuple[float, Result]]]:
    """torchcsa's run, and a sweep in which each single run gets all of that run's time."""
    ours, timed = train("auto", STEPS, seed), train(1e3, TIMED_STEPS, seed)
    seconds = ours.training_seconds + ours.repair_seconds
    return ours, sweep(math.ceil(seconds / timed.training_seconds * TIMED_STEPS), seed)


def measure(runner: Runner) -> Iterator[Block]:
    if runner.quick:
        # The model would have to be downloaded. tests/test_examples.py runs the task on a tiny one.
        return
    rows, losses = [], []
    for seed, (ours, swept) in enumerate(runner.map(compare, [(seed,) for seed in range(SEEDS)])):
        runs = [("torchcsa", ours), *((f"a weight of {weight:.2g}", own) for weight, own in swept)]
        results = [Result(*own) for _, own in runs]
        for (label, _), own in zip(runs, results, strict=True):
            time = sum(own[-2:]) / sum(ours[-2:])
            numbers = f"{own.kl:.4f}", own.passes, f"{time:.2f}", f"{own.shipped_loss:.3f}"
            rows.append([seed, label, own.steps, *numbers])
        losses.append([results[0].shipped_loss, min(own.shipped_loss for own in results[1:])])
    header = ["seed", "method", "steps", "KL before the repair", "passes of the repair"]
    yield Table("LoRA", [*header, "time ÷ torchcsa's", "loss of the shipped model"], rows)
    first, second = np.mean(losses, 0)
    yield Text(
        "summary",
        f"The shipped model's mean loss is {first:.3f} with torchcsa, and {second:.3f} with the "
        f"best weight of each sweep. torchcsa is lower on {sum(a < b for a, b in losses)} of "
        f"{SEEDS} seeds.",
    )

    jobs = [(set_up, m) for set_up in ("LoRA", "all weights") for m in ("auto", "plain")]
    peaks = runner.map(peak_bytes, jobs)
    yield Text(
        "memory",
        f"The peak memory in training is {peaks[0] / peaks[1]:.2f} times that of plain "
        f"fine-tuning with LoRA, and {peaks[2] / peaks[3]:.2f} times with all the weights.",
    )
