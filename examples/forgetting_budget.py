"""Fine-tune distilgpt2 on Python source, within a KL budget on how it predicts English.

Both texts come with Python: the standard library's source, and the prose of its manual.
"""

import argparse
import inspect
import re
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from matplotlib.figure import Figure
from peft import LoraConfig, get_peft_model
from torch import Tensor
from tqdm import trange
from transformers import AutoModelForCausalLM, AutoTokenizer, get_linear_schedule_with_warmup

import torchcsa
from torchcsa.constraints import kl_divergence

MODEL = "distilbert/distilgpt2"
BATCH, LENGTH = 2, 32


class FineTuning:
    """`passes` counts the forward passes."""

    def __init__(
        self, budget: float, rank: int = 8, name: str = MODEL, device: str = "cpu", seed: int = 0
    ) -> None:
        torch.manual_seed(seed)
        model = AutoModelForCausalLM.from_pretrained(name).to(device)
        model = get_peft_model(model, LoraConfig(r=rank, fan_in_fan_out=True)) if rank else model
        # Dropout stays off, or it would count as drift.
        self.model, self.budget, self.passes = model.eval(), budget, 0
        self.params = [param for param in model.parameters() if param.requires_grad]
        self.tokenizer = AutoTokenizer.from_pretrained(name)
        source = "".join(map(inspect.getsource, (argparse, inspect)))
        paragraphs = (p for text in topics.values() for p in text.split("\n\n"))
        prose = " ".join(
            " ".join(p.split()) for p in paragraphs if p[:1].isalpha() and len(p) > 200
        )
        self.code, self.unseen_code = self.passages(re.sub(r" +", " ", source), 272).split(256)
        self.prose = self.passages(prose, 32)
        # The reference's logits are worked out once, so that a step needs no pass for them.
        with torch.no_grad():
            self.before = torch.cat([self.logits(rows) for rows in self.prose.split(8)])
        self.passes = 0

    def passages(self, text: str, count: int) -> Tensor:
        tokens = torch.tensor(self.tokenizer(text, verbose=False).input_ids)
        rows = tokens[: len(tokens) // LENGTH * LENGTH].reshape(-1, LENGTH).to(self.model.device)
        return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]]

    def logits(self, rows: Tensor) -> Tensor:
        self.passes += 1
        return self.model(rows, use_cache=False).logits

    def code_loss(self, rows: Tensor | None = None) -> Tensor:
        rows = self.code[torch.randint(len(self.code), (BATCH,))] if rows is None else rows
        logits = self.logits(rows[:, :-1]).flatten(0, 1)
        return torch.nn.functional.cross_entropy(logits, rows[:, 1:].flatten())

    def drift(self, first: int | None = None, count: int = BATCH) -> torchcsa.Constraint:
        first = int(torch.randint(len(self.prose) // count, ())) * count if first is None else first
        rows = slice(first, first + count)
        return kl_divergence(self.logits(self.prose[rows]), self.before[rows], self.budget)

    def all_drift(self) -> Any:
        return (self.drift(first, 8) for first in range(0, len(self.prose), 8))

    def optimizer(self, lr: float) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.params, lr=lr, fused=True)

    @torch.no_grad()
    def scores(self) -> tuple[float, float]:
        """The loss on unseen code, and the drift on all the prose."""
        report = torchcsa.verify(self.model, self.all_drift)
        return self.code_loss(self.unseen_code).item(), report.constraints["kl_divergence"].quantity


def fine_tune(args: argparse.Namespace, label: str) -> tuple[float, float]:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    task = FineTuning(args.budget, args.rank, args.model, device)
    opt: Any = task.optimizer(args.lr)
    opt = torchcsa.CSAOptimizer(opt) if label == "torchcsa" else opt
    schedule = get_linear_schedule_with_warmup(opt, args.steps // 10, args.steps)
    for _ in trange(args.steps, desc=label, disable=None):
        opt.zero_grad()
        if label == "torchcsa":
            # Both are functions, so a step runs only the pass that it follows.
            opt.select(task.code_loss, task.drift).backward()
        else:
            task.code_loss().backward()
        torch.nn.utils.clip_grad_norm_(task.params, 1.0)
        opt.step()
        schedule.step()
    print(f"{label}: {task.passes / args.steps:.2f} forward passes a step")
    if label == "torchcsa":
        print(opt.finish(task.model, task.all_drift))
    return task.scores()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--budget", type=float, default=0.05, help="in nats per token")
    parser.add_argument("--rank", type=int, default=8, help="of LoRA; 0 trains all the weights")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--lr", type=float, default=2e-3)
    parser.add_argument("--logs", type=Path, default=Path("runs/forgetting"))
    args = parser.parse_args()

    figure = Figure(figsize=(7, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for label in ("torchcsa", "plain AdamW"):
        loss, drift = fine_tune(args, label)
        verdict = "within" if drift <= args.budget else "OVER"
        print(f"{label}: loss {loss:.3f}, KL {drift:.4f}; {verdict} the budget of {args.budget}")
        left.barh(label, loss)
        right.barh(label, drift)
    right.axvline(args.budget, color="black", linestyle="--")
    left.set(xlabel="nats per token", title="Loss on unseen code")
    right.set(xlabel="nats per token", title="KL on English, and its budget")
    args.logs.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.logs / "forgetting.png")
    print(f"Wrote {args.logs / 'forgetting.png'}")


if __name__ == "__main__":
    main()
