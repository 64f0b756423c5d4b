"""The seven classification tasks, as benchmark problems."""

from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.common import tasks
from benchmarks.common.thresholds import as_given, counts
from benchmarks.problems.problem import Batch, Instance, Problem
from examples.tables import Table
from torchcsa import Constraint


def classifier(task: tasks.Task, cost: str | None, folder: Path | None) -> Instance:
    train, seed = tasks.load(task.table, folder)[0], torch.initial_seed()
    model, stream = tasks.network(train, seed), tasks.batches(train, task.steps, seed)

    def batch(_: int, for_peer: bool = False) -> Batch:
        rows = next(stream)
        logits = model(rows.features)
        if for_peer:
            limit = Constraint(*fixed_size(task, logits, rows, train))
        else:
            limit = task.constraint(logits, rows, None)
        return tasks.loss_of(logits, rows.labels), {"limit": limit}

    def truth() -> tuple[float, float]:
        loss, violation = tasks.score(task, model, train)
        logits = model(train.features)
        found = counts(logits, train, as_given(logits.shape[1]))
        return (getattr(found, cost)[0] if cost else loss), violation

    def limits() -> dict[str, Constraint]:
        return {"limit": task.constraint(model(train.features), train, None)}

    params = list(model.parameters())
    return Instance(params, batch, truth, limits, peer_batch=partial(batch, for_peer=True))


def fixed_size(
    task: tasks.Task, logits: Tensor, rows: Table, train: Table
) -> tuple[Tensor, Tensor]:
    """Values and surrogates as vectors of one length, with 0 where a batch has no evidence."""
    where = None
    if "sex_race" in rows.groups:
        # Masked rows, one per group, keep every group present.
        everyone = _all_groups(train.groups["sex_race"])
        extra = {"sex": everyone % 2, "sex_race": everyone}
        groups = {key: torch.cat([rows.groups[key], extra[key]]) for key in extra}
        rows = Table(rows.features, torch.cat([rows.labels, everyone > 0]), groups)
        where = torch.arange(len(rows.labels)) < len(logits)
        logits = torch.cat([logits, logits.new_zeros(len(everyone), 1)])
    constraint = task.constraint(logits, rows, where)
    values, surrogates = constraint.value, constraint.surrogate
    surrogates = (values if surrogates is None else surrogates) * values.isfinite()
    return values.detach().nan_to_num(0.0).reshape(-1), surrogates.reshape(-1)


@cache
def _all_groups(column: Tensor) -> Tensor:
    return column.unique()


def _problem(name: str, task: tasks.Task) -> Problem:
    # The smallest of the ten groups has a hundred rows, and the cap on spam is itself 0.005.
    # Outside Adult, an excess within that tolerance alone moves the cost by a tenth or more.
    cost, over_limit, over_cost = {
        "adult": ("error", 0.03 if "race" in name else 0.01, 0.03),
        "bank": ("false_alarms", 0.01, 0.15),
        "spambase": ("misses", 0.003, 0.25),
        "digits": ("misses", 0.005, 0.25),
    }[task.table]
    build = partial(classifier, task, None if "mean-score" in name else cost)
    return Problem(name, build, "Adam", tasks.LR, task.steps, over_limit, over_cost)


PROBLEMS = [_problem(name, task) for name, task in tasks.TASKS.items()]
