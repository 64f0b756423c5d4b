"""What `objective=` saves when a model that was trained without constraints is repaired."""

import copy
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.common import pages, tasks
from benchmarks.common.runner import Runner
from benchmarks.decisions.tasks import Task, train_averaged, train_ours
from examples.tables import Table
from torchcsa import Constraint, make_feasible
from torchcsa import constraints as C

Limit = Callable[[Tensor, Table], Constraint]
# A table, a limit, and whether the model is linear.
CASES: dict[str, tuple[str, Limit, bool]] = {
    "Adult, parity 0.02, MLP": (
        "adult",
        lambda z, t: C.demographic_parity(z, t.groups["sex"], 0.02),
        False,
    ),
    "Adult, parity 0.02, linear": (
        "adult",
        lambda z, t: C.demographic_parity(z, t.groups["sex"], 0.02),
        True,
    ),
    "Adult, equalized odds 0.02, MLP": (
        "adult",
        lambda z, t: C.equalized_odds(z, t.labels, t.groups["sex"], 0.02),
        False,
    ),
    "Bank, recall ≥ 0.7, MLP": ("bank", lambda z, t: C.recall(z, t.labels, 0.7), False),
    "Spambase, false alarms ≤ 0.005, linear": (
        "spambase",
        lambda z, t: C.false_positive_rate(z, t.labels, 0.005),
        True,
    ),
    "Digits, mean squared logit ≤ 4, MLP": (
        "digits",
        lambda z, t: C.at_most(z.square().mean(1), 4.0),
        False,
    ),
}


def run(name: str, steps: int, folder: Path | None) -> list[list[float]]:
    """The training loss, test loss and test excess of each model; and the passes of each repair."""
    table, limit, is_linear = CASES[name]
    train, test = tasks.load(table, folder)

    @torch.no_grad()
    def judged(model: nn.Module, passes: int = 0) -> list[float]:
        losses = [float(tasks.loss_of(model(t.features), t.labels)) for t in (train, test)]
        return [*losses, float(limit(model(test.features), test).value.max()), passes]

    def repaired(start: nn.Module, with_objective: bool) -> list[float]:
        model, calls = copy.deepcopy(start), []

        def logits() -> Tensor:
            calls.append(None)
            return model(train.features)

        objective = (lambda: tasks.loss_of(logits(), train.labels)) if with_objective else None
        make_feasible(model, lambda: limit(logits(), train), objective=objective)
        return judged(model, len(calls))

    plain = train_averaged(
        train, steps, is_linear, 0, 1.0, lambda z, rows: tasks.loss_of(z, rows.labels)
    )
    task = Task(table, lambda z, t: {"limit": limit(z, t)}, list, list, steps=steps)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trained = train_ours(task, train, is_linear, 0, "soft")[0]
        return [
            judged(plain),
            repaired(plain, False),
            repaired(plain, True),
            repaired(trained, False),
        ]


def repair_tables(runner: Runner) -> Iterator[pages.Table]:
    names, steps = (list(CASES)[1:2], 50) if runner.quick else (list(CASES), 1000)
    results = runner.map(run, [(name, steps, runner.data) for name in names])
    on_training, on_test = [], []
    for name, found in zip(names, results, strict=True):
        _, shortest, cheap, trained = (model[0] for model in found)
        gap = f"{(shortest - cheap) / (shortest - trained):.0%}" if shortest > trained else "no gap"
        passes = f"{found[1][3]} / {found[2][3]}"
        on_training.append([name, *(f"{model[0]:.3f}" for model in found), gap, passes])
        on_test.append([name, *(f"{model[1]:.3f} ({model[2]:+.3f})" for model in found)])
    header = ["model", "before", "shortest repair", "with `objective=`", "trained under the limit"]
    yield pages.Table(
        "repair, training rows", [*header, "gap removed", "passes of each repair"], on_training
    )
    yield pages.Table("repair, test rows", header, on_test)
