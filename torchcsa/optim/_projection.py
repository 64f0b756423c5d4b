"""Keeps each parameter group inside its domain, by a projection after every update."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchcsa._distributed import assign, local, whole
from torchcsa.domains.box import Box
from torchcsa.domains.domain import Domain
from torchcsa.optim._normal_cone import NormalCone

Bounded = list[tuple[Tensor, Domain]]


def bounded_params(groups: Iterable[dict[str, Any]]) -> Bounded:
    """Each parameter that has a domain, paired with that domain."""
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
    optimizer: torch.optim.Optimizer, cones: dict[Tensor, NormalCone], closure: Any
) -> None:
    """Take one step of `optimizer`, and then apply each domain's prox-mapping. Updates `cones`."""
    bounded = [pair for pair in bounded_params(optimizer.param_groups) if pair[0].grad is not None]
    gradients: dict[Tensor, Any] = {p: p.grad for p, d in bounded if _needs_cone(optimizer, p, d)}
    starts = {p: whole(p).clone() for p, d in bounded if p in gradients or not d.euclidean}
    corrected = {}
    try:
        for param, gradient in gradients.items():
            cones[param] = cones.get(param) or NormalCone(param)
            param.grad = corrected[param] = cones[param].corrected(gradient)
        optimizer.step() if closure is None else optimizer.step(closure)
    finally:
        for param, gradient in gradients.items():
            param.grad = gradient
    for param, domain in bounded:
        if param in corrected:
            ends = starts[param], whole(param)
            assign(param, cones[param].project(domain, *ends, whole(corrected[param])))
        elif not domain.euclidean:
            assign(param, domain.prox(starts[param], starts[param] - whole(param)))
        elif domain.elementwise:
            local(param).copy_(domain.project(local(param)))
        else:
            assign(param, domain.project(whole(param)))


def _needs_cone(optimizer: torch.optim.Optimizer, param: Any, domain: Domain) -> bool:
    """Whether the step needs the correction of `NormalCone`.

    A plain gradient step needs none, and neither does a box, whose faces follow the axes.
    A sparse gradient must stay sparse, and LBFGS computes its gradients itself.
    """
    return not (
        isinstance(optimizer, torch.optim.SGD | torch.optim.ASGD | torch.optim.LBFGS)
        or isinstance(domain, Box)
        or domain.elementwise
        or param.grad.is_sparse
    )
