"""Update a model on UCI Adult, with a cap on the rows that only the old model gets right.

The new model fits its few training rows, so the cap is measured on held-out batches, while the
gradient comes from a distillation penalty on the training batch.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from tables import Table, adult
from torch import Tensor, nn

from torchcsa import Constraint, CSAOptimizer
from torchcsa.constraints import error_rate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=Path("data"), help="holds adult.data and .test")
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--seeds", type=int, default=3)
args = parser.parse_args()

# Training aims under the cap, to leave room for the sampling error of the held-out and test rows.
CAP, AIM = 0.04, 0.033
everyone, test = adult(args.data)
few = len(everyone.labels) // 16
train, held_out = everyone.rows(slice(few)), everyone.rows(slice(few, 5 * few))


def draw(table: Table) -> Table:
    return table.rows(torch.randint(len(table.labels), (256,)))


def is_right(model: nn.Module, rows: Table) -> Tensor:
    return (model(rows.features).flatten() > 0) == rows.labels


@torch.no_grad()
def flip_rate(model: nn.Module, rows: Table) -> Tensor:
    return (is_right(old, rows) & ~is_right(model, rows)).float().mean()


def no_cap(model: nn.Module, batch: Table, logits: Tensor) -> None:
    return None


def cap_on_training_rows(model: nn.Module, batch: Table, logits: Tensor) -> Constraint:
    # Among the rows that the old model gets right, so the same cap is a little larger.
    cap = AIM / is_right(old, train).float().mean().item()
    return error_rate(logits, batch.labels, cap, where=is_right(old, batch))


def cap_on_held_out_rows(model: nn.Module, batch: Table, logits: Tensor) -> Constraint:
    teacher = old(batch.features).flatten().sigmoid()
    distillation = F.binary_cross_entropy_with_logits(logits, teacher)
    return Constraint(flip_rate(model, draw(held_out)) - AIM, surrogate=distillation)


def fit(model: nn.Module, lr: float, cap: Callable) -> nn.Module:
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr))
    for _ in range(args.steps):
        batch = draw(train)
        logits = model(batch.features).flatten()
        loss = F.binary_cross_entropy_with_logits(logits, batch.labels.float())
        opt.zero_grad()
        opt.select(loss, cap(model, batch, logits)).backward()
        opt.step()
    opt.eval()
    return model


width = train.features.shape[1]
torch.manual_seed(0)
# The old model sees only the five numeric columns, and the new one all of them.
old = nn.Sequential(nn.ConstantPad1d((0, 5 - width), 0.0), nn.Linear(5, 1))
old = fit(old, 1e-2, no_cap).requires_grad_(False)
print(f"The old model: test error {1 - is_right(old, test).float().mean():.1%}")
for cap in (no_cap, cap_on_training_rows, cap_on_held_out_rows):
    for seed in range(args.seeds):
        torch.manual_seed(seed)
        new = fit(nn.Sequential(nn.Linear(width, 128), nn.ReLU(), nn.Linear(128, 1)), 3e-3, cap)
        error, flips = 1 - is_right(new, test).float().mean(), flip_rate(new, test)
        verdict = "within" if flips <= CAP else "over"
        print(f"{cap.__name__}: test error {error:.1%}, flips {flips:.1%}, {verdict} the cap")
