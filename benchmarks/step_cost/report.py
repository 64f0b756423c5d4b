"""The conclusion and the tables of docs/benchmarks/step-cost.md. Timings need an idle machine."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from benchmarks.common.pages import Block, Table, Text
from benchmarks.common.runner import Runner
from benchmarks.step_cost import loops
from benchmarks.step_cost.loops import FIXED_PENALTY, PEERS, PLAIN, RULES, parity_stepper, stepper
from benchmarks.step_cost.memory import peak_bytes
from benchmarks.step_cost.timing import alternate, ratio_cell, ratios, timed

# The hidden widths of each network, the steps of a turn, and the rounds.
SMALL, LARGE = ((64,), 20, 20), ((950, 950), 4, 12)
# The steps of a turn, and a function from the device to the baseline's loop and the compared one.
SCALING = {
    "1,000 groups ÷ 100 groups, on 8,192 rows": (
        4,
        lambda device: [
            stepper("soft", loops.parity_problem((64,), device, n, 8192)) for n in (100, 1000)
        ],
    ),
    "a million indexed rows ÷ 1,000": (
        20,
        lambda device: [stepper("soft", loops.row_problem(size, device)) for size in (1000, 10**6)],
    ),
    "500 names ÷ one vector of 500 entries": (
        8,
        lambda device: [
            stepper("soft", loops.bounds_problem(500, device, named)) for named in (False, True)
        ],
    ),
    **{
        f"six segments, {words} ÷ plain AdamW, on the small network": (
            SMALL[1],
            lambda device, way=way: [
                stepper(method, loops.segment_problem(way, device)) for method in (PLAIN, "soft")
            ],
        )
        for way, words in loops.SEGMENT_WAYS.items()
    },
    "a recall floor on 50,000 classes ÷ plain AdamW": (
        1,
        lambda device: [
            stepper(method, loops.class_problem(50_000, device)) for method in (PLAIN, "soft")
        ],
    ),
}


def time_network(
    widths: tuple[int, ...], steps: int, rounds: int, methods: tuple[str, ...], device: torch.device
) -> tuple[float, dict[str, list[float]]]:
    """Plain AdamW's seconds per step, and each other loop's ratio to that."""
    steppers = [parity_stepper(method, widths, device) for method in (PLAIN, *methods)]
    times = alternate(steppers, steps, rounds, device)
    return float(np.median(times[:, 0])), dict(zip(methods, ratios(times), strict=True))


def time_scaling(name: str, rounds: int, device: torch.device) -> list[str]:
    steps, build = SCALING[name]
    return timed(build(device), steps, rounds, device)[1]


def parameter_count(widths: tuple[int, ...]) -> str:
    return f"{sum(param.numel() for param in loops.parity_problem(widths, 'cpu')[0]):,} parameters"


def conclusion(sizes: list[str], found: list[dict[str, list[float]]]) -> Text:
    sentences = [
        f"With {size}, a step takes **{own['soft'][0]:.2f} times** as long as plain AdamW's "
        f'under the default rule, and {own["tracked"][0]:.2f} times under `"tracked"`.'
        + (f" Cooper's takes {own['Cooper'][0]:.2f} times as long." if "Cooper" in own else "")
        for size, own in zip(sizes, found, strict=True)
    ]
    return Text("conclusion", "\n".join(sentences))


def memory_table(runner: Runner, networks: list[Any], methods: tuple[str, ...]) -> Table:
    rows = []
    for widths, *_ in networks:
        jobs = [(method, widths, runner.device) for method in (PLAIN, *methods)]
        plain, *others = runner.map(peak_bytes, jobs, is_timing=True)
        rows.append([parameter_count(widths), f"{plain / 2**20:.1f} MiB"])
        rows[-1] += [f"{peak / plain:.2f}×" for peak in others]
    return Table("memory", ["network", PLAIN, *methods], rows)


def measure(runner: Runner) -> Iterator[Block]:
    networks = [(SMALL[0], 2, 1)] if runner.quick else [SMALL, LARGE]
    methods = RULES + (PEERS if runner.device.type == "cpu" else ())
    jobs = [(*each, (*methods, FIXED_PENALTY), runner.device) for each in networks]
    seconds, found = zip(*runner.map(time_network, jobs, is_timing=True), strict=True)
    sizes = [parameter_count(widths) for widths, *_ in networks]
    yield conclusion(sizes, list(found))
    rows = [[PLAIN, *(f"{own * 1e3:.2f} ms" for own in seconds)]]
    rows += [[label, *(ratio_cell(own[label]) for own in found)] for label in found[0]]
    yield Table("times", ["method", *sizes], rows)
    yield memory_table(runner, networks, methods)

    names, rounds = (list(SCALING)[1:3], 1) if runner.quick else (list(SCALING), 9)
    cells = runner.map(time_scaling, [(n, rounds, runner.device) for n in names], is_timing=True)
    rows = [[name, *own] for name, own in zip(names, cells, strict=True)]
    yield Table("scaling", ["a step", "time"], rows)
