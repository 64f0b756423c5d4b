"""What training shows of each constraint: its running value, and its multiplier.

A *running value* is a mean over recent batches, in which each step has about the weight that its
iterate has in the solution. Those batches met the iterates in train mode, and not the solution in
eval mode. So a running value can show that a limit is violated, but never that a limit holds.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, padded
from torchcsa.control.constants import MIN_SAMPLES, SHORT_WINDOW
from torchcsa.control.estimators.estimator import Estimator
from torchcsa.control.filter import FilterState
from torchcsa.control.statistics import MAX_STEP_WEIGHT
from torchcsa.control.unstacking import ByName, unstacked
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.optim._average import Average
from torchcsa.optim._inner import params_of
from torchcsa.optim._run import Run
from torchcsa.repair.report import REPAIR, ConstraintReport, Report, describe_violations

# The *slack* is the excess of a running value that does not yet count as a violation. A rate's is
# the first number. Any other value's is the larger of the second, times the value's size up to 1,
# and the third, in standard deviations of a step's noise.
RATE_SLACK, EXACT_SLACK, NOISE_SLACK = 0.01, 0.004, 0.15
# The slack is at most this fraction of a rate's limit, or of any other limit that is known.
RATE_SHARE, LIMIT_SHARE = 0.25, 0.08
# A violation is *clear* beyond twice the slack. That of a value other than a rate must also be this
# fraction of the value's size, or twice that for the worst of many indexed rows.
CLEAR_SHARE = 0.05
# With fewer measurements than this, a value is assumed to be still falling.
FEW_MEASUREMENTS = 50
MEASURE = "only a measurement shows that a limit holds, so call opt.finish or opt.verify"


def report(run: Run) -> Report:
    """The running values."""
    view = by_name(run)
    items = {name: _running(run, view, name)[0] for name in view.estimators}
    return with_training(run, Report(0, 0, math.nan, 1.0, 0.0, items), view)


def with_training(run: Run, report: Report, view: ByName | None = None) -> Report:
    """`report`, with the run's counts, and each worst entry's multiplier and latest value."""
    view = view or by_name(run)
    statistics, items = view.statistics, dict(report.constraints)
    for name in items.keys() & view.estimators.keys():
        item, estimator, multipliers = items[name], view.estimators[name], view.multipliers[name]
        state, place = statistics.filters.get(name, FilterState()), _place_in(estimator, item)
        latest = statistics.latest.get(name)
        value = _item(state.latest if latest is None else estimator.values(*latest), place)
        items[name] = replace(
            item,
            share=state.share,
            value=abs(value) if estimator.equality else value,
            multiplier=math.nan if multipliers is None else _item(multipliers, place),
        )
    latest_loss = math.nan if statistics.objective is None else statistics.objective
    return replace(
        report,
        steps=statistics.steps,
        skipped=statistics.skipped,
        objective=latest_loss if math.isnan(report.objective) else report.objective,
        objective_share=1 - sum(state.share for state in statistics.filters.values()),
        tolerance=statistics.tolerance,
        constraints=items,
        switch=run.strategy.name,
        _smoothed_objective=math.nan if (mean := statistics.mean_objective) is None else mean,
    )


def multipliers(run: Run) -> dict[str, Tensor]:
    if not run.strategy.keeps_multipliers:
        raise RuntimeError(
            f"The switch rule {run.strategy.name!r} keeps no multipliers. Leave switch unset."
        )
    view, first, result = by_name(run), params_of(run.inner)[0], {}
    dtype = torch.promote_types(first.dtype.to_real(), torch.float32)
    for name, estimator in view.estimators.items():
        values = padded(np.asarray(view.multipliers[name]), estimator.size)
        result[name] = torch.from_numpy(values.reshape(estimator.shape)).to(dtype).to(first.device)
    return result


def refuse_clear_violations(run: Run) -> None:
    """Raise if a running value is clearly over its limit, and no repair has followed the step."""
    if run.solution.is_repaired:
        return
    view, steps = by_name(run), run.statistics.steps
    if clear := [name for name in view.estimators if _running(run, view, name)[1]]:
        running = report(run)
        raise NoFeasibleIterateError(
            f"After {steps} steps, {describe_violations(running, clear)}. Train longer, loosen the "
            "limit, or try opt.finish. opt.eval() gives the weights regardless.",
            running,
        )
    if not (run.solution.output.tensors or run.solution.with_writes_noticed().is_user_written):
        raise NoFeasibleIterateError(
            f"There is no output yet: of {steps} steps, none from step "
            f"{run.settings.average_from or 1} on met the constraints {list(view.estimators)}. "
            "Train longer."
        )


def by_name(run: Run) -> ByName:
    """The run's estimators, statistics and multipliers, under the user's own names."""

    def corrected_for_clipping(name: str) -> Array | None:
        weights = run.strategy.multipliers(name)
        return None if weights is None else weights * run.clipping.correction

    return unstacked(run.estimators, run.statistics, corrected_for_clipping)


def running_state(run: Run, view: ByName, name: str) -> FilterState:
    """A constraint's filter as of the latest step. Its `mean` holds the running values."""
    return view.statistics.filter_with_pending(name, view.estimators[name], _newest_share(run))


