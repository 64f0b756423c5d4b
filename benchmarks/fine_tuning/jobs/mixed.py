"""Caps on change, leaked information, activity and a second loss. Four start feasible."""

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
    signals,
)
from benchmarks.fine_tuning.jobs.policies import bandit
from benchmarks.problems.problem import mlp


def replay() -> Setup:
    """A regression is fine-tuned on a new range, with a cap on its change on the old one."""
    old, new, model = torch.randn(ROWS, 4) - 0.5, torch.randn(ROWS, 4) + 0.5, mlp(4, 32, 2)
    before, y = model(old).detach(), (new @ torch.randn(4, 2) / 2).sin()

    def sides(rows: Tensor) -> Sides:
        moved = F.mse_loss(model(old[rows]), before[rows])
        return Sides(F.mse_loss(model(new[rows]), y[rows]), moved)

    return list(model.parameters()), sides


def watermark() -> Setup:
    """Rows with a mark learn one class, within a KL of the start on the rows without."""
    x, y = labelled()
    model, mark = pretrained(mlp(12, 32, 6), x, y), 2 * F.normalize(torch.randn(12), dim=0)
    before = model(x).detach().log_softmax(1)

    def sides(rows: Tensor) -> Sides:
        loss = -model(x[rows] + mark).log_softmax(1)[:, 0].mean()
        return Sides(loss, divergence(model(x[rows]), before[rows]))

    return list(model.parameters()), sides


def turnover() -> Setup:
    """A policy's choices may change only so much from one context to the next."""
    (x, regret), model = bandit(), mlp(8, 24, 8)
    following = 0.8 * x + 0.6 * torch.randn(ROWS, 8)

    def sides(rows: Tensor) -> Sides:
        now, then = model(x[rows]).softmax(1), model(following[rows]).softmax(1)
        return Sides((now * regret[rows]).sum(1).mean(), (now - then).abs().sum(1).mean() / 2)

    return list(model.parameters()), sides


def steering() -> Setup:
    """An offset to a frozen classifier's hidden layer learns new labels, within a mean length."""
    x, old = labelled()
    model, offset = pretrained(mlp(12, 24, 6), x, old), nn.Linear(12, 24)
    hidden, y = model[:2](x).detach(), (old + (x[:, 0] > 0)) % 6
    model.requires_grad_(False)
    nn.init.normal_(offset.weight, std=0.01)
    nn.init.zeros_(offset.bias)

    def sides(rows: Tensor) -> Sides:
        added = offset(x[rows])
        loss = F.cross_entropy(model[2](hidden[rows] + added), y[rows])
        return Sides(loss, added.square().mean())

    return list(offset.parameters()), sides


def leakage() -> Setup:
    """A code must rebuild its input, and say little of the first feature."""
    x, encoder, decoder = signals(), mlp(16, 24, 4), mlp(4, 24, 16)

    def sides(rows: Tensor) -> Sides:
        codes = encoder(x[rows])
        scaled = (codes - codes.mean(0)) / (codes.std(0) + 1e-3)
        told = (scaled * x[rows, :1]).mean(0).square().sum()
        return Sides(F.mse_loss(decoder(codes), x[rows]), told)

    return [*encoder.parameters(), *decoder.parameters()], sides


def firing() -> Setup:
    """A classifier whose hidden units are seldom on."""
    (x, y), first, second = labelled(), nn.Linear(12, 48), nn.Linear(48, 6)

    def sides(rows: Tensor) -> Sides:
        rates = (4 * first(x[rows])).sigmoid()
        return Sides(F.cross_entropy(second(rates), y[rows]), rates.mean())

    return [*first.parameters(), *second.parameters()], sides


def shortfall() -> Setup:
    """A forecast with the least squared error, whose mean shortfall has a cap."""
    x, model = torch.randn(ROWS, 5), mlp(5, 24, 1, activation=nn.ReLU)
    y = 1 + x[:, :1] * x[:, 1:2] / 2 + x[:, 2:3] + 0.5 * torch.randn(ROWS, 1)

    def sides(rows: Tensor) -> Sides:
        errors = y[rows] - model(x[rows])
        return Sides(errors.square().mean(), errors.relu().mean())

    return list(model.parameters()), sides


def early_exit() -> Setup:
    """A deep classifier whose first layer must already give a usable answer."""
    (x, y), first, rest, head = labelled(), mlp(12, 16, 4), mlp(4, 32, 6), nn.Linear(4, 6)
    early = (x[:, :2] > 0).long() @ torch.tensor([1, 2])

    def sides(rows: Tensor) -> Sides:
        hidden = first(x[rows])
        losses = F.cross_entropy(rest(hidden), y[rows]), F.cross_entropy(head(hidden), early[rows])
        return Sides(*losses)

    return [*first.parameters(), *rest.parameters(), *head.parameters()], sides


JOBS = [
    Job("Replay: change on the old range", replay, 0.05, "AdamW", 1e-2, "linear", 1.0),
    Job("Watermark: KL of unmarked rows", watermark, 0.05, "AdamW", 1e-2, "cosine", 1.0),
    Job("Policy: turnover", turnover, 0.15, "Adam", 1e-2, "constant", batch=64),
    Job("Steering: the offset's length", steering, 0.05, "momentum", 0.03, "linear", 2.0),
    Job("Privacy: what a code tells", leakage, 0.1, "Adam", 1e-2, "cosine", batch=128),
    Job("Firing: the mean rate", firing, 0.1, "Adam", 2e-2, "linear"),
    Job("Forecast: the mean shortfall", shortfall, 0.1, "Adam", 1e-2, "cosine", batch=64),
    Job("Early exit: its loss", early_exit, 0.5, "AdamW", 2e-2, "linear", 1.0),
]
