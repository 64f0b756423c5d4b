"""The classification tasks that several benchmarks share."""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

from examples import tables
from examples.tables import Table
from torchcsa import Constraint
from torchcsa import constraints as C

BATCH = 256
LR = 3e-3


class Task(NamedTuple):
    """`constraint` takes logits, the rows, and a mask of the rows that count (or None)."""

    table: str
    constraint: Callable[[Tensor, Table, Tensor | None], Constraint]
    steps: int = 1000


def mean_score_parity(logits: Tensor, rows: Table, where: Tensor | None) -> Constraint:
    scores, men = logits.sigmoid().flatten(), rows.groups["sex"].float()
    counted = 1.0 if where is None else where
    men, women = men * counted, (1 - men) * counted
    gap = scores @ men / men.sum() - scores @ women / women.sum()
    return Constraint(torch.stack([gap, -gap]) - 0.05)


TASKS = {
    "Adult, mean-score parity 0.05": Task("adult", mean_score_parity),
    "Adult, parity 0.05": Task(
        "adult", lambda z, t, w: C.demographic_parity(z, t.groups["sex"], 0.05, where=w)
    ),
    "Adult, equalized odds 0.02": Task(
        "adult", lambda z, t, w: C.equalized_odds(z, t.labels, t.groups["sex"], 0.02, where=w)
    ),
    "Adult, sex × race parity 0.1 (90 entries)": Task(
        "adult", lambda z, t, w: C.demographic_parity(z, t.groups["sex_race"], 0.1, where=w)
    ),
    "Bank, recall ≥ 0.6": Task("bank", lambda z, t, w: C.recall(z, t.labels, 0.6, where=w)),
    "Spambase, false positives ≤ 0.005": Task(
        "spambase", lambda z, t, w: C.false_positive_rate(z, t.labels, 0.005, where=w), 300
    ),
    "Digits CNN, 3s and 8s each ≤ 0.07 of predictions": Task(
        "digits", lambda z, t, w: C.positive_rate(z, 0.07, classes=[3, 8], where=w), 500
    ),
}


@cache
def load(name: str, folder: Path | None) -> tuple[Table, Table]:
    if name == "digits":
        images, labels = map(torch.tensor, load_digits(return_X_y=True))
        table = Table(images.float().reshape(-1, 1, 8, 8) / 16, labels, {})
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
        return table.rows(order[:1280]), table.rows(order[1280:])
    if folder is not None:
        return getattr(tables, name)(folder)
    # The smoke test has no data files, and uses a synthetic table.
    generator = torch.Generator().manual_seed(0)
    group = torch.randint(4, (2000,), generator=generator)
    features = torch.randn(2000, 8, generator=generator) + 0.2 * group.unsqueeze(1)
    labels = features[:, 0] + torch.randn(2000, generator=generator) > 0.5
    table = Table(features, labels, {"sex": group % 2, "sex_race": group})
    return table.rows(slice(1400)), table.rows(slice(1400, None))


def network(train: Table, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    if train.features.dim() == 2:
        return nn.Sequential(nn.Linear(train.features.shape[1], 64), nn.ReLU(), nn.Linear(64, 1))
    first, second = nn.Conv2d(1, 8, 3), nn.Conv2d(8, 16, 3, stride=2)
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), nn.Flatten(), nn.Linear(64, 10))


def adam_for(model: nn.Module, lr_factor: float = 1.0) -> torch.optim.Adam:
    return torch.optim.Adam(model.parameters(), lr=lr_factor * LR, fused=True)


def loss_of(logits: Tensor, labels: Tensor) -> Tensor:
    if labels.dtype is torch.bool:
        return F.binary_cross_entropy_with_logits(logits.flatten(), labels.float())
    return F.cross_entropy(logits, labels)


def batches(train: Table, steps: int, seed: int) -> Iterator[Table]:
    generator = torch.Generator().manual_seed(seed)
    per_epoch = len(train.labels) // BATCH
    for step in range(steps):
        if step % per_epoch == 0:
            order = torch.randperm(len(train.labels), generator=generator).split(BATCH)
        yield train.rows(order[step % per_epoch])


@torch.no_grad()
def score(task: Task, model: nn.Module, rows: Table) -> tuple[float, float]:
    """The loss, and the largest constraint entry."""
    logits = model(rows.features)
    values = task.constraint(logits, rows, None).value
    return loss_of(logits, rows.labels).item(), values.nan_to_num(-1.0).max().item()
