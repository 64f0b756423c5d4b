"""What the integrations have in common."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import nn

from torchcsa.feasibility.report import Report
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
    tags = optimizer.report().metrics()
    if (lr := optimizer.param_groups[-1].get("lr")) is not None:
        tags["step_size"] = float(lr)
    return tags


class Checker:
    """How a trainer's callback measures the solution, and finishes it.

    Args:
        evaluate: Takes the model, and returns or yields its constraints; None to go by training.
        finish: Whether to finish, or a dict of keywords for `opt.finish`. Its `objective` takes
            the model, as `evaluate` does.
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
        known = {"objective", "batches", "margin", "confidence", "unseen_rows"}
        if unknown := self.options.keys() - known:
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
            options = dict(self.options)
            if options.get("objective") is not None:
                options["objective"] = partial(options["objective"], model)
            opt.finish(model, lambda: evaluate(model), **options)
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
