"""One-sided confidence bounds on a mean.

Each function takes `growth`, and returns the bound for that many copies of the samples. A growth
of 1 gives the actual bound, and larger ones predict how many samples a certificate would need. A
smaller one allows for correlated samples.
"""

import math

import numpy as np
from scipy import optimize, special, stats

from torchcsa._common import Array

# Which bound is used depends on the samples, so the two bounds must divide the risk between them.
# Clopper-Pearson, for samples that all lie at the ends of their range, gets this fraction.
TWO_POINT_SHARE = 0.9
# The betting bound averages over bets of these fractions of the capital.
BETS = 0.95 / 2.0 ** np.arange(12)


def upper_bound(
    samples: Array, risk: float, bounds: tuple[float, float] | None, binary: bool, growth: float
) -> float:
    """A number that is above the true mean with probability at least 1 − risk.

    `bounds` is the range of the samples, if that is known in advance. `binary` says that the
    samples can only take the two ends of that range.
    """
    if bounds is None:
        return _unbounded(samples, risk, growth)
    low, high = bounds
    unit = np.clip((samples - low) / (high - low), 0, 1)
    if binary:
        top = clopper_pearson(unit, risk, growth)
    elif (np.minimum(unit, 1 - unit) < 1e-6).all():
        top = clopper_pearson(unit.round(), TWO_POINT_SHARE * risk, growth) + 1e-6
    else:
        top = _betting(unit, (1 - TWO_POINT_SHARE) * risk, growth)
    return low + (high - low) * min(top, 1.0)


def clopper_pearson(hits: Array, risk: float, growth: float) -> float:
    """The exact upper bound on a probability, from samples that are 0 or 1."""
    count, total = growth * hits.sum(), growth * len(hits)
    return 1.0 if count == total else float(stats.beta.isf(risk, count + 1, total - count))


def _betting(unit: Array, risk: float, growth: float) -> float:
    """The betting bound for samples x in [0, 1].

    It is the least m at which the capital Π(1 + bet·(m − x) / (1 − m)), averaged over `BETS`,
    reaches 1/risk. At the true mean the capital has expectation 1, so by Markov's inequality the
    bound is valid at any sample size.
    """

    def log_capital_over_goal(mean: float) -> float:
        returns = (mean - unit) / (1 - mean)
        logs = [growth * np.log1p(bet * returns).sum() for bet in BETS]
        return float(special.logsumexp(logs)) + math.log(risk / len(BETS))

    top = 1 - 1e-12
    if unit.mean() >= top or log_capital_over_goal(top) <= 0:
        return 1.0
    return float(optimize.brentq(log_capital_over_goal, unit.mean(), top))


def _unbounded(samples: Array, risk: float, growth: float) -> float:
    """Student's t bound, widened for a long upper tail. It is only approximate."""
    distinct, count = np.unique(samples), growth * len(samples)
    if min(len(distinct), count) < 2:
        # Equal samples say nothing about how large a rare one might be.
        return math.inf
    mean, deviation = samples.mean(), samples.std(ddof=1)
    quantile = float(stats.t.isf(risk, count - 1))
    skew = max(float((((samples - mean) / deviation) ** 3).mean()), 0.0)
    # The first Edgeworth term, and room for one more sample as large as the largest.
    quantile += skew * (2 * quantile**2 + 1) / (6 * math.sqrt(count))
    top = mean + quantile * deviation / math.sqrt(count) + (distinct[-1] - mean) / (count + 1)
    if len(distinct) == 2:
        share = clopper_pearson(samples == distinct[1], risk, growth)
        top = max(top, distinct[0] + share * (distinct[1] - distinct[0]))
    return float(top)
