"""The fewest false alarms at a recall of 90%, from a model that is too small for its data.

The data are made up: a fifth of the positives lie in a cluster of their own.
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchcsa import CSAOptimizer, objectives
from torchcsa.constraints import recall

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--logs", type=Path, default=Path("runs/recall_floor"))
parser.add_argument("--steps", type=int, default=1500)
args = parser.parse_args()
FLOOR = 0.9


def draw(rows: int) -> tuple[Tensor, Tensor]:
    kinds = torch.tensor([0.7, 0.24, 0.06]).multinomial(rows, replacement=True)
    centres = torch.tensor([[0.0, 0.0], [3.0, 0.0], [-0.5, 3.0]])
    return centres[kinds] + 0.7 * torch.randn(rows, 2), (kinds > 0).float()


torch.manual_seed(0)
(features, labels), (test_features, test_labels) = draw(10_000), draw(20_000)
batches = [(features[rows], labels[rows]) for rows in torch.randint(10_000, (args.steps, 256))]

plain = nn.Linear(2, 1)
adam = torch.optim.Adam(plain.parameters(), lr=0.03)
for x, y in batches:
    adam.zero_grad()
    F.binary_cross_entropy_with_logits(plain(x).flatten(), y).backward()
    adam.step()
plain.bias.data -= plain(features)[labels == 1].detach().quantile(1 - FLOOR)

model = nn.Linear(2, 1)
opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=0.03))
for x, y in batches:
    logits = model(x)
    opt.zero_grad()
    opt.select(objectives.false_positive_rate(logits, y), recall(logits, y, FLOOR)).backward()
    opt.step()
opt.make_feasible(lambda: recall(model(features), labels, FLOOR))
print(opt.report())

figure = Figure(figsize=(6, 4.4), layout="constrained")
axes = figure.subplots()
for label, colour, kind in (("negatives", "silver", 0), ("positives", "tab:orange", 1)):
    axes.scatter(*features[:2000][labels[:2000] == kind].T, s=5, color=colour, label=label)
with opt.solution(), torch.no_grad():
    for label, net, style in (("moved threshold", plain, "k--"), ("torchcsa", model, "b-")):
        flagged = (net(test_features).flatten() > 0).float()
        alarms, found = (flagged[test_labels == kind].mean() for kind in (0, 1))
        print(f"{label}: recall {found:.1%} and false alarms {alarms:.1%} on new rows")
        heights = torch.tensor([-3.0, 6.0])
        axes.plot(
            -(net.bias + net.weight[0, 1] * heights) / net.weight[0, 0], heights, style, label=label
        )
axes.set(xlim=(-3, 5.5), ylim=(-2.5, 5), title="Two boundaries with a recall of 90%")
axes.legend()
args.logs.mkdir(parents=True, exist_ok=True)
figure.savefig(args.logs / "recall_floor.png")
print(f"Wrote {args.logs / 'recall_floor.png'}")
