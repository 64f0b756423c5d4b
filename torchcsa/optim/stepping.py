"""The training step that CSA and CSPA share: `select`, then `step`."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torchcsa._common import Array, padded
from torchcsa.constraints.constraint import Constraints, by_name
from torchcsa.optim.distributed import active_group, any_sharded
from torchcsa.optim.gradients import gradient_norms
from torchcsa.optim.hooks import is_watched
from torchcsa.optim.ledger import Totals
from torchcsa.optim.outputs import Output
from torchcsa.optim.plan import Plan
from torchcsa.optim.projection import step_within
from torchcsa.optim.run import Run
from torchcsa.optim.tracks import PlainTrack
from torchcsa.optim.window import Record, Touch
from torchcsa.optim.wrapper import OptimizerWrapper, params_of
from torchcsa.switching.rule import Choice, SwitchRule


class SwitchingOptimizer(OptimizerWrapper):
    """The first inner optimizer takes the constraint steps, and the last the objective's."""

    def __init__(
        self,
        inners: list[Optimizer],
        rule: SwitchRule,
        output: Output,
        plan: Plan,
        process_group: Any,
    ) -> None:
        self._plan = plan
        super().__init__(inners, Run(rule, output), process_group)

    @property
    def next_branch(self) -> str | None:
        """What the coming step follows: `"objective"`, `"constraint"` or `"blend"`.

        Under `"sampled"` it is None until `select` has seen the batch.
        """
        run = self._run
        if not run.rule.reads_current_batch:
            choice = self._planned()
        elif run.window.records:
            choice = run.window.records[-1].choice
        else:
            return None
        if choice.constraints is None:
            return "objective"
        return "blend" if choice.objective else "constraint"

    @torch.compiler.disable
    def select(self, objective: Tensor | Callable[[], Tensor], constraints: Constraints) -> Tensor:
        """Record a batch, and return the scalar to call `backward()` on.

        The scalar is only a carrier of this step's gradient: log your own loss instead. Under
        `no_grad`, or while the solution is swapped in, this records nothing and returns the
        objective.

        Args:
            objective: The loss, or a function that computes it. On one process, a constraint
                step does not call the function.
            constraints: A tensor whose entries are each wanted ≤ 0 in expectation, a
                `Constraint`, or a dict of names to either.
        """
        run = self._run
        named = by_name(constraints)
        if not torch.is_grad_enabled() or run.swap.iterate is not None:
            return _scalar(objective)
        if run.swap.loaded is not None:
            run.swap.check_loaded()
        run.ledger.check(named)
        group = active_group(self._process_group)
        loss = None if callable(objective) and group is None else _scalar(objective)

        # A first call that fails must not fix the constraints' names.
        tracks = run.ledger.tracks
        try:
            batch, totals = run.ledger.measure(named, loss), None
            if run.rule.reads_current_batch:
                totals = run.ledger.pool([batch], [], group)
                choice = self._choose_from(totals)
            else:
                choice = self._planned()
            if loss is None and choice.objective:
                loss = _scalar(objective)
                batch = batch._replace(objective=loss.detach())
            if loss is not None and not loss.requires_grad and choice.constraints is None:
                raise ValueError(
                    "The objective has no gradient path to the parameters. Remove the .detach(), "
                    ".item() or no_grad behind it."
                )
        except Exception:
            if not tracks:
                run.ledger = type(run.ledger)()
            raise

        terms = []
        if choice.constraints is not None:
            terms = run.ledger.weighted(named, padded(choice.constraints, run.ledger.size), totals)
        if loss is not None and choice.objective:
            terms.append(loss if choice.objective == 1 else loss * choice.objective)
        if not terms:
            raise ValueError(
                "The switch rule gave weight only to entries that it has not observed yet. Take "
                "an objective step first."
            )
        result = sum(terms[1:], terms[0])
        if group is not None:
            result = Touch.apply(result, loss, *(item._differentiable for item in named.values()))
        run.window.add(Record(batch, choice, totals, result), self._gradients_are_empty)
        return result

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters from the batches selected since the last step.

        A non-finite loss, constraint value or gradient skips the step, with one warning.

        Args:
            closure: Clears the gradients, calls `select` and `backward`, and returns the loss.
        """
        if is_watched(self):
            return _watched_step(self) if closure is None else _watched_step(self, closure)
        return self._step(closure)

    # Tells torch that the hooks are seen to.
    step.hooked = True

    def _step(self, closure: Callable[[], Any] | None = None) -> Any:
        if self._run.swap.iterate is not None:
            raise RuntimeError(
                "step() was called while the solution is swapped in. Leave the "
                "`with opt.solution():` block, or call opt.train(), before you train on."
            )
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            if self._run.window.records:
                self._take_step(closure)
            elif all(group.get("lr") == 0 for group in self.param_groups):
                self._shape_inner_state()
            elif closure is None or not self._gradients_are_empty():
                raise RuntimeError(
                    "step() found no batch to learn from. Call "
                    "opt.select(loss, constraints).backward() in place of loss.backward()."
                )
        return loss

    def _take_step(self, closure: Callable[[], Any] | None) -> None:
        run, monitor = self._run, self._run.monitor
        records = run.window.take()
        choice = records[-1].choice
        mover = self._inners[-1 if choice.objective else 0]
        moving = params_of(mover)
        params = moving if len(self._inners) == 1 else params_of(self)
        gradients = [param.grad for param in moving if param.grad is not None]
        if not gradients:
            self._explain_no_gradients(choice)
        if closure is None and isinstance(mover, torch.optim.LBFGS):
            raise RuntimeError("LBFGS needs a closure. Call opt.step(closure).")
        group = active_group(self._process_group)
        sharded = any_sharded(params)
        k = monitor.steps + 1
        tolerance = self._plan.tolerance(k)

        totals = self._pool(records, gradients, group, sharded)
        if not totals.finite:
            self._skip(totals)
            return
        values = run.ledger.values(totals)
        evidence = run.ledger.advance(totals)
        excess = _excess(values, tolerance, evidence)
        norm = math.sqrt(totals.squared_norm)
        in_output = run.rule.observe(excess, choice, norm)
        monitor.observe(values, excess, evidence, _shares(choice), tolerance)
        monitor.objective_steps += bool(choice.objective)
        if totals.objective is not None:
            monitor.objective = totals.objective
        run.constraints_reach |= choice.constraints is not None
        run.planned = None

        position = monitor.objective_steps if choice.objective else k - monitor.objective_steps
        if self._plan.policy is not None:
            for param_group in self.param_groups:
                param_group["lr"] = self._plan.policy.step_size(k, bool(choice.objective), position)
        if in_output and run.rule.reads_current_batch and evidence is not None:
            in_output = all(evidence[track.slots].any() for track in run.ledger.tracks.values())
        if in_output:
            lr = self._inners[-1].param_groups[0].get("lr")
            log_weight = self._plan.log_weight(k, max(monitor.objective_steps, 1), lr)
            run.output.offer(params, log_weight, sharded)

        if norm > choice.max_norm:
            for gradient in gradients:
                gradient.mul_(choice.max_norm / norm)
        if run.placeholders:
            self._drop_placeholders()
        first = len(params) - len(moving) if choice.objective else 0
        run.gaps.even_out(moving, first, run.constraints_reach, group is not None and not sharded)
        if isinstance(mover, torch.optim.LBFGS):
            self._step_with_replays(mover, closure, choice)
        else:
            step_within(mover, stretch=choice.stretch)

    def _pool(
        self, records: list[Record], gradients: list[Tensor], group: Any, sharded: bool
    ) -> Totals:
        ledger, read = self._run.ledger, records[-1].totals
        # Once `select` has pooled the values, DDP needs no second all-reduce: its gradients are
        # alike on every rank.
        alone = read is not None and group is not None and not sharded
        norms = gradient_norms(gradients, None if alone else group, sharded) if gradients else []
        totals = ledger.pool([record.batch for record in records], norms, None if alone else group)
        if read is None:
            return totals
        if len(records) > 1 and not _are_exact(records, ledger.tracks.values()):
            raise RuntimeError(
                'Gradient accumulation cannot work with switch="sampled", which picks the branch '
                'from a batch that it has not seen in full. Use switch="tracked" or "soft", or '
                "call select once per step."
            )
        finite = math.isfinite(totals.squared_norm) if alone else totals.finite
        return totals._replace(
            by_track=read.by_track, batches=read.batches, finite=finite and read.finite
        )

    def _planned(self) -> Choice:
        run = self._run
        if run.planned is None:
            run.planned = self._checked(run.rule.choose(None))
        return run.planned

    def _choose_from(self, totals: Totals) -> Choice:
        run = self._run
        if run.planned is not None:
            return run.planned
        if not totals.finite:
            return Choice()
        excess = run.ledger.values(totals) - self._plan.tolerance(run.monitor.steps + 1)
        return self._checked(run.rule.choose(np.nan_to_num(excess)))

    def _checked(self, choice: Choice) -> Choice:
        if choice.constraints is not None and not np.count_nonzero(choice.constraints):
            choice = Choice(choice.objective)
        if not choice.objective and choice.constraints is None:
            raise ValueError("The switch rule gave no weight to anything. Return Choice() instead.")
        if len(self._inners) > 1 and choice.objective and choice.constraints is not None:
            raise ValueError("CSPA moves x or y, never both, so its switch rule must not blend.")
        return choice

    def _explain_no_gradients(self, choice: Choice) -> None:
        if choice.objective:
            raise RuntimeError(
                "step() found no gradients. Call backward() on the tensor that select returns, "
                "and check that the objective depends on the optimizer's parameters."
            )
        if not self._run.constraints_reach:
            raise ValueError(
                f"The constraints {list(self._run.ledger.tracks)} gave no gradient to the "
                "parameters that a constraint step moves. Call backward() on what select returns; "
                "if you did, pass Constraint(value, surrogate=...) with a surrogate that depends "
                "on those parameters."
            )

    def _skip(self, totals: Totals) -> None:
        monitor = self._run.monitor
        monitor.skipped += 1
        if monitor.skipped > 1:
            return
        names = [
            f"constraint {name!r}"
            for name, part in zip(self._run.ledger.tracks, totals.by_track, strict=True)
            if not np.isfinite(part).all()
        ]
        warnings.warn(
            f"Skipped a step because {' and '.join(names) or 'the loss or a gradient'} was not "
            "finite. Later skips are only counted, in opt.report(). If a batch lacked a group, "
            "the functions in torchcsa.constraints handle that without skipping.",
            RuntimeWarning,
            stacklevel=2,
        )

    def _step_with_replays(self, mover: Optimizer, closure: Any, choice: Choice) -> None:
        """LBFGS calls the closure again and again, and must see one function throughout."""
        run = self._run
        run.planned = choice
        try:
            step_within(mover, closure)
        finally:
            run.planned, run.window.records = None, []


_watched_step = Optimizer.profile_hook_step(SwitchingOptimizer._step)


def _scalar(objective: Any) -> Tensor:
    loss = objective() if callable(objective) else objective
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The objective must be a tensor, but it is a {type(loss).__name__}. Pass the loss "
            "itself, without .item()."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The objective must be a scalar, but it has shape {tuple(loss.shape)}. Take its "
            ".mean() over the batch."
        )
    return loss.reshape(()) if loss.dim() else loss


def _excess(values: Array, tolerance: float, evidence: Array | None) -> Array:
    excess = values - tolerance if tolerance else values
    return excess if evidence is None else np.where(evidence > 0, evidence * excess, 0.0)


def _shares(choice: Choice) -> Array | None:
    if choice.shares is not None or choice.constraints is None:
        return choice.shares
    return choice.constraints / (choice.objective + choice.constraints.sum())


def _are_exact(records: list[Record], tracks: Any) -> bool:
    """Whether every micro-batch saw the same values, so that any one of them may decide."""
    seen = [np.concatenate(record.totals.by_track) for record in records if record.totals]
    plain = all(isinstance(track, PlainTrack) for track in tracks)
    return plain and all(np.array_equal(seen[0], values, equal_nan=True) for values in seen)
