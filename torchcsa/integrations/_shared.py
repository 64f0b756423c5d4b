"""What the integrations have in common."""

import math
from typing import Any

from torchcsa.feasibility.report import MOST_GROUPS_SHOWN
from torchcsa.optim.base import CooperativeOptimizer


def unwrapped(optimizer: Any) -> CooperativeOptimizer:
    """The torchcsa optimizer inside a trainer's wrappers."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, CooperativeOptimizer):
        raise TypeError(
            f"This needs a CSAOptimizer or a CSPAOptimizer, but the optimizer is a "
            f"{type(optimizer).__name__}. Wrap it: CSAOptimizer(optimizer)."
        )
    return optimizer


def scalars(optimizer: CooperativeOptimizer) -> dict[str, float]:
    """The numbers worth logging, by tag."""
    report = optimizer.report()
    tags = {"objective": report.objective, "share/objective": report.objective_share}
    if (lr := optimizer.param_groups[-1].get("lr")) is not None:
        tags["step_size"] = float(lr)
    for name, item in report.constraints.items():
        tags[f"constraints/{name}/value"] = item.value
        tags[f"constraints/{name}/estimate"] = item.estimate
        tags[f"constraints/{name}/threshold"] = report.tolerance
        for key in ("quantity", "limit", "multiplier"):
            tags[f"constraints/{name}/{key}"] = getattr(item, key)
        if len(item.groups) <= MOST_GROUPS_SHOWN:
            tags |= {f"constraints/{name}/groups/{k}": mean for k, mean in item.groups.items()}
        tags[f"share/constraints/{name}"] = item.share
    tags["all_constraints_hold"] = float(all(item.holds for item in report.constraints.values()))
    return {tag: value for tag, value in tags.items() if math.isfinite(value)}
