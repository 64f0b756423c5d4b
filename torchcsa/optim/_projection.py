"""Keeps each parameter group inside its domain, by a projection after every update.

An adaptive optimizer, such as Adam, needs a correction to converge to the true optimum.
At the optimum on a boundary the gradient g is not 0. It is balanced by a vector n of the domain's
normal cone. Adam rescales each coordinate of g, so its step is no longer normal to the boundary,
and the projection slides away from the optimum. So n is estimated, and the optimizer is given
g + n. With d as the optimizer's step, P as the projection and τ as a step size,

    y = x − d + τ·n,    x ← P(y),    n ← (y − P(y)) / τ.

n always lies in the normal cone at x. A fixed point has d = 0 and so g + n = 0, which is the
optimality condition whatever the optimizer's scaling. The gradient enters linearly, so noise adds
no bias. While no step leaves the domain, n is 0 and the steps are the optimizer's own.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import as_real, widen
from torchcsa._distributed import assign, local, whole
from torchcsa._state import DamagedStateError
from torchcsa.domains.box import Box
from torchcsa.domains.domain import Domain

# n follows the gradient over about this many steps, which must outlast the optimizer's momentum.
TIME_CONSTANT = 30
# The rate of the moving averages that give the optimizer's effective step size.
AVERAGING_RATE = 0.02


class NormalCone:
    """The estimate of n for one parameter. Its tensors are whole, and in float32 or wider.

    Attributes:
        squares: Moving averages of ‖d‖² and of ‖g + n‖².
    """

    def __init__(self, param: Tensor) -> None:
        self.normal = torch.zeros_like(widen(whole(param)))
        self.squares = as_real(self.normal).new_zeros(2)

    def corrected(self, gradient: Tensor) -> Tensor:
        """g + n, laid out like `gradient`."""
        self.normal, self.squares = (t.to(gradient.device) for t in (self.normal, self.squares))
        result = torch.empty_like(gradient)
        assign(result, whole(gradient) + self.normal)
        return result

    def project(self, domain: Domain, start: Tensor, moved: Tensor, corrected: Tensor) -> Tensor:
        """The new x, given that the optimizer went from `start` to `moved` on `corrected`."""
        step = widen(start) - widen(moved)
        norms = torch.stack([step.norm(), widen(corrected).norm()])
        self.squares = self.squares.lerp(norms.square().nan_to_num(), AVERAGING_RATE)
        step_norm, gradient_norm = self.squares.sqrt()
        # A y far outside a curved boundary would shorten every step along that boundary.
        longest = (widen(start).norm() / 4 + step_norm) / self.normal.norm()
        size = torch.fmin(TIME_CONSTANT * step_norm / gradient_norm, longest)
        size = size.nan_to_num(0.0, posinf=0.0)
        outside = widen(moved) + size * self.normal
        nearest = domain.project(outside)
        # A τ of 0 means that nothing has moved.
        self.normal = torch.where(size > 0, (outside - nearest) / size, self.normal)
        return nearest if domain.euclidean else domain.prox(start, start - moved)

    def state(self) -> dict[str, Any]:
        return {name: as_real(tensor).numpy(force=True) for name, tensor in vars(self).items()}

    def load(self, state: dict[str, Any]) -> "NormalCone":
        for name, tensor in vars(self).items():
            saved = torch.from_numpy(state[name])
            if saved.shape != as_real(tensor).shape or not saved.isfinite().all():
                raise DamagedStateError(f"the {name!r} of a domain is misshapen or not finite")
            as_real(tensor).copy_(saved)
        return self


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
