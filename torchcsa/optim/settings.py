"""The tolerance, step size and output weight of each step."""

import math
from collections.abc import Callable
from typing import Any

from torchcsa._common import counting_number, finite
from torchcsa.schedules import Policy

# Unset, step k weighs k to this power: the first half of a run then counts for a sixteenth.
LATE_POWER = 3


class Settings:
    """Either the user's `tolerance` and `average_from`, or a policy that sets both."""

    def __init__(
        self,
        tolerance: float | Callable[[int], float],
        average_from: int | None,
        policy: Policy | None,
    ) -> None:
        self._tolerance = tolerance if callable(tolerance) else finite("tolerance", tolerance)
        if average_from is not None:
            average_from = counting_number("average_from", average_from)
        if policy is not None:
            if not isinstance(policy, Policy):
                raise TypeError(f"policy must come from torchcsa.schedules, but it is {policy!r}.")
            if self._tolerance or average_from is not None:
                raise ValueError("A policy sets tolerance and average_from. Leave them unset.")
            self._tolerance, average_from = policy.tolerance, policy.average_from
        self.average_from = average_from
        self.policy = policy

    def tolerance(self, k: int) -> float:
        if callable(self._tolerance):
            return finite(f"tolerance({k})", self._tolerance(k))
        return self._tolerance

    def log_weight(self, k: int, position: int, lr: Any) -> float:
        if self.average_from is None:
            return LATE_POWER * math.log(k)
        if k < self.average_from:
            return -math.inf
        if self.policy is not None:
            return self.policy.log_weight(k, position)
        lr = 1.0 if lr is None else float(lr)
        return math.log(lr) if lr > 0 else -math.inf

    def evidence_rate(self, k: int, has_output: bool) -> float:
        """About step k's share in the output, whether or not the rule lets it in."""
        if not has_output:
            return 1.0
        return 1 / max(k - self.average_from + 1, 1) if self.average_from else 4 / (k + 3)
