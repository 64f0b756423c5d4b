"""Other libraries' methods. Each turns a batch's loss and constraints into the loss to minimise.

`rate` is the multipliers' learning rate, and `gain` the penalty or the proportional term.
"""

from functools import partial
from typing import Any

import cooper
import torch
from humancompatible.train import dual_optim
from torch import Tensor

from torchcsa import Constraint


def values_and_surrogates(item: Constraint) -> tuple[Tensor, Tensor]:
    """Values and surrogates, with 0 where a batch has no evidence."""
    values, surrogates = item.value, item.surrogate
    if surrogates is None:
        return values.detach().reshape(-1), values.reshape(-1)
    return values.detach().nan_to_num(0.0).reshape(-1), (surrogates * values.isfinite()).reshape(-1)


class Unconstrained:
    def __call__(self, loss: Tensor, limits: dict[str, Constraint]) -> Tensor:
        return loss

    def after_step(self) -> None:
        pass


class Cooper(Unconstrained):
    """Simultaneous descent and ascent, by the pieces that Cooper's `roll` calls."""

    def __init__(self, rate: float, gain: float, augmented: bool) -> None:
        self.rate, self.gain, self.augmented = rate, gain, augmented
        self.parts: dict[str, tuple[Any, Any]] = {}
        self.pending: list[tuple[Any, Any]] = []

    def __call__(self, loss: Tensor, limits: dict[str, Constraint]) -> Tensor:
        for name, item in limits.items():
            values, surrogates = values_and_surrogates(item)
            if name not in self.parts:
                self.parts[name] = self._build(item, values)
            constraint, ascent = self.parts[name]
            state = cooper.ConstraintState(
                violation=values + surrogates - surrogates.detach(), constraint_features=item.index
            )
            ascent.zero_grad()
            for side in ("primal", "dual"):
                part = constraint.compute_contribution_to_lagrangian(state, side)
                loss = loss + part.lagrangian_contribution
            self.pending.append((constraint, ascent))
        return loss

    def after_step(self) -> None:
        for constraint, ascent in self.pending:
            ascent.step()
            constraint.multiplier.post_step_()
        self.pending = []

    def _build(self, item: Constraint, values: Tensor) -> tuple[Any, Any]:
        kinds, forms = cooper.multipliers, cooper.formulations
        kind = kinds.DenseMultiplier if item.index is None else kinds.IndexedMultiplier
        multiplier = kind(num_constraints=item.size or len(values), dtype=values.dtype)
        sense = cooper.ConstraintType["EQUALITY" if item.equality else "INEQUALITY"]
        params = multiplier.parameters()
        if not self.augmented:
            gains = {"Kp": self.gain / self.rate, "ema_nu": 0.5}
            ascent = cooper.optim.nuPI(params, self.rate, maximize=True, **gains)
            return cooper.Constraint(sense, forms.Lagrangian, multiplier), ascent
        penalty = cooper.penalty_coefficients.DensePenaltyCoefficient(values.new_tensor(self.gain))
        constraint = cooper.Constraint(sense, forms.AugmentedLagrangian, multiplier, penalty)
        return constraint, torch.optim.SGD(params, self.rate, maximize=True)


class HumanCompatible(Unconstrained):
    """One ALM per name. It has no indexed multipliers, so other rows are passed as 0."""

    def __init__(self, rate: float, gain: float) -> None:
        self.rate, self.gain = rate, gain
        self.parts: dict[str, Any] = {}

    def __call__(self, loss: Tensor, limits: dict[str, Constraint]) -> Tensor:
        for name, item in limits.items():
            values, surrogates = values_and_surrogates(item)
            entries = (values + surrogates - surrogates.detach()).float()
            if item.index is not None:
                entries = entries.new_zeros(item.size).index_put((item.index,), entries)
            if name not in self.parts:
                self.parts[name] = dual_optim.ALM(
                    len(entries),
                    self.rate,
                    penalty=self.gain,
                    dual_range=(-1e9, 1e9),
                    is_ineq=not item.equality,
                )
            loss = self.parts[name].forward_update(loss.float(), entries)
        return loss


PEERS: dict[str, Any] = {
    "Cooper ALM": partial(Cooper, augmented=True),
    "Cooper nuPI": partial(Cooper, augmented=False),
    "humancompatible ALM": HumanCompatible,
}
DUALS = {**PEERS, "unconstrained": Unconstrained}
