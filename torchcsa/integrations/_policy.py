"""`Policy`: the rules by which both trainers deliver only models that meet their limits."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import nn

from torchcsa.errors import NoFeasibleIterateError
from torchcsa.optim import _finish, _reporting
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.repair.margins import Margin
from torchcsa.repair.modules import ModuleState
from torchcsa.repair.report import Report, describe_violations

Finish = bool | Mapping[str, Any] | None


class Policy:
    """Measures, calibrates and repairs for a trainer's callback. Every rank must make each call.

    Args:
        evaluate: Takes the model, and gives what `opt.finish` needs. If None, only the running
            values from training are known.
        finish: Whether to repair the model after training; or a dict of keywords for `opt.finish`,
            in which `objective` takes the model. None means yes, if there is an `evaluate`.
    """

    def __init__(self, evaluate: Callable[[Any], Any] | None, finish: Finish) -> None:
        self.evaluate, self._finish = evaluate, finish
        options = dict(finish) if isinstance(finish, Mapping) else {}
        self._objective, self._batches = (
            options.pop("objective", None),
            options.pop("batches", None),
        )
        _require_function_of_model("evaluate", evaluate)
        _require_function_of_model("objective", self._objective)
        if finish not in (None, False) and evaluate is None:
            raise ValueError("finish needs evaluate: a function from the model to its constraints.")
        if unknown := options.keys() - {"margin", "confidence", "unseen_rows"}:
            raise TypeError(f"finish holds {sorted(unknown)}, which opt.finish does not take.")
        self._margin = Margin(
            options.get("margin", 0.0), *map(options.get, ("confidence", "unseen_rows"))
        )
        self.report: Report | None = None
        # The digest of the weights that `report` is about.
        self._reported: Any = None

    @property
    def repairs(self) -> bool:
        return self.evaluate is not None and self._finish is not False

    def start(self, remedy: str) -> None:
        """Call this before the first step. `remedy` says how to make the limits measurable."""
        self.report = self._reported = None
        if self.evaluate is None and self._finish is None:
            warnings.warn(
                "Nothing measures the limits, so the trained model will be neither checked nor "
                f"repaired, and may be over them. {remedy}, or pass finish=False.",
                stacklevel=2,
            )

    def validate(self, opt: CooperativeOptimizer, model: nn.Module) -> None:
        """Call this at each validation, before a checkpoint is saved."""
        if self.evaluate is not None and self._margin.confidence is not None:
            _finish.calibrate(opt._run, model, partial(self.evaluate, model), self._margin)

    def is_feasible(self, opt: CooperativeOptimizer, model: nn.Module) -> bool:
        """Whether the solution may be ranked or uploaded.

        It must be verified with its margin. Without `evaluate`, each running value must be within
        its slack.
        """
        if self.evaluate is not None:
            return self._verify(opt, model).holds
        report = opt.report()
        within = [
            own.estimate <= report.tolerance + own.slack for own in report.constraints.values()
        ]
        return bool(within) and all(within)

    def finish(
        self,
        opt: CooperativeOptimizer,
        model: nn.Module,
        save_result: Callable[[], None],
        save_for_retry: Callable[[], str],
    ) -> None:
        """Call this after training. It repairs the solution, or under `finish=False` verifies it.

        Args:
            save_result: Called after a repair. A checkpoint that it saves holds the repaired model,
                and resumes as if there had been no repair.
            save_for_retry: Called after a failure. It saves the run, and says how to go on.
        """
        opt.eval()
        if self.evaluate is None or not self.repairs:
            self.report = None if self.evaluate is None else self._verify(opt, model)
            self._reported = opt._run.solution.digest
            return
        modes = ModuleState([model]).without_buffers()
        evaluate, objective = (f and partial(f, model) for f in (self.evaluate, self._objective))
        arguments = [model], evaluate, objective, self._batches, self._margin, save_result
        try:
            self.report = _finish.finish(opt._run, *arguments)  # type: ignore[arg-type]
        except (NoFeasibleIterateError, ValueError) as error:
            error.args = (f"{error}\nThe training is not lost. {save_for_retry()}",)
            raise
        # A trainer leaves the modes as they were, and may be asked to train on.
        modes.restore()

    def require_feasible(self, opt: CooperativeOptimizer, model: nn.Module) -> None:
        """Before the solution is delivered, raise unless it is repaired or meets its limits."""
        solution = opt._run.solution
        solution.notice_writes()
        if solution.is_repaired and not solution.is_user_written:
            return
        if self.evaluate is None:
            _reporting.refuse_clear_violations(opt._run)
            report = opt.report()
            failed = [name for name, own in report.constraints.items() if math.isnan(own.estimate)]
            if not report.constraints:
                raise NoFeasibleIterateError("Training has measured no constraint. Pass evaluate.")
        else:
            is_current = self.report is not None and self._reported is solution.digest
            report = self.report if is_current and self.report else self._verify(opt, model)
            failed = [name for name, own in report.constraints.items() if not own.holds]
        if failed:
            raise NoFeasibleIterateError(
                f"The model may be over its limits: {describe_violations(report, failed)}. "
                "Pass evaluate with finish=True, or call the optimizer's finish now.",
                report,
            )

    def _verify(self, opt: CooperativeOptimizer, model: nn.Module) -> Report:
        assert self.evaluate is not None
        return _finish.verify(opt._run, [model], partial(self.evaluate, model), self._margin)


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
