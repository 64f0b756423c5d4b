"""Sharing out power, mass and probability."""

from typing import Any

import cvxpy
import torch
import torch.nn.functional as F
from scipy.optimize import brentq
from torch import Tensor

from benchmarks.problems.problem import Batch, Instance, Problem, exact, mlp, variables
from torchcsa import Constraint


def water_filling(_: Any) -> Instance:
    """A network picks the power for each state of a fading channel, within a mean budget."""
    model, gains = mlp(1, 16, 1), torch.empty(20_000, 1).exponential_()
    level = brentq(lambda level: float((level - 1 / gains).relu().mean()) - 0.5, 0.01, 100)
    optimum = -float((gains * (level - 1 / gains).relu()).log1p().mean())

    def parts(gain: Tensor) -> tuple[Tensor, Tensor]:
        power = F.softplus(model(gain))
        return -(gain * power).log1p().mean(), power.mean() - 0.5

    def batch(_: int) -> Batch:
        cost, excess = parts(gains[torch.randint(len(gains), (64,))])
        return cost, {"power": Constraint(excess)}

    params = list(model.parameters())
    return Instance(
        params, batch, lambda: parts(gains), lambda: {"power": parts(gains)[1]}, optimum
    )


def transport(_: Any) -> Instance:
    """Entropic optimal transport, whose rows sum up by construction and columns by constraint."""
    prices, demand = torch.rand(12, 12).double(), torch.randn(12).double().div(2).softmax(0)
    best, logits = cvxpy.Variable((12, 12)), variables(torch.zeros(12, 12))
    total = cvxpy.sum(cvxpy.multiply(prices.numpy(), best) - 0.1 * cvxpy.entr(best))
    sums = [cvxpy.sum(best, 1) == 1 / 12, cvxpy.sum(best, 0) == demand.numpy()]

    def batch() -> Batch:
        plan = logits.softmax(1) / 12
        cost = (plan * (prices + 0.1 * plan.log())).sum()
        return cost, {"demand": Constraint(plan.sum(0) - demand, equality=True)}

    return exact([logits], batch, optimum=cvxpy.Problem(cvxpy.Minimize(total), sums).solve())


def maximum_entropy(_: Any) -> Instance:
    """The flattest distribution on 50 points that has five given moments and a light tail."""
    features, logits = torch.randn(5, 50).double(), variables(torch.zeros(50))
    sample = torch.randn(50).double().softmax(0)
    moments, tail, best = features @ sample, float(sample[:10].sum()) / 2, cvxpy.Variable(50)
    conditions = [cvxpy.sum(best) == 1, features.numpy() @ best == moments.numpy()]
    conditions.append(cvxpy.sum(best[:10]) <= tail)
    optimum = cvxpy.Problem(cvxpy.Minimize(-cvxpy.sum(cvxpy.entr(best))), conditions).solve()

    def batch() -> Batch:
        p = logits.softmax(0)
        matched = Constraint(features @ p - moments, equality=True)
        return p @ p.log(), {"moments": matched, "tail": Constraint(p[:10].sum() - tail)}

    return exact([logits], batch, optimum=optimum)


PROBLEMS = [
    Problem("Water-filling network", water_filling, "AdamW", 1e-2, 2000, 0.01, 0.005, "warm-up"),
    Problem("Entropic transport", transport, "Adam", 3e-2, 2000, 0.001, 0.003),
    Problem("Maximum entropy", maximum_entropy, "SGD", 0.5, 2000, 0.005, 0.01, unit=0.01),
]
