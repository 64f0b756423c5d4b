"""Caps on drift, size, effort and a second loss. Four start feasible."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.fine_tuning.jobs.job import ROWS, Job, Setup, Sides, labelled, pretrained, signals
from benchmarks.problems.problem import mlp


def features() -> Setup:
    """Fine-tune on new labels, while the hidden features stay near those of the start."""
    (x, old), new = labelled(), torch.randn(12, 6)
    model, y = pretrained(mlp(12, 24, 6), x, old), (x @ new + torch.randn(ROWS, 6)).argmax(1)
    before = model[:2](x).detach()

    def sides(rows: Tensor) -> Sides:
        hidden = model[:2](x[rows])
        return Sides(F.cross_entropy(model[2](hidden), y[rows]), F.mse_loss(hidden, before[rows]))

    return list(model.parameters()), sides


def editing() -> Setup:
    """Teach 32 new facts, with a cap on how far the other answers move."""
    (x, y), facts = labelled(), torch.randn(32, 12)
    model, answers = pretrained(mlp(12, 32, 6, activation=nn.ReLU), x, y), torch.randint(6, (32,))
    before = model(x).detach().softmax(1)

    def sides(rows: Tensor) -> Sides:
        moved = (model(x[rows]).softmax(1) - before[rows]).abs().sum(1).mean() / 2
        return Sides(F.cross_entropy(model(facts[rows % 32]), answers[rows % 32]), moved)

    return list(model.parameters()), sides


def logit_size() -> Setup:
    (x, y), model = labelled(), mlp(12, 24, 6)

    def sides(rows: Tensor) -> Sides:
        logits = model(x[rows])
        return Sides(F.cross_entropy(logits, y[rows]), logits.square().mean())

    return list(model.parameters()), sides


def control_effort() -> Setup:
    """Steer a linear system to rest in four moves."""
    starts, policy = torch.randn(ROWS, 4), mlp(4, 16, 2)
    turn, push = torch.linalg.qr(torch.randn(4, 4))[0], torch.randn(2, 4) / 2

    def sides(rows: Tensor) -> Sides:
        states, moves = [starts[rows]], []
        for _ in range(4):
            moves.append(policy(states[-1]))
            states.append(states[-1] @ turn + moves[-1] @ push)
        return Sides(torch.stack(states[1:]).square().mean(), torch.stack(moves).square().mean())

    return list(policy.parameters()), sides


def second_task() -> Setup:
    """One trunk classifies, and must also reconstruct its input well enough."""
    (x, y), trunk, head = labelled(), mlp(12, 24, 8), nn.Linear(8, 6 + 12)

    def sides(rows: Tensor) -> Sides:
        logits, rebuilt = head(trunk(x[rows])).split([6, 12], 1)
        return Sides(F.cross_entropy(logits, y[rows]), F.mse_loss(rebuilt, x[rows]))

    return [*trunk.parameters(), *head.parameters()], sides


def weight_mass() -> Setup:
    (x, y), model = labelled(), mlp(12, 32, 6, activation=nn.ReLU)

    def sides(rows: Tensor) -> Sides:
        mass = model[0].weight.abs().sum() + model[2].weight.abs().sum()
        return Sides(F.cross_entropy(model(x[rows]), y[rows]), mass)

    return list(model.parameters()), sides


def minority() -> Setup:
    """Two groups follow different curves, and the small one has a cap on its error."""
    x, model, (most, few) = torch.randn(ROWS, 6), mlp(6, 16, 1), torch.randn(2, 6, 1) / 2
    y, z = (x @ most).tanh() + 0.2 * torch.randn(ROWS, 1), (x @ few).tanh()
    apart = F.mse_loss(y, z)

    def sides(rows: Tensor) -> Sides:
        found, some = model(x[rows]), rows[: len(rows) // 4]
        return Sides(F.mse_loss(found, y[rows]), F.mse_loss(found[: len(some)], z[some]) / apart)

    return list(model.parameters()), sides


def decorrelation() -> Setup:
    x, encoder, decoder = signals(), mlp(16, 24, 8), nn.Linear(8, 16)

    def sides(rows: Tensor) -> Sides:
        codes = encoder(x[rows])
        skew = (codes.T @ codes / len(rows) - torch.eye(8)).square().sum()
        return Sides(F.mse_loss(decoder(codes + torch.randn_like(codes)), x[rows]), skew)

    return [*encoder.parameters(), *decoder.parameters()], sides


JOBS = [
    Job("Drift: the hidden features", features, 0.05, "AdamW", 1e-2, "linear", 1.0),
    Job("Editing: change of other answers", editing, 0.15, "Adam", 1e-2, "linear", 1.0),
    Job("Confidence: the logits' size", logit_size, 0.5, "momentum", 0.05, "cosine", 2.0),
    Job("Control: the mean effort", control_effort, 0.1, "Adam", 1e-2, "constant", batch=64),
    Job("Two tasks: the second's error", second_task, 0.5, "AdamW", 2e-2, "linear", 1.0),
    Job("Lasso: the weights' mass", weight_mass, 25.0, "Adam", 2e-2, "cosine"),
    Job("Minority: its squared error", minority, 0.15, "Adam", 1e-2, "cosine", batch=64),
    Job("Codes: distance from white", decorrelation, 3.0, "Adam", 2e-2, "linear", batch=128),
]
