"""What does each parity limit cost? One run tightens it in stages, beside separate models."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from tables import adult
from torch import nn

from torchcsa import CSAOptimizer
from torchcsa.constraints import demographic_parity

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=Path("data"), help="holds adult.data and .test")
parser.add_argument("--logs", type=Path, default=Path("runs/which_limit"))
parser.add_argument("--steps", type=int, default=1000, help="for a model; a later stage gets 30%%")
args = parser.parse_args()
GAPS = (0.15, 0.12, 0.09, 0.06, 0.03, 0.01)
train, held_out = adult(args.data)


def start() -> tuple[nn.Module, CSAOptimizer]:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(train.features.shape[1], 64), nn.ReLU(), nn.Linear(64, 1))
    return model, CSAOptimizer(torch.optim.Adam(model.parameters(), lr=3e-3))


def fit(model: nn.Module, opt: CSAOptimizer, gap: float, steps: int) -> None:
    for index in torch.randint(len(train.labels), (steps, 256)):
        x, y, groups = train.rows(index)
        logits = model(x).squeeze(1)
        loss = F.binary_cross_entropy_with_logits(logits, y.float())
        opt.zero_grad()
        opt.select(loss, demographic_parity(logits, groups["sex"], gap)).backward()
        opt.step()


def measure(model: nn.Module, opt: CSAOptimizer, gap: float) -> tuple[float, float]:
    """The gap and the error of the solution, on the held-out rows."""
    x, y, groups = held_out
    report = opt.verify(lambda: demographic_parity(model(x), groups["sex"], gap))
    opt.eval()
    error = ((model(x).squeeze(1) > 0) != y).float().mean().item()
    opt.train()
    return report.constraints["demographic_parity"].quantity, error


model, opt = start()
staged = []
for gap in GAPS:
    fit(model, opt, gap, args.steps * 3 // 10 if staged else args.steps)
    staged.append(measure(model, opt, gap))

separate = []
for gap, (found, error) in zip(GAPS, staged, strict=True):
    model, opt = start()
    fit(model, opt, gap, args.steps)
    separate.append(measure(model, opt, gap))
    alone = "gap {:.3f}, error {:.2%}".format(*separate[-1])
    print(f"limit {gap}: in stages gap {found:.3f}, error {error:.2%}; separately {alone}")

figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
for label, points, style in (("one run, in stages", staged, "o-"), ("a model each", separate, "x")):
    found, errors = zip(*points, strict=True)
    left.plot(GAPS, errors, style, label=label)
    right.plot(GAPS, found, style)
right.plot(GAPS, GAPS, "k--", linewidth=1)
left.set(xlabel="limit", title="Error on held-out rows")
right.set(xlabel="limit", title="Gap on held-out rows")
left.legend()
args.logs.mkdir(parents=True, exist_ok=True)
figure.savefig(args.logs / "which_limit.png")
print(f"Wrote {args.logs / 'which_limit.png'}")
