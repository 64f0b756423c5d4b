"""Classifiers on the UCI tables, under limits on rates, fairness, calibration and shape."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.common import tasks
from benchmarks.several_limits.job import ROWS, Job, Setup, Sides
from examples import five_limits
from examples.tables import Table
from torchcsa import Constraint
from torchcsa import constraints as C

# A column of the encoded table.
BANK_BALANCE = 1

Limits = Callable[[nn.Module, Tensor, Table, str | None], dict[str, Constraint]]


def classifier(table: str, limits: Limits, folder: Path | None) -> Setup:
    train = tasks.load(table, folder)[0].rows(slice(ROWS))
    model = nn.Sequential(nn.Linear(train.features.shape[1], 16), nn.ReLU(), nn.Linear(16, 1))

    def sides(index: Tensor | slice, surrogate: str | None) -> Sides:
        rows = train.rows(index)
        logits = model(rows.features).flatten()
        return Sides(tasks.loss_of(logits, rows.labels), limits(model, logits, rows, surrogate))

    return Setup(model, sides, len(train.labels))


def _losses(logits: Tensor, rows: Table) -> Tensor:
    return F.binary_cross_entropy_with_logits(logits, rows.labels.float(), reduction="none")


def _monotone(model: nn.Module, logits: Tensor, rows: Table, column: int) -> Constraint:
    """A rise of the feature by one standard deviation may lower the logit by 0.001 on average."""
    raised = rows.features.clone()
    raised[:, column] += 1
    return C.at_most((logits - model(raised).flatten()).relu(), 0.001)


def calibrated(model: nn.Module, z: Tensor, rows: Table, s: str | None) -> dict[str, Constraint]:
    return five_limits.limits(model, rows.features, z, rows.labels, rows.groups["sex"], s)


def capped(model: nn.Module, z: Tensor, rows: Table, s: str | None) -> dict[str, Constraint]:
    return {
        "recall": C.recall(z, rows.labels, 0.7, surrogate=s),
        "parity": C.demographic_parity(z, rows.groups["sex"], 0.1, surrogate=s),
        "monotone": _monotone(model, z, rows, five_limits.HOURS),
        "loss by sex": C.group_loss(_losses(z, rows), rows.groups["sex"], 0.39),
    }


def fair(model: nn.Module, z: Tensor, rows: Table, s: str | None) -> dict[str, Constraint]:
    sex, is_older = rows.groups["sex"], rows.features[:, 0] > 0
    return {
        "parity by sex": C.demographic_parity(z, sex, 0.12, surrogate=s),
        "equal recall by sex": C.equal_opportunity(z, rows.labels, sex, 0.08, surrogate=s),
        "parity by age": C.demographic_parity(z, is_older, 0.1, surrogate=s),
        "mean score by sex": C.mean_gap(z.sigmoid(), sex, 0.14),
    }


def per_group(model: nn.Module, z: Tensor, rows: Table, s: str | None) -> dict[str, Constraint]:
    # Younger and older clients, and the older ones by marital status. The quick table has none.
    is_older = rows.features[:, 0] > 0
    groups = is_older * (1 + rows.groups.get("marital", rows.groups.get("sex")))
    limits = {
        f"calls to group {group}": C.positive_rate(z, 0.12, where=groups == group, surrogate=s)
        for group in range(3)
    }
    return limits | {
        "recall": C.recall(z, rows.labels, 0.45, surrogate=s),
        "mean prediction": C.equal_to(z.sigmoid(), 0.12, tolerance=0.01),
        "monotone": _monotone(model, z, rows, BANK_BALANCE),
    }


JOBS = [
    Job("Adult: rates with calibration", partial(classifier, "adult", calibrated), 1e-2),
    Job("Adult: rates with loss caps", partial(classifier, "adult", capped), 1e-2),
    Job("Adult: four fairness criteria", partial(classifier, "adult", fair), 1e-2),
    Job("Bank: caps for each group", partial(classifier, "bank", per_group), 1e-2),
]
