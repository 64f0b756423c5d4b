"""The smallest network that fits every one of 512 of scikit-learn's digits to a loss of 0.3.

Each image has its own constraint, so its multiplier tells how much that image costs.
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchcsa import Constraint, CSAOptimizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--logs", type=Path, default=Path("runs/per_row"))
parser.add_argument("--epochs", type=int, default=300)
args = parser.parse_args()
ROWS, CAP = 512, 0.3

torch.manual_seed(0)
images, digits = (torch.tensor(column[:ROWS]) for column in load_digits(return_X_y=True))
images = images.float() / 16
model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def size() -> Tensor:
    return model[0].weight.square().sum() + model[2].weight.square().sum()


def fit(rows: Tensor) -> dict[str, Constraint]:
    losses = F.cross_entropy(model(images[rows]), digits[rows], reduction="none")
    return {"fit": Constraint(losses - CAP, index=rows, size=ROWS)}


opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=3e-3))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, args.epochs)
for _ in range(args.epochs):
    for rows in torch.randperm(ROWS).split(64):
        opt.zero_grad()
        opt.select(size(), fit(rows)).backward()
        opt.step()
    schedule.step()
print(opt.finish(model, lambda: (size(), fit(torch.arange(ROWS)))))

multipliers = opt.multipliers()["fit"]
with torch.no_grad():
    losses = F.cross_entropy(model(images), digits, reduction="none")
half = int((multipliers.sort(descending=True).values.cumsum(0) < multipliers.sum() / 2).sum()) + 1
print(f"The largest loss is {losses.max():.3f}; {half} images carry half of the multipliers' sum")

figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(losses, multipliers, ".")
left.axvline(CAP, color="black", linestyle="--")
left.set(xlabel="loss", ylabel="multiplier", title="Each image")
costliest = images[multipliers.topk(12).indices].view(3, 4, 8, 8)
right.imshow(F.pad(costliest, (1, 1, 1, 1)).transpose(1, 2).reshape(30, 40), cmap="Greys")
right.set(xticks=[], yticks=[], title="The largest multipliers")
args.logs.mkdir(parents=True, exist_ok=True)
figure.savefig(args.logs / "per_row.png")
print(f"Wrote {args.logs / 'per_row.png'}")
