"""The training loops that are timed: the problems, and one step of each method on a problem."""

from collections.abc import Callable
from itertools import cycle
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.common.peers import Cooper, HumanCompatible
from torchcsa import Constraint, CSAOptimizer
from torchcsa.constraints import at_most, chance, demographic_parity, recall

BATCH, FEATURES = 256, 107
PLAIN, FIXED_PENALTY = "plain AdamW", "fixed penalty"
RULES, PEERS = ("soft", "tracked"), ("Cooper", "humancompatible")
Step = Callable[[], None]
# The parameters, and a function for the next batch's loss and for how to get its constraint.
Problem = tuple[list[Tensor], Callable[[], tuple[Tensor, Callable[[], Any]]]]


def parity_problem(
    widths: tuple[int, ...], device: Any, count: int = 2, rows: int = BATCH, by_hand: bool = False
) -> Problem:
    """A network under a parity limit that binds from first step to last."""
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for before, after in zip((FEATURES, *widths), (*widths, 1), strict=True):
        layers += [nn.Linear(before, after), nn.ReLU()]
    model = nn.Sequential(*layers[:-1]).to(device)
    groups = torch.randint(count, (2**16 // rows, rows), device=device)
    features = torch.randn(*groups.shape, FEATURES, device=device)
    features[..., 0] += groups % 2
    labels = (features[..., 0] + torch.randn_like(features[..., 0]) > 0.5).float()
    data = cycle(zip(features, labels, groups, strict=True))

    def forward() -> tuple[Tensor, Any]:
        x, y, group = next(data)
        logits = model(x).squeeze(1)
        loss = F.binary_cross_entropy_with_logits(logits, y)
        if by_hand:
            return loss, lambda: _penalty(logits.sigmoid(), group.float())
        return loss, lambda: demographic_parity(logits, group, 0.05)

    return list(model.parameters()), forward


def _penalty(scores: Tensor, members: Tensor) -> Tensor:
    """The least that a parity term can do: no multiplier, no checks and no true rate."""
    others = 1 - members
    return (scores @ members / members.sum() - scores @ others / others.sum()).abs()


SEGMENT_WAYS = {
    "at_most": "`at_most(groups=)`",
    "chance": "`chance(groups=)`",
    "recall": "`recall(groups=)`",
    "named": "as six names",
}


def segment_problem(way: str, device: Any, count: int = 6) -> Problem:
    """The small network, with a binding limit on each segment's mean, miss rate or recall."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(FEATURES, 64), nn.ReLU(), nn.Linear(64, 1)).to(device)
    groups = torch.randint(count, (2**16 // BATCH, BATCH), device=device)
    features = torch.randn(*groups.shape, FEATURES, device=device)
    labels = (features[..., 0] + torch.randn_like(features[..., 0]) > 0.5).float()
    data = cycle(zip(features, labels, groups, strict=True))
    ways = {
        "at_most": lambda z, y, g: at_most(z, -1.0, groups=g),
        "chance": lambda z, y, g: chance(z, 0.1, groups=g),
        "recall": lambda z, y, g: recall(z, y, 0.8, groups=g),
        "named": lambda z, y, g: {str(k): chance(z, 0.1, where=g == k) for k in range(count)},
    }

    def forward() -> tuple[Tensor, Any]:
        x, y, group = next(data)
        logits = model(x).squeeze(1)
        return F.binary_cross_entropy_with_logits(logits, y), lambda: ways[way](logits, y, group)

    return list(model.parameters()), forward


def class_problem(classes: int, device: Any) -> Problem:
    model = nn.Linear(16, classes, device=device)

    def forward() -> tuple[Tensor, Any]:
        labels = torch.randint(classes, (BATCH,), device=device)
        logits = model(torch.randn(BATCH, 16, device=device))
        return F.cross_entropy(logits, labels), lambda: recall(logits, labels, 0.5)

    return list(model.parameters()), forward


def row_problem(size: int, device: Any) -> Problem:
    x = torch.zeros(10, device=device, requires_grad=True)

    def forward() -> tuple[Tensor, Any]:
        values, index = 1 - torch.rand(BATCH, 10, device=device) @ x, torch.randint(size, (BATCH,))
        return x @ x, lambda: Constraint(values, index=index, size=size)

    return [x], forward


def bounds_problem(count: int, device: Any, is_named: bool) -> Problem:
    """`count` binding limits w[k] ≤ 1, each under its own name or all in one vector."""
    torch.manual_seed(0)
    w = torch.ones(count, device=device, requires_grad=True)

    def limits() -> Any:
        return {f"w{k}": entry for k, entry in enumerate(w - 1)} if is_named else w - 1

    return [w], lambda: ((w - 2 - torch.randn_like(w)).square().mean(), limits)


def stepper(method: str, problem: Problem) -> Step:
    """A function that takes one whole training step, from the forward pass to the update."""
    params, forward = problem
    opt: Any = torch.optim.AdamW(params, lr=1e-3)
    opt = CSAOptimizer(opt, switch=method) if method in RULES else opt
    duals = {"Cooper": Cooper(0.01, 0.1, False), "humancompatible": HumanCompatible(0.01, 0.1)}
    peer = duals.get(method)

    def step() -> None:
        loss, constraint = forward()
        opt.zero_grad()
        if peer:
            loss = peer(loss, {"limit": constraint()})
        elif method == FIXED_PENALTY:
            loss = loss + constraint()
        elif method != PLAIN:
            loss = opt.select(loss, constraint())
        loss.backward()
        opt.step()
        if peer:
            peer.after_step()

    return step


def parity_stepper(method: str, widths: tuple[int, ...], device: Any) -> Step:
    return stepper(method, parity_problem(widths, device, by_hand=method == FIXED_PENALTY))
