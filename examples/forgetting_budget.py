"""Fine-tune distilgpt2 on Python source, and let its loss on English rise by at most a budget.

Both texts come with Python: the standard library's source, and the prose of its manual.
"""

import argparse
import inspect
import re
from pathlib import Path
from pydoc_data.topics import topics

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange
from transformers import AutoModelForCausalLM, AutoTokenizer

from torchcsa import Constraint, CSAOptimizer
from torchcsa.constraints import at_most

MODEL = "distilbert/distilgpt2"


class FineTuning:
    def __init__(self, budget: float, name: str = MODEL, device: str = "cpu") -> None:
        # Dropout stays off, so that a loss and its earlier value can be compared.
        self.model = AutoModelForCausalLM.from_pretrained(name).to(device).eval()
        self.tokenizer, self.budget = AutoTokenizer.from_pretrained(name), budget
        source = "".join(map(inspect.getsource, (argparse, inspect)))
        paragraphs = (p for text in topics.values() for p in text.split("\n\n"))
        prose = " ".join(
            " ".join(p.split()) for p in paragraphs if p[:1].isalpha() and len(p) > 200
        )
        self.code, unseen_code = self.passages(re.sub(r" +", " ", source), 272).split(256)
        self.reference, unseen_prose = self.passages(prose, 48).split(32)
        self.texts = {
            "reference text": self.reference,
            "unseen text of its kind": unseen_prose,
            "unseen code": unseen_code,
        }
        self.before = {label: self.all_losses(rows) for label, rows in self.texts.items()}

    def passages(self, text: str, count: int, length: int = 32) -> Tensor:
        tokens = torch.tensor(self.tokenizer(text, verbose=False).input_ids)
        rows = tokens[: len(tokens) // length * length].reshape(-1, length).to(self.model.device)
        return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]]

    def losses(self, rows: Tensor) -> Tensor:
        """Each passage's loss per token."""
        logits = self.model(rows[:, :-1]).logits.flatten(0, 1)
        each = torch.nn.functional.cross_entropy(logits, rows[:, 1:].flatten(), reduction="none")
        return each.view(len(rows), -1).mean(1)

    @torch.no_grad()
    def all_losses(self, rows: Tensor) -> Tensor:
        return torch.cat([self.losses(part) for part in rows.split(8)])

    def code_loss(self) -> Tensor:
        return self.losses(self.code[torch.randint(len(self.code), (4,))]).mean()

    def forgetting(self, index: Tensor | None = None) -> Constraint:
        index = torch.randint(len(self.reference), (4,)) if index is None else index
        rise = self.losses(self.reference[index]) - self.before["reference text"][index]
        return at_most(rise, self.budget)

    def changes(self) -> dict[str, float]:
        return {
            label: (self.all_losses(rows) - self.before[label]).mean().item()
            for label, rows in self.texts.items()
        }


def fine_tune(args: argparse.Namespace, label: str) -> dict[str, float]:
    torch.manual_seed(0)
    task = FineTuning(args.budget, args.model, "cuda" if torch.cuda.is_available() else "cpu")
    adamw = torch.optim.AdamW(task.model.parameters(), lr=args.lr, fused=True)
    if label == "plain AdamW":
        for _ in trange(args.steps, desc=label):
            adamw.zero_grad()
            task.code_loss().backward()
            adamw.step()
        return task.changes()

    opt = CSAOptimizer(adamw)
    for _ in trange(args.steps, desc=label):
        opt.zero_grad()
        # Given as a function, the new text's forward pass is skipped on constraint steps.
        opt.select(task.code_loss, task.forgetting()).backward()
        opt.step()
    opt.make_feasible(lambda: map(task.forgetting, torch.arange(len(task.reference)).split(8)))
    print(opt.report())
    with opt.solution():
        return task.changes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--budget", type=float, default=0.05, help="in nats per token")
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--lr", type=float, default=2e-4)
    parser.add_argument("--logs", type=Path, default=Path("runs/forgetting"))
    args = parser.parse_args()

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for label, width in (("plain AdamW", -0.35), ("torchcsa", 0.35)):
        changes = fine_tune(args, label)
        verdict = "within" if changes["reference text"] <= args.budget else "OVER"
        losses = ", ".join(f"{text} {change:+.3f}" for text, change in changes.items())
        print(f"{label}: {losses}; {verdict} the budget of {args.budget}")
        axes.bar(list(changes), list(changes.values()), width, align="edge", label=label)
    axes.hlines(args.budget, -0.45, 0.45, color="black", linestyle="--", label="budget")
    axes.set(ylabel="nats per token", title="Change in the loss")
    axes.legend()
    args.logs.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.logs / "forgetting.png")
    print(f"Wrote {args.logs / 'forgetting.png'}")


if __name__ == "__main__":
    main()
