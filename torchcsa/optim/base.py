"""The `torch.optim.Optimizer` that users hold. The work is done in `run.py` and `solution.py`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchcsa.constraints.constraint import Constraints, by_name
from torchcsa.feasibility.margins import Margin
from torchcsa.feasibility.report import Report
from torchcsa.optim.checkpoints import state as checkpoint
from torchcsa.optim.inner.hooks import is_watched
from torchcsa.optim.inner.optimizers import Inner, params_of
from torchcsa.optim.inner.projection import bounded_params, enter_domains
from torchcsa.optim.output import solution
from torchcsa.optim.output.iterates import Output
from torchcsa.optim.run import Run
from torchcsa.optim.settings import Settings
from torchcsa.optim.step.descent import as_loss
from torchcsa.optim.step.join import UnevenInputs
from torchcsa.switching.strategy import Strategy


def _of_inner(name: str) -> Any:
    """Shared with the inner optimizers, so that schedulers and scalers reach them."""
    return property(
        lambda self: getattr(self._run.inner, name),
        lambda self, value: setattr(self._run.inner, name, value),
    )


class CooperativeOptimizer(Optimizer):
    """The methods that `CSAOptimizer` and `CSPAOptimizer` share."""

    _run: Run
    param_groups = _of_inner("param_groups")
    state = _of_inner("state")
    defaults = _of_inner("defaults")

    def __init__(
        self,
        inner: Inner,
        strategy: Strategy,
        output: Output,
        settings: Settings,
        process_group: Any,
    ) -> None:
        if process_group not in (None, False) and not isinstance(
            process_group, torch.distributed.ProcessGroup
        ):
            raise TypeError(
                "process_group must be None (the default group, if there is one), False (off) "
                f"or a ProcessGroup, but it is {process_group!r}."
            )
        if strategy.keeps_multipliers and any(isinstance(o, torch.optim.LBFGS) for o in inner):
            raise ValueError(
                "LBFGS cannot be the inner optimizer: it learns the curvature of one fixed "
                "function, and here the function changes at every step. Wrap Adam or SGD."
            )
        # This sets up the hooks; `Optimizer.__init__` would also make groups of its own.
        super().__setstate__({"_run": Run(inner, strategy, output, settings, process_group)})
        enter_domains(bounded_params(self.param_groups))

    @property
    def next_branch(self) -> str | None:
        """What the coming step follows: `"objective"`, `"constraint"` or `"blend"`.

        Before `select` it assumes that every name will be measured. Under `"sampled"` it is None
        until `select` has seen the batch.
        """
        run = self._run
        run.settle()
        if run.accumulation.records:
            step = run.accumulation.records[-1].step
        elif run.strategy.reads_current_batch:
            return None
        else:
            step = run.plan(run.presence.assumed(run.estimators))
        if not step.weights:
            return "objective"
        return "blend" if step.objective else "constraint"

    @torch.compiler.disable
    def select(
        self, objective: Tensor | Callable[[], Tensor], constraints: Constraints | None = None
    ) -> Tensor:
        """Record a batch, and return the scalar to call `backward()` on.

        The scalar is only a carrier of this step's gradient: log your own loss instead. Under
        `no_grad`, or while the solution is swapped in, this records nothing and returns the
        objective.

        Args:
            objective: The loss, or a function that computes it. On one process, a constraint
                step does not call the function.
            constraints: A tensor whose entries are each wanted ≤ 0 in expectation, a
                `Constraint`, or a dict of names to either. A name that is left out is not
                measured on this step, which never counts as satisfied.
        """
        run, named = self._run, by_name(constraints, allow_none=True)
        if not torch.is_grad_enabled() or run.swap.iterate is not None:
            return as_loss(objective).clone()
        if run.swap.loaded is not None:
            run.swap.check_loaded()
        return run.select(objective, named)

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters from the batches selected since the last step.

        A non-finite loss, constraint value or gradient skips the step, with one warning. With a
        fused Adam on a GPU, that warning and errors in the inputs may come at the next call.

        Args:
            closure: Clears the gradients, calls `select` and `backward`, and returns the loss.
        """
        if is_watched(self):
            step = Optimizer.profile_hook_step(CooperativeOptimizer._step)
            return step(self) if closure is None else step(self, closure)
        return self._step(closure)

    # Tells torch that the hooks are seen to.
    step.hooked = True

    @torch.compiler.disable
    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and forget the batches that they came from."""
        run = self._run
        if run.accumulation.records:
            run.accumulation.gradients_cleared(run.gradients_are_empty)
        run.inner.zero_grad(set_to_none)

    def report(self) -> Report:
        """Each constraint's value at the solution, its verdict and its multiplier."""
        return solution.report(self._run)

    def multipliers(self) -> dict[str, Tensor]:
        """By name, the λ of objective + λ·value, shaped like the constraint, in your units.

        It is the price of the limit: loosening it by a little ε lowers the objective by λ·ε.
        With a surrogate it is the surrogate's weight. Under CSPA nothing pulls against x, so
        it only tells the constraint steps per objective step.
        """
        return solution.multipliers(self._run)

    @contextmanager
    def solution(self) -> Iterator[None]:
        """Put the algorithm's output into the model for the length of a `with` block.

        It warns of each constraint whose verdict is unknown, or violated by a little.

        Raises:
            NoFeasibleIterateError: If a constraint is clearly violated, or there is no output.
        """
        solution.vouch(self._run)
        with solution.swapped_in(self._run):
            yield

    def eval(self) -> None:
        """Swap the output in, or keep the training weights if there is none yet. Never raises."""
        solution.swap_in(self._run)

    def train(self) -> None:
        """Swap the training weights back."""
        self._run.swap.leave()
        self._run.inner.switch_mode("train")

    def verify(self, evaluate: Callable[[], Any]) -> Report:
        """Measure the constraints on the solution, and change no weight.

        The verdicts stand until the next step, in `report()` and `solution()` too. Call
        `model.eval()` first if the model has dropout or BatchNorm.

        Args:
            evaluate: As for `make_feasible`. It is called once, with gradients off.
        """
        return solution.verify(self._run, evaluate)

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
            margin: Make every inequality at most `-margin`.
            confidence: Widen each inequality's margin by its sampling error, so that they hold
                on unseen data with about this probability. That needs constraints from
                `torchcsa.constraints`, on rows that the model was not trained on, in a fixed order.
            unseen_rows: With `confidence`, the size of the unseen sample on which they must
                hold. Unset, they must hold in the population.

        Raises:
            NoFeasibleIterateError: If no such weights are found. The output stays as it was.
        """
        solution.make_feasible(self._run, evaluate, Margin(margin, confidence, unseen_rows))

    def state_dict(self) -> dict[str, Any]:
        """The whole run, the output included. It loads with `weights_only=True`."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state = checkpoint.save(self._run)
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. A mismatched, damaged or newer state raises, and changes nothing."""
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, dict(state_dict)) or state_dict
        checkpoint.load(self._run, state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def join_hook(self, **_: Any) -> UnevenInputs:
        """For `torch.distributed.algorithms.Join([ddp, opt])`, which calls it."""
        return UnevenInputs(self._run)

    @property
    def join_process_group(self) -> Any:
        """For `Join`."""
        return torch.distributed.group.WORLD

    @property
    def join_device(self) -> torch.device:
        """For `Join`."""
        return params_of(self)[0].device

    def __getstate__(self) -> dict[str, Any]:
        # As in torch, hooks and a scheduler's patch of `step` stay with the original.
        self._run.settle()
        return {
            name: value
            for name, value in vars(self).items()
            if name != "step" and not name.startswith("_optimizer_")
        }

    def _step(self, closure: Callable[[], Any] | None = None) -> Any:
        run, loss = self._run, None
        if run.swap.iterate is not None:
            raise RuntimeError(
                "step() was called while the solution is swapped in. Leave the "
                "`with opt.solution():` block, or call opt.train(), before you train on."
            )
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            if run.accumulation.records:
                run.step(closure)
            elif all(group.get("lr") == 0 for group in self.param_groups):
                checkpoint.shape_inner_state(run)
            elif closure is None or not run.gradients_are_empty():
                raise RuntimeError(
                    "step() found no batch to learn from. Call "
                    "opt.select(loss, constraints).backward() in place of loss.backward()."
                )
        return loss

    def _add_group(self, side: int, group: dict[str, Any]) -> None:
        run = self._run
        run.settle()
        known, optimizer = params_of(self), run.inner.sides[side][-1]
        optimizer.add_param_group(group)
        try:
            if set(known) & set(optimizer.param_groups[-1]["params"]):
                raise ValueError("Some of these parameters are in the optimizer already.")
            enter_domains(bounded_params(optimizer.param_groups[-1:]))
        except Exception:
            optimizer.param_groups.pop()
            raise
        run.unused.renumber(known, params_of(self))
