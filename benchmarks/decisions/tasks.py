"""The tasks of the decisions benchmark, and training on them."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.common import tasks
from benchmarks.common.thresholds import Cost, Excesses
from examples.tables import Table
from torchcsa import Constraint, CSAOptimizer
from torchcsa import constraints as C

Limits = Callable[[Tensor, Table], dict[str, Constraint]]
ENCODER = "facebook/dinov2-small"


class Task(NamedTuple):
    """A data set, its limits and its cost.

    Attributes:
        excesses: The same limits, as a function of the counts of decisions.
        baseline: Which thresholds are moved: "one", one for each "group", or for each "class".
    """

    table: str
    limits: Limits
    excesses: Excesses
    cost: Cost
    baseline: str = "one"
    steps: int = 1000

    @property
    def strongest_baseline(self) -> str:
        return "one" if self.baseline == "one" else "several"


def recall_task(table: str, floor: float, steps: int = 1000) -> Task:
    return Task(
        table,
        lambda z, t: {"recall": C.recall(z, t.labels, floor)},
        lambda c: [floor - c.recall],
        lambda c: c.false_alarms,
        steps=steps,
    )


def _false_alarms(table: str, cap: float, steps: int = 1000) -> Task:
    return Task(
        table,
        lambda z, t: {"false alarms": C.false_positive_rate(z, t.labels, cap)},
        lambda c: [c.false_alarms - cap],
        lambda c: c.misses,
        steps=steps,
    )


def _class_floors(table: str, floor: float, steps: int) -> Task:
    return Task(
        table,
        lambda z, t: {"recall": C.recall(z, t.labels, floor, classes=[8, 9])},
        lambda c: [floor - c.recalls[..., 8], floor - c.recalls[..., 9]],
        lambda c: c.misses,
        "class",
        steps,
    )


TASKS = {
    "Bank, recall ≥ 0.6": recall_task("bank", 0.6),
    "Adult, recall ≥ 0.9": recall_task("adult", 0.9),
    "Adult, false alarms ≤ 0.02": _false_alarms("adult", 0.02),
    "Spambase, false alarms ≤ 0.02": _false_alarms("spambase", 0.02, 300),
    "Adult, parity 0.05": Task(
        "adult",
        lambda z, t: {"parity": C.demographic_parity(z, t.groups["sex"], 0.05)},
        lambda c: [c.parity_gap - 0.05],
        lambda c: c.error,
        "group",
    ),
    "Adult, parity 0.05 and recall ≥ 0.7": Task(
        "adult",
        lambda z, t: {
            "parity": C.demographic_parity(z, t.groups["sex"], 0.05),
            "recall": C.recall(z, t.labels, 0.7),
        },
        lambda c: [c.parity_gap - 0.05, 0.7 - c.recall],
        lambda c: c.error,
        "group",
    ),
    "Digits, recall of 8s and 9s ≥ 0.99": _class_floors("digits", 0.99, 500),
    "Digits by DINOv2, recall of 8s and 9s ≥ 0.99": _class_floors("encoded digits", 0.99, 500),
}
_encoded: list[Table] = []


def load(name: str, folder: Path | None) -> tuple[Table, Table]:
    if name != "encoded digits":
        return tasks.load(name, folder)
    if not _encoded:
        from transformers import AutoModel

        encoder = AutoModel.from_pretrained(ENCODER).eval()
        for table in tasks.load("digits", folder):
            images = nn.functional.interpolate(table.features, 28, mode="bilinear")
            with torch.no_grad():
                parts = [
                    encoder(part).pooler_output for part in images.expand(-1, 3, -1, -1).split(256)
                ]
            _encoded.append(table._replace(features=torch.cat(parts) / 4))
    return _encoded[0], _encoded[1]


def model_for(
    train: Table, linear: bool, seed: int, lr_factor: float = 1.0
) -> tuple[nn.Module, Any]:
    torch.manual_seed(seed)
    width, outputs = train.features[0].numel(), 1 if train.labels.dtype is torch.bool else 10
    layers = [nn.Linear(width, outputs)]
    if not linear:
        layers = [nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, outputs)]
    model = nn.Sequential(nn.Flatten(), *layers)
    return model, tasks.adam_for(model, lr_factor * (10 if linear else 1))


def train_ours(
    task: Task, train: Table, linear: bool, seed: int, rule: str
) -> tuple[nn.Module, CSAOptimizer]:
    model, adam = model_for(train, linear, seed)
    opt = CSAOptimizer(adam, switch=rule)
    for rows in tasks.batches(train, task.steps, seed):
        logits = model(rows.features)
        opt.zero_grad()
        loss = tasks.loss_of(logits, rows.labels)
        opt.select(loss, task.limits(logits, rows)).backward()
        opt.step()
    opt.eval()
    return model, opt


def train_averaged(
    train: Table,
    steps: int,
    linear: bool,
    seed: int,
    lr_factor: float,
    loss: Any,
    after: Any = None,
) -> nn.Module:
    """Adam on `loss(logits, rows)`. The model ends with an average of its iterates."""
    model, adam = model_for(train, linear, seed, lr_factor)
    losses = (loss(model(rows.features), rows) for rows in tasks.batches(train, steps, seed))
    minimise_and_average(adam, losses, after, recency=4)
    return model


def minimise_and_average(
    optimizer: torch.optim.Optimizer,
    losses: Iterator[Tensor],
    after_step: Callable[[], None] | None,
    recency: int,
) -> None:
    """Take a step on each loss, and then replace the parameters by an average of the iterates.

    Iterate k enters the average with the weight recency / (k + recency − 1). torchcsa uses 8.
    """
    params = [param for group in optimizer.param_groups for param in group["params"]]
    average = [param.detach().clone() for param in params]
    for k, loss in enumerate(losses, 1):
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if after_step:
            after_step()
        with torch.no_grad():
            torch._foreach_lerp_(average, params, recency / (k + recency - 1))
    with torch.no_grad():
        torch._foreach_copy_(params, average)
