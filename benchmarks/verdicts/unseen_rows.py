"""How often a run ends feasible: on its training rows, and with a margin on unseen rows.

Each seed splits the table anew: half to train on, a quarter for the margin, a quarter unseen.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import pages
from benchmarks.common.runner import Runner
from benchmarks.common.tasks import adam_for, batches, load, loss_of, network
from examples.tables import Table
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError
from torchcsa import constraints as C

CONFIDENCE = 0.95
Limit = Callable[[Tensor, Table, float], Constraint]


def parity(column: str) -> Limit:
    return lambda z, rows, gap: C.demographic_parity(z, rows.groups[column], gap)


def odds(z: Tensor, rows: Table, gap: float) -> Constraint:
    return C.equalized_odds(z, rows.labels, rows.groups["sex"], gap)


def false_positives(z: Tensor, rows: Table, cap: float) -> Constraint:
    return C.false_positive_rate(z, rows.labels, cap)


CASES: dict[str, tuple[str, Limit, float]] = {
    "Adult, parity": ("adult", parity("sex"), 0.05),
    "Adult, equalized odds, tight": ("adult", odds, 0.03),
    "Adult, equalized odds": ("adult", odds, 0.1),
    "Adult, sex × race, 10 groups": ("adult", parity("sex_race"), 0.1),
    "Adult, sex × race, 6 groups": ("adult", parity("sex_race_merged"), 0.15),
    "Bank, false positives": ("bank", false_positives, 0.01),
    "Spambase, false positives": ("spambase", false_positives, 0.03),
}


def split(name: str, folder: Path | None, seed: int) -> list[Table]:
    first, second = load(name, folder)
    groups = {key: torch.cat([first.groups[key], second.groups[key]]) for key in first.groups}
    if "sex_race" in groups:
        # Sorted, the races are Amer-Indian-Eskimo, Asian-Pac-Islander, Black, Other and White.
        merged = torch.tensor([0, 0, 1, 0, 2, 3, 3, 4, 3, 5])
        groups["sex_race_merged"] = merged[groups["sex_race"]]
    table = Table(*(torch.cat(pair) for pair in zip(first[:2], second[:2], strict=True)), groups)
    quarters = torch.randperm(
        len(table.labels), generator=torch.Generator().manual_seed(seed)
    ).chunk(4)
    return [table.rows(rows) for rows in (torch.cat(quarters[:2]), *quarters[2:])]


def run(case: str, seed: int, folder: Path | None, steps: int) -> list[float]:
    name, make, limit = CASES[case]
    train, spare, unseen = split(name, folder, seed)
    model = network(train, seed)
    opt = CSAOptimizer(adam_for(model))
    for rows in batches(train, steps, seed):
        logits = model(rows.features)
        opt.zero_grad()
        opt.select(loss_of(logits, rows.labels), make(logits, rows, limit)).backward()
        opt.step()

    def constraint(rows: Table) -> Constraint:
        return make(model(rows.features), rows, limit)

    def holds(rows: Table) -> bool:
        return bool(constraint(rows).value.nan_to_num(-1.0).max() <= 0)

    def beats_constant(rows: Table) -> bool:
        logits, rate = model(rows.features).flatten(), train.labels.float().mean()
        constant = rate.logit().expand_as(logits)
        right = [((z > 0) == rows.labels).sum() for z in (logits, constant)]
        return bool(
            loss_of(logits, rows.labels) < loss_of(constant, rows.labels) and right[0] > right[1]
        )

    def accuracy() -> float:
        return ((model(unseen.features).flatten() > 0) == unseen.labels).float().mean().item()

    opt.eval()
    with suppress(NoFeasibleIterateError):
        opt.make_feasible(lambda: constraint(train))
    row = [holds(train), beats_constant(train), holds(unseen), accuracy()]
    try:
        opt.make_feasible(
            lambda: constraint(spare), confidence=CONFIDENCE, unseen_rows=len(unseen.labels)
        )
    except NoFeasibleIterateError:
        return [*row, True, False, np.nan]
    return [*row, False, holds(unseen), accuracy()]


def unseen_rows_table(runner: Runner) -> pages.Table:
    cases, seeds, steps = (list(CASES)[:2], 1, 50) if runner.quick else (list(CASES), 5, 1000)
    jobs = [(case, seed, runner.data, steps) for case in cases for seed in range(seeds)]
    results = np.array(runner.map(run, jobs))
    rows = []
    for case, runs in zip(cases, results.reshape(len(cases), seeds, -1), strict=True):
        trained, better, plain, accuracy, refused, margin, margin_accuracy = runs.sum(0)
        if refused:
            with_margin = f"{margin:.0f} ({refused:.0f} refused)"
        else:
            with_margin = f"{margin:.0f} ({margin_accuracy / seeds:.1%})"
        without = f"{plain:.0f} ({accuracy / seeds:.1%})"
        rows.append([case, CASES[case][2], f"{trained:.0f}", f"{better:.0f}", without, with_margin])
    header = [
        "task",
        "limit",
        "feasible in training",
        "beats the constant",
        "unseen",
        "unseen, with margin",
    ]
    return pages.Table("unseen rows", header, rows)
