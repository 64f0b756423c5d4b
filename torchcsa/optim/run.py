"""A training run: its parts, and the two halves of a step, `select` and `step`."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from torchcsa._distributed import Touch, active_group, any_sharded, is_sharded
from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.pooling import Batch, Estimators, Totals
from torchcsa.feasibility.diagnostics import Diagnostics
from torchcsa.feasibility.evidence import Evidence
from torchcsa.optim import learning
from torchcsa.optim.inner.optimizers import Inner, params_of
from torchcsa.optim.inner.projection import step_within
from torchcsa.optim.late import LateRead, can_be_late
from torchcsa.optim.output.iterates import Average, AveragingWindow, Output
from torchcsa.optim.output.swap import Swap
from torchcsa.optim.readout import Request
from torchcsa.optim.settings import Settings
from torchcsa.optim.step.accumulation import Accumulation, Record
from torchcsa.optim.step.descent import as_loss, require_gradient, weighted_sum
from torchcsa.optim.step.gradients import UnusedParameters
from torchcsa.optim.step.presence import Presence
from torchcsa.switching.controller import Controller
from torchcsa.switching.strategy import Step, Strategy


class Run:
    """Holds all that changes, since the optimizer's own attributes must never be rebound.

    Lightning hands users a proxy of the optimizer, and a write to the proxy would be lost.

    Attributes:
        placeholders: Parameters whose inner state only gives a checkpoint its shape.
        replayed: The step that LBFGS's further calls of the closure must follow.
        join: Inside a `Join` block, what knows the ranks that are still training.
        late: The latest step, until its measurements have been read.
    """

    def __init__(
        self,
        inner: Inner,
        strategy: Strategy,
        output: Output,
        settings: Settings,
        process_group: Any,
    ) -> None:
        self.inner, self.strategy, self.output = inner, strategy, output
        self.settings, self.process_group = settings, process_group
        self.estimators, self.presence = Estimators(), Presence()
        self.evidence, self.diagnostics = Evidence(), Diagnostics()
        self.window, self.unused = AveragingWindow(), UnusedParameters()
        self.accumulation, self.swap = Accumulation(), Swap()
        self.placeholders: list[Tensor] = []
        self.replayed: Step | None = None
        self.join: Any = None
        self.late: LateRead | None = None
        self.uses_window = (
            isinstance(strategy, Controller)
            and isinstance(output, Average)
            and settings.average_from is None
        )
        self._plans: dict[tuple[str, ...], Step] = {}

    def select(self, objective: Any, named: dict[str, Constraint]) -> Tensor:
        self.settle()
        group = active_group(self.process_group)
        if self.join is not None:
            self.join.announce()
        loss = None if callable(objective) and group is None else as_loss(objective)
        batch, totals = (
            Batch(None if loss is None else loss.detach(), self.estimators.measure(named)),
            None,
        )
        if self.strategy.reads_current_batch and self.replayed is None:
            if loss is not None and not self.estimators:
                require_gradient(loss)
            totals = self.estimators.pool([batch], [], group)
            step = self._plan(totals.by_name, totals)
        else:
            step = self.replayed or self.plan(self.presence.assumed(named))
        if loss is None and (step.objective or not step.weights.keys() & named.keys()):
            loss = as_loss(objective)
            batch = batch._replace(objective=loss.detach())

        result = weighted_sum(step, loss, named, self.estimators, self.presence, totals)
        root = None if group is None else result.grad_fn
        if group is not None:
            result = Touch.apply(result, loss, *(item._differentiable for item in named.values()))
        flags = self.diagnostics.range_flags(self.evidence.steps, named)
        self.accumulation.add(
            Record(batch, step, flags, totals, result, root), self.gradients_are_empty
        )
        return result

    def step(self, closure: Callable[[], Any] | None) -> None:
        records, params = self.accumulation.take(), params_of(self.inner)
        group, sharded = active_group(self.process_group), any_sharded(params)
        roots = None if group is None or sharded else [record.root for record in records]
        group = group if self.join is None else self.join.remaining()
        self._require_closure(closure)

        movers = params if len(self.inner.sides) == 1 else self._moving(records[-1].step)
        request = Request(self, records, movers, group, sharded)
        k, lr = self.steps + 1, self.inner.lr
        tolerance = self.settings.tolerance(k)
        if can_be_late(self.inner, params, records) and self._is_plain(records, sharded):
            self._step_ahead(LateRead(request, records[-1].step, lr, tolerance), params)
            return
        readout = request.read(request.parcel.vector)
        if not readout.totals.finite:
            learning.skip(self, readout.totals)
            return
        taken = self._step_taken(records, readout.totals)
        step, share = taken or Step(), self.window.fraction(lr)
        self._require_gradients(step, movers)
        in_output = learning.learn(self, readout, taken, lr, tolerance)

        self._apply_policy(step, k)
        if in_output and not self.uses_window:
            self._offer_iterate(params, k, sharded)
        _rescale(movers, step, readout.gradient_norm)
        self._update(step, movers, closure, roots)
        if self.uses_window:
            self.output.move(params, share, sharded)
        learning.review(self)

    def settle(self) -> None:
        """Learn from a step whose read was left for later. All that looks at the run asks first."""
        late, self.late = self.late, None
        if late is None:
            return
        readout = late.read()
        if not readout.totals.finite:
            learning.skip(self, readout.totals)
            return
        self.presence.observe(readout.totals, self.evidence.steps + 1)
        learning.learn(self, readout, late.step, late.lr, late.tolerance)
        learning.review(self)

    @property
    def steps(self) -> int:
        """Counts a step that has not been read yet, which may prove to have been skipped."""
        return self.evidence.steps + (self.late is not None)

    def plan(self, names: Collection[str]) -> Step:
        key = tuple(names)
        if key not in self._plans:
            self._plans[key] = self._plan(names, None)
        return self._plans[key]

    def forget_plans(self) -> None:
        self._plans = {}

    def estimators_while_swapped(self) -> Estimators:
        return Estimators() if self.swap.iterate is None else self.estimators

    def gradients_are_empty(self) -> bool:
        # FSDP2 keeps accumulating gradients out of sight.
        return all(param.grad is None and not is_sharded(param) for param in params_of(self.inner))

    def _plan(self, names: Collection[str], current: Totals | None) -> Step:
        eta = 0.0 if current is None else self.settings.tolerance(self.evidence.steps + 1)
        step = self.strategy.plan(self.estimators, names, current, eta)
        if len(self.inner.sides) > 1 and step.objective and step.weights:
            raise ValueError("CSPA moves x or y, never both, so its switch rule must not blend.")
        return step

    def _step_taken(self, records: list[Record], totals: Totals) -> Step | None:
        """What all the micro-batches and ranks followed; None if they did not agree."""
        if self.strategy.reads_current_batch:
            return records[-1].step
        agreed = self.presence.agreed(totals)
        step = self.plan(self.presence.assumed(totals.by_name))
        self.presence.observe(totals, self.evidence.steps + 1)
        if not agreed or not step.weights.keys() <= totals.by_name.keys():
            return None
        return step

    def _is_plain(self, records: list[Record], sharded: bool) -> bool:
        """Whether nothing but the update has to happen in this step, on this process alone."""
        unusual = self.settings.policy or self.output.on_cpu or self.presence.uneven or sharded
        measured = records[0].batch.measurements.items()
        return (
            self.uses_window
            and not (unusual or self.placeholders or active_group(self.process_group))
            and bool(self.output.tensors)
            and all(self.estimators.get(name) is item.estimator for name, item in measured)
        )

    def _step_ahead(self, late: LateRead, params: list[Tensor]) -> None:
        self._require_gradients(late.step, params)
        late.rescale(params)
        with late.guarding(self.inner):
            self._update(late.step, params, None, None)
        self.output.move(params, late.sound * self.window.fraction(late.lr), False)
        self.late = late

    def _apply_policy(self, step: Step, k: int) -> None:
        if (policy := self.settings.policy) is not None:
            done = self.evidence.objective_steps
            lr = policy.step_size(k, bool(step.objective), done if step.objective else k - done)
            for group in self.inner.param_groups:
                group["lr"] = lr

    def _offer_iterate(self, params: list[Tensor], k: int, sharded: bool) -> None:
        lr = self.inner.sides[-1][0].param_groups[0].get("lr")
        position = max(self.evidence.objective_steps, 1)
        self.output.offer(params, self.settings.log_weight(k, position, lr), sharded)

    def _update(self, step: Step, moving: list[Tensor], closure: Any, roots: Any) -> None:
        for param in self.placeholders:
            for optimizer in self.inner:
                optimizer.state.pop(param, None)
        self.placeholders.clear()
        self.unused.constraints_reach |= bool(step.weights)
        on_y = step.objective and len(self.inner.sides) > 1
        self.unused.even_out(moving, len(self._moving(Step(0.0))) if on_y else 0, roots)
        for optimizer in self.inner.sides[-1 if step.objective else 0]:
            if not isinstance(optimizer, torch.optim.LBFGS):
                step_within(optimizer, stretch=step.stretch)
                continue
            # LBFGS calls the closure again and again, and must see one function throughout.
            self.replayed = step
            try:
                step_within(optimizer, closure)
            finally:
                self.replayed, self.accumulation.records = None, []

    def _moving(self, step: Step) -> list[Tensor]:
        side = self.inner.sides[-1 if step.objective else 0]
        return [param for optimizer in side for param in params_of(optimizer)]

    def _require_closure(self, closure: Any) -> None:
        if closure is None and any(isinstance(each, torch.optim.LBFGS) for each in self.inner):
            raise RuntimeError("LBFGS needs a closure. Call opt.step(closure).")

    def _require_gradients(self, step: Step, moving: list[Tensor]) -> None:
        if any(param.grad is not None for param in moving):
            return
        if step.objective:
            raise RuntimeError(
                "step() found no gradients. Call backward() on the tensor that select returns, "
                "and check that the objective depends on the optimizer's parameters."
            )
        if not self.unused.constraints_reach:
            raise ValueError(
                f"The constraints {list(step.weights)} gave no gradient to the parameters that a "
                "constraint step moves. Call backward() on what select returns; if you did, pass "
                "Constraint(value, surrogate=...) with a surrogate that depends on them."
            )


def _rescale(params: list[Tensor], step: Step, norm: float) -> None:
    factor = min(step.rescale, step.max_norm / norm) if norm else 1.0
    if factor != 1:
        for param in params:
            if param.grad is not None:
                param.grad.mul_(factor)
