"""Sparsity with a floor on quality, physics with conservation, and a forecast with risk limits."""

import math
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.common import tasks
from benchmarks.problems.problem import mlp
from benchmarks.several_limits.job import Job, Setup, Sides
from torchcsa import constraints as C


def sparse_digits(folder: Path | None) -> Setup:
    """The least L1 norm of a classifier's weights, with floors on its quality."""
    digits = tasks.load("digits", folder)[0]
    x, y, model = digits.features.flatten(1), digits.labels, mlp(64, 32, 10, activation=nn.ReLU)

    def sides(rows: Tensor | slice, surrogate: str | None) -> Sides:
        hidden = model[:2](x[rows])
        logits = model[2](hidden)
        limits = {
            "loss": C.at_most(F.cross_entropy(logits, y[rows], reduction="none"), 0.3),
            "recall": C.recall(logits, y[rows], 0.93, classes=[8, 9], surrogate=surrogate),
            "activity": C.at_most(hidden.mean(1), 0.25),
        }
        return Sides(sum(model[k].weight.abs().mean() for k in (0, 2)), limits)

    return Setup(model, sides, len(y))


def pendulum(_: Path | None) -> Setup:
    """Learn one step of a pendulum from biased measurements, and keep the laws that it obeys."""
    state = (2 * torch.rand(4096, 2) - 1) * torch.tensor([2.0, 1.5])
    following, flip = state.clone(), torch.tensor([1.0, -1.0])
    for _step in range(50):
        following[:, 1] -= 0.01 * following[:, 0].sin()
        following[:, 0] += 0.01 * following[:, 1]
    measured = 0.9 * following + 0.05 + 0.05 * torch.randn_like(state)
    model = mlp(2, 32, 2)

    def advance(now: Tensor) -> Tensor:
        return now + model(now)

    def energy(now: Tensor) -> Tensor:
        return now[:, 1] ** 2 / 2 - now[:, 0].cos()

    def sides(rows: Tensor | slice, _: str | None) -> Sides:
        now = state[rows]
        then = advance(now)
        gain = energy(then) - energy(now)
        limits = {
            "mean energy": C.equal_to(gain, 0.0, tolerance=0.005),
            "energy error": C.at_most(gain.square(), 2e-3),
            "reversible": C.at_most((advance(then * flip) * flip - now).square().sum(1), 5e-3),
            "symmetric": C.at_most((advance(-now) + then).square().sum(1), 1e-3),
        }
        return Sides(F.mse_loss(then, measured[rows]), limits)

    return Setup(model, sides, len(state))


def demand_forecast(_: Path | None) -> Setup:
    """A forecast in units of stock, with limits on its shortfall, on a gap and on its shape."""
    x, region = torch.randn(8192, 6), torch.randint(2, (8192,))
    x[:, 2] += region
    signal = x[:, 2] - x[:, 0] / 2 + (math.pi * x[:, 0]).sin() / 2 + x[:, 3].abs()
    demand = 20 * (signal + (0.3 + 0.4 * x[:, 1].sigmoid()) * torch.randn(8192))
    model, price = mlp(6, 32, 1), torch.eye(6)[0] / 4

    def sides(rows: Tensor | slice, _: str | None) -> Sides:
        forecast = 20 * model(x[rows]).flatten()
        short = demand[rows] - forecast
        limits = {
            "worst shortfalls": C.cvar(short, 17.0, tail=0.1),
            "days short": C.chance(short, 0.35),
            "regional gap": C.mean_gap(forecast, region[rows], 15.0),
            "falls with price": C.at_most(
                (20 * model(x[rows] + price).flatten() - forecast).relu(), 0.05
            ),
        }
        return Sides((short / 20).square().mean(), limits)

    return Setup(model, sides, len(x))


JOBS = [
    Job("Digits: sparsity with floors on quality", sparse_digits, 1e-2, batch=128),
    Job("Pendulum: conservation and symmetry", pendulum, 1e-2, has_rates=False, batch=128),
    Job("Forecast: risk, a gap and a shape", demand_forecast, 1e-2, has_rates=False),
]
