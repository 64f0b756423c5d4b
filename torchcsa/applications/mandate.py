"""The investment mandate: reading and checking the limits on a portfolio's weights."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from torchcsa._common import Array, finite, non_negative
from torchcsa.applications.returns import Returns
from torchcsa.errors import NoFeasibleIterateError

# The rounding error that is allowed in a sum of weights.
ROUNDING = 1e-9
# The status with which `linprog` reports an infeasible problem.
_INFEASIBLE = 2


class GroupLimit(NamedTuple):
    """A linear limit on a group of assets: members·weights ≤ bound."""

    name: str
    members: Array
    bound: float


@dataclass(frozen=True)
class Mandate:
    """The limits on the weights w.

    They are low ≤ w ≤ high, Σw = budget, each group's limit, and Σ|w − previous| ≤ max_turnover.
    Linear programs write w as base + purchases − sales, and call (purchases, sales) the trades.
    """

    low: Array
    high: Array
    budget: float
    groups: tuple[GroupLimit, ...] = ()
    previous: Array | None = None
    max_turnover: float | None = None

    @property
    def has_only_bounds(self) -> bool:
        return not self.groups and self.max_turnover is None

    def rows(self, base: Array) -> tuple[Array, Array, list[str]]:
        """The group and turnover limits in the form A·trades ≤ b, as (A, b, names).

        Under a turnover limit, `base` must be `previous` clipped to the bounds.
        """
        rows = [np.append(group.members, -group.members) for group in self.groups]
        bounds = [group.bound - group.members @ base for group in self.groups]
        names = [group.name for group in self.groups]
        if self.max_turnover is not None:
            rows.append(np.ones(2 * len(base)))
            bounds.append(self.max_turnover - np.abs(base - self.previous).sum())
            names.append(f"max_turnover {self.max_turnover:g}")
        return np.reshape(rows, (len(rows), 2 * len(base))), np.array(bounds), names

    def base_near(self, weights: Array) -> Array:
        """The weights that trades start from: the previous weights, or the nearest bounds."""
        if self.max_turnover is not None and self.previous is not None:
            return self.previous.clip(self.low, self.high)
        return np.where(weights > (self.low + self.high) / 2, self.high, self.low)

    def max_trades(self, base: Array) -> Array:
        """The largest purchase and sale of each asset that its bounds allow."""
        return np.append(self.high - base, base - self.low)

    def cheapest_trades(self, base: Array, costs: Array) -> Array | None:
        """The purchases and sales of least cost that meet the mandate; None if none do."""
        matrix, bounds, _ = self.rows(base)
        total, left = np.repeat([[1.0, -1.0]], len(base), 1), [self.budget - base.sum()]
        ranges = np.stack([np.zeros(len(costs)), self.max_trades(base)], 1)
        result = linprog(costs, sparse.csr_array(matrix), bounds, total, left, ranges)
        if result.x is None and result.status != _INFEASIBLE:
            raise RuntimeError(f"The solver could not check the mandate: {result.message}")
        return result.x

    def require_feasible(self) -> None:
        """Raise if no weights meet the mandate, and name a minimal set of conflicting limits."""
        if self.has_only_bounds or self._is_feasible():
            return
        # Drop each limit in turn, and leave it out if the other limits still conflict.
        core, wide = self, np.full(len(self.low), 1e6 * max(abs(self.budget), 1.0))
        for group in self.groups:
            core = core._relaxed_if_infeasible(
                groups=tuple(g for g in core.groups if g is not group)
            )
        core = core._relaxed_if_infeasible(max_turnover=None)._relaxed_if_infeasible(high=wide)
        core = core._relaxed_if_infeasible(low=-wide)
        most = self.low + self.budget - self.low.sum()
        names = core.rows(core.base_near(core.low))[2]
        names += ["max_weight"] * (
            core.high is self.high and bool((self.high < most - ROUNDING).any())
        )
        names += ["min_weight"] * (core.low is self.low)
        raise ImpossibleMandateError(
            f"No weights that sum to {self.budget:g} meet these limits together: "
            f"{'; '.join(names)}. Loosen one."
        )

    def _relaxed_if_infeasible(self, **change: Any) -> "Mandate":
        looser = replace(self, **change)
        return self if looser._is_feasible() else looser

    def _is_feasible(self) -> bool:
        base = self.base_near(self.low) if self.max_turnover is not None else self.low.clip(min=0)
        base = base.clip(self.low, self.high)
        return self.cheapest_trades(base, np.ones(2 * len(base))) is not None


class ImpossibleMandateError(NoFeasibleIterateError, ValueError):
    """The limits on the weights conflict. This is both bad input and an infeasible problem."""


def read_mandate(
    data: Returns,
    min_weight: Any,
    max_weight: Any,
    group_limits: Any,
    previous: Any,
    max_turnover: Any,
    budget: float,
) -> Mandate:
    """Validate the arguments of `cvar_portfolio` that limit the weights."""
    low = data.per_asset("min_weight", min_weight, 0.0)
    high = data.per_asset("max_weight", max_weight, np.inf)
    if not np.isfinite(low).all():
        raise ValueError("min_weight must be finite. Give the largest short position allowed.")
    if (low > high).any():
        asset = data.label(int((low > high).argmax()))
        raise ImpossibleMandateError(f"min_weight is above max_weight for {asset!r}. Swap them.")
    unit, caps = max(abs(budget), 1.0), high
    if budget <= 0 and min_weight is None:
        raise ImpossibleMandateError(
            f"A budget of {budget:g} needs short positions. Allow them with a min_weight below 0."
        )
    if (too_much := low.sum() > budget + ROUNDING * unit) or high.sum() < budget - 1e-6 * unit:
        name, total = ("min_weight", low.sum()) if too_much else ("max_weight", high.sum())
        raise ImpossibleMandateError(
            f"The assets' {name} adds up to {total:.6g}, so the weights cannot sum to {budget:g}. "
            "Loosen it, and give it as a fraction: 0.05 for 5%."
        )
    # No asset can hold more than the others' minimums leave.
    high = np.minimum(high, low + max(budget - low.sum(), 0.0))
    high = high + max(budget - high.sum(), 0.0) / data.assets
    if (previous is None) != (max_turnover is None):
        raise ValueError(
            "previous and max_turnover go together: pass the current weights and the most to trade."
        )
    mandate = Mandate(low, high, budget, tuple(_group_limits(group_limits, data)))
    if previous is not None:
        held = data.per_asset("previous", previous, 0.0)
        if not np.isfinite(held).all():
            raise ValueError("previous holds infinity. Give the present weights.")
        mandate = replace(
            mandate, previous=held, max_turnover=non_negative("max_turnover", max_turnover)
        )
    _check_for_percent(mandate, caps)
    mandate.require_feasible()
    return mandate


def _check_for_percent(mandate: Mandate, caps: Array) -> None:
    """Raise for a cap that only makes sense in percent, and warn of one that may be in percent."""
    low, unit = mandate.low, max(abs(mandate.budget), 1.0)
    free = mandate.budget - low.sum()
    limits = [("max_weight", cap, most) for cap, most in zip(caps, low + free, strict=True)]
    for name, members, bound in mandate.groups:
        limits.append((name.partition(" ")[0], bound, members @ low + free * (members.max() > 0)))
    if mandate.max_turnover is not None and mandate.previous is not None:
        most = np.abs(mandate.previous - low).sum() + free
        limits.append(("max_turnover", mandate.max_turnover, most))
    # Many small short positions could add up to any cap.
    far = np.inf if low.min() <= -unit else 5 * unit
    doubts = []
    for name, cap, most in limits:
        if (1 + (name == "max_turnover")) * unit < cap <= 100 * unit and cap > min(most, far):
            message = (
                f"{name} allows {cap:g}, and the weights sum to {mandate.budget:g}. If the cap is "
                f"in percent, pass {cap / 100:g}. For no cap, leave it out."
            )
            # A sweep of leverage may pass through a cap of 2 or 3, and 100% means no cap too.
            is_cap = name == "max_weight"
            suits_percent = cap >= 5 * unit or (is_cap and cap * len(low) >= 100 * unit)
            if suits_percent and cap < 100 * unit and (is_cap or cap > most):
                raise ValueError(message)
            doubts.append(message)
    if doubts:
        warnings.warn(doubts[0], stacklevel=4)


def _group_limits(given: Any, data: Returns) -> list[GroupLimit]:
    limits = []
    for number, item in enumerate(() if given is None else given):
        name = f"group_limits[{number}]"
        if not isinstance(item, tuple | list) or len(item) != 3:
            raise TypeError(f"{name} must be (assets, low, high), with None for no bound.")
        places, members = data.places(name, item[0]), np.zeros(data.assets)
        members[places] = 1.0
        shown = ", ".join(str(data.label(p)) for p in places[:4]) + ", …" * (len(places) > 4)
        for bound, sign, words in ((item[1], -1, "at least"), (item[2], 1, "at most")):
            if bound is not None and sign * bound != np.inf:
                label = f"{name} ({shown}) {words} {finite(name, bound):g}"
                limits.append(GroupLimit(label, sign * members, sign * float(bound)))
    return limits
