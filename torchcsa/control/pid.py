"""The PID controller that turns a constraint's filtered value into its weight in the loss.

Each entry has its own controller, whose integral state is the multiplier λ. Let g be the latest
sample, ℓ the filtered level, d the moving average and σ the noise, with g, ℓ and d measured from
the limit. Each update computes, in this order,

    S² = ℓ² + (STEP_BAND·v / f)² + (NOISE_BAND·σ / min(f, 1))²      the error scale
    K  = PROPORTIONAL_GAIN·q·P / S
    Kp = h·K                                                        the proportional gain
    Ki = INTEGRAL_RATE·(Kp + 2·y·(1 − e)·K) + m                     the integral gain
    λ ← λ + Δt·clip(Ki'·(g + a + b), ±OUTLIER_FACTOR/2·Ki·S)        Ki' is the previous update's Ki
    w  = λ + Kp·(ℓ + a)                                             the weight in the coming steps

    P   the gradient-norm ratio: the weight at which the entry's gradient matches the objective's
    v   the entry's change in one step at the weight P
    q   1, times `gain_factor`, and times min(APPROACH_GAIN·h², 1) while an inequality that
        started violated is falling and has not yet reached its limit
    h   the gain schedule, which rises as the learning rate falls
    y   the start-up boost, which decays from 1 to 0
    f   the adaptive gain, which rises while an error persists and falls under oscillation
    e   the weight of trend extrapolation: 1 for an entry that starts feasible, and then decaying
    a   the predicted change: DERIVATIVE_TIME·slope + e·EXTRAPOLATION_GAIN·(recent rise)
    b   the reference trajectory: SHORT_WINDOW·(ℓ/S)²·slope. Under Adam, until the limit is first
        reached, plus trend·|ℓ|/(v·h)
    m   the multiplicative update: MULTIPLICATIVE_RATE·max(|λ| − gain_factor·P, 0) / (recent
        error), levelling off as |λ| nears LARGE_WEIGHT·P
    Δt  SHORT_WINDOW·`FilterState.rate`, which is usually the number of steps since the last update

For an inequality, λ and w stay at 0 or above. The errors are divided by S, which has their unit, so
a constraint's own unit does not matter. docs/rules.md gives the reason for each term.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array
from torchcsa._state import fields
from torchcsa.control import constants as c
from torchcsa.control.filter import FilterState
from torchcsa.control.per_entry import EXTREME, SIGN, PerEntry, vector_schema


class PIDInputs(NamedTuple):
    """What an update needs besides the filter.

    Attributes:
        target: The value at which the entries count as met: a number, or one for each.
        norm_ratio: P. It is 0 until a probe has measured it.
        step_change: v, or 0 if that is unknown. Under Adam it is only an upper bound.
        is_sgd: Whether the inner optimizer's step is proportional to the gradient.
        boost: y.
        gain_schedule: h.
        windup_limit: Where λ stops growing, in units of P.
        gain_factor: A factor on Kp, for the entries of an indexed constraint, of which each batch
            measures only a few.
        predicts: Whether to include a. False if many steps pass between an entry's samples.
    """

    equality: bool
    target: Any
    norm_ratio: Array
    step_change: Any
    is_sgd: bool
    boost: float
    gain_schedule: float
    windup_limit: float
    gain_factor: float = 1.0
    predicts: bool = True


class PID(PerEntry):
    """The state of the PID controllers of one constraint's entries.

    Attributes:
        multiplier, weight: λ and w.
        proportional_gain, integral_gain, error_scale: Kp, Ki and S.
        log_adaptive_gain: The logarithm of f.
        step_change: v. Under Adam it is at most twice `peak_slope`, the recent peak of |slope|.
        predicted_violation: The violation now or soon. It tells when a first probe is needed.
        infeasible_side: +1 or −1 while the entry is first approaching its limit from above or
            below. It is 0 once the limit has been reached, or if the entry started feasible.
        extrapolation: The weight of the extrapolated trend in a. It is 1 for an entry that starts
            feasible, and decays once the entry has a multiplier.
        jitter_excess: The largest (|λ|/P − 1)·√j, where j from 0 to 1 tells how far the error is
            due to the noise of the steps themselves. The rules lower the learning rate by it.
    """

    VECTORS = [
        *fields("multiplier weight proportional_gain integral_gain error_scale log_adaptive_gain"),
        *fields("step_change peak_slope predicted_violation infeasible_side extrapolation"),
    ]
    # An indexed constraint may have millions of entries, so it stores these vectors compactly:
    # SIGN keeps only signs, and EXTREME one item for all. Its weights are computed afresh anyway.
    ROW_TYPES = {
        **dict.fromkeys(("weight", "infeasible_side"), SIGN),
        **dict.fromkeys(("log_adaptive_gain", "extrapolation"), np.float16),
        # These two are computed afresh on each visit.
        **dict.fromkeys(("predicted_violation", "step_change"), EXTREME),
    }
    SCHEMA = {"size": int, "jitter_excess": float, **vector_schema(VECTORS, ROW_TYPES)}
    jitter_excess = 0.0
    multiplier = weight = proportional_gain = integral_gain = error_scale = np.zeros(0)
    log_adaptive_gain = step_change = peak_slope = predicted_violation = np.zeros(0)
    infeasible_side = extrapolation = np.zeros(0)

    def update(self, state: FilterState, inputs: PIDInputs) -> None:
        """Update λ and w from the filter's latest sample."""
        equality, target = inputs.equality, inputs.target
        level, average = state.level - target, state.moving_average - target
        noise, rate, trend = np.sqrt(state.variance), state.rate, state.trend
        self._update_side(level, average, noise, equality)
        self._update_adaptive_gain(state, average, noise, rate, inputs)

        # Ki must not depend on the sample that it multiplies, or skewed noise would bias λ.
        integral_gain = self.integral_gain
        self._update_gains(state, level, average, trend, rate, inputs)
        if np.count_nonzero(integral_gain) < len(integral_gain):
            integral_gain = np.where(integral_gain > 0, integral_gain, self.integral_gain)

        # This is a − target, so that adding a raw value gives an error.
        shift = state.slope * (c.DERIVATIVE_TIME * inputs.predicts) - target
        if not equality:
            # The level is too noisy to show a slow rise, so after the start-up the trend is used.
            slow_rise = max(1 - 2 * inputs.boost, 0.0) * c.SHORT_WINDOW * trend
            fast_rise = state.level - state.moving_average - noise / 2
            rise = np.maximum(np.maximum(fast_rise, slow_rise), 0.0)
            rise = rise * (c.EXTRAPOLATION_GAIN * inputs.predicts)
            shift = shift + self.extrapolation * rise
            self.extrapolation = self.extrapolation * (1 - rate / 2 * (self.multiplier > 0))

        error = state.latest + shift + self._reference_change(state, level, trend, inputs)
        bound = c.OUTLIER_FACTOR / 2 * self.integral_gain * self.error_scale
        change = np.maximum(np.minimum(integral_gain * error, bound), -bound)
        self._integrate(change, average, rate * c.SHORT_WINDOW, inputs)

        error = state.level + shift
        self.weight = self.multiplier + self.proportional_gain * error
        self.predicted_violation = error if equality else np.maximum(error + rise, 0.0)
        if not equality:
            self.weight = np.maximum(self.weight, 0.0)

    def _update_side(self, level: Array, average: Array, noise: Array, equality: bool) -> None:
        """Note on which side of its limit each new entry starts, and when it reaches the limit."""
        if np.count_nonzero(self.error_scale) < len(level):
            is_new, side = self.error_scale == 0, np.sign(average)
            side = side if equality else np.maximum(side, 0.0)
            self.infeasible_side = np.where(is_new, side, self.infeasible_side)
            self.extrapolation = np.where(is_new, side == 0, self.extrapolation)
        if np.count_nonzero(side := self.infeasible_side):
            # The level must cross by more than noise could explain, unless the average crosses.
            is_not_reached = (side * average > 0) & (side * level > -c.NOISE_BAND * noise)
            self.infeasible_side = side * is_not_reached

    def _update_adaptive_gain(
        self, state: FilterState, average: Array, noise: Array, rate: float, inputs: PIDInputs
    ) -> None:
        """Raise f for an error that persists, and lower f for oscillation or noise."""
        persistent, transient = average * average, (state.level - state.moving_average) ** 2
        if not inputs.equality:
            # Slack counts as an error only if the multiplier is too large to be mere noise.
            is_error = (average > 0) | (self.multiplier > self.proportional_gain * noise)
            persistent = persistent * is_error
        change = (persistent - transient / 2) / (persistent + transient + c.TINY)
        change = change * ((self.multiplier != 0) | (self.weight != 0))
        logarithm = self.log_adaptive_gain + (c.ADAPTATION_RATE * c.SHORT_WINDOW * rate) * change
        bound = math.log(c.MAX_ADAPTIVE_GAIN)
        # Under SGD v is known exactly, and an f above 1 would overshoot in one step.
        upper = 0.0 if inputs.is_sgd else bound
        self.log_adaptive_gain = np.maximum(np.minimum(logarithm, upper), -bound)

    def _update_gains(
        self,
        state: FilterState,
        level: Array,
        average: Array,
        trend: Array,
        rate: float,
        inputs: PIDInputs,
    ) -> None:
        """Compute v, S, Kp and Ki, and `jitter_excess`."""
        ratio, schedule = inputs.norm_ratio, inputs.gain_schedule
        decay = 1 - rate * c.SHORT_WINDOW / c.LONG_WINDOW
        self.peak_slope = np.maximum(np.abs(state.slope), decay * self.peak_slope)
        # Adam's largest possible step is a bound that a large model stays far below.
        observed = np.full(len(level), np.inf) if inputs.is_sgd else 2 * self.peak_slope
        self.step_change = np.minimum(inputs.step_change, observed)

        inverse_gain_squared = np.exp(-2 * self.log_adaptive_gain)
        step_term = c.STEP_BAND**2 * inverse_gain_squared * self.step_change**2 + c.TINY**2
        noise_term = c.NOISE_BAND**2 * np.maximum(inverse_gain_squared, 1.0) * state.variance
        self.error_scale = np.sqrt(level * level + step_term + noise_term)

        gain = c.PROPORTIONAL_GAIN * inputs.gain_factor * ratio / self.error_scale
        if not inputs.equality and np.count_nonzero(self.infeasible_side):
            # A large weight at the start saturates latent units and gates, which never recover.
            is_approaching = (self.infeasible_side > 0) & (trend < 0)
            gain = gain * np.where(is_approaching, min(c.APPROACH_GAIN * schedule**2, 1.0), 1.0)
        self.proportional_gain = schedule * gain

        # The boost finds λ within a short run. While the extrapolated trend is raising λ already,
        # the boost would overshoot.
        boosted = self.proportional_gain + 2 * inputs.boost * (1 - self.extrapolation) * gain
        # Under heavy noise, as of a rare class, P understates the weight that is needed.
        magnitude = np.abs(self.multiplier)
        saturated = magnitude / (1 + magnitude / (c.LARGE_WEIGHT * ratio + c.TINY))
        surplus = np.maximum(saturated - inputs.gain_factor * ratio, 0.0)
        recent_error = np.sqrt(average * average + step_term + state.variance / 4)
        multiplicative = c.MULTIPLICATIVE_RATE * surplus / recent_error
        self.integral_gain = c.INTEGRAL_RATE * boosted + multiplicative

        self.jitter_excess = 0.0
        if np.count_nonzero((magnitude > ratio) & (self.step_change > 0)):
            # If noise drives the steps and a few steps could undo the error, a larger multiplier
            # will not reduce the violation.
            is_noise_driven = noise_term / (noise_term + step_term)
            jitter = is_noise_driven * step_term / (step_term + average * average)
            excess = np.minimum(magnitude / (ratio + c.TINY), c.LARGE_WEIGHT) - 1
            self.jitter_excess = max(float((excess * np.sqrt(jitter)).max()), 0.0)

    def _reference_change(
        self, state: FilterState, level: Array, trend: Array, inputs: PIDInputs
    ) -> Array:
        """b: how far a large error will move by itself, so that an approach does not wind λ up."""
        change = c.SHORT_WINDOW * (level / self.error_scale) ** 2 * state.slope
        if inputs.is_sgd or not np.count_nonzero(self.infeasible_side):
            return change
        # No weight makes Adam reach the limit in fewer steps than this.
        steps = np.abs(level) * (inputs.step_change > 0) / (inputs.step_change + c.TINY)
        return change + np.abs(self.infeasible_side) * (steps / inputs.gain_schedule) * trend

    def _integrate(self, change: Array, average: Array, steps: float, inputs: PIDInputs) -> None:
        """Add steps·change to λ, with anti-windup."""
        multiplier, ratio = self.multiplier, inputs.norm_ratio
        if np.count_nonzero(is_capped := np.abs(multiplier) > inputs.windup_limit * ratio):
            # Once the limit is met after all, a multiplier at the cap is far too large.
            is_met = is_capped & (ratio > 0) & (average * multiplier < 0)
            large = c.LARGE_WEIGHT * ratio
            multiplier = np.where(is_met, np.clip(multiplier, -large, large), multiplier)
            change = change * ~(is_capped & ((change * multiplier > 0) | (ratio == 0)))
        multiplier = multiplier + steps * change
        self.multiplier = multiplier if inputs.equality else np.maximum(multiplier, 0.0)
