"""The tables of docs/benchmarks/language-model.md."""

import math
from collections.abc import Iterator
from typing import Any

from benchmarks.common.pages import Block, Table, Text
from benchmarks.common.runner import Runner
from benchmarks.language_model.training import (
    BUDGET,
    TOLERANCE,
    Result,
    peak_bytes,
    train,
    train_in_turns,
)

COOPER_RATES, SWEEP_RUNS = (1.0, 10.0), 4
HEADER = ["method", "steps", "passes in a step", "time of a step ÷ plain", "loss", "KL"]


def row(label: str, result: Result, time_ratio: float | None = None) -> list[Any]:
    steps, passes, loss, kl = result
    time = "not timed" if time_ratio is None else f"{time_ratio:.2f}"
    mark = " ✗" * (kl > TOLERANCE * BUDGET)
    return [label, steps, f"{passes:.2f}", time, f"{loss:.3f}", f"{kl:.4f}{mark}"]


def sweep(runner: Runner, steps: int, time_ratio: float) -> Iterator[list[Any]]:
    """Rows for fixed weights, until one ends near the limit.

    Each new weight aims at the limit along the power law through the last two runs.
    """
    weight, power, before = 1.0, 1.0, None
    for _ in range(SWEEP_RUNS):
        result = Result(*runner.map(train, [("LoRA", ("weight", weight), steps)])[0])
        yield row(f"a fixed weight of {weight:.2g}", result, time_ratio)
        used = result.kl / BUDGET
        if 0.9 <= used <= TOLERANCE:
            return
        if before is not None:
            power = min(max(math.log(before[1] / used) / math.log(weight / before[0]), 0.3), 2.0)
        before, weight = (weight, used), weight * (used / 0.97) ** (1 / power)


def timed_rows(timed: dict[str, Any]) -> list[list[Any]]:
    return [
        row("plain fine-tuning", timed["plain"], 1.0),
        row('`"tracked"`', timed["tracked"], timed["tracked time"]),
    ]


def measure(runner: Runner) -> Iterator[Block]:
    if runner.quick:
        # The model would have to be downloaded. tests/test_examples.py runs the task on a tiny one.
        return
    (timed,) = runner.map(train_in_turns, [("LoRA",)], is_timing=True)
    steps, weight_time = Result(*timed["plain"]).steps, timed["weight time"]
    equal_time = math.ceil(steps * timed["tracked time"] / weight_time)
    jobs = [("LoRA", ("Cooper", rate), equal_time) for rate in COOPER_RATES]
    *cooper, soft = runner.map(train, [*jobs, ("LoRA", "soft", steps)])
    rows = [*timed_rows(timed), *sweep(runner, equal_time, weight_time)]
    for rate, result in zip(COOPER_RATES, cooper, strict=True):
        rows.append(row(f"Cooper's nuPI, dual rate {rate:g}", result))
    yield Table("LoRA", HEADER, [*rows, row('`"soft"`', soft), *sweep(runner, steps, weight_time)])

    (timed,) = runner.map(train_in_turns, [("all weights",)], is_timing=True)
    yield Table("all weights", HEADER, timed_rows(timed))

    jobs = [(set_up, m) for set_up in ("LoRA", "all weights") for m in ("tracked", "plain")]
    peaks = runner.map(peak_bytes, jobs)
    yield Text(
        "memory",
        f'The peak memory under `"tracked"` is {peaks[0] / peaks[1]:.2f} times that of plain '
        f"fine-tuning with LoRA, and {peaks[2] / peaks[3]:.2f} times with all the weights.",
    )
