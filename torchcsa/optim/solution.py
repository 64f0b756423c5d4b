"""Getting the result out of a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torchcsa.errors import NoFeasibleIterateError
from torchcsa.optim.distributed import active_group
from torchcsa.optim.projection import bounded_params, enter_domains
from torchcsa.optim.repair import repair
from torchcsa.optim.report import Report
from torchcsa.optim.stepping import SwitchingOptimizer
from torchcsa.optim.survey import Margin, Survey
from torchcsa.optim.wrapper import params_of


class CooperativeOptimizer(SwitchingOptimizer):
    """The methods that `CSAOptimizer` and `CSPAOptimizer` share."""

    def report(self) -> Report:
        """Each constraint's estimate, whether it holds, and its share of the steps."""
        return self._run.monitor.report(self._run.ledger.tracks)

    @contextmanager
    def solution(self) -> Iterator[None]:
        """Put the algorithm's output into the model for the length of a `with` block.

        Raises:
            NoFeasibleIterateError: If the run has no evidence that the constraints can hold.
        """
        self._require_evidence()
        with self._swapped_in():
            yield

    def eval(self) -> None:
        """Swap the output in, or keep the training weights if there is none yet. Never raises."""
        run = self._run
        if run.swap.iterate is None:
            run.swap.enter(params_of(self), run.output.tensors)
            # Rounding can carry a long average a hair outside its domain.
            bounded = bounded_params(self.param_groups)
            enter_domains([pair for pair in bounded if pair[0] in run.output.tensors])

    def train(self) -> None:
        """Swap the training weights back."""
        self._run.swap.leave()

    def make_feasible(
        self,
        evaluate: Callable[[], Any],
        *,
        margin: float = 0.0,
        confidence: float | None = None,
        unseen_rows: int | None = None,
    ) -> None:
        """Move the output as little as needed until every constraint holds on your data.

        The training weights do not change. Call `model.eval()` first if the model has dropout
        or BatchNorm.

        Args:
            evaluate: Returns constraints as `select` takes them, at the model's present weights.
                It is called many times and must not turn gradients off. For data that does not
                fit in one batch, let it yield the constraints of each batch. Plain tensors are
                then averaged with equal weights, unless it yields `(constraints, rows)`.
            margin: Make every entry at most `-margin`.
            confidence: Widen each entry's margin by its sampling error, so that the constraints
                hold on unseen data with about this probability. That needs constraints from
                `torchcsa.constraints`, on rows that the model was not trained on.
            unseen_rows: With `confidence`, the size of the unseen sample on which they must
                hold. Unset, they must hold in the population.

        Raises:
            NoFeasibleIterateError: If no such weights are found. The output stays as it was.
        """
        run = self._run
        margins = Margin(margin, confidence, unseen_rows)
        survey = Survey(evaluate, margins, active_group(self._process_group))
        with self._swapped_in():
            values = repair(survey, self._inners[0].param_groups, params_of(self))
            run.output.replace(params_of(self))
            run.monitor.repaired = values

    @contextmanager
    def _swapped_in(self) -> Iterator[None]:
        was_training = self._run.swap.iterate is None
        try:
            self.eval()
            yield
        finally:
            if was_training:
                self.train()

    def _require_evidence(self) -> None:
        run, has_output = self._run, bool(self._run.output.tensors)
        reasons = run.monitor.failures(
            run.ledger.tracks, has_output, by_mean=not run.rule.reads_current_batch
        )
        if reasons:
            raise NoFeasibleIterateError(
                f"No evidence of feasibility after {run.monitor.steps} steps: "
                f"{'; '.join(reasons)}. Train longer, loosen the limit, or try opt.make_feasible."
            )
        if not has_output:
            start = self._plan.average_from or 1
            raise NoFeasibleIterateError(
                f"There is no output yet: of {run.monitor.steps} steps, none from step {start} on "
                f"met the constraints {list(run.ledger.tracks)}. Train longer."
            )
