"""A constraint per row, and constraints that are seldom measured."""

from typing import Any

import cvxpy
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems.networks import digits
from benchmarks.problems.problem import Batch, Instance, Problem, mlp, variables
from torchcsa import Constraint
from torchcsa.constraints import recall


def shuffled(rows: int, batch: int, epochs: int) -> tuple[Tensor, ...]:
    return torch.cat([torch.randperm(rows) for _ in range(epochs)]).split(batch)


def hard_margin(_: Any) -> Instance:
    points, normal = torch.randn(256, 10).double(), F.normalize(torch.randn(10).double(), dim=0)
    signed = points * (points @ normal).sign().unsqueeze(1) + 0.5 * normal
    best = cvxpy.Variable(10)
    least = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(best)), [signed.numpy() @ best >= 1])
    scale, w, order = least.solve(), variables(torch.zeros(10)), shuffled(256, 32, 400)

    def limits(rows: Tensor) -> dict[str, Constraint]:
        return {"margin": Constraint(1 - signed[rows] @ w, index=rows, size=256)}

    def batch(k: int) -> Batch:
        return w @ w / scale, limits(order[k])

    def truth() -> tuple[Tensor, Tensor]:
        return w @ w / scale, (1 - signed @ w).max()

    return Instance([w], batch, truth, lambda: limits(torch.arange(256)), optimum=1.0)


def row_losses(_: Any) -> Instance:
    """The smallest network that fits each of 512 digits to a loss of 0.3."""
    images, labels = (column[:512] for column in digits())
    model, order = mlp(64, 32, 10, activation=nn.ReLU), shuffled(512, 64, 300)

    def size() -> Tensor:
        return model[0].weight.square().sum() + model[2].weight.square().sum()

    def excess(rows: Any) -> Tensor:
        return F.cross_entropy(model(images[rows]), labels[rows], reduction="none") - 0.3

    def limits(rows: Tensor) -> dict[str, Constraint]:
        return {"loss": Constraint(excess(rows), index=rows, size=512)}

    return Instance(
        list(model.parameters()),
        lambda k: (size(), limits(order[k])),
        lambda: (size(), excess(slice(None)).max()),
        lambda: limits(torch.arange(512)),
    )


def every_tenth_step(_: Any) -> Instance:
    """Least squares that may fit a second table only a little worse than it could."""
    first, second = torch.randn(2, 2000, 10).double()
    wanted, kept = torch.randn(2, 10).double() / 3
    y, z = first @ wanted + 0.5 * torch.randn(2000), second @ kept
    limit, best = 0.25 * float((second @ wanted - z).square().mean()), cvxpy.Variable(10)
    optimum = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(first.numpy() @ best - y.numpy()) / 2000),
        [cvxpy.sum_squares(second.numpy() @ best - z.numpy()) / 2000 <= limit],
    ).solve()
    w = variables(torch.zeros(10))

    def excess(rows: Any) -> Tensor:
        return (second[rows] @ w - z[rows]).square().mean() / limit - 1

    def cost(rows: Any) -> Tensor:
        return (first[rows] @ w - y[rows]).square().mean() / optimum

    def batch(k: int) -> Batch:
        limits = {} if k % 10 else {"second": Constraint(excess(torch.randint(2000, (512,))))}
        return cost(torch.randint(2000, (64,))), limits

    def truth() -> tuple[Tensor, Tensor]:
        return cost(slice(None)), excess(slice(None))

    return Instance([w], batch, truth, lambda: {"second": truth()[1]}, optimum=1.0)


def rare_recall(_: Any) -> Instance:
    """1% positives in batches of 32, from an output bias at their base rate."""
    labels = torch.rand(50_000) < 0.01
    x = torch.randn(50_000, 8) + 0.7 * labels.unsqueeze(1)
    model = nn.Linear(8, 1)
    nn.init.constant_(model.bias, -4.6)

    def batch(_: int) -> Batch:
        rows = torch.randint(50_000, (32,))
        logits = model(x[rows]).flatten()
        loss = F.binary_cross_entropy_with_logits(logits, labels[rows].float())
        return loss, {"recall": recall(logits, labels[rows], 0.8)}

    def truth() -> tuple[Tensor, Tensor]:
        flagged = (model(x).flatten() > 0).float()
        return flagged[~labels].mean(), 0.8 - flagged[labels].mean()

    def limits() -> dict[str, Constraint]:
        return {"recall": recall(model(x), labels, 0.8)}

    return Instance(list(model.parameters()), batch, truth, limits)


PROBLEMS = [
    Problem("Hard-margin SVM, per row", hard_margin, "SGD", 1e-2, 3000, 0.02, 0.03),
    Problem("Digits, a loss cap per row", row_losses, "AdamW", 3e-3, 2400, 0.1, 0.1, "cosine"),
    Problem("Measured every tenth step", every_tenth_step, "Adam", 3e-3, 3000, 0.03, 0.02),
    Problem("Recall of 1% positives", rare_recall, "Adam", 1e-2, 3000, 0.03, 0.25),
]
