"""The controller's state for one constraint. It connects the PID to the probes' measurements.

The *gradient-norm ratio* is the weight at which an entry's gradient is as long as the objective's.
`rows.py` has the variant for an indexed constraint, of which each batch holds only some entries.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, fields
from torchcsa.control import constants as c
from torchcsa.control.averaged import AveragedMultipliers
from torchcsa.control.estimators.estimator import Estimator, Reading
from torchcsa.control.estimators.stacked import StackEstimator
from torchcsa.control.filter import FilterState
from torchcsa.control.gradient_scale import GradientScale
from torchcsa.control.pid import PID, PIDInputs

# A violation that falls by less than this share in `LONG_WINDOW` measurements has stalled.
MIN_PROGRESS = 0.2


class Stall(Stateful):
    """A timer on the most heavily weighted entry of a constraint.

    The timer starts when that entry is violated at a weight above `LARGE_WEIGHT`.
    It stops when the entry is met, or when its mean violation falls by `MIN_PROGRESS`.

    Attributes:
        steps: The measurements since the timer started; 0 while it is stopped.
        entry: The entry that is timed.
        start: That entry's mean violation when the timer started.
    """

    SCHEMA = {"steps": int, "entry": int, "start": float}
    steps, entry, start = 0, 0, 0.0

    @property
    def has_stalled(self) -> bool:
        return self.steps >= c.LONG_WINDOW

    def update(self, entry: int, weight: float, recent: float, mean: float, steps: int) -> None:
        """Advance the timer by `steps`, or start it on `entry`.

        Args:
            entry: The timed entry if the timer is running, and otherwise the most weighted one.
            weight: That entry's signed weight, in gradient-norm ratios.
            recent, mean: Its moving average and its long-run mean, measured from its limit.
        """
        side = np.sign(weight)
        if not (side * recent > 0 and side * mean > (1 - MIN_PROGRESS) * self.start):
            self.steps, self.start = 0, 0.0
        elif self.steps:
            self.steps += steps
        elif abs(weight) > c.LARGE_WEIGHT:
            self.steps, self.entry, self.start = 1, entry, float(side * mean)


class Conditions(NamedTuple):
    """The facts about the whole run that each constraint's update needs.

    Attributes:
        objective_norm: The norm of the objective's gradient.
        had_objective: Whether that norm has ever been above 0.
        lr_share: The learning rate `lr`, as a fraction of its peak.
        is_warming_up: Whether the learning rate is still rising.
        tolerance: The value at which an inequality counts as met.
        boost, gain_schedule, is_sgd: As in `PIDInputs`.
    """

    objective_norm: float
    had_objective: bool
    lr: float
    lr_share: float
    boost: float
    gain_schedule: float
    is_warming_up: bool
    is_sgd: bool
    tolerance: float


class Multipliers(Stateful):
    """The weights of one constraint, for the usual case that every batch holds all its entries.

    Attributes:
        pid: Computes the weights.
        scale: The probes' measurements of each entry's gradient: its `norm`, that norm's peak
            `max_norm`, its `l1_norm`, and `ratio`, the gradient-norm ratio for an objective whose
            gradient has norm 1. Many entries have one probe together, which `is_shared` tells, and
            `units` then holds their relative sizes.
        averaged: The multipliers that users are shown.
        stall: Detects that no weight can enforce the constraint.
        gradient_norm: About the norm of the gradient of Σ weight·entry; 0 if all weights are 0.
        min_gradient_norm: Under SGD, a lower bound on the reference norm by which the rules clip a
            step's gradient. It was computed after probe number `min_norm_probe`.
        relative_weight: The largest weight, in gradient-norm ratios.
        pending_steps: The objective steps for which the weights have not been applied yet.
        interval: The usual number of steps between two measurements of one entry.
        unmeasured_steps: The steps since the last update of this constraint.
        max_unmeasured: For a constraint given as a function, the steps until it must be called.
        needs_probe: Whether an entry needs weight, and its gradient has not been measured yet.
        has_reached_limit: Whether each entry has been feasible, or at its limit, at some time.
        is_steady: Whether every entry is in steady state, so that updates may be further apart.
    """

    SCHEMA = {
        **dict.fromkeys(fields("unmeasured_steps min_norm_probe"), int),
        **dict.fromkeys(fields("gradient_norm min_gradient_norm relative_weight"), float),
        **dict.fromkeys(fields("pending_steps interval max_unmeasured"), float),
        **dict.fromkeys(fields("equality needs_probe has_reached_limit is_steady"), bool),
    }
    PARTS = ("pid", "scale", "averaged", "stall")
    unmeasured_steps = min_norm_probe = 0
    interval = max_unmeasured = 1.0
    pending_steps = gradient_norm = min_gradient_norm = relative_weight = 0.0
    equality = needs_probe = has_reached_limit = is_steady = False

    def __init__(self) -> None:
        self.pid, self.scale = PID(), GradientScale()
        self.stall = Stall()
        self.averaged: Any = AveragedMultipliers()

    def update(
        self, estimator: Estimator, state: FilterState, reading: Reading, run: Conditions
    ) -> None:
        """Update the weights from `state`, which holds `reading` already."""
        pid, scale = self.pid, self.scale
        if estimator.size > pid.size:
            self._grow(estimator)
        self.unmeasured_steps, self.interval = 0, state.elapsed / state.steps
        self.averaged.update(pid.weight, state.elapsed, run.lr_share, scale.probes > 0)
        inputs = self._pid_inputs(estimator, state, run)
        pid.update(state, inputs)

        norms, relative = pid.weight * scale.norm, pid.weight / (inputs.norm_ratio + c.TINY)
        self.gradient_norm = math.sqrt(norms.dot(norms))
        self.relative_weight = float(np.abs(relative).max())
        self.needs_probe = False
        if np.count_nonzero(scale.norm) < scale.size:
            wants_weight = (pid.weight != 0) | (pid.predicted_violation != 0)
            self.needs_probe = bool((wants_weight & (scale.norm == 0)).any())
        if not self.has_reached_limit:
            is_short = pid.infeasible_side * (state.level - inputs.target) > 0
            self.has_reached_limit = not is_short.any()
        if (self.relative_weight > c.LARGE_WEIGHT or self.stall.steps) and not run.is_warming_up:
            entry = self.stall.entry if self.stall.steps else int(np.abs(relative).argmax())
            recent, mean = state.moving_average[entry], state.mean[entry]
            target = np.broadcast_to(inputs.target, len(relative))[entry]
            self.stall.update(entry, relative[entry], recent - target, mean - target, state.steps)
        self._schedule_measurements(state, inputs.target, run.is_warming_up)

    @property
    def binds(self) -> bool:
        """Whether the constraint is active. One low sample can set its weights to 0."""
        return bool(self.gradient_norm or np.count_nonzero(self.pid.multiplier))

    @property
    def is_hopeless(self) -> bool:
        """Whether the constraint has stalled with its weight at the anti-windup limit."""
        return self.stall.has_stalled and self.relative_weight > c.ANTI_WINDUP_LIMIT

    def weights(self, factor: float) -> Any:
        """`factor` times the present weights, in the form that the estimator takes."""
        return self.pid.weight * factor

    def next_probe(self) -> tuple[Array, float] | None:
        """The unit vector of entry weights to probe next, and a guess at its gradient's norm."""
        pid = self.pid
        return self.scale.next_direction(pid.weight, pid.predicted_violation, pid.error_scale)

    def has_entries_to_probe(self, round_start: float) -> bool:
        """Whether a round of probes that began after probe number `round_start` should go on.

        A round covers every entry that was never probed. Until the limit is reached, a round also
        covers every entry that has weight.
        """
        if self.needs_probe or self.scale.is_shared or self.has_reached_limit:
            return self.needs_probe
        return bool(((self.pid.weight != 0) & (self.scale.probed_at <= round_start)).any())

    def probe_weights(self, direction: Array, amplitude: float) -> Any:
        """A probe's weights: the unit vector `direction` times `amplitude`, over `scale.units`."""
        return padded(direction, self.pid.size) * amplitude / self.scale.units

    def probe_length(self, reading: Reading) -> float:
        """The norm of the weights in the latest probe, per unit of amplitude: here always 1."""
        return 1.0

    def observe_probe(self, direction: Array, norm: float, ratio: float, l1_norm: float) -> None:
        """Update the gradient's scale from a probe along `direction`.

        On the way to a limit the gradient can grow a hundredfold, as a saturated sigmoid's does.
        The multiplier then shrinks by the same factor, so that the steps keep their length.
        """
        pid, before = self.pid, self.scale.max_norm
        self.scale.update(direction, norm, ratio, l1_norm)
        if norm and not self.has_reached_limit:
            factor = before / (self.scale.max_norm + c.TINY)
            is_approaching = (factor > 0) & (pid.infeasible_side != 0)
            pid.multiplier = pid.multiplier * np.where(is_approaching, factor, 1)

    def state(self) -> dict[str, Any]:
        return super().state() | {name: getattr(self, name).state() for name in self.PARTS}

    def load(self, state: dict[str, Any]) -> Any:
        for name in self.PARTS:
            getattr(self, name).load(state[name])
        return super().load(state)

    def _grow(self, estimator: Estimator) -> None:
        self.equality, size, is_indexed = estimator.equality, estimator.size, estimator.is_indexed
        self.pid.grow(size, is_indexed)
        self.averaged.grow(size, is_indexed)
        self.scale.resize(None if is_indexed else size, isinstance(estimator, StackEstimator))

    def _pid_inputs(
        self, estimator: Estimator, state: FilterState, run: Conditions, share: float = 1.0
    ) -> PIDInputs:
        """The PID's inputs, above all the gradient-norm ratio and the change in one step.

        `share` is the fraction of the probed ratio that falls to one entry.
        """
        scale, target = self.scale, 0.0 if self.equality else run.tolerance
        if estimator.shifts is not None:
            target = estimator.target(run.tolerance)
        ratio = scale.ratio * (run.objective_norm * share)
        step_change: Any = scale.norm**2 * ratio / share if run.is_sgd else scale.l1_norm
        # A surrogate's gradient does not tell how far the true value moves.
        step_change = 0.0 if estimator.has_surrogate else run.lr * step_change

        # Where the objective is flat the ratio is 0, and a floor must make the entry move.
        if not run.is_sgd:
            # Adam normalises its steps, so even a gradient of norm 1e-6 moves the entry.
            ratio = np.maximum(ratio, (1e-6 if run.had_objective else 1.0) * scale.inverse_norm)
        elif run.lr and not run.is_warming_up:
            # A gradient of norm n along the entry's own moves it by lr·n·`scale.norm` in a step. So
            # `norms` would remove the error in 3·LONG_WINDOW steps at the peak learning rate, and
            # the weight that gives such a gradient is `norms` / `scale.norm`.
            error = np.abs(state.level) if self.equality else np.maximum(state.level - target, 0.0)
            norms = error * scale.inverse_norm / (3 * c.LONG_WINDOW * run.lr / run.lr_share)
            ratio = np.maximum(ratio, norms * scale.inverse_norm)
            # The bound changes only at a probe, because long steps may themselves raise the error.
            # `kept` lowers the bound if the gradient has vanished, as at an impossible limit.
            if self.min_norm_probe != scale.probes:
                kept = np.minimum(c.OUTLIER_FACTOR * scale.norm / (scale.max_norm + c.TINY), 1.0)
                self.min_gradient_norm = float((norms * kept).max())
                self.min_norm_probe = scale.probes
        return PIDInputs(
            equality=self.equality,
            target=target,
            norm_ratio=ratio,
            step_change=step_change,
            is_sgd=run.is_sgd,
            boost=run.boost,
            gain_schedule=run.gain_schedule,
            windup_limit=1.0 if run.is_warming_up else c.ANTI_WINDUP_LIMIT,
        )

    def _schedule_measurements(self, state: FilterState, target: Any, warming_up: bool) -> None:
        """Set `is_steady` and `max_unmeasured`, from how soon an entry might need attention.

        An entry is steady in either of two cases:

        1. It is near its limit and dominated by noise, and either its moving average is at the
           limit, or it is feasible on average with a negligible multiplier.
        2. It is an inequality without weight that is far from its limit.
        """
        pid, noise, slack = self.pid, np.sqrt(state.variance), target - state.level
        recent_rise = state.level - state.moving_average
        rise = np.maximum(np.maximum(state.slope - noise, recent_rise / c.SHORT_WINDOW), 0.0)
        steps_to_limit = slack / (rise + c.TINY)

        is_at_limit = np.abs(state.moving_average - target) < c.STEADY_BAND * noise
        # Noise no larger than one step's change may be oscillation, which a delay would worsen.
        is_noisy = (c.NOISE_BAND * noise > np.abs(slack)) & (noise > pid.step_change)
        if self.equality:
            is_steady = is_noisy & is_at_limit
        else:
            # For example the inactive side of a two-sided limit, which only noise violates.
            is_slight = c.OUTLIER_FACTOR * pid.multiplier < pid.proportional_gain * pid.error_scale
            is_slight &= (state.moving_average < target) & (recent_rise < 2 * noise)
            is_far = (
                (pid.multiplier == 0) & (pid.weight == 0) & (steps_to_limit > 2 * c.SHORT_WINDOW)
            )
            is_steady = (is_noisy & (is_at_limit | is_slight)) | is_far
        self.is_steady = (
            self.has_reached_limit
            and self.interval == 1
            and state.new_share > 1 / 2
            and bool(np.count_nonzero(is_steady) == len(is_steady))
        )

        steps: float = c.MIN_SAMPLES
        if not self.binds:
            # The entry may return to its limit as fast as it has ever moved.
            soonest = slack / (pid.peak_slope + c.TINY)
            steps = float(np.minimum(steps_to_limit / c.MIN_SAMPLES, soonest).min())
        # A value may start flat and then shoot up, so a short history allows only a short gap.
        history = state.count * state.mean_interval
        allowed = history / (c.SHORT_WINDOW if warming_up else c.MIN_SAMPLES)
        self.max_unmeasured = min(steps, allowed, c.MAX_UPDATE_INTERVAL)


class StackMultipliers(Multipliers):
    """The weights of a *stack*: many small named constraints that were joined into one vector.

    They share one probe, but may differ in their units. The size and the slope of an entry's values
    tell its unit only roughly. So only an entry that is over 1.5 decades from the median in those
    gets a factor of its own in `scale.units`, rounded to a power of ten.
    """

    def update(
        self, estimator: Estimator, state: FilterState, reading: Reading, run: Conditions
    ) -> None:
        super().update(estimator, state, reading, run)
        assert isinstance(estimator, StackEstimator)
        # A member that has left the stack gets samples of 0, and must keep no weight.
        pid, in_stack = self.pid, estimator.active
        pid.multiplier, pid.weight = pid.multiplier * in_stack, pid.weight * in_stack
        sizes = np.maximum(state.largest, c.LONG_WINDOW / 2 * pid.peak_slope)
        if sizes.any():
            decades = np.log10(np.where(sizes > 0, sizes / np.median(sizes[sizes > 0]), 1.0))
            self.scale.units = 10 ** np.where(np.abs(decades) > 1.5, decades.round(), 0.0)
