"""`verify`, `calibrate` and `finish` on a run: swap the solution in, and call `torchcsa.repair`."""

from collections.abc import Callable
from typing import Any

from torch import nn

from torchcsa._distributed import active_group, drop_gathered_weights
from torchcsa.control.estimators.estimator import Estimator, PlainEstimator
from torchcsa.control.estimators.means import MeanEstimator
from torchcsa.optim import _calibration, _reporting
from torchcsa.optim._inner import params_of
from torchcsa.optim._run import Run
from torchcsa.repair import normalisation
from torchcsa.repair.coverage import Trained
from torchcsa.repair.margins import Margin
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.modules import ModuleState
from torchcsa.repair.repair import repair
from torchcsa.repair.report import Report
from torchcsa.repair.verdicts import measured_report

Function = Callable[[], Any]


def verify(
    run: Run, models: list[nn.Module], evaluate: Function, margin: Margin | None = None
) -> Report:
    """Measure the solution, and leave in the model the weights that it holds."""
    data = _measurement(run, models, evaluate, margin)
    with run.solution.swapped_in():
        data.measure()
        data.test_for_noise()
    return _announced(run, measured_report(data.latest, data.noise, run.statistics.tolerance))


def calibrate(run: Run, model: nn.Module, evaluate: Function, margin: Margin) -> Report:
    """Measure the solution with its margins, and set the shifts that training then aims at."""
    data = _measurement(run, [model], evaluate, margin)
    _require_our_parameters(data, [model])
    with run.solution.swapped_in():
        data.measure()
        data.require_room(for_any_model=True)
        # A second pass is needed only to say that a limit holds.
        if any(sides.max() <= 0 for sides in data.latest.sides.values()):
            data.test_for_noise()
    if message := margin.lack_of_room(data.latest.pooled, for_any_model=False):
        # The spread of the values, and with it the margin, may still fall in training.
        message += " Unless training makes the values less spread out, finish will refuse it."
        run.diagnostics.warn("too few rows", "", message)
    for name, shifts in _calibration.shifts_for(run, data.latest).items():
        run.estimators[name].shifts = shifts
    return _announced(run, measured_report(data.latest, data.noise))


def finish(
    run: Run,
    models: list[nn.Module],
    evaluate: Function,
    objective: Function | None,
    batches: Any,
    margin: Margin,
    before_adoption: Callable[[], None] = lambda: None,
) -> Report:
    """Swap the solution in, refresh the buffers of `models`, and repair. A failure undoes it all.

    `models` holds the module that `finish` was given, and is empty for `make_feasible`.
    `before_adoption` is called while the model is repaired and the run's average is not.
    """
    solution, data = run.solution, _measurement(run, models, evaluate, margin)
    _require_our_parameters(data, models)
    # Under CSPA only x, the first side, acts on the constraints.
    groups = [group for optimizer in run.inner.sides[0] for group in optimizer.param_groups]
    trainable = {p: g.get("domain") for g in groups for p in g["params"] if p.requires_grad}
    was_swapped_in, before = solution.is_swapped_in, ModuleState(models)
    try:
        solution.swap_in()
        for model in models:
            normalisation.refresh(model, batches, data.group)
        copies = solution.training_weights if solution.is_user_written else solution.output.tensors
        report = repair(data, trainable, objective, solution.rewritten, copies)
    except BaseException:
        before.restore()
        if not was_swapped_in:
            solution.swap_out()
        raise
    solution.note_own_write()
    before_adoption()
    solution.adopt_repair()
    for model in models:
        model.eval()
        solution.training_state = solution.training_state or before
    return _announced(run, report)


def _require_our_parameters(data: Measurement, models: list[nn.Module]) -> None:
    if any(set(data.params).isdisjoint(model.parameters()) for model in models):
        raise ValueError(
            "The model holds none of the optimizer's parameters. Pass the one that was trained, "
            "or repair a copy with torchcsa.make_feasible(copy, evaluate)."
        )


def _measurement(
    run: Run, models: list[nn.Module], evaluate: Function, margin: Margin | None
) -> Measurement:
    drop_gathered_weights()
    params = params_of(run.inner)
    # Frozen parameters, too, may show which ranks share a model by tensor parallelism.
    group = active_group(run.process_group, params + [p for m in models for p in m.parameters()])
    trained = {name: _trained(own) for name, own in _reporting.by_name(run).estimators.items()}
    return Measurement(evaluate, params, models, group, margin, trained)


def _trained(estimator: Estimator) -> Trained:
    if isinstance(estimator, MeanEstimator):
        groups = [key for key in estimator.seen_keys() if key is not None]
        return Trained(groups, [column for column in estimator.columns if column])
    return Trained(entries=estimator.size if isinstance(estimator, PlainEstimator) else 0)


def _announced(run: Run, measured: Report) -> Report:
    """`measured` with the run's steps and multipliers, after the loggers have seen it."""
    report = _reporting.with_training(run, measured)
    for hook in run.check_hooks:
        hook(report)
    return report