def _newest_share(run: Run) -> float:
    share = run.solution.window.newest_share if run.uses_window else 0.0
    return share if isinstance(run.solution.output, Average) else 1.0


def _running(run: Run, view: ByName, name: str) -> tuple[ConstraintReport, bool]:
    """The running value of a constraint's worst entry, and whether it is clearly violated.

    The verdict is "violated" if a lower confidence bound on some entry's excess is over its slack.
    """
    estimator, eta = view.estimators[name], view.statistics.mean_tolerance
    share, state = _newest_share(run), running_state(run, view, name)
    if (note := estimator.single_group_note()) or not (state.total_weight > 0).any():
        advice = f"it compares groups, but {note}" if note else "no batch gave it a finite value"
        return ConstraintReport(math.nan, False, 0.0, math.nan, "", advice=advice), False

    def excess(values: Array) -> Array:
        return (np.abs(values) if estimator.equality else values) - eta

    mean, is_indexed = excess(state.mean), estimator.is_indexed
    noise = state.spread() if state.count < MIN_SAMPLES else state.noise_for_mean
    samples = np.maximum(state.effective_samples, 1.0)
    lower = mean - 3 * noise / np.sqrt(samples) * (1 + 4 / samples)
    if share > MAX_STEP_WEIGHT:
        # The solution averages newer iterates than `mean` does, so a fall is extrapolated.
        recent, now = excess(state.moving_average), excess(state.level)
        is_falling = (mean - recent > noise / 2) | (recent - now > 2 * noise)
        fallen = np.minimum(recent - np.maximum(mean - recent, 0.0), now - 2 * noise)
        steady = recent - noise / np.sqrt(2 * SHORT_WINDOW * state.new_share + 1e-9)
        is_falling |= state.count < FEW_MEASUREMENTS
        lower = np.minimum(lower, np.where(is_falling, fallen, steady))
    slack, clear_excess = _thresholds(estimator, state, noise)
    # An entry that was measured on under half of the solution's steps cannot be judged.
    is_seen = state.total_weight > (0.0 if is_indexed else state.total_weight.max() / 2)
    violated = is_seen & (lower > slack)
    if run.strategy.reads_current_batch and run.solution.output.tensors and not estimator.is_rate:
        # The paper's rule averages only iterates that passed, of which the mean says nothing.
        violated[:] = False

    worst = int(
        np.where(violated if violated.any() else state.total_weight > 0, mean, -np.inf).argmax()
    )
    item = ConstraintReport(
        estimate=float(mean[worst] + eta),
        holds=False,
        share=0.0,
        value=math.nan,
        entry=estimator.label(worst),
        verdict="violated" if violated.any() else "unknown",
        groups=estimator.groups(),
        slack=float(slack[worst]),
        advice=REPAIR if violated.any() else MEASURE,
        _place=worst,
        **estimator.statement(worst, float(state.mean[worst]))._asdict(),
    )
    return item, bool((violated & (lower > clear_excess)).any())


def _thresholds(estimator: Estimator, state: FilterState, noise: Array) -> tuple[Array, Any]:
    """Each entry's slack, and the excess beyond which its violation is clear."""
    limits = np.where(estimator.limits() > 0, estimator.limits(), np.inf) * np.ones(state.size)
    if estimator.is_rate:
        return np.minimum(RATE_SLACK, RATE_SHARE * limits), 2 * RATE_SLACK
    size = state.largest.max() if estimator.is_indexed else state.largest
    slack = np.maximum(EXACT_SLACK * np.minimum(size, 1.0), NOISE_SLACK * noise)
    share = CLEAR_SHARE * (1 + estimator.is_indexed)
    clear_excess = np.maximum(2 * slack, share * np.maximum(np.minimum(size, 1.0), size / 50))
    return np.minimum(slack, LIMIT_SHARE * limits), clear_excess


def _place_in(estimator: Estimator, item: ConstraintReport) -> int:
    """Training's number for the worst entry. A measurement orders the groups in its own way."""
    if estimator.is_indexed or (
        item._place < estimator.size and estimator.label(item._place) == item.entry
    ):
        return item._place
    places = (place for place in range(estimator.size) if estimator.label(place) == item.entry)
    return next(places, estimator.size)


def _item(vector: Array, place: int) -> float:
    return float(vector[place]) if place < len(vector) else math.nan
