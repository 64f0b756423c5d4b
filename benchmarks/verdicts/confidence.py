"""How often `make_feasible(confidence=0.95)` holds in the population, and what it costs."""

import copy
from functools import cache

import torch
from torch import Tensor, nn

from benchmarks.common import pages
from benchmarks.common.runner import Runner
from benchmarks.common.tasks import loss_of
from torchcsa import CSAOptimizer, NoFeasibleIterateError
from torchcsa.constraints import false_positive_rate

CAP, REPAIR_ROWS, POPULATION = 0.05, 1000, 100_000
MODELS = {
    "10 features": (10, False),
    "100 features": (100, False),
    "1,000 features": (1000, False),
    "MLP": (20, True),
}
# Each trained model is repaired on this many fresh samples of rows.
REPAIRS = 20


def draw(rows: int, features: int) -> tuple[Tensor, Tensor]:
    labels, x = torch.rand(rows) < 0.4, torch.randn(rows, features)
    x[:, :5] += 0.8 * labels.unsqueeze(1)
    return x, labels


@cache
def population(features: int) -> tuple[Tensor, Tensor]:
    torch.manual_seed(999)
    return draw(POPULATION, features)


@torch.no_grad()
def truth(model: nn.Module, features: int) -> tuple[float, float]:
    """False alarms and misses: in closed form for a linear model."""
    if isinstance(model, nn.Linear):
        weight = model.weight[0]
        means = model.bias + torch.stack([0 * weight[0], 0.8 * weight[:5].sum()])
        negative, positive = torch.special.ndtr(means / weight.norm()).tolist()
        return negative, 1 - positive
    x, labels = population(features)
    flagged = (model(x).flatten() > 0).float()
    return flagged[~labels].mean().item(), 1 - flagged[labels].mean().item()


def run(name: str, seed: int, repairs: int) -> list[list[float]]:
    """For each repair, the false alarms and misses before it and after."""
    features, deep = MODELS[name]
    population(features if deep else 5)
    torch.manual_seed(seed)
    layers = nn.Linear(features, 32), nn.ReLU(), nn.Linear(32, 1)
    model = nn.Sequential(*layers) if deep else nn.Linear(features, 1)
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.01))
    x, labels = draw(4000, features)
    for rows in torch.randint(4000, (300, 128)):
        logits = model(x[rows])
        opt.zero_grad()
        limit = false_positive_rate(logits, labels[rows], CAP)
        opt.select(loss_of(logits, labels[rows]), limit).backward()
        opt.step()
    opt.eval()
    before = truth(model, features)
    return [[*before, *_repaired(*copy.deepcopy((model, opt)), features)] for _ in range(repairs)]


def _repaired(model: nn.Module, opt: CSAOptimizer, features: int) -> tuple[float, float]:
    x, labels = draw(REPAIR_ROWS, features)
    try:
        opt.make_feasible(lambda: false_positive_rate(model(x), labels, CAP), confidence=0.95)
    except NoFeasibleIterateError:
        return 1.0, 1.0
    return truth(model, features)


def population_table(runner: Runner) -> pages.Table:
    names, seeds, repairs = (list(MODELS)[:1], 1, 2) if runner.quick else (list(MODELS), 5, REPAIRS)
    jobs = [(name, seed, repairs) for name in names for seed in range(seeds)]
    results = torch.tensor(runner.map(run, jobs)).view(len(names), -1, 4)
    rows = [
        [
            name,
            f"{int((own[:, 2] <= CAP).sum())} of {len(own)}",
            *(f"{a:.3f} → {b:.3f}" for a, b in own.mean(0).view(2, 2).T),
        ]
        for name, own in zip(names, results, strict=True)
    ]
    return pages.Table("population", ["model", "holds", "false alarms", "misses"], rows)
