"""Trained models that are to be repaired. All of them were looked at during development."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import several_limits
from benchmarks.common import tasks
from benchmarks.decisions.tasks import minimise_and_average, train_averaged
from benchmarks.fine_tuning.jobs import BY_NAME as SHORT_RUNS
from benchmarks.fine_tuning.jobs.job import on_all_rows
from benchmarks.fine_tuning.training import with_rule
from benchmarks.problems.problem import mlp
from benchmarks.repairs.generated import generated
from benchmarks.several_limits.training import ALL, start
from benchmarks.verdicts.repair_cost import CASES as LARGE
from torchcsa import Constraint, CSAOptimizer
from torchcsa import constraints as C


class Case(NamedTuple):
    """A model, and a function that gives its loss and its constraints on all the rows.

    Attributes:
        loss: Gives the loss in place of `sides`, if that is on other rows.
    """

    model: nn.Module
    sides: Callable[[], tuple[Any, Any]]
    loss: Callable[[], Tensor] | None = None


def _train(adam: torch.optim.Optimizer, batches: Any, is_constrained: bool) -> None:
    """Leave the average of the iterates in the parameters. Each batch is (loss, constraints)."""
    if not is_constrained:
        return minimise_and_average(adam, (loss for loss, _ in batches), None, recency=8)
    opt = CSAOptimizer(adam, switch="soft")
    for batch in batches:
        opt.zero_grad()
        opt.select(*batch).backward()
        opt.step()
    opt.eval()


def one_limit(is_constrained: bool, name: str, seed: int, folder: Path | None) -> Case:
    task = tasks.TASKS[name]
    train = tasks.load(task.table, folder)[0]
    model = tasks.network(train, seed)

    def sides(rows: Any = train) -> tuple[Tensor, Constraint]:
        logits = model(rows.features)
        return tasks.loss_of(logits, rows.labels), task.constraint(logits, rows, None)

    batches = tasks.batches(train, task.steps if folder else 50, seed)
    _train(tasks.adam_for(model), map(sides, batches), is_constrained)
    return Case(model, sides)


def several(is_constrained: bool, name: str, seed: int, folder: Path | None) -> Case:
    job = several_limits.BY_NAME[name]
    (model, sides, _), batches = start(job, seed, folder)
    adam = torch.optim.Adam(model.parameters(), job.lr, fused=True)
    _train(adam, (sides(rows, None) for rows in batches), is_constrained)
    return Case(model, lambda: tuple(sides(ALL, None)))


def short_run(name: str, seed: int, folder: Path | None) -> Case:
    job = SHORT_RUNS[name]
    params, sides = with_rule(job, 300, job.lr, "soft", seed)

    def both() -> tuple[Tensor, Any]:
        found = on_all_rows(sides)
        return found.cost, job.constraint(found)

    return Case(nn.ParameterList(params), both)


def language_model(name: str, seed: int, folder: Path | None) -> Case:
    """The gallery's distilgpt2 with LoRA. The loss is on 16 of its training passages."""
    from benchmarks.language_model.training import Training

    run = Training("LoRA", "tracked", 100, seed)
    run.train()
    run.opt.eval()
    task = run.task
    return Case(
        task.model, lambda: (None, task.all_drift()), lambda: task.code_loss(task.code[:16])
    )


def _unconstrained(table: str, limits: Any, is_linear: bool, seed: int, folder: Any) -> Case:
    train = tasks.load(table, folder)[0]
    model = train_averaged(
        train, 1000 if folder else 50, is_linear, seed, 1.0, lambda z, t: tasks.loss_of(z, t.labels)
    )

    def sides() -> tuple[Tensor, Any]:
        logits = model(train.features)
        return tasks.loss_of(logits, train.labels), limits(logits, train)

    return Case(model, sides)


def large(name: str, seed: int, folder: Path | None) -> Case:
    return _unconstrained(*LARGE[name], seed, folder)


def _losses(z: Tensor, t: Any) -> Tensor:
    return F.binary_cross_entropy_with_logits(z.flatten(), t.labels.float(), reduction="none")


