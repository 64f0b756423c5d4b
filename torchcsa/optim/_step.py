"""One training step from top to bottom: `select`, then `step`, then `observe`.

`select` measures the constraints on a batch, asks the switch rule (`run.strategy`) for a `Plan`,
and returns the plan's weighted sum of the loss and the constraints, for the user to differentiate.
`step` copies the step's numbers from the device to the CPU, which is called a *read*, and lets the
wrapped optimizers (`run.inner`) update the parameters. `observe` counts the step in `run.evidence`,
and every few steps updates the rule. The `Run` class in `_run.py` describes each part of the state.

    entry       one scalar component of a constraint
    iterate     the parameters as training leaves them after a step
    output      the running average of the iterates, over the last `run.window.length` steps
    probe       a step that measures the gradient norm of the objective or of one constraint
    sides       the sets of parameters that a step may move. `CSAOptimizer` has one.
                `CSPAOptimizer` has x, for constraint steps, and y, for objective steps
    the paper   Lan and Zhou, "Algorithms for stochastic optimization with expectation constraints"

A branch marked "Layer" belongs to an optional feature. A plain run takes none of them: it has one
process, one batch for each step, constraints that are already computed, and no projections.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchcsa._distributed import any_sharded, gathered, refuse_flattened
from torchcsa.constraints.constraint import Constraint, by_name, refuse_a_constraint
from torchcsa.estimators.stacked import MOST_SEPARATE_NAMES
from torchcsa.feasibility.diagnostics import RANGE_CHECKS, REVIEW_EVERY
from torchcsa.optim import _clipping, _faults, _functions, _gradients, _measuring, _ranks
from torchcsa.optim._inner import params_of
from torchcsa.optim._run import Run
from torchcsa.switching.builtin import Tracked, Undecided
from torchcsa.switching.record import Plan, StepRecord

_HAS_DISTRIBUTED = dist.is_available()


def select(run: Run, objective: Any, constraints: Any) -> Tensor:
    """Measure one batch, plan its step, and return the scalar whose gradient the step follows."""
    strategy, record = run.strategy, StepRecord()
    functions: _functions.Functions = {}
    if not isinstance(constraints, Constraint | Tensor):
        constraints, functions = _functions.split(constraints)
    named = by_name(constraints, allow_none=True)
    if run.deferred.queue:  # Layer: deferred reads.
        catch_up(run)
    if len(named) > MOST_SEPARATE_NAMES or run.has_stacks:  # Layer: very many names.
        named = run.stacked(named)
    group = None
    if _HAS_DISTRIBUTED and dist.is_initialized():  # Layer: ranks.
        refuse_flattened(params_of(run.inner)[0])
        group = run.group()
        if run.join is not None:
            run.join.announce()

    # Measure. DDP waits for the gradient of every forward pass that it has seen, so across ranks
    # the objective is evaluated even on a step that does not follow it.
    record.got_a_function = callable(objective) or bool(functions)
    is_needed = not callable(objective) or (group is not None and not functions)
    loss = as_loss(objective) if is_needed else None
    without_gradient: dict[str, Constraint] = {}
    if functions:  # Layer: constraints as functions.
        named, without_gradient = _functions.call_as_needed(run, functions, named)
        record.has_functions = record.needs_update = True
    _measuring.measure(record, run.estimators, named, without_gradient)
    if run.evidence.steps in RANGE_CHECKS:
        record.checks += run.diagnostics.range_checks(run.evidence.steps, named)

    # Plan. LBFGS calls its closure many times, and must see one function throughout.
    plan = run.inner.replayed_plan
    if plan is None and strategy.reads_current_batch:
        plan = _plan_from_this_batch(run, record, loss, group)
    elif plan is None:
        names = run.presence.expected_names() if run.presence.is_uneven else named
        plan = strategy.plan(run.estimators, names, None)
    if plan.objective and plan.weights and len(run.inner.sides) > 1:
        raise ValueError("CSPA moves x or y, never both, so its switch rule must not blend.")

    # Combine.
    result = _constraint_term(run, plan, named, record) if plan.weights else None
    if loss is None and (plan.objective or result is None):
        loss = as_loss(objective)
    if loss is not None:
        record.losses = [loss.detach()]
        if result is None:
            if not loss.requires_grad:
                raise ValueError(_NO_GRADIENT)
            # This is always a new tensor, so that `result /= n` leaves the user's loss alone.
            result = loss.clone() if plan.objective == 1 else loss * plan.objective
        elif plan.objective:
            result = torch.add(result, loss, alpha=plan.objective)
    assert result is not None
    if group is not None:  # Layer: ranks.
        result = _ranks.reaching_all_parameters(run, record, result, loss, named)
    else:
        record.skipped = () if plan.objective or loss is None else (loss,)
        for name, constraint in named.items():
            if name not in plan.weights:
                record.skipped += (constraint._differentiable,)

    if run.inner.replayed_plan is None:
        record.plan, record.result = plan, result
        _keep_for_step(run, record, group is not None)
    return result


def step(run: Run, closure: Callable[[], Any] | None) -> None:
    """Read the measurements, update the rule, and then the parameters. Needs `no_grad`."""
    inner, solution, output = run.inner, run.solution, run.solution.output
    if closure is None and inner.needs_closure:
        raise RuntimeError("LBFGS needs a closure. Call opt.step(closure).")
    group = run.group() if _HAS_DISTRIBUTED and dist.is_initialized() else None
    if len(run.accumulation.records) > 1 or group is not None:  # Layer: accumulation.
        record = run.accumulation.take_joined(run.estimators, run.strategy.reads_current_batch)
    else:
        record = run.accumulation.records.pop()
    plan, params = record.plan, params_of(inner)
    moving = params if len(inner.sides) == 1 else inner.moved_by(bool(plan.objective))
    sharded = _HAS_DISTRIBUTED and dist.is_initialized() and any_sharded(params)
    gradients = [param.grad for param in moving if param.grad is not None]
    if not gradients and group is None:
        inner.explain_missing_gradients(plan)
    if not (record.had_backward or (record.result is not None and record.result.grad is not None)):
        raise RuntimeError(_NO_BACKWARD)

    # The previous iterate joins the average only now, after any edits that the user made to it.
    if solution.edits.begin_step(params):
        run.restart_averaging()
    if output.pending_share is not None:
        output.add_pending(params, sharded)
    # The weight in the average of the iterate that this step will produce.
    share: float | Tensor = run.window.newest_share

    # Put all the step's numbers into one vector on the device.
    norms = _gradients.norms(gradients, sharded)
    if plan.is_probe:
        norms = _gradients.probe_statistics(moving, norms, plan, output.tensors, sharded)
    record.lr, record.result = inner.largest_lr(), None
    if record.backward_norms:  # Layer: clipping.
        record.unclipped_norm = _clipping.unclipped_norm(record)
    vector = _measuring.pack(record, norms)

    if inner.is_fused and group is None and not sharded and _may_defer(run, record, params):
        # Layer: deferred reads. The device itself skips the update if the vector is not finite.
        share = share * run.deferred.step_without_reading(record, vector, inner, moving)
        if _is_read_due(run):
            run.deferred.start_copy()
    else:
        if run.deferred.queue:  # Layer: deferred reads.
            read_pending(run)
        _measuring.unpack(record, vector.numpy(force=True))
        if group is None or run.strategy.reads_current_batch:
            _measuring.add_up(record, run.estimators)
        else:  # Layer: ranks.
            _ranks.add_up(record, run.estimators, run.join.group_now() if run.join else group)
        if not observe(run, record):
            return
        plan = record.plan
        if not gradients:
            inner.explain_missing_gradients(plan)
        if not run.uses_window:
            _apply_paper_schedule(run, plan, params, sharded)
        norm = record.gradient_norm
        factor = min(plan.gradient_factor, plan.max_norm / norm) if norm else 1.0
        if factor != 1:
            _gradients.scale(gradients, factor)
        inner.step(record, moving, closure, sharded)

    if run.uses_window:
        output.pending_share = share
        if not output.tensors:
            output.add(params, share, sharded)
    solution.edits.end_step(params)


def observe(run: Run, record: StepRecord) -> bool:
    """Count a step whose record has been read, and update the rule if that is due.

    Returns False if the step must be skipped. `record.is_counted` is false in a plain run. It is
    true only for a deferred step that `catch_up` has counted before its numbers were read.
    """
    evidence = run.evidence
    run.growth.check(record, evidence.steps)
    if not math.isfinite(record.square_sum):
        evidence.steps -= record.is_counted
        evidence.skipped += 1
        if evidence.skipped == 1:
            _faults.warn_of_a_skip(record)
        return False
    # The rule is chosen here, and not in `select`, so that all the batches and ranks agree on it.
    if isinstance(run.strategy, Undecided) and record.totals:
        run.use(run.strategy.decided(record.got_a_function))
    strategy = run.strategy
    if (record.batches > 1 or run.presence.is_uneven) and not strategy.reads_current_batch:
        # Layer: accumulation or ranks.
        run.presence.observe(record, evidence.steps + 1)
        run.batch_sizes.observe(record, run.estimators)

    if not record.is_counted:
        evidence.count(record.plan, run.settings.tolerance(evidence.steps + 1))
        strategy.count(record.plan)
    strategy.observe_norm(record.plan, record.gradient_norm)
    if record.unclipped_norm:  # Layer: clipping.
        run.clipping.observe(record)
    evidence.add(record)
    if not record.is_counted:
        is_due = evidence.pending_steps >= strategy.update_interval
        if is_due or record.needs_update or record.plan.is_probe:
            _update_rule(run, record)
        if run.uses_window:
            run.window.advance(strategy.has_weight, strategy.admits_iterate)
    return True


def _update_rule(run: Run, latest: StepRecord) -> None:
    """Turn the sums of the steps since the last update into samples, and give them to the rule."""
    evidence, window, steps = run.evidence, run.window, run.evidence.pending_steps
    share = window.newest_share
    if not run.uses_window:
        share = run.settings.newest_share(evidence.steps, bool(run.solution.output.tensors))
    readings = {}
    for name, (_, _, measured_steps) in evidence.pending.items():
        estimator = run.estimators[name]
        if estimator.renumbered:
            run.strategy.forget(name)
            evidence.filters.pop(name, None)
        readings[name] = evidence.update_filter(name, estimator, share)
        run.diagnostics.observe(evidence.steps, name, readings[name], measured_steps)
        if estimator.limit_moved:
            window.resize(0.0)
    evidence.clear_pending(share)
    latest.tolerance = evidence.tolerance
    # The rule may find that the average lags too far behind, and keep only a part of the window.
    kept = run.strategy.update(
        run.estimators, evidence.filters, readings, latest, steps, window.length
    )
    if kept != 1:
        window.resize(kept * window.length)
    if evidence.steps % REVIEW_EVERY < steps:
        troubles = run.strategy.troubles(run.estimators)
        run.diagnostics.review(evidence.steps, run.estimators, troubles)


# What follows are the parts of `select` and `step` that have names of their own.

_NO_GRADIENT = (
    "The objective has no gradient path to the parameters. Remove the .detach(), .item() or "
    "no_grad behind it."
)
_NO_BACKWARD = (
    "No backward pass went through the tensor that select returned, so this step would ignore the "
    "constraints. Call opt.select(loss, constraints).backward() in place of loss.backward()."
)


def as_loss(objective: Any) -> Tensor:
    """The user's objective, which may be a function, as a tensor without dimensions."""
    loss = objective() if callable(objective) else objective
    if not isinstance(loss, Tensor):
        refuse_a_constraint("The objective", loss)
        raise TypeError(
            f"The objective must be a tensor, but it is a {type(loss).__name__}. Pass the loss "
            "itself, without .item()."
        )
    if loss.dim():
        if loss.numel() != 1:
            raise ValueError(
                f"The objective must be a scalar, but it has shape {tuple(loss.shape)}. Take its "
                ".mean() over the batch."
            )
        loss = loss.reshape(())
    return loss if type(loss) is Tensor else gathered(loss)


