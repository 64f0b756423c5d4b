"""The narrowest prediction intervals that cover 90% of new rows in each of six segments."""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchcsa import Constraint, CSAOptimizer
from torchcsa.constraints import chance

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=24)
args = parser.parse_args()

# Synthetic demand, with skewed noise that grows with the segment's number and with one feature.
torch.manual_seed(0)
x, segment = torch.randn(114_000, 5), torch.randint(6, (114_000,))
spread = (0.1 + 0.06 * segment) * (0.3 + 1.4 * (2 * x[:, 1]).sigmoid())
y = (2 * x[:, 0]).sin() + spread * (torch.empty(len(x)).exponential_() - 1)
x = torch.cat([x, F.one_hot(segment).float()], 1)
train, held_out, test = torch.arange(len(x)).split([8000, 6000, 100_000])
model = nn.Sequential(nn.Linear(11, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2))


def errors_and_half_widths(rows: Tensor) -> tuple[Tensor, Tensor]:
    centres, sizes = model(x[rows]).unbind(1)
    return (y[rows] - centres).abs(), F.softplus(sizes)


def problem(rows: Tensor) -> tuple[Tensor, Constraint]:
    errors, half_widths = errors_and_half_widths(rows)
    misses = chance(errors / half_widths - 1, at_most=0.1, groups=segment[rows])
    return (2 * half_widths + errors / 2).mean(), misses


opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=5e-3))
for _ in range(args.epochs):
    for rows in train[torch.randperm(len(train))].split(256):
        opt.zero_grad()
        opt.select(*problem(rows)).backward()
        opt.step()
    opt.calibrate(model, lambda: problem(held_out))
report = opt.finish(
    model, lambda: problem(held_out), objective=lambda: problem(train)[0], confidence=0.95
)
print(report)

errors, half_widths = errors_and_half_widths(test)
covered = [(errors <= half_widths)[segment[test] == key].float().mean() for key in range(6)]
print(f"On test rows, the mean width is {2 * half_widths.mean():.3f}")
print("and the segments' coverage is", ", ".join(f"{share:.1%}" for share in covered))
