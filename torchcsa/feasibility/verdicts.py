"""From evidence to a verdict on one constraint. docs/feasibility.md states these rules."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import fields
from torchcsa.estimators.estimator import Estimator
from torchcsa.switching.constants import FEWEST_SAMPLES, MEMORY
from torchcsa.switching.track import Track

# The excess that training may leave open: for a rate; for other values, where they reach 1 and in
# proportion where they stay below; and in deviations of one step's noise.
RATE_SLACK, EXACT_SLACK, NOISE_SLACK = 0.01, 0.004, 0.15
# An estimate never leaves more open than this share of a rate's limit, or of any other.
RATE_SHARE, LIMIT_SHARE = 0.25, 0.08
# An inequality that is no rate gets at least this share of its limit.
LEAST_SHARE = 0.01
# A violation is clear at twice the slack, and for values that are no rates at this share of
# their size. The worst of many rows gets twice as much.
CLEAR_SHARE = 0.05
YOUNG = 50
# An estimate must be within the slack by this many standard errors.
DOUBT = 2.0
# The most that one step counts for: evidence rests on about 40 steps or more.
FASTEST_RATE = 0.05

# The vectors of a `Track` that `from_training` computes with.
READ_BY_VERDICTS = fields("level variance drift mass total square concentration quiet")

FINISH = "call opt.finish to measure and enforce it, or opt.verify to measure it"
OUT_OF_REACH = "the limit seems out of reach, so loosen it, or improve the model or its training"
REPAIR = "train longer, loosen the limit, or repair it with opt.finish or make_feasible"


class Vantage(NamedTuple):
    """How the solution stands to the iterates that training saw.

    Attributes:
        latest_share: The latest iterate's share of it, and `age` the steps in its window.
        selected: It holds only steps that passed a test.
        blind_spot: Why the iterates say too little about it, if they do.
        is_deep: Whether the model has more than one hidden layer.
    """

    latest_share: float
    age: float
    selected: bool
    blind_spot: str
    is_deep: bool


class Finding(NamedTuple):
    """A verdict and the fields of its `ConstraintReport`. `clear` marks a clear violation."""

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
        """Good news lapses, and bad news stays."""
        return self._replace(verdict="unknown", advice=reason) if self.holds else self


def warn_of_doubts(found: dict[str, Finding], stacklevel: int) -> None:
    for name, item in found.items():
        if not item.holds:
            warnings.warn(f"{describe(name, item)}: {item.advice}.", stacklevel=stacklevel)


def describe(name: str, item: Finding) -> str:
    entry = f" ({item.entry})" if item.entry else ""
    numbers = f"{item.quantity:.4g}, {item.relation} {item.limit:.4g}, " * (
        item.quantity == item.quantity
    )
    return f"constraint {name!r}{entry} is {numbers}{item.verdict}"


def usual_slack(size: Any, noise: Any) -> Any:
    return np.maximum(EXACT_SLACK * np.minimum(size, 1.0), NOISE_SLACK * noise)


def clear_excess(slack: Any, size: Any, is_rate: bool, indexed: bool) -> Any:
    if is_rate:
        return 2 * slack
    share = CLEAR_SHARE * (1 + indexed)
    return np.maximum(2 * slack, share * np.maximum(np.minimum(size, 1.0), size / 50))


def from_training(estimator: Estimator, past: Track, eta: float, vantage: Vantage) -> Finding:
    """The verdict on a solution that averages the steps of `past`, or is one of them."""
    if lone := estimator.lone_group():
        return Finding("unknown", f"it compares groups, but {lone}; check the column of groups")
    if not (past.mass > 0).any():
        return Finding("unknown", f"no batch gave it a finite value; {FINISH}")
    mean, indexed = past.mean, estimator.width is None
    noise = past.spread() if past.count < FEWEST_SAMPLES else past.noise_of_the_mean
    size = past.largest.max() if indexed else past.largest
    loose = np.full(past.size, RATE_SLACK) if estimator.is_rate else usual_slack(size, noise)
    slack = _within_the_limits_scale(loose, estimator, past, eta)
    excess = (np.abs(mean) if estimator.equality else mean) - eta
    lower, upper = _bounds(estimator, past, noise, eta, vantage)
    # An entry that came late, or went away, says nothing about most of the solution's steps.
    seen = past.mass > (0.0 if indexed else past.mass.max() / 2)
    violated = seen & (lower > slack)
    clear = violated & (lower > clear_excess(loose, size, estimator.is_rate, indexed))

    among = violated if violated.any() else past.mass > 0
    worst = int(np.where(among, excess, -np.inf).argmax())
    verdict, advice = "unknown", ""
    if violated.any():
        verdict, advice = "violated", REPAIR
    elif not seen.all():
        label = estimator.label(int(seen.argmin())) or "it"
        advice = f"training has too little evidence on {label}; {FINISH}"
    elif (count := round(past.count * past.fresh)) < FEWEST_SAMPLES:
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
    if vantage.selected and verdict == "violated" and not estimator.is_rate:
        # If the values are exact, the steps that passed are feasible; if noisy, not.
        advice = f"it passed on some steps and fails on average; {FINISH}"
        return finding._replace(verdict="unknown", advice=advice, clear=False)
    if vantage.blind_spot:
        return finding.doubted(f"{vantage.blind_spot}, which training cannot see; {FINISH}")
    doubt = estimator.doubt()
    return finding.doubted(f"{doubt}, or {FINISH}") if doubt else finding


def _within_the_limits_scale(slack: Array, estimator: Estimator, past: Track, eta: float) -> Array:
    limits = estimator.limits()
    if estimator.is_rate:
        return np.where(limits > 0, np.minimum(slack, RATE_SHARE * limits), slack)
    if not estimator.equality:
        slack = np.maximum(slack, LEAST_SHARE * limits)
    # A bare tensor hides its limit. If it is quantity − limit, no sample lies further below 0.
    hidden = np.inf if estimator.equality else eta - past.lowest
    hidden = np.max(hidden) if estimator.width is None else hidden
    return np.minimum(slack, LIMIT_SHARE * np.where(limits > 0, limits, hidden))


def _bounds(
    estimator: Estimator, past: Track, noise: Array, eta: float, vantage: Vantage
) -> tuple[Array, Array]:
    """Between which the solution's excess lies."""

    def excess(values: Array) -> Array:
        return (np.abs(values) if estimator.equality else values) - eta

    mean, recent, samples = excess(past.mean), excess(past.drift), np.maximum(past.samples, 1.0)
    error = noise / np.sqrt(samples) * (1 + 4 / samples)
    if (sampling := estimator.sampling()) is not None:
        # A rate that has not missed yet is no certainty.
        error = np.maximum(error, 1.5 / np.maximum(sampling.rows * samples, 1e-9))
    lower, upper, movement = mean - 3 * error, mean + DOUBT * error, past.spread(1.5)
    recent_error = noise / np.sqrt(2 * MEMORY * past.fresh + 1e-9)

    if vantage.latest_share > FASTEST_RATE:
        # The solution is newer than the mean. While the value falls, it is ahead of `recent` too.
        fall, now = mean - recent, excess(past.level)
        falling = (fall > noise / 2) | (past.count < YOUNG) | (recent - now > 2 * noise)
        ahead = np.minimum(recent - np.maximum(fall, 0.0), now - 2 * noise)
        lower = np.minimum(lower, np.where(falling, ahead, recent - recent_error))
        if vantage.latest_share > 4 * FASTEST_RATE and estimator.width is not None:
            upper = np.maximum(upper, recent - recent_error) + movement
    if sampling is not None:
        # Noise beyond what the rows explain is the model's own swing, from step to step. A deep
        # network's average may then decide differently.
        jitter = np.sqrt(np.maximum(past.variance - 1.5 * sampling.variance, 0.0)) * vantage.is_deep
        upper = upper + _rate_bend(np.maximum(movement, jitter), sampling.row_variance)
        # Some noise passes for a swing. That may soften bad news, but should not spoil good.
        lower = lower - _rate_bend(past.spread(1.0), sampling.row_variance)
    if estimator.width is not None:
        # The latest values have left the mean behind, as when a limit has just been tightened.
        upper = np.maximum(upper, excess(past.level) - 4 * np.maximum(past.spread(), noise))
    if past.stray:
        # Along a curve, it grows with the square of the window.
        growth = max((vantage.age + 3) / (past.stray_age + 3), 1.0) ** 2
        upper = upper + padded(np.array(past.stray), past.size) * growth
    return lower, upper


def _rate_bend(swing: Array, variance: Array) -> Array:
    """No gradient shows a hard rate's bend, but its curvature is of the order of 1/p(1 − p)."""
    return swing**2 / np.maximum(variance, swing + 1e-300)