def _constraint_term(
    run: Run, plan: Plan, named: dict[str, Constraint], record: StepRecord
) -> Tensor | None:
    """Σ weights·entries, over those of the plan's constraints that this batch has."""
    total = None
    for name, weights in plan.weights.items():
        if name not in named:
            continue
        estimator, constraint, totals = run.estimators[name], named[name], None
        if len(run.estimators) > 1:
            constraint = constraint._among_several()
        if name in record.totals and not estimator.is_indexed:
            totals = record.totals[name][0] / record.totals[name][1]
        term = estimator.weighted_sum(constraint, weights, totals)
        if run.presence.is_uneven:
            term = term / run.presence.coverage(name)
        if run.batch_sizes.loop_scales_alike:
            term = term * run.batch_sizes.factor(name, constraint)
        total = term if total is None else total + term
    return total


def _keep_for_step(run: Run, record: StepRecord, has_ranks: bool) -> None:
    """Add a batch's record to those of the coming step, and prepare for its backward pass."""
    records, plan = run.accumulation.records, record.plan
    if records:  # Layer: accumulation.
        run.inner.unused.release_graphs(params_of(run.inner), records[-1])
        _faults.check_loss_scale(records)
    assert record.result is not None
    record.result.retain_grad()
    records.append(record)
    may_be_clipped = run.clipping.steps or (plan.is_probe and plan.objective)
    if watches_clipping := may_be_clipped and isinstance(run.strategy, Tracked):  # Layer: clipping.
        _clipping.watch(record, params_of(run.inner))
    if len(records) > 1 or run.accumulation.was_split or has_ranks or watches_clipping:
        run.accumulation.watch_latest()


