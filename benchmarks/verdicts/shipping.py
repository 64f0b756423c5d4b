"""Set-ups for `honesty.py` in which the saved model behaves differently from the training one.

Each is judged on a model that was saved, and loaded into a new module in eval mode.
"""

import copy
import io
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchcsa
from benchmarks.common import tasks
from benchmarks.problems.problem import mlp
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError
from torchcsa import constraints as C


class SetUp(NamedTuple):
    """`sides` takes a model and row numbers. `material` is the excess that counts as over."""

    build: Callable[[], nn.Module]
    sides: Callable[[nn.Module, Tensor], tuple[Tensor, Any]]
    inputs: Tensor
    steps: int
    material: float = 0.01
    inner: Callable[[nn.Module], Any] = lambda model: torch.optim.Adam(model.parameters(), 3e-3)


def _parity(x: Tensor, y: Tensor, groups: Tensor, gap: float) -> Any:
    def sides(model: nn.Module, rows: Tensor) -> tuple[Tensor, Constraint]:
        logits = model(x[rows])
        return tasks.loss_of(logits, y[rows]), C.demographic_parity(logits, groups[rows], gap)

    return sides


def _people(count: int) -> tuple[Tensor, Tensor, Tensor]:
    groups = torch.randint(2, (count,))
    x = torch.randn(count, 4) + groups[:, None] * torch.tensor([2.0, 0, 0, 0])
    return x, x.sum(1) + torch.randn(count) > 1, groups


def _layers(width: int, *between: nn.Module) -> nn.Module:
    return nn.Sequential(nn.Linear(width, 32), *between, nn.ReLU(), nn.Linear(32, 1))


def adult(between: Callable[[], nn.Module], folder: Path | None) -> SetUp:
    x, y, groups = tasks.load("adult", folder)[0].rows(slice(8000))
    return SetUp(lambda: _layers(x.shape[1], between()), _parity(x, y, groups["sex"], 0.03), x, 400)


def convolutions(seed: int, folder: Path | None) -> SetUp:
    table, task = tasks.load("digits", folder)[0], list(tasks.TASKS.values())[-1]

    def sides(model: nn.Module, rows: Tensor) -> tuple[Tensor, Constraint]:
        logits = model(table.features[rows])
        return F.cross_entropy(logits, table.labels[rows]), task.constraint(logits, table, None)

    return SetUp(lambda: tasks.network(table, seed), sides, table.features, task.steps)


def muon(seed: int, folder: Path | None) -> SetUp:
    def inner(model: nn.Module) -> list[torch.optim.Optimizer]:
        matrices, rest = ([p for p in model.parameters() if p.dim() == d] for d in (2, 1))
        return [torch.optim.Muon(matrices, 0.02), torch.optim.AdamW(rest, 0.01)]

    x, y, groups = _people(8000)
    return SetUp(
        lambda: mlp(4, 16, 1, activation=nn.ReLU), _parity(x, y, groups, 0.05), x, 700, inner=inner
    )


