"""From evidence to a verdict on one constraint. docs/feasibility.md states these rules."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array
from torchcsa.estimators.estimator import Estimator
from torchcsa.estimators.history import History

# The excess that an estimate may leave open: for a rate; for other values, where they reach 1
# and in proportion where they stay below; and in deviations of one step's noise.
RATE_SLACK, EXACT_SLACK, NOISE_SLACK = 0.01, 0.004, 0.15
# A violation is clear at twice the slack, and for values that are no rates at this share of
# their size. The worst of many rows gets twice as much.
CLEAR_SHARE = 0.05
FEWEST_SAMPLES, YOUNG = 4, 50
# An estimate must be within the slack by this many standard errors.
DOUBT = 2.0

VERIFY = "measure it with opt.verify, or enforce it with opt.make_feasible"
REPAIR = "train longer, loosen the limit, or try opt.make_feasible"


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


def exact_slack(size: Any) -> Any:
    return EXACT_SLACK * np.minimum(size, 1.0)


def clear_excess(slack: Any, size: Any, is_rate: bool, indexed: bool) -> Any:
    if is_rate:
        return 2 * slack
    share = CLEAR_SHARE * (1 + indexed)
    return np.maximum(2 * slack, share * np.maximum(np.minimum(size, 1.0), size / 50))


def from_training(estimator: Estimator, past: History, eta: float, one_iterate: bool) -> Finding:
    """The verdict on a solution that averages the steps of `past`, or is one of them."""
    mean, indexed = past.mean, estimator.width is None
    if not (past.mass > 0).any():
        return Finding("unknown", f"no batch gave it a finite value; {VERIFY}")
    samples = np.maximum(past.samples, 1.0)
    noise = past.spread if past.count < FEWEST_SAMPLES else past.noise
    error = noise / np.sqrt(samples) * (1 + 4 / samples)
    if (rows := estimator.rows_per_step()) is not None:
        # A rate that has not missed yet is no certainty.
        error = np.maximum(error, 1.5 / np.maximum(rows * samples, 1e-9))
    size = past.peak.max() if indexed else past.peak
    slack = np.maximum(exact_slack(size), NOISE_SLACK * noise)
    slack = np.full(past.size, RATE_SLACK) if estimator.is_rate else slack

    def excess(values: Array) -> Array:
        return (np.abs(values) if estimator.equality else values) - eta

    bend = _bend(past)
    lower = np.minimum(excess(mean), excess(mean + bend)) - 3 * error
    upper = np.maximum(excess(mean), excess(mean + bend)) + DOUBT * error
    movement = np.sqrt(np.maximum(past.spread**2 - 1.5 * noise**2, 0.0))
    if one_iterate:
        # While the value falls, the latest iterate is ahead even of the recent mean.
        fall = excess(mean) - excess(past.recent)
        falling = (fall > noise / 2) | (past.count < YOUNG)
        ahead = np.fmin(excess(past.recent) - fall, excess(past.latest) - 2 * noise)
        lower = np.minimum(lower, np.where(falling, ahead, excess(past.recent)))
        upper = np.maximum(upper, excess(past.recent) - noise) + movement * (not indexed)
    elif (variance := estimator.row_variance()) is not None:
        # Some noise passes for a swing. That may soften bad news, but should not spoil good.
        upper = upper + _rate_bend(movement, variance)
        lower = lower - _rate_bend(np.sqrt(np.maximum(past.spread**2 - noise**2, 0.0)), variance)
    # An entry that came late, or went away, says nothing about most of the solution's steps.
    seen = past.mass > (0.0 if indexed else past.mass.max() / 2)
    violated = seen & (lower > slack)
    clear = violated & (lower > clear_excess(slack, size, estimator.is_rate, indexed))

    among = violated if violated.any() else past.mass > 0
    worst = int(np.where(among, excess(mean), -np.inf).argmax())
    if violated.any():
        verdict, advice = "violated", REPAIR
    elif not seen.all():
        label = estimator.label(int(seen.argmin())) or "it"
        verdict, advice = "unknown", f"training has too little evidence on {label}; {VERIFY}"
    elif past.count < FEWEST_SAMPLES:
        verdict, advice = "unknown", f"it was measured only {past.count} times; {VERIFY}"
    elif (upper > slack).any():
        most = float(upper[(upper - slack).argmax()])
        verdict, advice = "unknown", f"it may be up to {most:.2g} past its limit; {VERIFY}"
    else:
        verdict, advice = "estimated", ""
    finding = Finding(
        verdict,
        advice,
        bool(clear.any()),
        float(excess(mean)[worst] + eta),
        worst,
        estimator.label(worst),
        *estimator.statement(worst, float(mean[worst])),
        float(slack[worst]),
        estimator.groups(),
    )
    doubt = estimator.doubt()
    return finding.doubted(f"{doubt}, or {VERIFY}") if doubt else finding


def _bend(past: History) -> Array:
    """How far the value at the mean of the iterates surely is from the mean of their values.

    For a quadratic it is half of what the tangents at the iterates predict.
    """
    if past.bends < FEWEST_SAMPLES:
        return np.zeros(past.size)
    mass = np.maximum(past.bend_mass, 1e-300)
    mean = past.bend / mass
    spread = np.sqrt(np.maximum(past.bend_square / mass - mean * mean, 0.0))
    error = spread / np.sqrt(np.maximum(past.bends * past.bend_mass * 7 / 16, 1.0))
    return np.sign(mean) * np.maximum(np.abs(mean) - 2 * error, 0.0) / 2


def _rate_bend(swing: Array, variance: Array) -> Array:
    """No gradient shows a hard rate's bend, but its curvature is of the order of 1/p(1 − p)."""
    return swing**2 / np.maximum(variance, swing + 1e-300)
