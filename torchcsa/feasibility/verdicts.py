"""The verdict on one constraint, and the rules that derive it from the batches of training.

An *entry* is one scalar limit of a constraint. The *solution* is the model that a run returns,
usually an average of its iterates. The *slack* is the excess over a limit that still counts as met
in an estimate. A violation is *clear* if it is at least twice the slack (see `clear_excess`). The
*Jensen gap* is the difference between a constraint's value at the averaged weights and the average
of its values. docs/feasibility.md states these rules for users.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array, padded
from torchcsa.constraints import _forms as forms
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.estimator import Estimator
from torchcsa.switching.constants import MIN_SAMPLES, SHORT_WINDOW
from torchcsa.switching.filter import WEIGHTED_SUMS, FilterState

# The slack of a rate.
RATE_SLACK = 0.01
# The slack of any other value is the larger of these two: one for a value of size 1 or more, which
# shrinks in proportion for smaller values, and one in standard deviations of a step's noise.
EXACT_SLACK, NOISE_SLACK = 0.004, 0.15
# The slack is never more than this fraction of a rate's limit, or of any other limit.
RATE_SHARE, LIMIT_SHARE = 0.25, 0.08
# The slack of an inequality that is not on a rate is at least this fraction of its limit.
LEAST_SHARE = 0.01
# A clear violation of a value other than a rate is at least this fraction of the value's size. The
# fraction is doubled for the worst of many indexed rows.
CLEAR_SHARE = 0.05
# With fewer measurements than this, a value is assumed to be still falling.
FEW_MEASUREMENTS = 50
# An estimate must be within the slack by this many standard errors.
STANDARD_ERRORS = 2.0
# The largest weight of one step in the mean, which therefore rests on about 40 steps or more.
MAX_STEP_WEIGHT = 0.05

# The vectors of a `FilterState` that `from_training` computes with.
READ_BY_VERDICTS = ["level", "variance", "moving_average", *WEIGHTED_SUMS]

FINISH = "call opt.finish to measure and enforce it, or opt.verify to measure it"
OUT_OF_REACH = "the limit seems out of reach, so loosen it, or improve the model or its training"
REPAIR = "train longer, loosen the limit, or repair it with opt.finish or make_feasible"
NOT_EVALUATED = "evaluate did not return this constraint, so add it there under this name"


class SolutionFacts(NamedTuple):
    """How the solution relates to the iterates that training measured.

    Attributes:
        newest_share: The newest iterate's share in the solution.
        window: The number of iterates that the solution averages.
        is_selected: Whether the solution holds only iterates that passed a test.
        blind_spot: Why the iterates say too little about the solution; empty if there is no reason.
        is_deep: Whether the model has more than one hidden layer.
    """

    newest_share: float
    window: float
    is_selected: bool
    blind_spot: str
    is_deep: bool


class Finding(NamedTuple):
    """The verdict on one constraint, with the fields of its `ConstraintReport`.

    Checkpoints save the fields by name, so the names must not change.

    Attributes:
        clear: Whether there is a clear violation.
        place: The index of the worst entry, or its row number for an indexed constraint.
    """

    verdict: str
    advice: str
    clear: bool = False
    estimate: float = math.nan
    place: int = 0
    entry: str = ""
    quantity: float = math.nan
    relation: str = "at most"
    limit: float = 0.0
    slack: float = 0.0
    groups: dict[str, float] = {}

    @property
    def holds(self) -> bool:
        return self.verdict in ("verified", "estimated")

    def doubted(self, reason: str) -> "Finding":
        """This finding, with a verdict that holds replaced by "unknown". A violation stays."""
        return self._replace(verdict="unknown", advice=reason) if self.holds else self


def warn_of_doubts(found: dict[str, Finding], stacklevel: int) -> None:
    """Warn of each constraint that is violated or whose verdict is unknown."""
    for name, item in found.items():
        if not item.holds:
            warnings.warn(f"{describe(name, item)}: {item.advice}.", stacklevel=stacklevel)


def describe(name: str, item: Finding) -> str:
    """A clause for messages, such as "constraint 'recall' is 0.7, at least 0.8, violated"."""
    entry = f" ({item.entry})" if item.entry else ""
    numbers = ""
    if not math.isnan(item.quantity):
        numbers = f"{item.quantity:.4g}, {item.relation} {item.limit:.4g}, "
    return f"constraint {name!r}{entry} is {numbers}{item.verdict}"


def worst_entry(item: Constraint, values: Array) -> Finding:
    """A `Finding` with no verdict yet, which describes the worst of the measured `values`."""
    if not len(values):
        return Finding("unknown", "", estimate=-np.inf)
    excess = np.where(values > -np.inf, np.abs(values), values) if item.equality else values
    worst = int(excess.argmax())
    value, groups = float(values[worst]), {}
    label = f"entry {worst}" if len(values) > 1 else ""
    statement = forms.bare_statement(value, item.equality, getattr(item, "limit", 0.0))
    if isinstance(item, MeanConstraint):
        means, label = item.cell_means(), item.label(worst)
        statement = forms.entry_statement(item.form, item.terms, worst, value, means)
        groups = forms.group_means(means, item.groups.keys, item.columns)
    estimate = float(excess[worst])
    if item._rows is not None:
        worst = int(item._rows[worst])
        label = f"row {worst}"
    return Finding("unknown", "", False, estimate, worst, label, *statement, 0.0, groups)


def usual_slack(size: Any, noise: Any) -> Any:
    """The slack of a value other than a rate, from its typical `size` and a step's `noise`."""
    return np.maximum(EXACT_SLACK * np.minimum(size, 1.0), NOISE_SLACK * noise)


