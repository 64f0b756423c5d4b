"""Fine-tune distilgpt2 on Python source, and let its loss on English rise by at most a budget.

Both texts come with Python: the standard library's source, and the prose of its manual.
"""

import argparse
import inspect
import re
from pydoc_data.topics import topics

import torch
from torch import Tensor
from tqdm import trange
from transformers import AutoModelForCausalLM, AutoTokenizer

from torchcsa import Constraint, CSAOptimizer
from torchcsa.constraints import at_most

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--budget", type=float, default=0.05, help="in nats per token")
parser.add_argument("--steps", type=int, default=50)
parser.add_argument("--lr", type=float, default=2e-4)
args = parser.parse_args()

device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
tokenizer = AutoTokenizer.from_pretrained(args.model)


def passages(text: str, count: int, length: int = 32) -> Tensor:
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids, device=device)
    rows = tokens[: len(tokens) // length * length].reshape(-1, length)
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]]


def losses(model: torch.nn.Module, rows: Tensor) -> Tensor:
    """Each passage's loss per token."""
    logits = model(rows[:, :-1]).logits.flatten(0, 1)
    each = torch.nn.functional.cross_entropy(logits, rows[:, 1:].flatten(), reduction="none")
    return each.view(len(rows), -1).mean(1)


@torch.no_grad()
def all_losses(model: torch.nn.Module, rows: Tensor) -> Tensor:
    return torch.cat([losses(model, part) for part in rows.split(8)])


source = "".join(map(inspect.getsource, (argparse, inspect)))
code, unseen_code = passages(re.sub(r" +", " ", source), 272).split(256)
paragraphs = (p for text in topics.values() for p in text.split("\n\n"))
prose = " ".join(" ".join(p.split()) for p in paragraphs if p[:1].isalpha() and len(p) > 200)
reference, unseen_reference = passages(prose, 48).split(32)


def fine_tune(constrained: bool) -> None:
    torch.manual_seed(0)
    # Dropout stays off, so that a loss and its earlier value can be compared.
    model = AutoModelForCausalLM.from_pretrained(args.model).to(device).eval()
    before = [all_losses(model, rows) for rows in (reference, unseen_reference, unseen_code)]

    def forgetting(index: Tensor) -> Constraint:
        return at_most(losses(model, reference[index]) - before[0][index], args.budget)

    label = "torchcsa" if constrained else "plain AdamW"
    adamw = torch.optim.AdamW(model.parameters(), lr=args.lr, fused=True)
    opt = CSAOptimizer(adamw) if constrained else adamw
    for _ in trange(args.steps, desc=label):
        new, old = code[torch.randint(len(code), (4,))], torch.randint(len(reference), (4,))
        opt.zero_grad()
        if constrained:
            # Given as a function, the new text's forward pass is skipped on constraint steps.
            opt.select(lambda rows=new: losses(model, rows).mean(), forgetting(old)).backward()
        else:
            losses(model, new).mean().backward()
        opt.step()
    if constrained:
        opt.make_feasible(lambda: map(forgetting, torch.arange(len(reference)).split(8)))
        opt.eval()

    after = [all_losses(model, rows) for rows in (reference, unseen_reference, unseen_code)]
    rise, unseen_rise, change = ((a - b).mean().item() for a, b in zip(after, before, strict=True))
    print(
        f"{label}: loss on unseen code {change:+.3f}; on the reference text {rise:+.3f}, "
        f"{'within' if rise <= args.budget else 'OVER'} the budget of {args.budget} "
        f"(on unseen text of its kind {unseen_rise:+.3f})"
    )


fine_tune(constrained=False)
fine_tune(constrained=True)
