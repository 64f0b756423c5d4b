"""Trade-offs of preference, robustness, shape, exploration and stock. Four start feasible."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.fine_tuning.jobs.job import (
    ROWS,
    Job,
    Setup,
    Sides,
    divergence,
    labelled,
    pretrained,
    sampled,
)
from benchmarks.fine_tuning.jobs.policies import bandit, score_function
from benchmarks.problems.problem import mlp


def preferences() -> Setup:
    """Pairwise preferences raise some answers over others, within a KL of the start."""
    (x, y), taste = labelled(), torch.randn(12, 6) / 2
    model, pairs = pretrained(mlp(12, 24, 6), x, y), torch.rand(ROWS, 6).argsort(1)[:, :2]
    before = model(x).detach().log_softmax(1)
    signs = 2 * sampled((x @ taste).gather(1, pairs)) - 1

    def sides(rows: Tensor) -> Sides:
        logits = model(x[rows])
        first, second = (logits - before[rows]).gather(1, pairs[rows]).unbind(1)
        loss = F.softplus(signs[rows] * (first - second)).mean()
        return Sides(loss, divergence(logits, before[rows]))

    return list(model.parameters()), sides


def robustness() -> Setup:
    """Fine-tune on corrupted inputs, with a cap on the clean loss against the start."""
    x, y = labelled()
    model, kept = pretrained(mlp(12, 24, 6, activation=nn.ReLU), x, y), torch.arange(12) % 2
    before = F.cross_entropy(model(x), y).detach()

    def sides(rows: Tensor) -> Sides:
        corrupted = x[rows] * kept + torch.randn(len(rows), 12)
        clean = F.cross_entropy(model(x[rows]), y[rows])
        return Sides(F.cross_entropy(model(corrupted), y[rows]), clean / before)

    return list(model.parameters()), sides


def smoothness() -> Setup:
    x, model = torch.randn(ROWS, 3), mlp(3, 32, 1)
    y = (2 * x[:, :1]).sin() + 2 * x[:, 1:2].tanh() + 0.3 * torch.randn(ROWS, 1)

    def sides(rows: Tensor) -> Sides:
        here = model(x[rows])
        slopes = (model(x[rows] + 0.1 * torch.randn(len(rows), 3)) - here) / 0.1
        return Sides(F.mse_loss(here, y[rows]), slopes.square().mean())

    return list(model.parameters()), sides


def exploration() -> Setup:
    """A floor on a policy's entropy, as a cap on its chance of repeating itself."""
    (x, regret), model = bandit(), mlp(8, 24, 8)

    def sides(rows: Tensor) -> Sides:
        logits = model(x[rows])
        cost = score_function(logits, sampled(logits), regret[rows])
        return Sides(cost, logits.softmax(1).square().sum(1).mean())

    return list(model.parameters()), sides


def abstention() -> Setup:
    """The classifier may pass a row on, at a small fixed loss."""
    (x, y), model = labelled(), mlp(12, 24, 7)

    def sides(rows: Tensor) -> Sides:
        outputs = model(x[rows])
        passed = outputs[:, 6].sigmoid()
        losses = F.cross_entropy(outputs[:, :6], y[rows], reduction="none")
        return Sides((losses + passed * (0.1 - losses)).mean(), passed.mean())

    return list(model.parameters()), sides


def sensors() -> Setup:
    """Each feature comes with noise, which costs power to lower."""
    (x, y), model = labelled(), mlp(12, 24, 6)
    log_power = nn.Parameter(torch.ones(12))

    def sides(rows: Tensor) -> Sides:
        noisy = x[rows] + (-log_power).exp() * torch.randn(len(rows), 12)
        return Sides(F.cross_entropy(model(noisy), y[rows]), (2 * log_power).exp().mean())

    return [*model.parameters(), log_power], sides


def invariance() -> Setup:
    """A pretrained classifier must stop depending on three of its features."""
    x, y = labelled()
    model, flip = pretrained(mlp(12, 24, 6), x, y), 1 - 2.0 * (torch.arange(12) < 3)

    def sides(rows: Tensor) -> Sides:
        logits = model(x[rows])
        change = (logits.softmax(1) - model(x[rows] * flip).softmax(1)).square().sum(1).mean()
        return Sides(F.cross_entropy(logits, y[rows]), change)

    return list(model.parameters()), sides


def stock_outs() -> Setup:
    """The least stock for which few days run out."""
    x, model = torch.randn(ROWS, 5), mlp(5, 16, 1, activation=nn.ReLU)
    demand = (0.5 * x[:, 0] + 0.3 * x[:, 1].abs() + 0.3 * torch.randn(ROWS)).exp()

    def sides(rows: Tensor) -> Sides:
        stock = F.softplus(model(x[rows]).flatten())
        short = demand[rows] - stock
        return Sides(stock.mean(), (short > 0).float().mean(), short.relu().mean())

    return list(model.parameters()), sides


JOBS = [
    Job("Preferences: KL of the start", preferences, 0.03, "AdamW", 3e-3, "linear", 1.0),
    Job("Robustness: the clean loss", robustness, 1.15, "AdamW", 3e-3, "cosine", batch=64),
    Job("Smoothness: the mean squared slope", smoothness, 0.25, "Adam", 3e-2, "linear"),
    Job("Policy: floor on exploration", exploration, 0.3, "Adam", 1e-2, "constant", 1.0, 64),
    Job("Abstention: share passed on", abstention, 0.2, "momentum", 0.05, "linear", 2.0),
    Job("Sensors: the mean power", sensors, 2.0, "Adam", 2e-2, "cosine"),
    Job("Invariance: change under a flip", invariance, 0.05, "AdamW", 3e-2, "linear", 1.0),
    Job("Stock: days that run out", stock_outs, 0.1, "Adam", 3e-2, "cosine", batch=128),
]