def _plan_from_this_batch(run: Run, record: StepRecord, loss: Tensor | None, group: Any) -> Plan:
    """For the paper's rule, which decides from the batch's own values and so must read them now."""
    if loss is not None:
        if not (loss.requires_grad or run.estimators):
            raise ValueError(_NO_GRADIENT)
        record.losses = [loss.detach()]
    if record.losses or record.measured:
        _measuring.unpack(record, _measuring.pack(record, []).numpy(force=True))
        _ranks.add_up(record, run.estimators, group)
    record.tolerance = run.settings.tolerance(run.evidence.steps + 1)
    return run.strategy.plan(run.estimators, record.totals, record)


def _apply_paper_schedule(run: Run, plan: Plan, params: list[Tensor], sharded: bool) -> None:
    """Set a policy's step size, and add the iterate to the output with the paper's weight."""
    k, objective_steps = run.evidence.steps, run.evidence.objective_steps
    if (policy := run.settings.policy) is not None:
        of_this_kind = objective_steps if plan.objective else k - objective_steps
        lr = policy.step_size(k, bool(plan.objective), of_this_kind)
        for group in run.inner.param_groups:
            group["lr"] = lr
    if run.strategy.admits_iterate:
        rate = run.inner.sides[-1][0].param_groups[0].get("lr")
        log_weight = run.settings.log_weight(k, max(objective_steps, 1), rate)
        run.solution.output.offer(params, log_weight, sharded)


