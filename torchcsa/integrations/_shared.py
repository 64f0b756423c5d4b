"""What the integrations have in common."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from torchcsa.feasibility.report import MOST_GROUPS_SHOWN, Report
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.optim.output import judging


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
    report, smoothed = optimizer.report(), optimizer._run.learner.evidence.mean_objective
    tags = {"objective": report.objective, "share/objective": report.objective_share}
    tags["objective_smoothed"] = math.nan if smoothed is None else smoothed
    if (lr := optimizer.param_groups[-1].get("lr")) is not None:
        tags["step_size"] = float(lr)
    for name, item in report.constraints.items():
        own = {
            key: getattr(item, key)
            for key in ("value", "estimate", "quantity", "limit", "multiplier")
        }
        own |= {
            "threshold": report.tolerance,
            "threshold_with_slack": report.tolerance + item.slack,
        }
        if len(item.groups) <= MOST_GROUPS_SHOWN:
            own |= {f"groups/{label}": mean for label, mean in item.groups.items()}
        tags |= {f"constraints/{name}/{key}": value for key, value in own.items()}
        tags[f"share/constraints/{name}"] = item.share
    tags["all_constraints_hold"] = float(all(item.holds for item in report.constraints.values()))
    return {tag: value for tag, value in tags.items() if math.isfinite(value)}


class Checker:
    """How a trainer's callback measures the solution, and finishes it.

    Args:
        evaluate: Takes the model, and returns or yields its constraints; None to go by training.
        finish: Whether to finish, or a dict of keywords for `opt.finish`.
    """

    def __init__(
        self, evaluate: Callable[[Any], Any] | None, finish: bool | Mapping[str, Any]
    ) -> None:
        self.evaluate, self.finishes = evaluate, finish is not False
        self.options = dict(finish) if isinstance(finish, Mapping) else {}
        if evaluate is not None and not callable(evaluate):
            raise TypeError("evaluate must be a function that takes the model.")
        if self.finishes and evaluate is None:
            raise ValueError("finish needs evaluate: a function from the model to its constraints.")
        if unknown := self.options.keys() - {"batches", "margin", "confidence", "unseen_rows"}:
            raise TypeError(f"finish holds {sorted(unknown)}, which opt.finish does not take.")

    def is_within_limits(self, opt: CooperativeOptimizer, model: nn.Module) -> bool:
        """Without `evaluate`, the estimate stands in, even where it is too weak for a verdict."""
        if (evaluate := self.evaluate) is not None:
            report = judging.verify(opt._run.solution, lambda: evaluate(model), [model])
        else:
            report = opt.report()
        return _is_within(report)

    def finish(self, opt: CooperativeOptimizer, model: nn.Module) -> None:
        if (evaluate := self.evaluate) is not None and self.finishes:
            opt.finish(model, lambda: evaluate(model), **self.options)
        elif evaluate is not None:
            self.is_within_limits(opt, model)


def _is_within(report: Report) -> bool:
    return all(
        item.holds or (item.verdict == "unknown" and item.estimate <= report.tolerance + item.slack)
        for item in report.constraints.values()
    )


NONE_WITHIN = (
    "No evaluation found the model within its limits, so there is no best checkpoint. Train "
    "longer, evaluate more often, or repair the last model with finish."
)
