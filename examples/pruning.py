"""Prune the feed-forward neurons of a sentiment DistilBERT to a density, keeping its answers.

Each neuron gets a hard-concrete gate (Louizos, Welling and Kingma, 2018), and only the gates
train. The reviews come from templates, and are model-labelled by the unpruned network.
"""

import argparse
import itertools
import math
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from torchcsa import CSAOptimizer
from torchcsa.constraints import at_most

MODEL = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
SUBJECTS = "film plot acting script ending music cast dialogue"
VERDICTS = "wonderful dull moving awful clever clumsy funny tedious fresh bland superb weak"
TEMPLATES = (
    "the {} was {}",
    "the {} is not {}",
    "i found the {} rather {}",
    "nobody would call the {} {}",
    "the {} is never {}",
    "its {} turns out {}",
)


class GatedClassifier:
    def __init__(self, name: str = MODEL, device: str = "cpu") -> None:
        self.model = AutoModelForSequenceClassification.from_pretrained(name).to(device).eval()
        self.model.requires_grad_(False)
        self.outputs = [layer.ffn.lin2 for layer in self.model.distilbert.transformer.layer]
        shape = len(self.outputs), self.outputs[0].in_features
        self.odds = self.model.gate_odds = torch.nn.Parameter(torch.full(shape, 2.0, device=device))
        self.gates = torch.ones(shape, device=device)
        for depth, linear in enumerate(self.outputs):
            linear.register_forward_pre_hook(lambda _, x, depth=depth: x[0] * self.gates[depth])

        parts = itertools.product(TEMPLATES, SUBJECTS.split(), VERDICTS.split())
        reviews = [template.format(*words) for template, *words in parts]
        tokenizer = AutoTokenizer.from_pretrained(name)
        self.tokens = tokenizer(reviews, padding=True, return_tensors="pt").to(device)
        self.train_rows, self.test_rows = torch.randperm(len(reviews)).split(448)
        self.teacher = self.logits(slice(None), self.gates).softmax(1)

    def logits(self, rows: Tensor | slice, gates: Tensor) -> Tensor:
        self.gates = gates
        return self.model(self.tokens.input_ids[rows], self.tokens.attention_mask[rows]).logits

    def learned_gates(self, noise: Tensor | float = 0.0) -> Tensor:
        return (1.2 * (1.5 * (self.odds + noise)).sigmoid() - 0.1).clamp(0, 1)

    def open_chances(self) -> Tensor:
        return (self.odds + math.log(11) / 1.5).sigmoid().flatten()

    def batch_loss(self) -> Tensor:
        rows = self.train_rows[torch.randint(len(self.train_rows), (8,))]
        gates = self.learned_gates(torch.rand_like(self.odds).logit(1e-6))
        return F.cross_entropy(self.logits(rows, gates), self.teacher[rows])

    @torch.no_grad()
    def disagreement(self, gates: Tensor) -> float:
        answers = self.logits(self.test_rows, gates).argmax(1)
        return (answers != self.teacher[self.test_rows].argmax(1)).float().mean().item()

    def largest_weights(self, density: float) -> Tensor:
        sizes = torch.stack([linear.weight.norm(dim=0) for linear in self.outputs])
        return (sizes > sizes.quantile(1 - density, dim=1, keepdim=True)).float()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--density", type=float, default=0.1)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--logs", type=Path, default=Path("runs/pruning"))
    args = parser.parse_args()

    torch.manual_seed(0)
    net = GatedClassifier(args.model, "cuda" if torch.cuda.is_available() else "cpu")
    opt, densities = CSAOptimizer(torch.optim.Adam([net.odds], lr=0.2)), []
    for _ in trange(args.steps, disable=None):
        opt.zero_grad()
        density = at_most(net.open_chances(), args.density)
        # Given as a function, the network is not run on the steps that follow the density.
        opt.select(net.batch_loss, {"density": density}).backward()
        opt.step()
        densities.append(net.open_chances().mean().item())
    print(opt.finish(net.model, lambda: {"density": at_most(net.open_chances(), args.density)}))

    learned = net.learned_gates().detach()
    masks = {"torchcsa": learned, "largest weights": net.largest_weights(args.density)}
    for label, gates in masks.items():
        kept, changed = (gates > 0).float().mean(), net.disagreement(gates)
        print(f"{label}: keeps {kept:.1%} of the neurons, changes {changed:.1%} of unseen answers")

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(densities)
    left.axhline(args.density, color="black", linestyle="--")
    left.set(xlabel="step", ylim=(0, 1), title="Expected density, and its limit")
    right.bar(range(1, len(learned) + 1), (learned > 0).float().mean(1).tolist())
    right.set(xlabel="layer", title="Share of the neurons kept")
    args.logs.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.logs / "pruning.png")
    print(f"Wrote {args.logs / 'pruning.png'}")


if __name__ == "__main__":
    main()
