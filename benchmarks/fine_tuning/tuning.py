"""Finds the references that sweeps.json lacks: python -m benchmarks.fine_tuning.tuning.

The reference is a fixed weight, bisected onto the limit. Its learning rate is the best of a grid
on the first seed, walked in steps of 3 until it gets worse. Every other method is given that rate.
"""

import json
import math
from pathlib import Path
from typing import Any

from benchmarks.common import stored
from benchmarks.common.runner import in_workers
from benchmarks.fine_tuning.jobs import BY_NAME, LENGTHS
from benchmarks.fine_tuning.jobs.job import Job, true_sides
from benchmarks.fine_tuning.training import with_fixed_weight

PATH = Path(__file__).with_name("sweeps.json")
SEEDS = (0, 1)
HALVINGS = 2


def fixed_weight(job: Job, steps: int, lr: float, weight: float, seed: int) -> tuple[float, float]:
    """The cost and the quantity at the end of a run."""
    cost, quantity = true_sides(with_fixed_weight(job, steps, lr, weight, seed)[1])
    return (cost, quantity) if math.isfinite(cost + quantity) else (math.inf, 0.0)


def on_the_limit(job: Job, steps: int, lr: float, seed: int, guess: float) -> tuple[float, float]:
    """The cost interpolated at the limit between two runs, and the feasible one's weight."""
    weight, factor, ends, halvings = guess, 1.5, {}, 0
    while halvings <= HALVINGS and 1e-4 < weight < 1e3:
        cost, quantity = fixed_weight(job, steps, lr, weight, seed)
        is_over = quantity > job.limit
        ends[is_over] = cost, quantity, weight
        if len(ends) == 1:
            weight, factor = weight * factor ** (2 * is_over - 1), min(factor**2, 8.0)
        else:
            weight, halvings = math.sqrt(ends[True][2] * ends[False][2]), halvings + 1
    if False not in ends or ends[False][0] == math.inf:
        return math.inf, guess
    cost, quantity, weight = ends[False]
    if True in ends:
        cost += (ends[True][0] - cost) * (job.limit - quantity) / (ends[True][1] - quantity)
    return cost, weight


def reference(job: Job, steps: int, lr: float, weight: float) -> dict[str, Any]:
    found = {0: on_the_limit(job, steps, lr, SEEDS[0], weight)}
    for way in (-1, 1):
        power = 0
        while abs(power) < 3 and found[power] == min(found.values()):
            power += way
            found[power] = on_the_limit(job, steps, lr * 3**power, SEEDS[0], found[power - way][1])
    best = min(found, key=found.__getitem__)
    lr = float(f"{lr * 3**best:.3g}")
    others = (on_the_limit(job, steps, lr, seed, found[best][1]) for seed in SEEDS[1:])
    costs, weights = (
        [float(f"{x:.5g}") for x in column] for column in zip(found[best], *others, strict=True)
    )
    return {"lr": lr, "costs": costs, "weights": weights}


def references(name: str) -> dict[str, Any]:
    """Each length starts its search where the shorter one ended."""
    job, rows = BY_NAME[name], {}
    lr, weight = job.lr, 1.0
    for steps in LENGTHS:
        row = rows[f"{name}, {steps}"] = reference(job, steps, lr, weight)
        lr, weight = row["lr"], row["weights"][0]
        print(f"{json.dumps(f'{name}, {steps}')}: {json.dumps(row)}", flush=True)
    return rows


def main() -> None:
    table, workers = stored.read(PATH), stored.tuning_options(__doc__).workers
    waiting = [(name,) for name in BY_NAME if f"{name}, {LENGTHS[-1]}" not in table]
    for rows in in_workers(references, waiting, workers):
        table |= rows
        stored.write(PATH, table)


if __name__ == "__main__":
    main()
