"""Runs of the gallery's distilgpt2 under a KL budget, each up to the model that a user ships."""

import time
import warnings
from typing import Any, NamedTuple

import torch
from torch.profiler import ProfilerActivity, profile
from transformers import get_linear_schedule_with_warmup

from benchmarks.common.memory import peak_tensor_bytes
from examples.forgetting_budget import FineTuning
from torchcsa import CSAOptimizer, make_feasible

BUDGET = 0.05
# LoRA's rank, and the learning rate.
SET_UPS = {"LoRA": (8, 2e-3), "all weights": (0, 1e-4)}


class Result(NamedTuple):
    """One run. `kl` is before the repair, and the losses are on unseen code.

    Attributes:
        passes: The repair's passes over the budget's passages.
    """

    steps: int
    kl: float
    loss: float
    shipped_loss: float
    passes: int
    training_seconds: float
    repair_seconds: float


class Training:
    """One run. `method` is "plain", the name of a rule, or a fixed weight."""

    def __init__(
        self, set_up: str, method: str | float, steps: int, seed: int, budget: float = BUDGET
    ) -> None:
        rank, lr = SET_UPS[set_up]
        self.task, self.method, self.steps = FineTuning(budget, rank, seed=seed), method, steps
        self.opt: Any = self.task.optimizer(lr)
        if isinstance(method, str) and method != "plain":
            self.opt = CSAOptimizer(self.opt, switch=method)
        self.schedule = get_linear_schedule_with_warmup(self.opt, steps // 10, steps)

    def train(self) -> None:
        for _ in range(self.steps):
            self.opt.zero_grad()
            self._loss().backward()
            torch.nn.utils.clip_grad_norm_(self.task.params, 1.0)
            self.opt.step()
            self.schedule.step()

    def repair(self) -> int:
        """Bring the model within the budget, and return the number of passes that this took."""
        calls = []

        def evaluate() -> Any:
            calls.append(None)
            return self.task.all_drift()

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            finish = self.opt.finish if isinstance(self.opt, CSAOptimizer) else make_feasible
            finish(self.task.model, evaluate)
        return len(calls)

    def _loss(self) -> torch.Tensor:
        task = self.task
        if isinstance(self.opt, CSAOptimizer):
            return self.opt.select(task.code_loss, task.drift)
        if self.method == "plain":
            return task.code_loss()
        return task.code_loss() + self.method * task.drift().surrogate


def train(method: str | float, steps: int, seed: int) -> Result:
    """With LoRA. A fixed weight that ends over the budget gets the same repair as torchcsa."""
    run = Training("LoRA", method, steps, seed)
    started = time.process_time()
    run.train()
    training_seconds = time.process_time() - started
    getattr(run.opt, "eval", lambda: None)()
    loss, kl = run.task.scores()
    if kl <= BUDGET and not isinstance(run.opt, CSAOptimizer):
        return Result(steps, kl, loss, loss, 0, training_seconds, 0.0)
    started = time.process_time()
    passes = run.repair()
    repair_seconds = time.process_time() - started
    with torch.no_grad():
        shipped = run.task.code_loss(run.task.unseen_code).item()
    return Result(steps, kl, loss, shipped, passes, training_seconds, repair_seconds)


def peak_bytes(set_up: str, method: str) -> int:
    """The peak size of all tensors, with the model and without the reference's stored logits."""
    run = Training(set_up, method, 8, 0, budget=1e-6)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        run.train()
    return sum(param.nbytes for param in run.task.model.parameters()) + peak_tensor_bytes(recording)
