"""One constraint under the law: its weights for a step, their length, and their price."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, all_set, any_set, padded, to_device
from torchcsa._state import Stateful, fields
from torchcsa.estimators.estimator import Estimator, Reading
from torchcsa.estimators.stacked import StackEstimator
from torchcsa.switching import constants as c
from torchcsa.switching.law import Law, Setting
from torchcsa.switching.prices import Prices, RowPrices
from torchcsa.switching.sensitivity import Sensitivity
from torchcsa.switching.stall import Divergence, Stall
from torchcsa.switching.track import Track


class Pace(NamedTuple):
    """The rest of the run.

    Attributes:
        objective: The norm of the objective's gradient, and `had_objective` if it ever had one.
        lr_share: The learning rate, as a share of its peak.
        youth, gain_schedule: As in `Setting`.
        proportional: Whether a step's length follows the gradient's, as under SGD.
    """

    objective: float
    had_objective: bool
    lr: float
    lr_share: float
    youth: float
    gain_schedule: float
    warming_up: bool
    proportional: bool
    tolerance: float


class Multipliers(Stateful):
    """For a constraint that shows all its entries at once.

    Attributes:
        carry: The objective steps that it has not pushed against yet.
        idle: The steps since it was measured. It should be again after `patience` of them.
        wait: The steps between two measurements of one entry.
        length: About how long the gradient of its weights is; 0 while it has none.
        least_length: The length that it may need where the objective has no gradient, as of
            the probe number `probes_used`.
        urgency: Its largest weight, in pulls.
        unprobed: Whether an entry wants weight, and its pull is not known yet.
        arrived: Whether each entry has been at its limit, or inside.
        calm: Whether no entry needs the law's attention for a few steps.
    """

    SCHEMA = {
        **dict.fromkeys(fields("idle probes_used"), int),
        **dict.fromkeys(fields("carry patience wait length least_length urgency"), float),
        **dict.fromkeys(fields("equality unprobed arrived calm"), bool),
    }
    PARTS = ("law", "sensitivity", "prices", "stall", "divergence")
    idle, probes_used, patience, wait = 0, 0, 1.0, 1.0
    carry = length = least_length = urgency = 0.0
    equality = unprobed = arrived = calm = False

    def __init__(self) -> None:
        self.law, self.sensitivity = Law(), Sensitivity()
        self.stall, self.divergence = Stall(), Divergence()
        self.prices: Any = Prices()

    def observe(self, estimator: Estimator, track: Track, reading: Reading, pace: Pace) -> None:
        law = self.law
        if estimator.size > law.size:
            self.grow(estimator, estimator.size)
        self.idle, self.wait = 0, track.wait / track.steps
        self.prices.observe(law.weight, track.wait, pace.lr_share, self.sensitivity.probes > 0)
        setting = self._setting(estimator, track, pace)
        law.update(track, setting)
        self._summarise(setting.pull)
        if (self.urgency > c.RANGE or self.stall.steps) and not pace.warming_up:
            self.stall.observe(track, setting.target, law.weight / (setting.pull + c.TINY))
        if self.equality:
            self.divergence.observe(track, law.multiplier)
        self.arrived = self.arrived or not any_set(law.outside * (track.level - setting.target) > 0)
        self._look_ahead(track, setting.target, pace.warming_up)

    @property
    def binds(self) -> bool:
        """It may, though one low sample has taken its weight off."""
        return bool(self.length) or any_set(self.law.multiplier)

    @property
    def strain(self) -> float:
        return self.law.strain

    def weights(self, factor: float) -> Any:
        """`factor` times the present weights, as the estimator takes them."""
        return self.law.weight * factor

    def aim(self) -> tuple[Array, float] | None:
        """What to probe next at length 1, and about the norm of its gradient."""
        law = self.law
        return self.sensitivity.aim(law.weight, law.threat, law.span)

    def has_entries_to_probe(self, round_start: float) -> bool:
        """Whether an entry that wants weight has never been probed; or on the way to the limit,
        whether it has not been since probe number `round_start`."""
        if self.unprobed or self.sensitivity.is_shared or self.arrived:
            return self.unprobed
        return any_set((self.law.weight != 0) & (self.sensitivity.probed_at <= round_start))

    def learn(self, direction: Array, norm: float, balance: float, top_speed: float) -> None:
        """Take in a probe.

        On the way to a limit the gradient can grow a hundredfold, as a saturated sigmoid's does.
        The multiplier then shrinks alike, so that the constraint's steps keep their length.
        """
        law, before = self.law, self.sensitivity.steepest
        self.sensitivity.learn(direction, norm, balance, top_speed)
        if norm and not self.arrived:
            factor = before / (self.sensitivity.steepest + c.TINY)
            law.multiplier = law.multiplier * np.where((factor > 0) & (law.outside != 0), factor, 1)

    def probe_weights(self, direction: Array, amplitude: float) -> Any:
        return padded(direction, self.law.size) * amplitude / self.sensitivity.units

    def probe_length(self, reading: Reading) -> float:
        """The true length of the direction, where the batch has a say in it."""
        return 1.0

    def state(self) -> dict[str, Any]:
        return super().state() | {name: getattr(self, name).state() for name in self.PARTS}

    def load(self, state: dict[str, Any]) -> Any:
        for name in self.PARTS:
            getattr(self, name).load(state[name])
        return super().load(state)

    def grow(self, estimator: Estimator, size: int) -> None:
        self.equality = estimator.equality
        self.law.grow(size, is_indexed=estimator.width is None)
        self.prices.grow(size, is_indexed=estimator.width is None)
        is_stack = isinstance(estimator, StackEstimator)
        self.sensitivity.fit(None if estimator.width is None else size, has_own_units=is_stack)

    def _setting(
        self, estimator: Estimator, track: Track, pace: Pace, share: float = 1.0
    ) -> Setting:
        """`share` is the part of the probed direction's pull that falls to one entry."""
        found, target = self.sensitivity, 0.0 if self.equality else pace.tolerance
        pull = found.balance * (pace.objective * share)
        speed: Any = found.norm**2 * pull / share if pace.proportional else found.top_speed
        # Where the objective is flat, a weight must still move the entry within the run.
        if not pace.proportional:
            pull = np.maximum(pull, (1e-6 if pace.had_objective else 1.0) * found.inverse_norm)
        elif pace.lr and not pace.warming_up:
            error = np.abs(track.level) if self.equality else np.maximum(track.level - target, 0.0)
            lengths = error * found.inverse_norm / (3 * c.HORIZON * pace.lr / pace.lr_share)
            pull = np.maximum(pull, lengths * found.inverse_norm)
            # A gradient that has vanished, as at an impossible limit, is no reason for long steps.
            kept = np.minimum(c.LONGEST * found.norm / (found.steepest + c.TINY), 1.0)
            # Nor is an error that has grown since the probe, which long steps may have caused.
            if self.probes_used != found.probes:
                self.least_length, self.probes_used = float((lengths * kept).max()), found.probes
        most_pulls = 1.0 if pace.warming_up else c.DOMINANCE
        # A surrogate's gradient does not tell how far the value moves.
        speed = 0.0 if estimator.has_surrogate else pace.lr * speed
        is_adaptive, time = not pace.proportional, (pace.youth, pace.gain_schedule)
        return Setting(self.equality, target, pull, speed, is_adaptive, *time, most_pulls)

    def _summarise(self, pull: Array) -> None:
        law, weight = self.law, self.law.weight
        lengths = weight * self.sensitivity.norm
        self.length = math.sqrt(lengths.dot(lengths))
        self.urgency = float((np.abs(weight) / (pull + c.TINY)).max())
        self.unprobed = False
        if not all_set(self.sensitivity.norm):
            wanted = (weight != 0) | (law.threat != 0)
            self.unprobed = any_set(wanted & (self.sensitivity.norm == 0))

    def _look_ahead(self, track: Track, target: float, warming_up: bool) -> None:
        law, noise = self.law, track.noise
        steady = np.abs(track.drift - target) < c.CALM * noise
        if not self.equality:
            # Such as the mirror image of a gap that binds, which only noise carries over.
            is_idle = (c.LONGEST * law.multiplier < law.gain * law.span) & (track.drift < target)
            steady |= is_idle & (track.level - track.drift < 2 * noise)
        # Noise no larger than a step of its own may be ringing, which waiting would feed.
        steady &= (c.NOISE_ROOM * noise > np.abs(track.level - target)) & (noise > law.speed)
        rise = np.maximum(track.slope - noise, (track.level - track.drift) / c.MEMORY)
        steps_left = (target - track.level) / (np.maximum(rise, 0.0) + c.TINY)
        if not self.equality:
            steady |= (law.multiplier == 0) & (steps_left > 2 * c.MEMORY) & (law.weight == 0)
        self.calm = self.arrived and self.wait == 1 and track.fresh > 1 / 2 and all_set(steady)
        # It may come back as fast as it has moved before.
        soonest = (target - track.level) / (law.fastest + c.TINY)
        patience = np.minimum(steps_left / c.FEWEST_SAMPLES, soonest).min()
        patience = c.FEWEST_SAMPLES if self.binds else patience
        # Drift starts flat and then shoots up, so a short record says little of the steps ahead.
        foreseen = track.count * track.gap / (c.MEMORY if warming_up else c.FEWEST_SAMPLES)
        self.patience = min(float(patience), foreseen, c.LONGEST_STRIDE)