def clear_excess(slack: Any, size: Any, is_rate: bool, indexed: bool) -> Any:
    """The excess above which a violation is clear."""
    if is_rate:
        return 2 * slack
    share = CLEAR_SHARE * (1 + indexed)
    return np.maximum(2 * slack, share * np.maximum(np.minimum(size, 1.0), size / 50))


def from_training(
    estimator: Estimator, state: FilterState, eta: float, facts: SolutionFacts
) -> Finding:
    """The verdict on the solution, from the training batches alone.

    The constraint is "violated" if an entry's lower confidence bound exceeds its slack, and
    "estimated" if all the upper bounds are within the slack. Otherwise the verdict is "unknown".

    Args:
        state: The filtered statistics of the constraint's entries over the solution's steps.
        eta: The tolerance η, by which every limit is widened.
    """
    if note := estimator.single_group_note():
        return Finding("unknown", f"it compares groups, but {note}; check the column of groups")
    if not (state.total_weight > 0).any():
        return Finding("unknown", f"no batch gave it a finite value; {FINISH}")
    mean, indexed = state.mean, estimator.is_indexed
    noise = state.spread() if state.count < MIN_SAMPLES else state.noise_for_mean
    size = state.largest.max() if indexed else state.largest
    uncapped_slack = (
        np.full(state.size, RATE_SLACK) if estimator.is_rate else usual_slack(size, noise)
    )
    slack = _scaled_to_the_limits(uncapped_slack, estimator, state, eta)
    excess = (np.abs(mean) if estimator.equality else mean) - eta
    lower, upper = _bounds(estimator, state, noise, eta, facts)
    # An entry that was measured on under half of the solution's steps cannot be judged.
    seen = state.total_weight > (0.0 if indexed else state.total_weight.max() / 2)
    violated = seen & (lower > slack)
    clear = violated & (lower > clear_excess(uncapped_slack, size, estimator.is_rate, indexed))

    candidates = violated if violated.any() else state.total_weight > 0
    worst = int(np.where(candidates, excess, -np.inf).argmax())
    verdict, advice = "unknown", ""
    if violated.any():
        verdict, advice = "violated", REPAIR
    elif not seen.all():
        label = estimator.label(int(seen.argmin())) or "it"
        advice = f"training has too little evidence on {label}; {FINISH}"
    elif (count := round(state.count * state.new_share)) < MIN_SAMPLES:
        advice = f"it was measured only {count} times; {FINISH}"
    elif (upper > slack).any():
        most = float(upper[(upper - slack).argmax()])
        advice = f"it may be up to {most:.2g} past its limit; {FINISH}"
    else:
        verdict = "estimated"
    finding = Finding(
        verdict,
        advice,
        bool(clear.any()),
        float(excess[worst] + eta),
        worst,
        estimator.label(worst),
        *estimator.statement(worst, float(mean[worst])),
        float(slack[worst]),
        estimator.groups(),
    )
    if facts.is_selected and verdict == "violated" and not estimator.is_rate:
        # The selected iterates are feasible if the values are exact, and may not be if noisy.
        advice = f"it passed on some steps and fails on average; {FINISH}"
        return finding._replace(verdict="unknown", advice=advice, clear=False)
    if facts.blind_spot:
        return finding.doubted(f"{facts.blind_spot}, which training cannot see; {FINISH}")
    doubt = estimator.caveat()
    return finding.doubted(f"{doubt}, or {FINISH}") if doubt else finding


