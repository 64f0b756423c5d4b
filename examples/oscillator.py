"""A physics-informed network for u″ + u′/2 + 4u = 0, with u(0) = 1 and u′(0) = 0 as equalities.

The zero function has no residual, so a mere penalty on the start leaves u(0) short of 1.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torchcsa import Constraint, CSAOptimizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--logs", type=Path, default=Path("runs/oscillator"))
parser.add_argument("--steps", type=int, default=3000)
args = parser.parse_args()
END = 4.0


def slope(values: Tensor, times: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), times, create_graph=True)[0]


def start_of(model: nn.Module) -> Tensor:
    return residual_and_start(model, 0)[1]


def residual_and_start(model: nn.Module, points: int = 63) -> tuple[Tensor, Tensor]:
    times = torch.cat([torch.zeros(1, 1), END * torch.rand(points, 1)]).requires_grad_()
    u = model(times)
    speed = slope(u, times)
    residual = slope(speed, times) + speed / 2 + 4 * u
    return residual.square().mean(), torch.cat([u[0] - 1, speed[0]])


def train(constrained: bool) -> nn.Module:
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    )
    adam = torch.optim.Adam(model.parameters(), lr=5e-3)
    opt = CSAOptimizer(adam) if constrained else adam
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, args.steps)
    for _ in range(args.steps):
        loss, start = residual_and_start(model)
        opt.zero_grad()
        if constrained:
            opt.select(loss, {"start": Constraint(start, equality=True)}).backward()
        else:
            (loss + start.square().sum()).backward()
        opt.step()
        schedule.step()
    if constrained:
        report = opt.finish(
            model,
            lambda: {"start": Constraint(start_of(model), equality=True)},
            objective=lambda: residual_and_start(model, 512)[0],
        )
        print(report)
    return model


grid, frequency = torch.linspace(0, END, 200), math.sqrt(4 - 1 / 16)
exact = (-grid / 4).exp() * ((frequency * grid).cos() + (frequency * grid).sin() / (4 * frequency))
figure = Figure(figsize=(7, 3.4), layout="constrained")
axes = figure.subplots()
axes.plot(grid, exact, color="silver", linewidth=6, label="exact")
for label, constrained in (("penalty of weight 1", False), ("torchcsa", True)):
    curve = train(constrained)(grid.unsqueeze(1)).detach().flatten()
    print(f"{label}: u(0) = {curve[0]:.4f}, error {(curve - exact).norm() / exact.norm():.2%}")
    axes.plot(grid, curve, label=label)
axes.set(xlabel="t", ylabel="u", title="A damped oscillator")
axes.legend()
args.logs.mkdir(parents=True, exist_ok=True)
figure.savefig(args.logs / "oscillator.png")
print(f"Wrote {args.logs / 'oscillator.png'}")