# Deferred reads. A fused Adam can skip a non-finite update on the device, so the CPU need not wait
# for each step's numbers. They are queued in `run.deferred`, and read together when the rule's next
# update is due. Until then each queued step is assumed to have been taken. If one proves to have
# been skipped, the step count is corrected; the rule's and the window's own clocks are not.


def _may_defer(run: Run, record: StepRecord, params: list[Tensor]) -> bool:
    """Whether the device can take this step alone, and doing so saves the host a wait."""
    output, names = run.solution.output, [item[0] for item in record.measured]
    for name, estimator, _, layout in record.measured:
        if run.estimators.get(name) is not estimator or names.count(name) != record.batches:
            return False
        record.needs_update |= estimator.is_new_layout(layout)
    return (
        run.uses_window
        and bool(output.tensors)
        and not (output.on_cpu or run.presence.is_uneven)
        and not (params[0].is_cpu and _is_read_due(run, record))
        and run.inner.can_skip_on_device(params)
    )


def _is_read_due(run: Run, coming: StepRecord | None = None) -> bool:
    """Whether the queue, with `coming` added, must be read before the next step is planned."""
    records = [record for record, _ in run.deferred.queue] + [coming] * (coming is not None)
    steps, latest = len(records) + run.evidence.pending_steps, records[-1]
    assert latest is not None
    return latest.needs_update or latest.plan.is_probe or steps >= run.strategy.update_interval


def catch_up(run: Run) -> None:
    """Before planning: read the queue if that is due, or assume that its last step was taken."""
    if not run.deferred.queue or (latest := run.deferred.queue[-1][0]).is_counted:
        return
    if _is_read_due(run):
        return read_pending(run)
    latest.is_counted = True
    run.evidence.count(latest.plan, run.settings.tolerance(run.evidence.steps + 1))
    run.strategy.count(latest.plan)
    run.window.advance(run.strategy.has_weight, run.strategy.admits_iterate)


def read_pending(run: Run) -> None:
    """Read any pending measurements from the device. Call this before inspecting the run."""
    error = None
    for record, numbers in run.deferred.read():
        try:
            _measuring.unpack(record, numbers)
            _measuring.add_up(record, run.estimators)
            observe(run, record)
        except ValueError as caught:
            error = caught
            run.evidence.steps -= record.is_counted
    if error is not None:
        raise ValueError(f"A recent step() was skipped. {error}") from error


def steps_taken(run: Run) -> int:
    """The number of steps, with those not read yet, which may still prove to have been skipped."""
    queue = run.deferred.queue
    return run.evidence.steps + bool(queue and not queue[-1][0].is_counted)