# How to state each kind of limit, given the logits, the table and the number.
LIMITS: dict[str, Callable[[Tensor, Any, float], Constraint]] = {
    "recall": lambda z, t, limit: C.recall(z, t.labels, limit),
    "precision": lambda z, t, limit: C.precision(z, t.labels, limit),
    "alarms": lambda z, t, limit: C.false_positive_rate(z, t.labels, limit),
    "errors": lambda z, t, limit: C.error_rate(z, t.labels, limit),
    "calls": lambda z, t, limit: C.positive_rate(z, limit),
    "losses": lambda z, t, limit: C.group_loss(_losses(z, t), t.groups["sex"], limit),
    "tail": lambda z, t, limit: C.cvar(_losses(z, t), limit, tail=0.05),
}
# A table, the limits, and whether the model is linear.
IMPOSSIBLE = {
    "Adult, recall ≥ 0.95, false alarms ≤ 0.05": ("adult", {"recall": 0.95, "alarms": 0.05}, False),
    "Adult, errors ≤ 0.05": ("adult", {"errors": 0.05}, False),
    "Adult, loss by sex ≤ 0.2": ("adult", {"losses": 0.2}, True),
    "Bank, recall ≥ 0.8 with 10% called": ("bank", {"recall": 0.8, "calls": 0.1}, False),
    "Bank, precision and recall ≥ 0.7": ("bank", {"precision": 0.7, "recall": 0.7}, True),
    "Spambase, CVaR of the loss ≤ 0.5": ("spambase", {"tail": 0.5}, True),
}


def impossible(name: str, seed: int, folder: Path | None, loosened: Any = None) -> Case:
    """`loosened` maps the names of some of the limits to other numbers."""
    table, limits, is_linear = IMPOSSIBLE[name]
    limits = limits | (loosened or {})

    def constraints(z: Tensor, rows: Any) -> dict[str, Constraint]:
        return {key: LIMITS[key](z, rows, limit) for key, limit in limits.items()}

    return _unconstrained(table, constraints, is_linear, seed, folder)


def sized(name: str, seed: int, folder: Path | None) -> Case:
    """A forecast with a limit for each segment or row. `SIZED` gives the kind and the sizes."""
    kind, entries, rows, unit = SIZED[name]
    torch.manual_seed(seed)
    x, segment = torch.randn(rows, 8), torch.arange(rows) % entries
    y = x[:, 0] + x[:, 1].abs() + 0.3 * torch.randn(rows) + 0.3 * torch.randn(entries)[segment]
    model = nn.ModuleList([mlp(8, 32, 1), nn.Embedding(entries, 1)])
    nn.init.normal_(model[1].weight, std=0.01)

    def errors(index: Any = ALL) -> Tensor:
        return (model[0](x[index]) + model[1](segment[index])).flatten() - y[index]

    adam = torch.optim.Adam(model.parameters(), 0.02, fused=True)
    _train(adam, ((errors(i).square().mean(), 0) for i in torch.randint(rows, (400, 256))), False)
    with torch.no_grad():
        means = torch.zeros(entries).index_add(0, segment, errors()) * entries / rows
        # A fifth of the entries are violated.
        limit = float((means if kind == "segment" else errors()[:entries]).quantile(0.8))

    def sides() -> tuple[Tensor, Constraint]:
        found = errors()
        if kind == "segment":
            return found.square().mean(), C.group_loss(unit * found, segment, unit * limit)
        excess = unit * (found[:entries] - limit)
        return found.square().mean(), Constraint(excess, index=torch.arange(entries), size=entries)

    return Case(model, sides)


SIZED = {
    f"{entries:,} {kind}s, {rows:,} rows{f', in units of {unit:g}' * (unit != 1)}": (
        kind,
        entries,
        rows,
        unit,
    )
    for kind in ("segment", "row")
    for entries, rows, unit in [
        (10, 10_000, 1),
        (10, 10_000, 1e-6),
        (10, 10_000, 1e6),
        (10, 100_000, 1),
        (100, 10_000, 1),
        (1000, 10_000, 1),
    ]
}

# For each family: what builds a case from its name, seed and folder; the names; the seeds.
FAMILIES: dict[str, tuple[Callable[..., Case], list[str], int]] = {
    "one limit": (partial(one_limit, True), list(tasks.TASKS), 3),
    "several limits": (partial(several, True), list(several_limits.BY_NAME), 3),
    "short runs": (short_run, list(SHORT_RUNS), 1),
    "distilgpt2": (language_model, ["LoRA"], 1),
    "large": (large, list(LARGE), 1),
    "one limit, not trained for": (partial(one_limit, False), list(tasks.TASKS), 1),
    "several limits, not trained for": (partial(several, False), list(several_limits.BY_NAME), 1),
    "impossible": (impossible, list(IMPOSSIBLE), 1),
    "generated": (lambda name, seed, _: Case(*generated(seed)), ["random"], 250),
    "sizes": (sized, list(SIZED), 1),
}
