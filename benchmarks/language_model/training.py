"""Runs of the gallery's distilgpt2 under a KL limit, by each method, with no repair."""

import math
import time
from typing import Any, NamedTuple

import torch
from torch.profiler import ProfilerActivity, profile
from transformers import get_linear_schedule_with_warmup

from benchmarks.common.memory import peak_tensor_bytes
from benchmarks.common.peers import PEERS
from examples.forgetting_budget import FineTuning
from torchcsa import Constraint, CSAOptimizer

BUDGET, TOLERANCE = 0.05, 1.03
# LoRA's rank, the learning rate and the steps.
SET_UPS = {"LoRA": (8, 2e-3, 100), "all weights": (0, 1e-4, 60)}


class Result(NamedTuple):
    """`passes` is the mean number of forward passes in a step."""

    steps: int
    passes: float
    loss: float
    kl: float


class Training:
    """One run, which can take turns with others.

    `method` is "plain", a rule, ("weight", w) or ("Cooper", dual rate).
    """

    def __init__(self, set_up: str, method: Any, steps: int, budget: float = BUDGET) -> None:
        rank, lr, _ = SET_UPS[set_up]
        self.task = FineTuning(budget, rank)
        self.method, self.steps, self.seconds = method, steps, 0.0
        self.opt: Any = self.task.optimizer(lr)
        if method in ("tracked", "soft"):
            self.opt = CSAOptimizer(self.opt, switch=method)
        self.schedule = get_linear_schedule_with_warmup(self.opt, steps // 10, steps)
        self.duals = PEERS["Cooper nuPI"](method[1], 10 * method[1]) if "Cooper" in method else None
        self.random = torch.get_rng_state()

    def step(self) -> None:
        torch.set_rng_state(self.random)
        task, started = self.task, time.process_time()
        self.opt.zero_grad()
        self._loss().backward()
        torch.nn.utils.clip_grad_norm_(task.params, 1.0)
        self.opt.step()
        self.schedule.step()
        if self.duals is not None:
            self.duals.after_step()
        self.seconds += time.process_time() - started
        self.random = torch.get_rng_state()

    def result(self) -> Result:
        passes = self.task.passes / self.steps
        getattr(self.opt, "eval", lambda: None)()
        return Result(self.steps, passes, *self.task.scores())

    def _loss(self) -> torch.Tensor:
        task = self.task
        if isinstance(self.opt, CSAOptimizer):
            return self.opt.select(task.code_loss, task.drift)
        if self.method == "plain":
            return task.code_loss()
        loss, excess = task.code_loss(), task.drift().surrogate
        if self.duals is not None:
            return self.duals(loss, {"drift": Constraint(excess)})
        return loss + self.method[1] * excess


def train(set_up: str, method: Any, steps: int) -> Result:
    run = Training(set_up, method, steps)
    for _ in range(steps):
        run.step()
    return run.result()


def train_in_turns(set_up: str) -> dict[str, Any]:
    """The plain and the "tracked" run, and the CPU time of a step as a ratio to the plain one's.

    The runs take turns, so that a change in the machine's speed affects all alike. A run with a
    fixed weight joins every sixth turn, only to be timed.
    """
    steps = SET_UPS[set_up][2]
    plain, tracked, weighted = (
        Training(set_up, m, steps) for m in ("plain", "tracked", ("weight", 1.0))
    )
    for k in range(steps):
        plain.step()
        tracked.step()
        if k % 6 == 0:
            weighted.step()
    return {
        "plain": plain.result(),
        "tracked": tracked.result(),
        "tracked time": tracked.seconds / plain.seconds,
        "weight time": weighted.seconds / math.ceil(steps / 6) * steps / plain.seconds,
    }


def peak_bytes(set_up: str, method: str) -> int:
    """The peak size of all tensors, with the model and without the reference's stored logits."""
    run = Training(set_up, method, 8, budget=1e-6)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        for _ in range(run.steps):
            run.step()
    return sum(param.nbytes for param in run.task.model.parameters()) + peak_tensor_bytes(recording)
