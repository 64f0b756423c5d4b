"""A Lagrange multiplier for each entry of one constraint, and the weight that it asks for.

For an entry with samples g, smoothed to ḡ only as far as they are noise:

    λ ← [λ + boost·ρ·g / INTEGRAL_TIME]₊        weight = [λ + ρ·ḡ]₊
    1/ρ = gap·K / LOOP_GAIN + √(σ² + ḡ²) / (RESPONSE·S)

K is how far a unit of weight moves g in a step, and gap the steps between measurements. σ is the
noise. S = pull + |λ| is the multiplier's scale, where pull is the weight that would balance the
objective. `trend.py` sets the boost. The weight's ρ is lower where ḡ is mostly noise, and higher
for an equality that swings. Equalities are not clipped. λ is linear in the samples, so it rests
only where their mean is zero, whatever the shape of the noise. Every term has the units of a
multiplier.
"""

import math
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Vector, fields
from torchcsa.estimators.estimator import Reading
from torchcsa.switching import constants as c
from torchcsa.switching.multipliers import Multipliers, Pace, Sensitivity, blend
from torchcsa.switching.trend import BLOCK, TINY, Trend

# Up to this many entries are probed one by one. More share one probe, and so their units.
FEW = 8


class DenseMultipliers(Multipliers):
    """For a constraint that shows all its entries at once."""

    _VECTORS = fields(
        "multiplier weight gain integral_gain largest_sample largest_term stiffness pull top_speed "
        "norm largest_norm probed_at applied applied_mean"
    )
    SCHEMA = {
        **Multipliers.SCHEMA,
        "objective": float,
        "objective_mean": float,
        **dict.fromkeys(_VECTORS, Vector()),
    }
    objective = objective_mean = 0.0
    multiplier = weight = gain = integral_gain = largest_sample = largest_term = np.zeros(0)
    stiffness = pull = top_speed = norm = largest_norm = probed_at = np.zeros(0)
    applied = applied_mean = np.zeros(0)

    def __init__(self) -> None:
        self.trend = Trend()

    def observe(self, reading: Reading, size: int, pace: Pace) -> None:
        samples = reading.samples
        if size > self.size:
            self.grow(samples)
        self.trend.observe(samples)
        if self.count % BLOCK == 0 or self.gap >= BLOCK - 1:
            self._review(pace)
        if self.probes:
            bound = self.largest_sample
            multiplier = self.multiplier + self.integral_gain * _clip(samples, bound)
            self.multiplier = multiplier if self.equality else np.maximum(multiplier, 0.0)
            self._weigh()

    def weights(self, factor: float) -> Array:
        return self.weight * factor

    def account(self, reading: Reading | None, pushed: float, objective: float) -> None:
        self.objective += objective
        if pushed:
            self.applied = self.applied + pushed * self.weight

    def average(self) -> Array:
        return (self.applied_mean + self.applied) / (self.objective_mean + self.objective or 1.0)

    def direction(self) -> tuple[Array, float] | None:
        unknown, violated = self.norm == 0, self._violated()
        wanted = (self.weight != 0) | (violated & unknown)
        if not wanted.any():
            return None
        smoothed = self.trend.smoothed
        typical = np.sqrt(self.trend.noise + smoothed**2)
        if self.size <= FEW:
            direction = np.zeros(self.size)
            direction[np.where(wanted, self.probed_at, np.inf).argmin()] = 1.0
        else:
            # The weights show what balances the objective, and the values what might ring.
            direction = self.weight if self.probes % 2 else wanted * smoothed
            direction = direction if direction.any() else wanted * 1.0
            direction = direction / np.abs(direction).max()
            direction = direction / math.sqrt(direction @ direction)
        shares = direction * direction
        return direction, float(shares @ self.norm or -(shares @ typical) or -1.0)

    def probe_weights(self, direction: Array, amplitude: float) -> Array:
        return padded(direction, self.size) * amplitude

    def learn(self, direction: Array, found: Sensitivity, pace: Pace) -> None:
        direction = padded(direction, self.size)
        probed = (direction != 0) | (self.size > FEW)
        self.probed_at = np.where(probed, self.count, self.probed_at)
        if not found.norm:
            return
        # The entries that share a probe share the pull.
        found = found._replace(pull=found.pull * math.sqrt((direction**4).sum()))
        known = self.norm > 0
        measured = found._asdict()
        if self.has_surrogate:
            # A batch with no row near the boundary has hardly any gradient.
            most = np.where(known & (self.pull > 0), 2 * self.pull, np.inf)
            measured["pull"] = np.minimum(found.pull, most)
        for name, value in measured.items():
            old = getattr(self, name)
            setattr(self, name, np.where(probed, blend(old, value, known), old))
        self.largest_norm = np.maximum(self.largest_norm, self.norm)
        # An entry that is plainly violated will need about its pull, so it starts part of the way.
        smoothed = self.trend.smoothed
        plainly = smoothed * np.abs(smoothed) / (smoothed**2 + self.trend.noise + TINY)
        start = c.RESPONSE * (plainly if self.equality else np.maximum(plainly, 0.0)) * self.pull
        fresh = probed & ~known & (self.multiplier == 0) & (not pace.warming_up)
        self.multiplier = np.where(fresh, start, self.multiplier)
        self.probes += 1
        self._set_gains(pace)
        self._weigh()

    def misses(self) -> tuple[float, float]:
        weight = np.abs(self.weight)
        return weight.dot(np.abs(self.trend.averaged)), weight.dot(self.trend.recent_size())

    def restart(self) -> None:
        super().restart()
        self.trend.restart()

    def grow(self, samples: Array) -> None:
        self.size = len(samples)
        self.trend.grow(samples)
        for name in self._VECTORS:
            setattr(self, name, padded(getattr(self, name), self.size))

    def state(self) -> dict[str, Any]:
        return {**super().state(), **self.trend.state()}

    def load(self, state: dict[str, Any]) -> Any:
        self.trend.load(state)
        return super().load(state)

    def _weigh(self) -> None:
        weight = self.multiplier + _clip(self.gain * self.trend.smoothed, self.largest_term)
        self.weight = weight if self.equality else np.maximum(weight, 0.0)
        lengths = self.weight * self.norm
        self.length = math.sqrt(lengths.dot(lengths))

    def _violated(self) -> Array:
        if self.equality:
            return self.trend.smoothed != 0
        return self.trend.smoothed > np.sqrt(self.trend.noise) / 4

    def _review(self, pace: Pace) -> None:
        trend, steps = self.trend, self.gap * (1 if self.gap >= BLOCK - 1 else BLOCK)
        trend.review(steps, pace.output_share)
        self.arrived = self.arrived or trend.has_arrived(self.equality)
        if self.probes:
            if not self.equality and np.count_nonzero(trend.level) < self.size:
                # An entry such as relu(g) shows slack only by sitting at exactly zero.
                resting = (trend.level == 0) & (trend.lowest == 0)
                self.multiplier = self.multiplier * (1 - BLOCK * c.GROWTH * resting)
            kept = 1 - 8 / (max(self.count - self.first_probe, 0) * self.gap / steps + 8)
            self.applied_mean = kept * self.applied_mean + self.applied
            self.objective_mean = kept * self.objective_mean + self.objective
            self.applied = np.zeros(self.size)
        self.objective = 0.0
        self._set_gains(pace)

    def _set_gains(self, pace: Pace) -> None:
        trend, known = self.trend, self.norm > 0
        variance = trend.noise + trend.envelope + TINY * TINY
        typical, noisy = np.sqrt(variance), trend.noise / variance
        everyone = np.count_nonzero(known) == self.size
        self.unprobed = not everyone and bool((self._violated() & ~known).any())
        if not self.probes:
            trend.smoothing = np.maximum(1 - noisy, c.SMOOTHING)
            return

        pull = self._least_pull(pace, known)
        self.largest_term = scale = pull + self._compounding()
        stiff = self._stiffness(self.stiffness, pace, self.gap)
        gentle = typical / (c.RESPONSE * scale)
        resistance, shaky = stiff + gentle + TINY, noisy * gentle
        firmed = stiff + gentle * self._firming(noisy) + TINY if self.equality else resistance
        self.gain = known / (firmed + c.CALM * shaky)
        trend.smoothing = np.maximum(1 - shaky / resistance, c.SMOOTHING)
        self._set_integral_gain(pace, known / resistance, pull, typical)
        weighted = self.weight != 0
        self.active = min(int(np.count_nonzero(weighted)), 1 if self.size > FEW else FEW)
        ringing = 2 * c.PUSH_LENGTH * weighted * stiff * self.gain
        self.urgency = float(np.maximum(ringing, np.abs(self.weight) / pull).max())

    def _firming(self, noisy: Array) -> Array:
        """The factor that discounts an equality's swings, but not its noise, in 1/ρ.

        On a curved equality the optimum can be a saddle until ρ is large enough. A ρ that gave way
        to the swings about it would keep them going.
        """
        firmness = 1 + c.FIRMNESS * self.trend.reversals / (1 + self.trend.reversals)
        return np.sqrt(noisy + (1 - noisy) / firmness**2)

    def _compounding(self) -> Array:
        """The part of λ that counts in its own scale, and so lets it grow geometrically.

        Classes that have reached their limits would bid each other up that way, until the noise of
        their weights drowned the objective. A class with about one row in a batch, whose samples
        deviate by 1/2 or more, keeps it: the probes find its pull too slowly.
        """
        size, trend = np.abs(self.multiplier), self.trend
        if not self.has_rivals:
            return size
        return size * np.clip(2 * np.sqrt(trend.noise), 1 / (1 + trend.reversals), 1.0)

    def _least_pull(self, pace: Pace, known: Array) -> Array:
        """Where the objective is flat, SGD still needs steps that arrive within the run."""
        pull, smoothed = self.pull + TINY, self.trend.smoothed
        if pace.adaptive or pace.warming_up or not pace.lr:
            return pull
        reach = (np.abs(smoothed) if self.equality else np.maximum(smoothed, 0.0)) * known
        reach = reach / (1000 * pace.lr * self.largest_norm + TINY)
        self.reach = float(reach.max())
        return np.maximum(pull, reach / (self.largest_norm + TINY))

    def _set_integral_gain(self, pace: Pace, gain: Array, pull: Array, typical: Array) -> None:
        trend, scale = self.trend, self.largest_term
        share = min(self.gap / c.INTEGRAL_TIME, 0.25)
        plain, growth = share * gain, min(c.GROWTH * self.gap, c.RESPONSE) * scale
        rising = trend.side * self.multiplier >= 0 if self.equality else trend.side > 0
        past_balance, fastest = rising * np.abs(self.multiplier) / pull, growth / typical

        # Past the balance, more weight changes little, so the boost fades and then the gain.
        boosted = np.minimum(plain * trend.boost, fastest / (1 + past_balance / c.BOOST_RANGE))
        trend.boost = np.minimum(trend.boost, np.maximum(boosted / (plain + TINY), c.FIRST_BOOST))
        # Haste moves λ no faster than a plain violation would.
        limit = share * c.RESPONSE * scale / (np.abs(trend.drift) + TINY)
        hasty = np.minimum(plain * trend.haste(), limit)
        rate = np.maximum(np.maximum(plain, hasty), boosted)
        rate = np.minimum(rate, fastest / (1 + past_balance / 4))
        if pace.adaptive:
            headway = trend.side * trend.fall / (self.top_speed * (pace.lr * c.HEADWAY) + TINY)
            rate = rate * np.maximum(1 - rising * np.maximum(headway, 0.0), 0.05 * pull / scale)

        capped = past_balance > (1.0 if pace.warming_up else c.DOMINANCE)
        self.integral_gain, self.largest_sample = rate * ~capped, 5 * growth / (rate + TINY)
        self.stuck = bool(
            not pace.warming_up
            and np.count_nonzero(capped)
            and np.count_nonzero(capped & (np.abs(trend.smoothed) > typical / 2))
        )


def _clip(values: Array, bound: Array) -> Array:
    return np.maximum(np.minimum(values, bound), -bound)
