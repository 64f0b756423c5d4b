"""Each rate objective against cross-entropy, on its own measure on the test rows."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from benchmarks.common import pages, tasks
from benchmarks.common.runner import Runner
from benchmarks.decisions.tasks import train_averaged
from examples.tables import Table
from torchcsa import objectives


class Case(NamedTuple):
    """Lower is better in `measure`."""

    objective: Callable[[Tensor, Table], Tensor]
    measure: Callable[[Tensor, Table], float]


def _losses(z: Tensor, rows: Table) -> Tensor:
    return F.binary_cross_entropy_with_logits(z.flatten(), rows.labels.float(), reduction="none")


def _groups(rows: Table) -> Tensor:
    return 2 * next(iter(rows.groups.values())) + rows.labels


def _worst_group(z: Tensor, rows: Table) -> float:
    losses, groups = _losses(z, rows), _groups(rows)
    return max(float(losses[groups == group].mean()) for group in groups.unique())


CASES = {
    "error": Case(
        lambda z, t: objectives.error_rate(z, t.labels),
        lambda z, t: float(((z.flatten() > 0) != t.labels).float().mean()),
    ),
    "worst group's loss": Case(
        lambda z, t: objectives.worst_group_loss(_losses(z, t), _groups(t)), _worst_group
    ),
}


def run(table: str, linear: bool, seed: int, steps: int, folder: Path | None) -> list[float]:
    """Each case's measure, divided by that of the model trained on cross-entropy."""
    train, test = tasks.load(table, folder)

    def trained(loss: Any) -> Tensor:
        model = train_averaged(train, steps, linear, seed, 1.0, loss)
        return model(test.features).detach()

    plain, ratios = trained(lambda z, rows: tasks.loss_of(z, rows.labels)), []
    for case in CASES.values():
        logits = trained(case.objective)
        ratios.append(case.measure(logits, test) / case.measure(plain, test))
    return ratios


def objectives_table(runner: Runner) -> pages.Table:
    seeds, steps = (1, 20) if runner.quick else (5, 1000)
    models = [(table, linear) for table in ("adult", "bank") for linear in (True, False)]
    jobs = [(*model, seed, steps, runner.data) for seed in range(seeds) for model in models]
    ratios = np.reshape(runner.map(run, jobs), (seeds, len(models), -1))
    header = [f"{table.title()}, {'linear' if linear else 'MLP'}" for table, linear in models]
    rows = [[name, *map(pages.interval, ratios[..., place].T)] for place, name in enumerate(CASES)]
    return pages.Table("objectives", ["measure", *header], rows)
