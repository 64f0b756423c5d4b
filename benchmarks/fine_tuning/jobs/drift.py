"""Budgets on drift, forgetting and unlearning. All start feasible."""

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
from benchmarks.problems.problem import mlp


def _two_tasks() -> tuple[nn.Module, tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    old, new = labelled(shift=2.0), labelled(shift=2.0)
    return pretrained(mlp(12, 32, 6), *old), old, new


def drift() -> Setup:
    model, (old, _), (x, y) = _two_tasks()
    before = model(old).detach().log_softmax(1)

    def sides(rows: Tensor) -> Sides:
        moved = divergence(model(old[rows]), before[rows])
        return Sides(F.cross_entropy(model(x[rows]), y[rows]), moved)

    return list(model.parameters()), sides


def forgetting() -> Setup:
    model, (old, known), (x, y) = _two_tasks()
    before = F.cross_entropy(model(old), known, reduction="none").detach()

    def sides(rows: Tensor) -> Sides:
        rise = F.cross_entropy(model(old[rows]), known[rows]) - before[rows].mean()
        return Sides(F.cross_entropy(model(x[rows]), y[rows]), rise)

    return list(model.parameters()), sides


def unlearning() -> Setup:
    """Learn wrong labels in one region, with a cap on the others' loss against the start."""
    x, y = labelled()
    model, inside = pretrained(mlp(12, 32, 6, activation=nn.ReLU), x, y), x[:, 0] > 0.8
    forget, keep = (m.nonzero()[torch.randint(int(m.sum()), (ROWS,)), 0] for m in (inside, ~inside))
    before = F.cross_entropy(model(x[keep]), y[keep]).detach()

    def sides(rows: Tensor) -> Sides:
        gone, kept = forget[rows], keep[rows]
        relabelled = F.cross_entropy(model(x[gone]), (y[gone] + 1) % 6)
        return Sides(relabelled, F.cross_entropy(model(x[kept]), y[kept]) / before)

    return list(model.parameters()), sides


def weight_distance() -> Setup:
    model, _, (x, y) = _two_tasks()
    params = list(model.parameters())
    start = [param.detach().clone() for param in params]

    def sides(rows: Tensor) -> Sides:
        distance = sum((now - then).square().sum() for now, then in zip(params, start, strict=True))
        return Sides(F.cross_entropy(model(x[rows]), y[rows]), distance)

    return params, sides


def adapter() -> Setup:
    """A low-rank adapter on a frozen next-token model, whose gradients are always clipped."""
    embedding, head = torch.randn(24, 24), torch.randn(24, 24) / 2
    down, up = nn.Parameter(torch.randn(24, 4) / 5), nn.Parameter(torch.zeros(4, 24))
    old, new = (embedding[torch.randint(low, low + 16, (ROWS, 2))].sum(1) / 2 for low in (0, 8))
    shift = torch.randn(24, 4) @ torch.randn(4, 24) / 5
    before = (old.tanh() @ head).log_softmax(1)
    following = sampled((new + new @ shift).tanh() @ head)

    def logits(x: Tensor) -> Tensor:
        return (x + 2 * x @ down @ up).tanh() @ head

    def sides(rows: Tensor) -> Sides:
        loss = F.cross_entropy(logits(new[rows]), following[rows])
        return Sides(loss, divergence(logits(old[rows]), before[rows]))

    return [down, up], sides


JOBS = [
    Job("Drift: KL on old inputs", drift, 0.1, "AdamW", 3e-2, "linear", 1.0),
    Job("Forgetting: rise of the old loss", forgetting, 0.2, "AdamW", 3e-2, "cosine"),
    Job("Unlearning: loss on the rest", unlearning, 1.15, "Adam", 1e-2, "constant", batch=64),
    Job("Drift: distance of the weights", weight_distance, 4.0, "momentum", 3e-2, "cosine", 5.0),
    Job("Drift: KL of a clipped adapter", adapter, 0.1, "AdamW", 3e-2, "linear", 0.5, 16),
]
