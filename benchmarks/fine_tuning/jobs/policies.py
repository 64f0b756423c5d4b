"""REINFORCE on contextual bandits. The cost is the regret, and both start feasible."""

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.fine_tuning.jobs.job import ROWS, Job, Setup, Sides, divergence, sampled
from benchmarks.problems.problem import mlp


def bandit() -> tuple[Tensor, Tensor]:
    """Contexts, and the regret of each of 8 actions in them."""
    x = torch.randn(ROWS, 8)
    reward = (x @ torch.randn(8, 8) / 2).sigmoid()
    return x, reward.amax(1, keepdim=True) - reward


def score_function(logits: Tensor, actions: Tensor, table: Tensor) -> Tensor:
    """The mean of the sampled actions' entries in `table`, with REINFORCE's gradient."""
    values, scores = (part.gather(1, actions[:, None]) for part in (table, logits.log_softmax(1)))
    return (values + (values - values.mean()) * (scores - scores.detach())).mean()


def near_the_start() -> Setup:
    (x, regret), model = bandit(), mlp(8, 24, 8)
    before = model(x).detach().log_softmax(1)

    def sides(rows: Tensor) -> Sides:
        logits = model(x[rows])
        cost = score_function(logits, sampled(logits), regret[rows])
        return Sides(cost, divergence(logits, before[rows]))

    return list(model.parameters()), sides


def costly_actions() -> Setup:
    (x, regret), model = bandit(), mlp(8, 24, 8)
    price = F.softplus(1 - 6 * regret + x @ torch.randn(8, 8) / 3)
    price = price / price.mean()

    def sides(rows: Tensor) -> Sides:
        logits = model(x[rows])
        actions = sampled(logits)
        return Sides(*(score_function(logits, actions, table[rows]) for table in (regret, price)))

    return list(model.parameters()), sides


JOBS = [
    Job("Policy: KL of the start", near_the_start, 0.4, "Adam", 1e-2, "constant", batch=64),
    Job("Policy: cost of the actions", costly_actions, 1.25, "Adam", 3e-2, "linear", 0.5, 64),
]
