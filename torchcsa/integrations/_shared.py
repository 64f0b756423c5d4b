"""What the integrations have in common."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import nn

from torchcsa.errors import NoFeasibleIterateError
from torchcsa.optim import _finish, _reporting
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.repair.report import Report, describe_violations

NO_FEASIBLE_CHECKPOINT = (
    "No evaluation found the model within its limits, so there is no best checkpoint. Train "
    "longer, evaluate more often, or repair the last model with finish."
)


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


class Checker:
    """Checks the solution's feasibility for a trainer's callback, and repairs it after training.

    Args:
        evaluate: Takes the model, and returns or yields its constraints. If None, the running
            values from training are used.
        finish: Whether to call `opt.finish` after training, or a dict of its keywords. An
            `objective` in the dict takes the model, as `evaluate` does.
    """

    def __init__(
        self, evaluate: Callable[[Any], Any] | None, finish: bool | Mapping[str, Any]
    ) -> None:
        self.evaluate, self.should_finish = evaluate, finish is not False
        self.options = dict(finish) if isinstance(finish, Mapping) else {}
        _require_function_of_model("evaluate", evaluate)
        _require_function_of_model("objective", self.options.get("objective"))
        if self.should_finish and evaluate is None:
            raise ValueError("finish needs evaluate: a function from the model to its constraints.")
        known = {"objective", "batches", "margin", "confidence", "unseen_rows"}
        if unknown := self.options.keys() - known:
            raise TypeError(f"finish holds {sorted(unknown)}, which opt.finish does not take.")

    def is_feasible(self, opt: CooperativeOptimizer, model: nn.Module) -> bool:
        """Whether every constraint is verified, or without `evaluate` is within its slack.

        Every rank must call this together.
        """
        if self.evaluate is not None:
            return _finish.verify(opt._run, [model], partial(self.evaluate, model)).holds
        report = opt.report()
        running = report.constraints.values()
        return all(item.estimate <= report.tolerance + item.slack for item in running)

    def finish(self, opt: CooperativeOptimizer, model: nn.Module, prints: bool) -> Report | None:
        """Repair the final solution, or without `finish` only verify it, and return the report."""
        if self.evaluate is None:
            return None
        evaluate, options = partial(self.evaluate, model), dict(self.options)
        if not self.should_finish:
            return _finish.verify(opt._run, [model], evaluate)
        if options.get("objective") is not None:
            options["objective"] = partial(options["objective"], model)
        report = opt.finish(model, evaluate, **options)
        if prints:
            print(report)
        return report


def require_feasible(opt: CooperativeOptimizer, measured: Report | None) -> None:
    """Before a model is saved: raise if the measurement at the end of training found it infeasible.

    Without such a measurement, or after the user's own repair, the rule of `solution()` applies.
    """
    if measured is None or opt._run.solution.is_repaired:
        _reporting.refuse_clear_violations(opt._run)
    elif not measured.holds:
        failed = [name for name, item in measured.constraints.items() if not item.holds]
        raise NoFeasibleIterateError(
            f"On the rows of evaluate, {describe_violations(measured, failed)}. Pass finish=True, "
            "or call the optimizer's finish now. The trained weights are still in the model.",
            measured,
        )


def _require_function_of_model(name: str, function: Any) -> None:
    """Refuse a wrong signature now, since the first call may come only after training."""
    if function is None:
        return
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        raise TypeError(
            f"{name} must be a function that takes the model, as in lambda model: ..."
        ) from None
