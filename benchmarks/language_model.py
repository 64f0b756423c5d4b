"""distilgpt2 under a KL budget, beside plain fine-tuning, a swept weight and Cooper. No repair."""

import math
import sys
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch.profiler import ProfilerActivity, profile
from transformers import get_linear_schedule_with_warmup

from benchmarks.common import print_table, remembered, table_options
from benchmarks.problems.duals import PEERS
from examples.forgetting_budget import FineTuning
from torchcsa import Constraint, CSAOptimizer

BUDGET, TOLERANCE = 0.05, 1.03
# LoRA's rank, the learning rate and the steps.
SET_UPS = {"LoRA": (8, 2e-3, 100), "all weights": (0, 1e-4, 60)}
COOPER_RATES, MOST_RUNS = (1.0, 10.0), 4


class Training:
    """`method` is "plain", a rule, ("weight", w) or ("Cooper", dual rate)."""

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
        task, started = self.task, time.perf_counter()
        self.opt.zero_grad()
        self._loss().backward()
        torch.nn.utils.clip_grad_norm_(task.params, 1.0)
        self.opt.step()
        self.schedule.step()
        if self.duals is not None:
            self.duals.after_step()
        self.seconds += time.perf_counter() - started
        self.random = torch.get_rng_state()

    def row(self, label: str) -> list[Any]:
        passes = self.task.passes / self.steps
        getattr(self.opt, "eval", lambda: None)()
        return [label, self.steps, passes, *self.task.scores()]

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


def trained(set_up: str, method: Any, steps: int) -> list[Any]:
    run = Training(set_up, method, steps)
    for _ in range(steps):
        run.step()
    row = run.row(method if isinstance(method, str) else "{} {:.2g}".format(*method))
    print(set_up, *row, file=sys.stderr)
    return row


def swept(set_up: str, steps: int) -> Iterator[list[Any]]:
    """Each run aims at the limit along the power law through the last two, until one is near it."""
    weight, power, before = 1.0, 1.0, None
    for _ in range(MOST_RUNS):
        yield (row := trained(set_up, ("weight", weight), steps))
        used = row[-1] / BUDGET
        if 0.9 <= used <= TOLERANCE:
            return
        if before is not None:
            power = min(max(math.log(before[1] / used) / math.log(weight / before[0]), 0.3), 2.0)
        before, weight = (weight, used), weight * (used / 0.97) ** (1 / power)


def peak_bytes(set_up: str, method: Any) -> tuple[int, int]:
    """With the model and without the reference's logits; and the size of the stored average."""
    run = Training(set_up, method, 8, budget=1e-6)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        for _ in range(run.steps):
            run.step()
    events = [e for e in recording.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())])
    model = sum(param.nbytes for param in run.task.model.parameters())
    return model + int(changes.cumsum(0).max()), sum(param.nbytes for param in run.task.params)


def measure(set_up: str) -> dict[str, Any]:
    steps = SET_UPS[set_up][2]
    plain, ours = (Training(set_up, method, steps) for method in ("plain", "tracked"))
    blend, blend_steps = Training(set_up, ("weight", 1.0), steps), 0
    # They take turns, so that the machine's drift hits all alike.
    for k in range(steps):
        plain.step()
        ours.step()
        if k % 6 == 0:
            blend.step()
            blend_steps += 1
    pace = blend.seconds / blend_steps * steps / plain.seconds
    times = {"tracked": ours.seconds / plain.seconds, "weight": pace}
    rows = [plain.row("plain"), ours.row("tracked")]
    fewer = math.ceil(steps * times["tracked"] / pace)
    del plain, ours, blend
    rows += swept(set_up, fewer)
    rows += [trained(set_up, ("Cooper", rate), fewer) for rate in COOPER_RATES]
    if SET_UPS[set_up][0]:
        rows += [trained(set_up, "soft", steps), *swept(set_up, steps)]
    (usual, _), (peak, average) = (peak_bytes(set_up, method) for method in ("plain", "tracked"))
    return {"rows": rows, "times": times, "memory": ((peak - average) / usual, peak / usual)}


def main() -> None:
    jobs = [(name,) for name in SET_UPS]
    results = remembered(measure, jobs, table_options(__doc__), "language_model")
    for name, result in zip(SET_UPS, results, strict=True):
        rows = [
            [
                label,
                steps,
                f"{passes:.2f}",
                f"{loss:.3f}",
                f"{kl:.4f}" + " ✗" * (kl > TOLERANCE * BUDGET),
            ]
            for label, steps, passes, loss, kl in result["rows"]
        ]
        print_table(name, ["method", "steps", "passes a step", "loss", "KL"], rows)
        print(
            "\nTime a step, over plain: {tracked:.2f}; a blend {weight:.2f}".format(
                **result["times"]
            )
        )
        print(
            "Peak memory over plain: {:.2f} without the average, {:.2f} with".format(
                *result["memory"]
            )
        )


if __name__ == "__main__":
    main()
