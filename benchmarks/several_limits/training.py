"""One run of a job with several limits, by torchcsa or by a peer, with the repair at its end."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.common.peers import Cooper, Unconstrained, values_and_surrogates
from benchmarks.decisions.tasks import minimise_and_average
from benchmarks.several_limits.job import Job, Setup
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError, make_feasible

ALL = slice(None)


class Result(NamedTuple):
    """The loss on all rows after the repair, which is infinite if no feasible model was found."""

    loss: float
    warnings: list[str]


class FixedWeights(Unconstrained):
    """A weight for each name: on its surrogate, or with several entries on the violated ones'."""

    def __init__(self, weights: dict[str, float]) -> None:
        self.weights = weights

    def __call__(self, loss: Tensor, limits: dict[str, Constraint]) -> Tensor:
        for name, item in limits.items():
            values, surrogates = values_and_surrogates(item)
            signs = values.sign() if item.equality else (values > 0) | (len(values) == 1)
            loss = loss + self.weights[name] * (signs * surrogates).sum()
        return loss


class ScaledCooper(Cooper):
    """Cooper on constraints each divided by its limit, so that one dual rate suits all."""

    def __call__(self, loss: Tensor, limits: dict[str, Constraint]) -> Tensor:
        scaled = {}
        for name, item in limits.items():
            limit = item.limit if hasattr(item, "limit") else float(abs(item.terms.offset).max())
            values, surrogates = values_and_surrogates(item)
            scaled[name] = Constraint(values / limit, surrogates / limit, equality=item.equality)
        return super().__call__(loss, scaled)


def run_ours(job: Job, rule: str, lr_factor: float, seed: int, folder: Path | None) -> Result:
    setup, batches = start(job, seed, folder)
    adam = _adam(setup, lr_factor * job.lr)
    opt = CSAOptimizer(adam) if rule == "default" else CSAOptimizer(adam, switch=rule)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for rows in batches:
            opt.zero_grad()
            opt.select(*setup.sides(rows, None)).backward()
            opt.step()
        loss = _repaired(setup, lambda evaluate: opt.finish(setup.model, evaluate))
    return Result(loss, [str(each.message) for each in caught])


def train_peer(
    job: Job,
    peer: Unconstrained,
    lr_factor: float,
    surrogate: str | None,
    seed: int,
    folder: Path | None,
) -> Setup:
    """Train with Adam at `lr_factor` times the job's rate, and average as torchcsa does."""
    setup, batches = start(job, seed, folder)

    def lagrangian(rows: Tensor) -> Tensor:
        loss, limits = setup.sides(rows, surrogate)
        return peer(loss, {name: item._among_several() for name, item in limits.items()})

    adam = _adam(setup, lr_factor * job.lr)
    minimise_and_average(adam, map(lagrangian, batches), peer.after_step, recency=8)
    return setup


def repaired_loss(setup: Setup) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _repaired(setup, lambda evaluate: make_feasible(setup.model, evaluate))


@torch.no_grad()
def loss_on_all_rows(setup: Setup) -> float:
    return float(setup.sides(ALL, None).loss)


def _repaired(setup: Setup, repair: Callable[[Callable], object]) -> float:
    try:
        repair(lambda: setup.sides(ALL, None).limits)
    except NoFeasibleIterateError:
        return math.inf
    except ValueError as error:
        # A far too large weight can collapse the network, whose logits are then refused.
        if "look like probabilities" not in str(error):
            raise
        return math.inf
    return loss_on_all_rows(setup)


def start(job: Job, seed: int, folder: Path | None) -> tuple[Setup, Tensor]:
    torch.manual_seed(seed)
    setup = job.build(folder)
    epochs = math.ceil(job.steps * job.batch / setup.rows)
    order = torch.cat([torch.randperm(setup.rows) for _ in range(epochs)])
    return setup, order[: job.steps * job.batch].view(job.steps, job.batch)


def _adam(setup: Setup, lr: float) -> torch.optim.Adam:
    return torch.optim.Adam(setup.model.parameters(), lr, fused=True)
