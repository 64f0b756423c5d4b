"""A classifier on UCI Adult that answers as often as it can, with at most 6% wrong answers."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from tables import Table, adult
from torch import Tensor, nn

from torchcsa import Constraint, CSAOptimizer
from torchcsa.constraints import ratio

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=Path("data"), help="holds adult.data and .test")
parser.add_argument("--epochs", type=int, default=10)
args = parser.parse_args()

torch.manual_seed(0)
everyone, test = adult(args.data)
quarter = len(everyone.labels) // 4
held_out, train = everyone.rows(slice(quarter)), everyone.rows(slice(quarter, None))
model = nn.Sequential(nn.Linear(train.features.shape[1], 32), nn.ReLU(), nn.Linear(32, 2))


def logits_and_gate(rows: Table) -> tuple[Tensor, Tensor]:
    """The gate starts from the classifier's confidence. Above 0.5, the row is answered."""
    logits, correction = model(rows.features).unbind(1)
    return logits, (4 * (logits.detach().abs() + correction - 1)).sigmoid()


def problem(rows: Table) -> tuple[Tensor, Constraint]:
    logits, gate = logits_and_gate(rows)
    loss = F.binary_cross_entropy_with_logits(logits, rows.labels.float()) - 0.1 * gate.mean()
    # The value is the hard decision, and the gradient is that of the smooth gate.
    answered = (gate > 0.5) + (gate - gate.detach())
    return loss, ratio(answered * ((logits > 0) != rows.labels), answered, at_most=0.06)


opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=3e-3))
for _ in range(args.epochs):
    for rows in torch.randperm(len(train.labels)).split(256):
        opt.zero_grad()
        opt.select(*problem(train.rows(rows))).backward()
        opt.step()
    opt.calibrate(model, lambda: problem(held_out))
report = opt.finish(
    model, lambda: problem(held_out), objective=lambda: problem(train)[0], confidence=0.95
)
print(report)

logits, gate = logits_and_gate(test)
is_wrong, is_answered = ((logits > 0) != test.labels).float(), gate > 0.5
print(f"Of all test rows, {is_wrong.mean():.1%} would be wrong.")
risk = is_wrong[is_answered].mean()
print(f"The model answers {is_answered.float().mean():.1%}, and {risk:.1%} of those are wrong.")