def _scaled_to_the_limits(
    slack: Array, estimator: Estimator, state: FilterState, eta: float
) -> Array:
    """`slack`, clipped to the allowed fractions of each entry's limit."""
    limits = estimator.limits()
    if estimator.is_rate:
        return np.where(limits > 0, np.minimum(slack, RATE_SHARE * limits), slack)
    if not estimator.equality:
        slack = np.maximum(slack, LEAST_SHARE * limits)
    # A plain tensor's limit is unknown, so the slack is scaled by the most negative value seen.
    inferred_limit = np.inf if estimator.equality else eta - state.lowest
    inferred_limit = np.max(inferred_limit) if estimator.is_indexed else inferred_limit
    return np.minimum(slack, LIMIT_SHARE * np.where(limits > 0, limits, inferred_limit))


def _bounds(
    estimator: Estimator, state: FilterState, noise: Array, eta: float, facts: SolutionFacts
) -> tuple[Array, Array]:
    """A lower and an upper confidence bound on the solution's excess over the limit."""

    def excess(values: Array) -> Array:
        return (np.abs(values) if estimator.equality else values) - eta

    mean, recent, samples = (
        excess(state.mean),
        excess(state.moving_average),
        np.maximum(state.effective_samples, 1.0),
    )
    error = noise / np.sqrt(samples) * (1 + 4 / samples)
    if (sampling := estimator.sampling_noise()) is not None:
        # A rate of 0 or 1 shows no noise but is still uncertain, by the rule of three.
        error = np.maximum(error, 1.5 / np.maximum(sampling.rows * samples, 1e-9))
    lower, upper, movement = mean - 3 * error, mean + STANDARD_ERRORS * error, state.spread(1.5)
    recent_error = noise / np.sqrt(2 * SHORT_WINDOW * state.new_share + 1e-9)

    if facts.newest_share > MAX_STEP_WEIGHT:
        # The solution averages newer iterates than `mean` does. While the value is falling, the
        # solution's value is below `recent` too.
        fall, now = mean - recent, excess(state.level)
        falling = (fall > noise / 2) | (state.count < FEW_MEASUREMENTS) | (recent - now > 2 * noise)
        extrapolated = np.minimum(recent - np.maximum(fall, 0.0), now - 2 * noise)
        lower = np.minimum(lower, np.where(falling, extrapolated, recent - recent_error))
        if facts.newest_share > 4 * MAX_STEP_WEIGHT and not estimator.is_indexed:
            upper = np.maximum(upper, recent - recent_error) + movement
    if sampling is not None:
        # Variance beyond the sampling noise comes from oscillating weights. The average of a deep
        # network's weights may then decide differently from its iterates.
        jitter = np.sqrt(np.maximum(state.variance - 1.5 * sampling.variance, 0.0)) * facts.is_deep
        upper = upper + _rate_jensen_gap(np.maximum(movement, jitter), sampling.row_variance)
        # This spread counts some noise as oscillation, which only makes a violation less certain.
        lower = lower - _rate_jensen_gap(state.spread(1.0), sampling.row_variance)
    if not estimator.is_indexed:
        # The latest values may be far above the mean, as when a limit has just been tightened.
        upper = np.maximum(upper, excess(state.level) - 4 * np.maximum(state.spread(), noise))
    if state.jensen_gap:
        # On a curved path, the Jensen gap grows with the square of the window.
        growth = max((facts.window + 3) / (state.jensen_gap_window + 3), 1.0) ** 2
        upper = upper + padded(np.array(state.jensen_gap), state.size) * growth
    return lower, upper


def _rate_jensen_gap(amplitude: Array, variance: Array) -> Array:
    """The Jensen gap of a rate that oscillates, taking its curvature as about 1/p(1 − p)."""
    return amplitude**2 / np.maximum(variance, amplitude + 1e-300)
