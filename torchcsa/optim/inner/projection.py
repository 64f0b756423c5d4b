"""Keeping each parameter group inside its domain."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchcsa._distributed import assign, local, whole
from torchcsa.domains.domain import Domain
from torchcsa.optim.inner.hooks import plain_step

Bounded = list[tuple[Tensor, Domain]]


def bounded_params(groups: Iterable[dict[str, Any]]) -> Bounded:
    """Each parameter that has a domain, with it."""
    bounded = []
    for group in groups:
        domain = group.get("domain")
        if domain is None:
            continue
        if not isinstance(domain, Domain):
            raise TypeError(
                f'A group\'s "domain" is {domain!r}. Pass an instance from torchcsa.domains, '
                "such as Box(0, 1), or of your own subclass of Domain."
            )
        bounded += [(param, domain) for param in group["params"]]
    return bounded


@torch.no_grad()
def enter_domains(bounded: Bounded) -> None:
    """Project the parameters that are outside. If one domain refuses, none is changed."""
    moves = []
    for param, domain in bounded:
        point = whole(param)
        if not domain.contains(point):
            if not point.isfinite().all():
                raise ValueError(
                    f"A parameter of shape {tuple(param.shape)} holds NaN or infinity, so it "
                    "cannot be projected onto its domain. Initialise it first."
                )
            moves.append((param, domain.project(point)))
    for param, point in moves:
        assign(param, point)


def step_within(
    optimizer: torch.optim.Optimizer, closure: Any = None, stretch: float = 1.0
) -> None:
    """One step of `optimizer`, then the prox-mapping of each domain."""
    bounded = [pair for pair in bounded_params(optimizer.param_groups) if pair[0].grad is not None]
    starts = [None if domain.euclidean else whole(param).clone() for param, domain in bounded]
    rates = [] if stretch == 1 else [(g, g["lr"]) for g in optimizer.param_groups if _smooths(g)]
    try:
        for group, lr in rates:
            group["lr"] = lr * stretch
        if closure is None:
            plain_step(optimizer)
        else:
            optimizer.step(closure)
    finally:
        for group, lr in rates:
            group["lr"] = lr
    for (param, domain), start in zip(bounded, starts, strict=True):
        if start is not None:
            assign(param, domain.prox(start, start - whole(param)))
        elif domain.elementwise:
            local(param).copy_(domain.project(local(param)))
        else:
            assign(param, domain.project(whole(param)))


def _smooths(group: dict[str, Any]) -> bool:
    """Without momentum a longer step is taken in full at once, and might be unstable."""
    momentum = group["betas"][0] if "betas" in group else group.get("momentum")
    return group.get("lr") is not None and bool(momentum and momentum >= 0.5)
