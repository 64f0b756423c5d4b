"""What the integrations have in common."""

from typing import Any

from torchcsa._distributed import is_sharded, whole
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.repair.report import Report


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


def scalars(optimizer: CooperativeOptimizer, report: Report | None = None) -> dict[str, float]:
    """The report's metrics and the learning rate, by the tag under which they are logged."""
    tags = (report or optimizer.report()).metrics()
    if (lr := optimizer.param_groups[-1].get("lr")) is not None:
        tags["step_size"] = float(lr)
    return tags


def gathered_state(weights: dict[str, Any]) -> dict[str, Any]:
    """A `state_dict` with each sharded tensor whole. Every rank must call this."""
    return {name: whole(own).cpu() if is_sharded(own) else own for name, own in weights.items()}
