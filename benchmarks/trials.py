"""One training run of one method on one task."""

import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks import peers
from benchmarks.tasks import BATCH, TASKS, Task, adam_for, batches, load, loss_of, network, score
from examples.tables import Table
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError

OURS = ("tracked", "soft")


class Trial(NamedTuple):
    """The averaged weights as trained (`raw_`), and after `make_feasible`."""

    raw_loss: float
    raw_violation: float
    loss: float
    violation: float
    test_loss: float
    test_violation: float
    train_seconds: float
    seconds: float


def run(
    name: str,
    method: str,
    settings: dict[str, Any],
    seed: int,
    scale: float,
    folder: Path | None,
    steps: int | None,
) -> Trial:
    task = TASKS[name]
    train, test = load(task.table, folder)
    model = network(train, seed)
    started = time.process_time()
    if method in OURS:
        opt = train_ours(task, method, scale, model, train, steps or task.steps, seed)
    else:
        _train_peer(task, method, settings, scale, model, train, steps or task.steps, seed)
        # With no step taken, this serves only to lend the peer our last stage.
        opt = CSAOptimizer(model.parameters(), lr=0.0)
    opt.eval()
    train_seconds = time.process_time() - started
    raw = score(task, model, train)
    if method != "unconstrained" and scale == 1:
        with suppress(NoFeasibleIterateError):
            opt.make_feasible(lambda: task.constraint(model(train.features), train, None))
    seconds = time.process_time() - started
    return Trial(
        *raw, *score(task, model, train), *score(task, model, test), train_seconds, seconds
    )


def train_ours(
    task: Task, rule: str, scale: float, model: nn.Module, train: Table, steps: int, seed: int
) -> CSAOptimizer:
    opt = CSAOptimizer(adam_for(model), switch=rule)
    for rows in batches(train, steps, seed):
        logits = model(rows.features)
        if scale == 1:
            constraint = task.constraint(logits, rows, None)
        else:
            constraint = Constraint(*(scale * t for t in fixed_size(task, logits, rows, train)))
        opt.zero_grad()
        opt.select(loss_of(logits, rows.labels), constraint).backward()
        opt.step()
    return opt


def fixed_size(task: Task, logits: Tensor, rows: Table, train: Table) -> tuple[Tensor, Tensor]:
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


def _train_peer(
    task: Task,
    method: str,
    settings: dict[str, Any],
    scale: float,
    model: nn.Module,
    train: Table,
    steps: int,
    seed: int,
) -> None:
    """Leaves the weights averaged as ours are, with step k weighing about k³."""
    build = peers.unconstrained if method == "unconstrained" else peers.PEERS[method][0]
    few = train.rows(slice(BATCH))
    entries = len(fixed_size(task, model(few.features), few, train)[0])
    settings = dict(settings)
    adam = adam_for(model, settings.pop("pace", 1.0))
    step = build(adam, entries, len(train.labels) // BATCH, **settings)
    params = list(model.parameters())
    average, total = [param.detach().clone() for param in params], 0
    for k, rows in enumerate(batches(train, steps, seed), 1):
        total += k**3
        with torch.no_grad():
            torch._foreach_lerp_(average, params, k**3 / total)
        logits = model(rows.features)
        values, surrogates = fixed_size(task, logits, rows, train)
        step(loss_of(logits, rows.labels), scale * values, scale * surrogates)
    with torch.no_grad():
        torch._foreach_copy_(params, average)
