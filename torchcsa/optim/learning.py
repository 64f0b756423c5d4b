"""What the host learns from a step's readout: estimates, multipliers, evidence and warnings."""

import warnings
from typing import TYPE_CHECKING

from torchcsa.estimators.estimator import Reading
from torchcsa.estimators.pooling import Totals, has_non_finite
from torchcsa.feasibility.diagnostics import REVIEW_EVERY
from torchcsa.optim.readout import Readout
from torchcsa.switching.strategy import Observation, Step
from torchcsa.switching.trend import BLOCK

if TYPE_CHECKING:
    from torchcsa.optim.run import Run


def learn(run: "Run", readout: Readout, taken: Step | None, lr: float, tolerance: float) -> bool:
    """Returns whether the step's iterate joins the output."""
    totals, norm, metric, slope = readout
    share = run.window.fraction(lr)
    _forget_renumbered(run, totals)
    readings = _read(run, totals, taken or Step(), slope, tolerance, lr)
    seen = Observation(taken, readings, totals, tolerance, norm, lr, metric, share)
    in_output = run.strategy.observe(run.estimators, seen)
    run.forget_plans()
    if run.uses_window:
        run.window.advance(run.strategy.is_pushing, in_output, lr)
        due = run.window.age and run.evidence.steps % BLOCK == 0
        if due and run.strategy.output_is_stale():
            run.window.shorten()
    return in_output


def review(run: "Run") -> None:
    if run.evidence.steps % REVIEW_EVERY == 0:
        run.diagnostics.review(run.evidence.steps, run.strategy.troubles())


def _forget_renumbered(run: "Run", totals: Totals) -> None:
    for name in totals.by_name:
        if run.estimators[name].renumbered:
            run.estimators[name].renumbered = False
            run.strategy.forget(name)
            run.evidence.histories.pop(name, None)


def _read(
    run: "Run", totals: Totals, step: Step, slope: float, tolerance: float, lr: float
) -> dict[str, Reading]:
    """Each name's samples, once the evidence for the report has taken them in."""
    evidence, readings = run.evidence, {}
    rate = run.window.evidence_rate(lr)
    if not run.uses_window:
        rate = run.settings.evidence_rate(evidence.steps + 1, bool(run.output.tensors))
    for name, (own, batches) in totals.by_name.items():
        estimator, own_rate = run.estimators[name], evidence.rate_for(name, rate)
        readings[name] = reading = estimator.advance(own, batches, own_rate)
        evidence.observe(name, estimator, reading, own_rate)
        run.diagnostics.observe(evidence.steps + 1, name, reading)
        if estimator.limit_moved:
            run.strategy.restart(name)
            run.window.age = 0.0
    aim = run.strategy.probe_direction if step.probe and run.window.age else None
    if aim and step.probe and not run.estimators[step.probe].has_surrogate:
        evidence.histories[step.probe].observe_bend(aim[0], slope / aim[1])
    evidence.count_step(step.shares, tolerance, rate)
    evidence.objective_steps += bool(step.objective)
    if totals.objective is not None:
        evidence.objective = totals.objective
    return readings


def skip(run: "Run", totals: Totals) -> None:
    run.evidence.skipped += 1
    if run.evidence.skipped > 1:
        return
    parts = totals.by_name.items()
    names = [f"constraint {name!r}" for name, (own, _) in parts if has_non_finite(own)]
    warnings.warn(
        f"Skipped a step because {' and '.join(names) or 'the loss or a gradient'} was not "
        "finite. Later skips are only counted, in opt.report(). If a batch lacked a group, "
        "the functions in torchcsa.constraints handle that without skipping.",
        RuntimeWarning,
        stacklevel=2,
    )
