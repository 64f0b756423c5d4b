"""Demographic parity between the sexes on UCI Adult, in a plain training loop."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from tables import Table, adult
from torch import nn

from torchcsa import Constraint, CSAOptimizer, certify
from torchcsa.constraints import demographic_parity
from torchcsa.integrations.tensorboard import TensorBoardLogger

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=Path("data"), help="holds adult.data and .test")
parser.add_argument("--logs", type=Path, default=Path("runs/adult"))
parser.add_argument("--epochs", type=int, default=15)
args = parser.parse_args()

train, test = adult(args.data)
torch.manual_seed(0)
model = nn.Sequential(nn.Linear(train.features.shape[1], 64), nn.ReLU(), nn.Linear(64, 1))

# Training aims inside the limit that is to be certified, to leave room for sampling error.
TRAINING_GAP, CERTIFIED_GAP = 0.025, 0.05


def parity(rows: Table, gap: float) -> Constraint:
    return demographic_parity(model(rows.features), rows.groups["sex"], gap)


def training_loss() -> torch.Tensor:
    logits = model(train.features).squeeze(1)
    return F.binary_cross_entropy_with_logits(logits, train.labels.float())


opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=3e-3))
rates = []
with TensorBoardLogger(opt, args.logs):
    for _ in range(args.epochs):
        for index in torch.randperm(len(train.labels)).split(256):
            x, y, groups = train.rows(index)
            logits = model(x).squeeze(1)
            loss = F.binary_cross_entropy_with_logits(logits, y.float())
            opt.zero_grad()
            opt.select(loss, demographic_parity(logits, groups["sex"], TRAINING_GAP)).backward()
            opt.step()
            rates.append(opt.report().constraints["demographic_parity"].groups)
    print(opt.finish(model, lambda: parity(train, TRAINING_GAP), objective=training_loss))

with torch.no_grad():
    accuracy = ((model(test.features).squeeze(1) > 0) == test.labels).float().mean()
    print(f"\nTest accuracy {accuracy:.1%}. For a gap of at most {CERTIFIED_GAP}:")
    print(certify(parity(test, CERTIFIED_GAP)))

figure = Figure(figsize=(7, 3.4), layout="constrained")
axes = figure.subplots()
for (group, _), label in zip(sorted(rates[-1].items()), ("women", "men"), strict=True):
    axes.plot([each.get(group) for each in rates], label=label)
axes.set(xlabel="step", title="The share predicted to earn over $50,000")
axes.legend()
figure.savefig(args.logs / "parity.png")
print(f"Wrote {args.logs / 'parity.png'}")
