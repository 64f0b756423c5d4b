"""One training step from top to bottom: `select`, then `step`, then `observe`.

`select` measures the constraints on a batch, asks the switch rule (`run.strategy`) for a `Plan`,
and returns the plan's weighted sum of the loss and the constraints, for the user to differentiate.
`step` copies the step's numbers from the device to the CPU, which is called a *read*. It then calls
`observe`, which counts the step and every few steps updates the rule. Last, the wrapped optimizers
(`run.inner`) update the parameters, and the new iterate joins the average. The `Run` class in
`_run.py` describes each part of the state, and `_solution.py` defines the iterate and the output.

    probe       a step that measures the gradient norm of the objective or of one constraint
    sides       the sets of parameters that a step may move. `CSAOptimizer` has one.
                `CSPAOptimizer` has x, for constraint steps, and y, for objective steps
    the paper   Lan and Zhou, "Algorithms for stochastic optimization with expectation constraints"

A branch marked "Option" belongs to an optional feature. A plain run takes none of them: it has one
process, one batch for each step, constraints that are already computed, and no projections.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchcsa._distributed import any_sharded, refuse_flattened
from torchcsa.constraints.constraint import Constraint, as_loss, by_name
from torchcsa.control.estimators.stacked import MOST_SEPARATE_NAMES
from torchcsa.control.rules import Tracked, Undecided
from torchcsa.control.strategy import Plan, StepRecord
from torchcsa.optim import _clipping, _faults, _functions, _gradients, _measuring, _ranks
from torchcsa.optim._inner import params_of
from torchcsa.optim._run import Run
from torchcsa.optim._warnings import RANGE_CHECKS, REVIEW_EVERY

_HAS_DISTRIBUTED = dist.is_available()


def select(run: Run, objective: Any, constraints: Any) -> Tensor:
    """Measure one batch, plan its step, and return the scalar whose gradient the step follows."""
    strategy, record = run.strategy, StepRecord()
    functions: _functions.Functions = {}
    if not isinstance(constraints, Constraint | Tensor):
        constraints, functions = _functions.split(constraints)
    named = by_name(constraints, allow_none=True)
    if len(named) > MOST_SEPARATE_NAMES or run.has_stacks:  # Option: very many names.
        named = run.stacked(named)
    group = None
    if _HAS_DISTRIBUTED and dist.is_initialized():  # Option: ranks.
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
    if functions:  # Option: constraints as functions.
        named, without_gradient = _functions.call_as_needed(run, functions, named)
        record.has_functions = record.needs_update = True
    _measuring.measure(record, run.estimators, named, without_gradient)
    if run.statistics.steps in RANGE_CHECKS:
        record.checks += run.diagnostics.range_checks(run.statistics.steps, named)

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
    if group is not None:  # Option: ranks.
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
    inner, solution = run.inner, run.solution
    if closure is None and inner.needs_closure:
        raise RuntimeError("LBFGS needs a closure. Call opt.step(closure).")
    group = run.group() if _HAS_DISTRIBUTED and dist.is_initialized() else None
    if len(run.accumulation.records) > 1 or group is not None:  # Option: accumulation.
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

    # Put all the step's numbers into one vector on the device, and read that.
    norms = _gradients.norms(gradients, sharded)
    if plan.is_probe:
        norms = _gradients.probe_statistics(moving, norms, plan, solution.output.tensors, sharded)
    record.lr, record.result = inner.largest_lr(), None
    if record.backward_norms:  # Option: clipping.
        record.unclipped_norm = _clipping.unclipped_norm(record)
    if solution.digest is not None:
        record.changes = solution.digest.changes()
    _measuring.unpack(record, _measuring.pack(record, norms).numpy(force=True))
    if group is None or run.strategy.reads_current_batch:
        _measuring.add_up(record, run.estimators)
    else:  # Option: ranks.
        _ranks.add_up(record, run.estimators, run.join.group_now() if run.join else group)

    # The weight in the average of the iterate that this step will produce.
    share = solution.window.newest_share
    if not observe(run, record):
        return
    plan = record.plan
    if not gradients:
        inner.explain_missing_gradients(plan)
    if solution.begin_step(record.changes, sharded):
        share = 1.0
    if not run.uses_window:
        _apply_paper_schedule(run, plan, params, sharded)

    norm = record.gradient_norm
    factor = min(plan.gradient_factor, plan.max_norm / norm) if norm else 1.0
    if factor != 1:
        _gradients.scale(gradients, factor)
    try:
        inner.step(record, moving, closure, sharded)
        if run.uses_window:
            solution.output.add(params, share, sharded)
    finally:
        # Even an interrupted update is the optimizer's own write, and not the user's.
        solution.end_step(params, sharded)


def observe(run: Run, record: StepRecord) -> bool:
    """Count a step whose record has been read, and update the rule if that is due.

    Returns False if the step must be skipped.
    """
    statistics = run.statistics
    run.growth.check(record, statistics.steps)
    if not math.isfinite(record.square_sum):
        statistics.skipped += 1
        if statistics.skipped == 1:
            _faults.warn_of_a_skip(record)
        return False
    # The rule is chosen here, and not in `select`, so that all the batches and ranks agree on it.
    if isinstance(run.strategy, Undecided) and record.totals:
        run.use(run.strategy.decided(record.got_a_function))
    strategy = run.strategy
    if (record.batches > 1 or run.presence.is_uneven) and not strategy.reads_current_batch:
        # Option: accumulation or ranks.
        run.presence.observe(record, statistics.steps + 1)
        run.batch_sizes.observe(record, run.estimators)
    if record.unclipped_norm:  # Option: clipping.
        run.clipping.observe(record)

    statistics.count(record.plan, run.settings.tolerance(statistics.steps + 1))
    strategy.count(record.plan)
    strategy.observe_norm(record.plan, record.gradient_norm)
    statistics.add(record)
    is_due = statistics.pending_steps >= strategy.update_interval
    if is_due or record.needs_update or record.plan.is_probe:
        _update_rule(run, record)
    if run.uses_window:
        run.solution.window.advance(strategy.has_weight, strategy.admits_iterate)
    return True


def _update_rule(run: Run, latest: StepRecord) -> None:
    """Turn the sums of the steps since the last update into samples, and give them to the rule."""
    statistics, window, steps = run.statistics, run.solution.window, run.statistics.pending_steps
    share = window.newest_share
    if not run.uses_window:
        share = run.settings.newest_share(statistics.steps, bool(run.solution.output.tensors))
    readings = {}
    for name, (_, _, measured_steps) in statistics.pending.items():
        estimator = run.estimators[name]
        if estimator.renumbered:
            run.strategy.forget(name)
            statistics.filters.pop(name, None)
        readings[name] = statistics.update_filter(name, estimator, share)
        run.diagnostics.observe(statistics.steps, name, readings[name], measured_steps)
        if estimator.limit_moved:
            window.resize(0.0)
    statistics.clear_pending(share)
    latest.tolerance = statistics.tolerance
    # The rule may find that the average lags too far behind, and keep only a part of the window.
    kept = run.strategy.update(run.estimators, statistics.filters, readings, latest, steps)
    if kept != 1:
        window.resize(kept * window.length)
    if statistics.steps % REVIEW_EVERY < steps:
        stalled = run.strategy.stalled(run.estimators)
        run.diagnostics.review(statistics.steps, run.estimators, stalled)


# What follows are the parts of `select` and `step` that have names of their own.

_NO_GRADIENT = (
    "The objective has no gradient path to the parameters. Remove the .detach(), .item() or "
    "no_grad behind it."
)
_NO_BACKWARD = (
    "No backward pass went through the tensor that select returned, so this step would ignore the "
    "constraints. Call opt.select(loss, constraints).backward() in place of loss.backward()."
)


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
    if records:  # Option: accumulation.
        run.inner.unused.release_graphs(params_of(run.inner), records[-1])
        _faults.check_loss_scale(records)
    assert record.result is not None
    record.result.retain_grad()
    records.append(record)
    may_be_clipped = run.clipping.steps or (plan.is_probe and plan.objective)
    if watches_clipping := may_be_clipped and isinstance(
        run.strategy, Tracked
    ):  # Option: clipping.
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
    record.tolerance = run.settings.tolerance(run.statistics.steps + 1)
    return run.strategy.plan(run.estimators, record.totals, record)


def _apply_paper_schedule(run: Run, plan: Plan, params: list[Tensor], sharded: bool) -> None:
    """Set a policy's step size, and add the iterate to the output with the paper's weight."""
    k, objective_steps = run.statistics.steps, run.statistics.objective_steps
    if (policy := run.settings.policy) is not None:
        of_this_kind = objective_steps if plan.objective else k - objective_steps
        lr = policy.step_size(k, bool(plan.objective), of_this_kind)
        for group in run.inner.param_groups:
            group["lr"] = lr
    if run.strategy.admits_iterate:
        rate = run.inner.sides[-1][0].param_groups[0].get("lr")
        log_weight = run.settings.log_weight(k, max(objective_steps, 1), rate)
        run.solution.output.offer(params, log_weight, sharded)
