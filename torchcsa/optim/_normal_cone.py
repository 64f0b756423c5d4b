"""Makes an adaptive optimizer, such as Adam, converge to the true optimum within a domain.

At the optimum on a boundary the gradient g is not 0. It is balanced by a vector n of the domain's
normal cone. Adam rescales each coordinate of g, so its step is no longer normal to the boundary,
and the projection slides away from the optimum. So n is estimated, and the optimizer is given
g + n. With d as the optimizer's step, P as the projection and τ as a step size,

    y = x − d + τ·n,    x ← P(y),    n ← (y − P(y)) / τ.

n always lies in the normal cone at x. A fixed point has d = 0 and so g + n = 0, which is the
optimality condition whatever the optimizer's scaling. The gradient enters linearly, so noise adds
no bias. While no step leaves the domain, n is 0 and the steps are the optimizer's own.
"""

from typing import Any

import torch
from torch import Tensor

from torchcsa._common import as_real, widen
from torchcsa._distributed import assign, whole
from torchcsa._state import DamagedStateError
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