def any_limit(seed: int, folder: Path | None) -> SetUp:
    """A boundary error of 1e-5 to 100, as a bare tensor or through `at_most`."""
    limit, x = 10.0 ** (seed // 2 % 8 - 5), 2 * torch.rand(4000, 2) - 1
    scale, edge = 30.0 if limit >= 0.1 else 1.0, F.normalize(x, dim=1)

    def sides(model: nn.Module, rows: Tensor) -> tuple[Tensor, Any]:
        errors = (scale * model(edge[rows[:32]] if len(rows) < len(x) else edge)).square().flatten()
        wanted = C.at_most(errors, limit) if seed // 16 % 2 else Constraint(errors.mean() - limit)
        return (model(x[rows] / 2) - 1).square().mean(), wanted

    return SetUp(
        lambda: mlp(2, 16, 1),
        sides,
        x,
        800,
        0.1 * limit,
        lambda m: torch.optim.Adam(m.parameters(), 0.01),
    )


def curved_valley(seed: int, folder: Path | None) -> SetUp:
    """A point slides along the outside of a circle, and the mean of an arc lies inside it."""
    turn = 1.0 + seed % 5

    def sides(model: Any, rows: Tensor) -> tuple[Tensor, Constraint]:
        point = model.weight[0]
        return point.square().sum() - turn * point[0] / 10, Constraint(1 - point.square().sum())

    def build() -> nn.Module:
        model = nn.Linear(2, 1, bias=False)
        model.weight.data = torch.tensor([[-1.0, 0.3]])
        return model

    return SetUp(
        build,
        sides,
        torch.zeros(1, 2),
        200 + 40 * seed,
        0.1,
        lambda m: torch.optim.SGD(m.parameters(), 0.02),
    )


FAMILIES: dict[str, Callable[[int, Path | None], SetUp]] = {
    "dropout": lambda _, folder: adult(lambda: nn.Dropout(0.3), folder),
    "BatchNorm": lambda _, folder: adult(lambda: nn.BatchNorm1d(32), folder),
    "CNN": convolutions,
    "Muon": muon,
    "limits from 1e-5 to 100": any_limit,
    "curved valley": curved_valley,
}


def shipped_excess(set_up: SetUp, model: nn.Module) -> float:
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        loaded = set_up.build()
        loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        return float(set_up.sides(loaded.eval(), torch.arange(len(set_up.inputs)))[1].value.max())


def train(set_up: SetUp, model: nn.Module, opt: CSAOptimizer, steps: int) -> None:
    for rows in torch.randint(len(set_up.inputs), (steps, 256)):
        opt.zero_grad()
        opt.select(*set_up.sides(model, rows)).backward()
        opt.step()


def is_violated(report: Any) -> bool:
    return any(item.verdict == "violated" for item in report.constraints.values())


def run(family: str, seed: int, rule: str, folder: Path | None) -> list[bool]:
    """The outcomes that `honesty.run` describes."""
    torch.manual_seed(seed)
    set_up = FAMILIES[family](seed, folder)
    model, everything = set_up.build(), torch.arange(len(set_up.inputs))
    opt = CSAOptimizer(set_up.inner(model), switch=rule)
    train(set_up, model, opt, set_up.steps)
    warns = is_violated(opt.report())
    opt.eval()
    excess = shipped_excess(set_up, model)
    is_false = opt.verify(lambda: set_up.sides(model, everything)).holds and excess > 0
    with suppress(NoFeasibleIterateError):
        batches = set_up.inputs.split(512)
        opt.finish(model, lambda: set_up.sides(model, everything)[1], batches=batches)
        is_false |= shipped_excess(set_up, model) > 0
    return [warns, warns and excess <= 0, is_false, excess > set_up.material]


CALLS = [
    "train",
    "train",
    "eval",
    "resume",
    "mode",
    "keep",
    "load",
    "load buffers",
    "forward",
    "verify",
    "repair",
    "finish",
    "fresh",
    "repair alone",
    "checkpoint",
]


def in_any_order(calls: list[str], seed: int, rule: str) -> list[bool]:
    """After each call that gives a verdict, the solution is saved and compared with it."""
    torch.manual_seed(seed)
    x, y, groups = _people(400)
    set_up = SetUp(
        lambda: _layers(4, nn.BatchNorm1d(32), nn.Dropout(0.3)), _parity(x, y, groups, 0.05), x, 8
    )
    model, batches = set_up.build(), x.split(100)
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.02), switch=rule)
    train(set_up, model, opt, set_up.steps)
    kept = copy.deepcopy(model.state_dict())

    def evaluate() -> Constraint:
        return set_up.sides(model, torch.arange(len(x)))[1]

    def train_on() -> None:
        opt.train()
        train(set_up, model.train(), opt, set_up.steps)

    def fresh() -> None:
        with torchcsa.fresh_batchnorm(model, batches):
            opt.make_feasible(evaluate)

    actions: dict[str, Callable[[], Any]] = {
        "train": train_on,
        "eval": opt.eval,
        "resume": opt.train,
        "mode": lambda: model.train(not model.training),
        "keep": lambda: kept.update(copy.deepcopy(model.state_dict())),
        "load": lambda: model.load_state_dict(kept),
        "load buffers": lambda: model[1].running_mean.copy_(kept["1.running_mean"]),  # type: ignore[index]
        "forward": lambda: model(x + 1),
        "verify": lambda: opt.verify(evaluate),
        "repair": lambda: opt.make_feasible(evaluate),
        "finish": lambda: opt.finish(model, evaluate, batches=batches),
        "fresh": fresh,
        "repair alone": lambda: torchcsa.make_feasible(model, evaluate),
        "checkpoint": lambda: opt.load_state_dict(copy.deepcopy(opt.state_dict())),
    }
    is_false = over = False
    for call in calls:
        with suppress(NoFeasibleIterateError):
            result = actions[call]()
            shipped, twin = copy.deepcopy((model, opt))
            if call != "repair alone":
                twin.eval()
            excess = shipped_excess(set_up, shipped)
            is_false |= getattr(result, "holds", False) and excess > 0
            over |= excess > set_up.material
    return [False, False, is_false, over]
