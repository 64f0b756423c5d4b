"""The two halves of a step, `select` and `step`, each from top to bottom."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torchcsa._distributed import Touch, active_group, any_sharded, refuse_flattened
from torchcsa.estimators.pooling import Batch
from torchcsa.optim.inner.optimizers import Inner, params_of
from torchcsa.optim.inner.update import Updater
from torchcsa.optim.output.iterates import Average, Output
from torchcsa.optim.output.solution import Solution
from torchcsa.optim.settings import Settings
from torchcsa.optim.step import gradients, passes
from torchcsa.optim.step.accumulation import Accumulation, Record
from torchcsa.optim.step.backlog import gathered_on_device
from torchcsa.optim.step.descent import as_loss, constraint_term, require_gradient, with_objective
from torchcsa.optim.step.learner import Learner
from torchcsa.switching.strategy import Step, Strategy


class Run:
    """Holds the parts, since the optimizer's own attributes must never be rebound.

    Lightning hands users a proxy of the optimizer, and a write to the proxy would be lost.

    Attributes:
        join: Inside a `Join` block, what knows the ranks that are still training.
    """

    def __init__(
        self, inner: Inner, strategy: Strategy, output: Output, settings: Settings, ranks: Any
    ) -> None:
        uses_window = (
            strategy.keeps_multipliers
            and isinstance(output, Average)
            and settings.average_from is None
        )
        self.inner, self.settings, self.process_group = inner, settings, ranks
        self.learner = Learner(strategy, settings, uses_window, inner.proportional)
        self.updater, self.accumulation = Updater(inner), Accumulation(inner)
        self.solution = Solution(inner, output, self.learner, ranks)
        self.join: Any = None

    def select(self, objective: Any, constraints: Any) -> Tensor:
        learner, replayed = self.learner, self.updater.replayed
        named, functions = passes.split(constraints)
        learner.catch_up()
        named = learner.stacked(named)
        refuse_flattened(self.inner.first_param)
        group = self._group()
        if self.join is not None:
            self.join.announce()

        # DDP waits for the gradient of every forward pass that it has seen.
        is_needed = not callable(objective) or (group is not None and not functions)
        loss = as_loss(objective) if is_needed else None
        only_measured: passes.Named = {}
        if functions:
            followed, wanted = self._needed(functions, named)
            # Functions with a name each are called on different steps, so they form no stack.
            stack = learner.stacked if None in functions else dict
            only_measured = passes.call(wanted, stack, with_gradient=False)
            named = named | passes.call(followed, stack, with_gradient=True)
        measurements = learner.estimators.measure(named | only_measured, only_measured)
        flags = learner.diagnostics.range_flags(learner.evidence.steps, named)

        totals = None
        if learner.strategy.reads_current_batch and replayed is None:
            if loss is not None and not learner.estimators:
                require_gradient(loss)
            batch = Batch(None if loss is None else loss.detach(), measurements)
            totals = learner.estimators.pool([batch], [], group)
        step = replayed or learner.plan(named if totals is None else totals.by_name, totals)
        if len(self.inner.sides) > 1 and step.objective and step.weights:
            raise ValueError("CSPA moves x or y, never both, so its switch rule must not blend.")

        term = constraint_term(step, named, learner.estimators, learner.presence, totals)
        if loss is None and (step.objective or term is None):
            loss = as_loss(objective)
        result = with_objective(term, loss, step.objective)
        root = None
        if group is not None:
            others = [item._differentiable for item in named.values()]
            root, others = result.grad_fn, others + (self._awaited() if functions else [])
            result = Touch.apply(result, loss, *others)
        if replayed is None:
            batch = Batch(None if loss is None else loss.detach(), measurements)
            self.accumulation.add(Record(batch, step, flags, totals, bool(functions), result, root))
        return result

    def step(self, closure: Callable[[], Any] | None) -> None:
        learner, updater, output = self.learner, self.updater, self.solution.output
        records, params = self.accumulation.take(), params_of(self.inner)
        if closure is None and updater.needs_closure:
            raise RuntimeError("LBFGS needs a closure. Call opt.step(closure).")
        group, sharded, step = self._group(), any_sharded(params), records[-1].step
        roots = None if group is None or sharded else [record.root for record in records]
        moving = params if len(self.inner.sides) == 1 else self.inner.moved_by(bool(step.objective))
        if group is None:
            updater.require_gradients(step, moving)
        self.solution.before_step(params)

        sizes, lr = gradients.sizes(moving, step, output.tensors, sharded), self.inner.lr
        pooling = group if self.join is None else self.join.remaining()
        unread = gathered_on_device(records, sizes, lr, learner.estimators, pooling)
        learner.backlog.unread.append(unread)
        share: float | Tensor = learner.window.fraction

        if group is None and not sharded and self._need_not_wait(records, params):
            sound = unread.soundness()
            gradients.rescale(moving, step, sizes[0] if step.profiled else sizes)
            with updater.skipping_unless(sound):
                updater.update(step, moving, None, None)
            share = sound * share
            if learner.is_due():
                learner.backlog.send()
        else:
            learner.read()
            if learner.taken is None:
                return
            step = learner.taken
            if group is not None:
                updater.require_gradients(step, moving)
            if not learner.uses_window:
                self._before_the_papers_step(step, params, sharded)
            gradients.rescale(moving, step, learner.norm)
            updater.update(step, moving, closure, roots)
        if learner.uses_window:
            output.move(params, share, sharded)
        self.solution.after_step(params)

    def _group(self) -> Any:
        if not torch.distributed.is_available() or not torch.distributed.is_initialized():
            return None
        return active_group(self.process_group, params_of(self.inner))

    def _needed(self, functions: passes.Functions, named: passes.Named) -> tuple[Any, Any]:
        """The functions whose gradient the step follows, and those that it only measures."""
        learner = self.learner
        if learner.strategy.reads_current_batch:
            return functions, {}
        step = learner.plan([*named, *passes.names_of(functions, learner.estimators)])
        followed, wanted = {}, {}
        for key, function in functions.items():
            names = passes.names_of({key: function}, learner.estimators)
            if any(name in step.weights for name in names):
                followed[key] = function
            elif not names or any(map(learner.strategy.wants_to_measure, names)):
                wanted[key] = function
        return followed, wanted

    def _awaited(self) -> list[Tensor]:
        """The parameters that DDP waits for, though only the pass that was skipped uses them."""
        params = params_of(self.inner)
        if any_sharded(params) or any(
            isinstance(model, DistributedDataParallel) and model.find_unused_parameters
            for model in self.solution.wrappers()
        ):
            return []
        return [param for param in params if param.requires_grad]

    def _need_not_wait(self, records: list[Record], params: list[Tensor]) -> bool:
        """Whether the device can decide the step alone, and that saves the host a wait."""
        learner, output = self.learner, self.solution.output
        if (params[0].is_cpu and learner.is_due()) or not self.updater.can_skip_on_device(params):
            return False
        names = records[0].batch.measurements.keys()
        return (
            learner.uses_window
            and bool(output.tensors)
            and not (output.on_cpu or learner.presence.uneven)
            and names <= learner.estimators.keys()
            and all(record.batch.measurements.keys() == names for record in records)
        )

    def _before_the_papers_step(self, step: Step, params: list[Tensor], sharded: bool) -> None:
        """A policy sets the step's size, and the point that it starts from may join the output."""
        learner, output = self.learner, self.solution.output
        k, done = learner.evidence.steps, learner.evidence.objective_steps
        if (policy := self.settings.policy) is not None:
            lr = policy.step_size(k, bool(step.objective), done if step.objective else k - done)
            for group in self.inner.param_groups:
                group["lr"] = lr
        if learner.strategy.admits_iterate:
            rate = self.inner.sides[-1][0].param_groups[0].get("lr")
            output.offer(params, self.settings.log_weight(k, max(done, 1), rate), sharded)
            learner.has_output = bool(output.tensors)
