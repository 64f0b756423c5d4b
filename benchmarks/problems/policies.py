"""Constrained policy gradients. Linear programs give the optima."""

from functools import partial
from typing import Any

import cvxpy
import torch
from torch import Tensor

from benchmarks.problems.problem import Batch, Instance, Problem, variables
from torchcsa import Constraint

DISCOUNT = 0.8


def decision_process(_: Any, states: int, actions: int, costs: int, sampled: bool) -> Instance:
    """A random process in which rewarding actions cost more. One state makes it a bandit."""
    moves = (2 * torch.randn(states, actions, states)).softmax(2).double()
    reward = torch.rand(states, actions).double()
    signals = torch.cat([-reward[None], (reward + torch.rand(costs, states, actions)) / 2])
    limits, logits = signals[1:].mean((1, 2)), variables(torch.zeros(states, actions))

    visits = cvxpy.Variable(states * actions, nonneg=True)
    leaving = torch.eye(states).repeat_interleave(actions, 1)
    flow = (leaving - DISCOUNT * moves.flatten(0, 1).T).numpy() @ visits
    totals = signals.flatten(1).numpy() @ visits
    conditions = [flow == (1 - DISCOUNT) / states, totals[1:] <= limits.numpy()]
    optimum = cvxpy.Problem(cvxpy.Minimize(totals[0]), conditions).solve()

    def expected() -> Tensor:
        policy = logits.softmax(1)
        chain = torch.einsum("sa,sat->ts", policy, moves)
        start = torch.full((states,), (1 - DISCOUNT) / states).double()
        shares = torch.linalg.solve(torch.eye(states) - DISCOUNT * chain, start)
        return (signals * shares[:, None] * policy).sum((1, 2))

    def reinforce(episodes: int = 64) -> Tensor:
        horizon, state, path = 1 if states == 1 else 24, torch.randint(states, (episodes,)), []
        policy = logits.detach().softmax(1)
        for _ in range(horizon):
            action = torch.multinomial(policy[state], 1).flatten()
            path.append((state, action))
            state = torch.multinomial(moves[state, action], 1).flatten()
        state, action = map(torch.stack, zip(*path, strict=True))
        weights = DISCOUNT ** torch.arange(horizon).double()
        gains = signals[:, state, action] * (weights / weights.sum())[:, None]
        to_go = gains.flip(1).cumsum(1).flip(1)
        scores = logits.log_softmax(1)[state, action]
        pulls = (to_go - to_go.mean(2, keepdim=True)) * (scores - scores.detach())
        return (gains + pulls).sum(1).mean(1)

    def batch(_: int) -> Batch:
        means = reinforce() if sampled else expected()
        return means[0], {"costs": Constraint(means[1:] - limits)}

    def truth() -> tuple[Tensor, Tensor]:
        return expected()[0], (expected()[1:] - limits).max()

    return Instance([logits], batch, truth, lambda: {"costs": expected()[1:] - limits}, optimum)


_BANDIT = partial(decision_process, states=1, actions=10, costs=2, sampled=True)
_EXACT = partial(decision_process, states=12, actions=4, costs=3, sampled=False)
_SAMPLED = partial(decision_process, states=6, actions=3, costs=1, sampled=True)

PROBLEMS = [
    Problem("Bandit, two budgets", _BANDIT, "momentum", 0.1, 3000, 0.01, 0.015),
    Problem("Exact policy gradient", _EXACT, "Adam", 3e-2, 2000, 0.005, 0.01, unit=100.0),
    Problem("REINFORCE, one budget", _SAMPLED, "Adam", 3e-2, 1200, 0.01, 0.015, clip=0.05),
]
