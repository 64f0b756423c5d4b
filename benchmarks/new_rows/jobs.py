"""The jobs. All of them were looked at during development.

A job's *population* is a fixed table. Its training rows and held-out rows are drawn from that table
with replacement, so the true value of every constraint is its value on the whole table.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.common import tasks
from benchmarks.new_rows import rivals
from benchmarks.new_rows.rivals import Rows
from benchmarks.problems.problem import mlp
from torchcsa import constraints as C


class Job(NamedTuple):
    """The functions take the model's outputs and the rows.

    Attributes:
        loss, limits, cost: What training minimises, its constraints, and what the user pays.
        plain_loss: The loss of the plain model, if that is not `loss`.
        adjust: Takes the plain model's outputs on the held-out rows, and those rows. Returns a
            function that calibrates the outputs on any rows.
    """

    population: Callable[[Path | None], Rows]
    widths: tuple[int, ...]
    loss: Callable[[Tensor, Rows], Tensor]
    limits: Callable[[Tensor, Rows], dict[str, Any]]
    cost: Callable[[Tensor, Rows], Tensor]
    adjust: Callable[[Tensor, Rows], Callable[[Tensor, Rows], Tensor]]
    plain_loss: Callable[[Tensor, Rows], Tensor] | None = None
    training_rows: int = 8000
    held_out_rows: int = 6000

    def network(self, features: int) -> nn.Module:
        return mlp(features, *self.widths, activation=nn.ReLU)


def by_group(name: str, make: Callable[..., Any], rows: Rows) -> dict[str, Any]:
    """One limit for each group. Release 5d7a24a has no `groups=`, and takes a name for each."""
    if hasattr(C, "ratio"):
        return {name: make(groups=rows.group)}
    return {f"{name} {key}": make(where=rows.group == key) for key in rows.group.unique().tolist()}


@cache
def _demand(is_skewed: bool, _: Path | None) -> Rows:
    """The noise depends on the segment and on a feature. The segments differ in size."""
    torch.manual_seed(0)
    x, segment = torch.randn(100_000, 5), torch.multinomial(torch.arange(3.0, 9), 100_000, True)
    noise = torch.empty(len(x)).exponential_() - 1 if is_skewed else torch.randn(len(x))
    spread = (0.1 + 0.06 * segment) * (0.3 + 1.4 * (2 * x[:, 1]).sigmoid())
    y = (2 * x[:, 0]).sin() + x[:, 2] * (segment % 2) / 2 + spread * noise
    return Rows(torch.cat([x, F.one_hot(segment).float()], 1), y, segment)


@cache
def _table(name: str, column: str, folder: Path | None) -> Rows:
    parts = tasks.load(name, folder)
    columns = ([t.features, t.labels, t.groups.get(column, t.groups.get("sex"))] for t in parts)
    return Rows(*map(torch.cat, zip(*columns, strict=True)))


@cache
def _wide(_: Path | None) -> Rows:
    torch.manual_seed(0)
    y, x = torch.rand(60_000) < 0.4, torch.randn(60_000, 500)
    x[:, :5] += 0.9 * y.unsqueeze(1)
    return Rows(x, y, torch.zeros(len(y), dtype=torch.long))


def _cross_entropy(z: Tensor, rows: Rows) -> Tensor:
    return tasks.loss_of(z[:, 0], rows.y)


def _pinball(errors: Tensor, level: float) -> Tensor:
    return torch.maximum(level * errors, (level - 1) * errors).mean()


# An interval's outputs are its centre, and its half-width before a softplus.


def _width(z: Tensor, rows: Rows) -> Tensor:
    return 2 * F.softplus(z[:, 1]).mean()


def _coverage(z: Tensor, rows: Rows) -> dict[str, Any]:
    outside = (rows.y - z[:, 0]).abs() / F.softplus(z[:, 1]) - 1
    return by_group("misses", lambda **own: C.chance(outside, 0.1, **own), rows)


def _intervals(is_skewed: bool) -> Job:
    def quantile_loss(z: Tensor, rows: Rows) -> Tensor:
        low, high = rivals.ends_of(z).unbind(1)
        return _pinball(rows.y - low, 0.05) + _pinball(rows.y - high, 0.95)

    return Job(
        lambda folder: _demand(is_skewed, folder),
        (64, 64, 2),
        lambda z, r: _width(z, r) + (z[:, 0] - r.y).abs().mean() / 2,
        _coverage,
        _width,
        rivals.conformal_intervals,
        quantile_loss,
    )


# A selective classifier's outputs are its logit, and a correction to the score of its gate.


def _gate(z: Tensor) -> Tensor:
    return z[:, 0].detach().abs() + z[:, 1] - 1


def _risk(z: Tensor, rows: Rows) -> dict[str, Any]:
    soft, is_wrong = (4 * _gate(z)).sigmoid(), (z[:, 0] > 0) != rows.y
    accepted = (soft > 0.5) + (soft - soft.detach())
    if hasattr(C, "ratio"):
        return {"risk": C.ratio(accepted * is_wrong, accepted, at_most=0.06)}
    return {"risk": C.at_most(accepted * (is_wrong.float() - 0.06), 0.0)}


def _share(is_true: Tensor) -> Tensor:
    return is_true.float().mean()


JOBS = {
    "Intervals: 90% coverage in six segments": _intervals(False),
    "Intervals: the same, with skewed noise": _intervals(True),
    "Adult: at most 6% errors among accepted rows": Job(
        lambda folder: _table("adult", "sex", folder),
        (32, 2),
        lambda z, r: _cross_entropy(z, r) - 0.1 * (4 * _gate(z)).sigmoid().mean(),
        _risk,
        lambda z, r: _share(_gate(z) <= 0),
        lambda z, r: rivals.accept_the_confident(z, r, 0.06),
        _cross_entropy,
    ),
    "Forecast: bias within 0.08 in six segments": Job(
        lambda folder: _demand(True, folder),
        (64, 64, 1),
        lambda z, r: _pinball(r.y - z[:, 0], 0.3),
        lambda z, r: by_group("bias", lambda **own: C.within(z[:, 0] - r.y, -0.08, 0.08, **own), r),
        lambda z, r: _pinball(r.y - z[:, 0], 0.3),
        lambda z, r: rivals.shift_into_the_band(z, r, 0.08),
    ),
    "Adult: parity 0.08 and recall 0.6": Job(
        lambda folder: _table("adult", "sex", folder),
        (32, 1),
        _cross_entropy,
        lambda z, r: {
            "parity": C.demographic_parity(z, r.group, 0.08),
            "recall": C.recall(z, r.y, 0.6),
        },
        lambda z, r: _share((z[:, 0] > 0) != r.y),
        lambda z, r: rivals.two_thresholds(z, r, 0.08, 0.6),
    ),
    "Bank: recall 0.6 for each marital status": Job(
        lambda folder: _table("bank", "marital", folder),
        (32, 1),
        _cross_entropy,
        lambda z, r: by_group("recall", lambda **own: C.recall(z, r.y, 0.6, **own), r),
        lambda z, r: _share(z[~r.y, 0] > 0),
        lambda z, r: rivals.thresholds(z, r, True, 0.4),
        held_out_rows=10_000,
    ),
    "500 features: false alarms at most 5%": Job(
        _wide,
        (1,),
        _cross_entropy,
        lambda z, r: {"alarms": C.false_positive_rate(z, r.y, 0.05)},
        lambda z, r: _share(z[r.y, 0] <= 0),
        lambda z, r: rivals.thresholds(z, r, False, 0.05),
        training_rows=4000,
        held_out_rows=3000,
    ),
}