class StackMultipliers(Multipliers):
    """For a stack of names, which share a probe as a vector's entries do but may differ in units.

    The size and the speed of an entry's values tell its units roughly. So only an entry that is
    far from the median in those gets units of its own, rounded to a power of ten.
    """

    def observe(self, estimator: Estimator, track: Track, reading: Reading, pace: Pace) -> None:
        super().observe(estimator, track, reading, pace)
        assert isinstance(estimator, StackEstimator)
        law, in_stack = self.law, estimator.active
        law.multiplier, law.weight = law.multiplier * in_stack, law.weight * in_stack
        sizes = np.maximum(track.largest, c.HORIZON / 2 * law.fastest)
        if any_set(sizes):
            decades = np.log10(np.where(sizes > 0, sizes / np.median(sizes[sizes > 0]), 1.0))
            self.sensitivity.units = 10 ** np.where(np.abs(decades) > 1.5, decades.round(), 0.0)


class RowMultipliers(Multipliers):
    """For an indexed constraint. A step touches only the batch's rows.

    A row's weight is worked out on the device, from its present value and its last visit's gain.
    It is seen once in size/batch steps, which is the factor on that weight.

    Attributes:
        engaged: About how many rows of a batch have a multiplier or are violated.
        quiet: The batches since any row had weight.
        drive: The norm of the latest weights, or of the violations before the first probe.
        usual_gain, usual_reach: For a row's first visit.
    """

    SCHEMA = {
        **Multipliers.SCHEMA,
        "quiet": int,
        **dict.fromkeys(fields("batch engaged drive usual_gain usual_reach target"), float),
    }
    quiet, batch, engaged = 0, 1.0, 0.0
    drive = usual_gain = usual_reach = target = 0.0

    def __init__(self) -> None:
        super().__init__()
        self.prices = RowPrices()

    def observe(self, estimator: Estimator, track: Track, reading: Reading, pace: Pace) -> None:
        samples, _, rows = reading
        if not self.law.size:
            self.grow(estimator, estimator.size)
        self.idle = 0
        if not len(samples):
            return
        self.batch, self.wait = float(len(samples)), track.wait
        self.prices.observe(rows, self._weights_of(rows, samples), pace.lr_share, not self.length)
        law, seen, spacing = self.law.at(rows), track.at(rows), self.law.size / self.batch
        if count := np.count_nonzero(self.equality | (law.multiplier > 0) | (seen.level > 0)):
            self.engaged += (count - self.engaged) / (c.FEWEST_SAMPLES if self.engaged else 1)
        setting = self._setting(estimator, seen, pace, 1 / (spacing * max(self.engaged, 1) ** 0.5))
        self.target = setting.target
        law.update(seen, setting._replace(scarcity=c.ROW_AUTHORITY, looks_ahead=self.wait <= 1))
        self.law.put(rows, law)

        weight = self._weights_of(rows, samples)
        self.quiet = 0 if weight.any() else self.quiet + 1
        if not self.quiet:
            weighted = weight != 0
            self.drive = math.sqrt(weight.dot(weight))
            self.usual_reach = float((law.gain * law.span)[weighted].mean())
            self.usual_gain = self.usual_reach / float(law.span[weighted].mean())
        is_active = self.quiet <= 2 * spacing
        self.length = is_active * self.drive * spacing * float(self.sensitivity.norm[0])
        self.unprobed = is_active and self.drive > 0 and not self.sensitivity.probes
        # Visits are too scarce to let any pass.
        self.urgency, self.arrived = 1.0, track.visits >= 1

    @property
    def strain(self) -> float:
        """Rows share one pull, so that a row above it shows nothing."""
        return 0.0

    def weights(self, factor: float) -> Any:
        return partial(self._on_device, factor * self.law.size)

    def aim(self) -> tuple[Array, float] | None:
        if not (self.length or self.unprobed):
            return None
        return np.ones(1), float(self.sensitivity.norm[0]) or self.drive

    def probe_weights(self, direction: Array, amplitude: float) -> Any:
        if self._probes_every_row:
            each = amplitude * math.sqrt(self.batch)
            return lambda rows, values: torch.full_like(values, each / max(len(rows), 1))
        return partial(self._on_device, amplitude * self.batch / self.drive)

    def probe_length(self, reading: Reading) -> float:
        if self._probes_every_row:
            return math.sqrt(self.batch / max(len(reading.samples), 1))
        weight = self._weights_of(reading.rows, reading.samples)
        return math.sqrt(weight.dot(weight)) * self.batch / max(len(weight), 1) / self.drive

    @property
    def _probes_every_row(self) -> bool:
        """Rare violations may never fall into the batch of a first probe."""
        return self.sensitivity.flat > 0 and not self.sensitivity.probes

    def _terms(self, rows: Any) -> Array:
        """Each row's multiplier, gain and bound. Before a probe, they give the violation."""
        law = self.law
        if not self.usual_gain:
            return np.array([0.0, 1.0, 1e30])[:, None]
        gain = law.gain[rows].astype(np.float64)
        bound = c.LONGEST / 2 * np.where(gain > 0, gain * law.span[rows], self.usual_reach)
        return np.stack(
            [law.multiplier[rows], np.where(gain > 0, gain, self.usual_gain).clip(max=1e30), bound]
        )

    def _weights_of(self, rows: Any, samples: Array) -> Array:
        multiplier, gain, bound = self._terms(rows)
        weight = multiplier + np.clip(gain * (samples - self.target), -bound, bound)
        return weight if self.equality else np.maximum(weight, 0.0)

    def _on_device(self, factor: float, rows: Array, values: Tensor) -> Tensor:
        """`_weights_of`, times factor/batch, without reading the values."""
        multiplier, gain, bound = to_device(self._terms(rows), values)
        weight = multiplier + (gain * (values - self.target)).clamp(-bound, bound)
        return (weight if self.equality else weight.relu()) * (factor / max(len(rows), 1))


def new_multipliers(estimator: Estimator) -> Multipliers:
    if isinstance(estimator, StackEstimator):
        return StackMultipliers()
    return RowMultipliers() if estimator.width is None else Multipliers()
