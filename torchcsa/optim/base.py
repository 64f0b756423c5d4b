"""The public methods of both optimizers, which hand their work to the other modules here."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchcsa._common import probability
from torchcsa._distributed import refuse_flattened
from torchcsa.constraints.constraint import Constraints, as_loss
from torchcsa.optim import _checkpoint, _finish, _reporting, _step
from torchcsa.optim._average import Output
from torchcsa.optim._inner import InnerOptimizers, params_of, refuse_ascent
from torchcsa.optim._join import UnevenInputs
from torchcsa.optim._projection import bounded_params, enter_domains
from torchcsa.optim._run import Run, Settings
from torchcsa.repair.checks import require_module
from torchcsa.repair.margins import Margin
from torchcsa.repair.report import Report


def _of_inner(name: str) -> Any:
    """A property that forwards to the inner optimizers, so that schedulers reach them."""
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
        inner: InnerOptimizers,
        switch: Any,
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
        for param in params_of(inner)[:1]:
            refuse_flattened(param)
        # This sets up the hooks; `Optimizer.__init__` would also make groups of its own.
        super().__setstate__({"_run": Run(inner, switch, output, settings, process_group)})
        enter_domains(bounded_params(self.param_groups))

    @property
    def next_branch(self) -> str | None:
        """What the coming step follows: `"objective"`, `"constraint"` or `"blend"`.

        Before `select` it assumes that every name will be measured. Under `"sampled"` it is None
        until `select` has seen the batch.
        """
        run = self._run
        if run.accumulation.records:
            plan = run.accumulation.records[-1].plan
        elif run.strategy.reads_current_batch:
            return None
        else:
            plan = run.strategy.plan(run.estimators, run.expected_names(run.estimators), None)
        if not plan.weights:
            return "objective"
        return "blend" if plan.objective else "constraint"

    @torch.compiler.disable
    def select(
        self,
        objective: Tensor | Callable[[], Tensor],
        constraints: Constraints | Callable[[], Any] | Mapping[str, Any] | None = None,
    ) -> Tensor:
        """Record a batch, and return the scalar to call `backward()` on.

        The scalar's gradient is this step's direction, but its value is not your loss. Under
        `no_grad`, or while the solution is swapped in, this records nothing and returns the
        objective.

        Args:
            objective: The loss, or a function that computes it. A constraint step does not call
                the function, unless it is across ranks and no constraint is a function.
            constraints: A tensor whose entries are each wanted ≤ 0 in expectation, a
                `Constraint`, or a dict of names to either. A name that is left out is not
                measured on this step, which never counts as satisfied. This argument, or any value
                of its dict, may be a function. It is called when the step follows its gradient,
                and now and then without gradients, to measure it.
        """
        if not torch.is_grad_enabled() or self._run.solution.training_weights is not None:
            return as_loss(objective).clone()
        return _step.select(self._run, objective, constraints)

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters from the batches selected since the last step.

        A non-finite loss, constraint value or gradient skips the step, with one warning.

        Args:
            closure: Clears the gradients, calls `select` and `backward`, and returns the loss.

        Raises:
            RuntimeError: If no backward pass went through the result of `select`, if 50 steps in a
                row were not finite, or if the run is blowing up. The weights do not change then.
        """
        run, loss = self._run, None
        # torch.distributed.checkpoint steps with a learning rate of 0, to create the state.
        if run.solution.training_weights is not None and any(
            group.get("lr") != 0 for group in self.param_groups
        ):
            raise RuntimeError(
                "step() was called while the solution is swapped in. Leave the "
                "`with opt.solution():` block, or call opt.train(), before you train on. That also "
                "applies after finish, make_feasible, or loading a checkpoint saved after those."
            )
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            if run.accumulation.records and run.solution.training_weights is None:
                _step.step(run, closure)
            elif all(group.get("lr") == 0 for group in self.param_groups):
                run.inner.make_placeholder_state()
            elif closure is None or not run.accumulation.gradients_are_empty():
                raise RuntimeError(
                    "step() found no batch to learn from. Call "
                    "opt.select(loss, constraints).backward() in place of loss.backward()."
                )
        return loss

    @torch.compiler.disable
    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and forget the batches that they came from."""
        if self._run.accumulation.records:
            self._run.accumulation.gradients_cleared()
        for optimizer in self._run.inner.optimizers:
            if set_to_none and type(optimizer).zero_grad is Optimizer.zero_grad:
                # This is all that torch would do, at a fraction of the cost.
                for group in optimizer.param_groups:
                    for param in group["params"]:
                        param.grad = None
            else:
                optimizer.zero_grad(set_to_none)

    def report(self) -> Report:
        """Each constraint's running value on the training batches, and its multiplier.

        The verdict is "violated" or "unknown". Only calls such as `finish` and `verify` measure the
        solution, and their verdicts are in the `Report` that they return.
        """
        return _reporting.report(self._run)

    def multipliers(self) -> dict[str, Tensor]:
        """By name, the λ of objective + λ·value, shaped like the constraint, in your units.

        Loosening the limit by a small ε lowers the objective by about λ·ε. With a surrogate, λ is
        the surrogate's weight. Under CSPA the objective does not act on x, so λ only tells the
        number of constraint steps per objective step.
        """
        return _reporting.multipliers(self._run)

    @contextmanager
    def solution(self) -> Iterator[None]:
        """Put the solution into the model for the length of a `with` block.

        Weights that you write within the block become the solution, and so stay after the block.

        Raises:
            NoFeasibleIterateError: If there is no solution yet, or if a running value is clearly
                over its limit and nothing has been repaired since the latest step.
        """
        _reporting.refuse_clear_violations(self._run)
        with self._run.solution.swapped_in():
            yield

    def eval(self) -> None:
        """Swap the solution in, or keep the training weights if there is none yet. Never raises."""
        self._run.solution.swap_in()

    def train(self) -> None:
        """Swap the training weights back, and after `finish` the buffers and modes too.

        If you have written the weights since the swap, training goes on from yours.
        """
        self._run.solution.swap_out()
        self._run.solution.restore_training_state()
        self._run.inner.switch_mode("train")

    def finish(
        self,
        model: nn.Module,
        evaluate: Callable[[], Any],
        *,
        objective: Callable[[], Any] | None = None,
        batches: Iterable[Any] | None = None,
        margin: float = 0.0,
        confidence: float | None = None,
        unseen_rows: int | None = None,
    ) -> Report:
        """Make the model ready to save: the one call between training and `torch.save`.

        The call puts the solution into the model, and repairs the solution until every constraint
        holds in eval mode. The model keeps those weights and stays in eval mode until
        `opt.train()`, or until an enclosing `with opt.solution():` block ends. If you have written
        other weights, such as the best epoch's, those weights are finished instead. The repair
        keeps every domain and the exact zeros, and does not move a tensor that your code has
        rewritten after two consecutive steps.

        Args:
            model: The module that holds the optimizer's parameters.
            evaluate, objective, margin, confidence, unseen_rows: As for `torchcsa.make_feasible`.
            batches: Inputs from which to recompute BatchNorm's statistics: tensors, tuples whose
                first item is the input, or dicts of keywords. Unset, the statistics stay.

        Raises:
            NoFeasibleIterateError: If no such weights are found. Nothing has changed then.
            ValueError: If `evaluate` lacks a constraint, group or class that training saw.
        """
        require_module(model)
        wanted = Margin(margin, confidence, unseen_rows)
        return _finish.finish(self._run, [model], evaluate, objective, batches, wanted)

    def calibrate(
        self,
        model: nn.Module,
        evaluate: Callable[[], Any],
        *,
        confidence: float = 0.95,
        unseen_rows: int | None = None,
    ) -> Report:
        """Measure the solution on held-out rows, and tighten the limits that training aims at.

        Call it where you validate, about once an epoch, and on every rank. Each limit is tightened
        by its margin, plus the amount by which the held-out value exceeds the training value, but
        by at most twice the margin. Afterwards, call `finish` with the same rows and the same
        `confidence`. No weight, buffer or mode changes.

        Args:
            model: The module that holds the optimizer's parameters.
            evaluate, confidence, unseen_rows: As for `torchcsa.make_feasible`. The rows must not be
                trained on.

        Returns:
            The report on these rows. A limit is "verified" if it holds by its margin.

        Raises:
            NoFeasibleIterateError: If a rate has too few rows for any model to meet its limit.
        """
        require_module(model)
        wanted = Margin(0.0, probability("confidence", confidence), unseen_rows)
        return _finish.calibrate(self._run, model, evaluate, wanted)

    def verify(self, evaluate: Callable[[], Any]) -> Report:
        """Measure the constraints on the solution in eval mode, and change nothing.

        Args:
            evaluate: As for `torchcsa.make_feasible`. It is called twice, to see whether it is
                random. Gradients are off unless it takes derivatives itself.
        """
        return _finish.verify(self._run, [], evaluate)

    def make_feasible(
        self,
        evaluate: Callable[[], Any],
        *,
        objective: Callable[[], Any] | None = None,
        margin: float = 0.0,
        confidence: float | None = None,
        unseen_rows: int | None = None,
    ) -> Report:
        """`finish` for parameters without a module.

        As after `finish`, the parameters hold the repaired solution. Any module that `evaluate`
        calls is measured in eval mode, and keeps its own mode and buffers.
        """
        wanted = Margin(margin, confidence, unseen_rows)
        return _finish.finish(self._run, [], evaluate, objective, None, wanted)

    def state_dict(self) -> dict[str, Any]:
        """The whole run, the solution included. It loads with `weights_only=True`."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state = _checkpoint.save(self._run)
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. A mismatched, damaged or newer state raises, and changes nothing.

        The model's weights do not change, so load the model too, before or after. If both were
        saved with the solution in the model, call `opt.train()` after both loads, before a step.
        """
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, dict(state_dict)) or state_dict
        _checkpoint.load(self._run, state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def join_hook(self, **_: Any) -> UnevenInputs:
        """For `torch.distributed.algorithms.Join([ddp, opt])`, which calls it."""
        run = self._run
        if run.strategy.reads_current_batch or run.process_group not in (
            None,
            self.join_process_group,
        ):
            raise ValueError(
                'Join needs the default process group, and a rule other than "sampled".'
            )
        save, load = partial(_checkpoint.save, run), partial(_checkpoint.load, run)
        run.join = UnevenInputs(save, load, partial(setattr, run, "join", None))
        return run.join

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
        return {
            name: value
            for name, value in vars(self).items()
            if name != "step" and not name.startswith("_optimizer_")
        }

    def _add_group(self, side: int, group: dict[str, Any]) -> None:
        run = self._run
        known, optimizer = params_of(self), run.inner.sides[side][-1]
        optimizer.add_param_group(group)
        try:
            if set(known) & set(optimizer.param_groups[-1]["params"]):
                raise ValueError("Some of these parameters are in the optimizer already.")
            refuse_ascent(optimizer.param_groups[-1:])
            enter_domains(bounded_params(optimizer.param_groups[-1:]))
        except Exception:
            optimizer.param_groups.pop()
            raise
        run.inner.unused.renumber(known, params_of(self))
