"""A Lagrange multiplier for each entry of one constraint, and the weight that it asks for.

For an entry with samples g, smoothed to ḡ only as far as they are noise:

    λ ← [λ + boost·ρ·g / INTEGRAL_TIME]₊        weight = [λ + ρ·ḡ]₊
    1/ρ = gap·K / LOOP_GAIN + √(σ² + ḡ²) / (RESPONSE·S)

K is how far a unit of weight moves g in a step, and gap the steps between measurements. σ is the
noise. S = pull + |λ| is the multiplier's scale, where pull is the weight that would balance the
objective. Equalities are not clipped. λ is linear in the samples, so it rests only where their
mean is zero, whatever the shape of the noise. Every term has the units of a multiplier.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, Vector, fields
from torchcsa.estimators.estimator import Estimator, Reading
from torchcsa.switching import constants as c

# Up to this many entries are probed one by one. More share one probe, and so their units.
FEW = 8
# The gains are set once in this many samples, which is what a second difference needs.
BLOCK = 4
# The boost of an entry that has not swung yet. Momentum would ring at much more.
FIRST_BOOST = 4.0
TINY = 1e-150


class Pace(NamedTuple):
    """What the gains need to know of the rest of the run. `crowd` counts the pushing entries."""

    lr: float
    warming_up: bool
    adaptive: bool
    crowd: int


class Sensitivity(NamedTuple):
    """What a probe found for a unit of weight: K and top speed at lr 1, and the gradient's norm."""

    stiffness: float
    pull: float
    top_speed: float
    norm: float


class Multipliers(Stateful, ABC):
    """What the controller asks of each name.

    Attributes:
        count: Its measurements, `idle` the steps since the last, and `gap` the usual interval.
        carry: The objective steps that it has not pushed against yet.
        length: About how long the gradient of its weights is; 0 while it has none.
        reach: The gradient length that it may need where the objective has none.
        urgency: Its weight against the objective's in the optimizer's metric, or more where
            waiting would make it ring.
        unprobed: Whether an entry is violated and has no gain yet.
        arrived: Whether each entry has been at its limit, or inside.
    """

    SCHEMA = {
        **dict.fromkeys(
            ["size", "count", "idle", "next_probe", "first_probe", "probes", "flat", "active"], int
        ),
        **dict.fromkeys(["gap", "carry", "length", "reach", "urgency"], float),
        **dict.fromkeys(["equality", "has_surrogate", "unprobed", "arrived", "stuck"], bool),
    }
    size = count = idle = next_probe = first_probe = probes = flat = active = 0
    carry = length = reach = urgency = 0.0
    gap = 1.0
    equality = has_surrogate = unprobed = arrived = stuck = False

    def measured(self, estimator: Estimator) -> None:
        self.equality, self.has_surrogate = estimator.equality, estimator.has_surrogate
        if self.count:
            interval = self.idle + 1
            self.gap += (min(interval, 4 * self.gap) - self.gap) / 4
            self.gap = float(interval) if self.count == 1 else self.gap
        self.count, self.idle = self.count + 1, 0

    @abstractmethod
    def observe(self, reading: Reading, size: int, pace: Pace) -> None: ...

    @abstractmethod
    def weights(self, factor: float) -> Any:
        """`factor` times the present weights, as the estimator takes them."""

    @abstractmethod
    def account(self, reading: Reading | None, pushed: float, objective: float) -> None:
        """A step had this factor on the weights and on the objective."""

    @abstractmethod
    def average(self) -> Array:
        """The weight that the steps have had, per unit of the objective's."""

    @abstractmethod
    def direction(self) -> tuple[Array, float] | None:
        """What to probe next at length 1, and the guessed norm of its gradient."""

    @abstractmethod
    def probe_weights(self, direction: Array, amplitude: float) -> Any: ...

    def probe_length(self, reading: Reading) -> float:
        """The true length of the direction, where the batch has a say in it."""
        return 1.0

    @abstractmethod
    def learn(self, direction: Array, found: Sensitivity, pace: Pace) -> None: ...

    def restart(self) -> None:
        self.arrived = False

    def _stiffness(self, stiffness: Any, pace: Pace, gap: float) -> Any:
        # A surrogate's gradient does not tell how far the value moves.
        crowding = 0.0 if self.has_surrogate else math.sqrt(max(pace.crowd, 1))
        return stiffness * (pace.lr * gap * crowding / c.LOOP_GAIN)


def blend(old: Any, new: float, known: Any) -> Any:
    """Probes are as noisy as any gradient, and may also change by orders of magnitude."""
    return np.where(known & (old > 0), np.sqrt(old * new), new)


class DenseMultipliers(Multipliers):
    """For a constraint that shows all its entries at once."""

    _VECTORS = fields(
        "multiplier weight smoothed smoothing gain integral_gain largest_sample largest_term "
        "noise envelope level fall side boost reversals lowest highest stiffness pull top_speed "
        "norm largest_norm probed_at applied applied_mean sample_1 sample_2 sample_3 sample_4"
    )
    SCHEMA = {
        **Multipliers.SCHEMA,
        "blocks": int,
        "objective": float,
        "objective_mean": float,
        **dict.fromkeys(_VECTORS, Vector()),
    }
    blocks = 0
    objective = objective_mean = 0.0
    multiplier = weight = smoothed = smoothing = gain = integral_gain = np.zeros(0)
    largest_sample = largest_term = noise = level = fall = side = boost = reversals = np.zeros(0)
    lowest = highest = stiffness = pull = top_speed = norm = largest_norm = probed_at = np.zeros(0)
    envelope = np.zeros(0)
    applied = applied_mean = sample_1 = sample_2 = sample_3 = sample_4 = np.zeros(0)

    def observe(self, reading: Reading, size: int, pace: Pace) -> None:
        samples = reading.samples
        if size > self.size:
            self.grow(samples)
        self.sample_1, self.sample_2, self.sample_3 = self.sample_2, self.sample_3, self.sample_4
        self.sample_4 = samples
        self.smoothed = self.smoothed + self.smoothing * (samples - self.smoothed)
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
        typical = np.sqrt(self.noise + self.smoothed**2)
        if self.size <= FEW:
            direction = np.zeros(self.size)
            direction[np.where(wanted, self.probed_at, np.inf).argmin()] = 1.0
        else:
            # The weights show what balances the objective, and the values what might ring.
            direction = self.weight if self.probes % 2 else wanted * self.smoothed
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
        plainly = self.smoothed * np.abs(self.smoothed) / (self.smoothed**2 + self.noise + TINY)
        start = c.RESPONSE * (plainly if self.equality else np.maximum(plainly, 0.0)) * self.pull
        fresh = probed & ~known & (self.multiplier == 0) & (not pace.warming_up)
        self.multiplier = np.where(fresh, start, self.multiplier)
        self.probes += 1
        self._set_gains(pace)
        self._weigh()

    def restart(self) -> None:
        super().restart()
        self.lowest, self.highest = self.sample_4, self.sample_4
        self.reversals = np.zeros(self.size)

    def grow(self, samples: Array) -> None:
        known, self.size = self.size, len(samples)
        starts: dict[str, Any]
        starts = dict.fromkeys(["smoothed", "level", "lowest", "highest"], samples[known:])
        starts |= {f"sample_{number}": samples[known:] for number in range(1, BLOCK + 1)}
        starts |= {"smoothing": 1 / BLOCK, "boost": FIRST_BOOST}
        for name in self._VECTORS:
            extra = np.zeros(self.size - known) + starts.get(name, 0.0)
            setattr(self, name, np.append(getattr(self, name), extra))

    def _weigh(self) -> None:
        weight = self.multiplier + _clip(self.gain * self.smoothed, self.largest_term)
        self.weight = weight if self.equality else np.maximum(weight, 0.0)
        lengths = self.weight * self.norm
        self.length = math.sqrt(lengths.dot(lengths))

    def _violated(self) -> Array:
        if self.equality:
            return self.smoothed != 0
        return self.smoothed > np.sqrt(self.noise) / 4

    def _review(self, pace: Pace) -> None:
        """Learn the noise and the trend from the latest samples."""
        self.blocks += 1
        outer, inner = self.sample_1 + self.sample_4, self.sample_2 + self.sample_3
        # This difference is blind to a steady drift, and to the zigzag of alternating steps.
        rate = max(4 / (self.blocks + 3), 0.01)
        self.noise = self.noise + rate * ((outer - inner) ** 2 / 4 - self.noise)
        level = (outer + inner) / 4
        steps = self.gap * (1 if self.gap >= BLOCK - 1 else BLOCK)
        self.fall = self.fall + 0.3 * ((self.level - level) / steps - self.fall)
        self.level = level
        # Gains that followed each swing would pump it.
        self.envelope = np.maximum(self.smoothed**2, 0.8 * self.envelope)
        self.lowest = np.minimum(self.lowest, level)
        if not self.arrived:
            self.highest = np.maximum(self.highest, level)
            crossed = (self.lowest <= 0) & (self.highest >= 0 if self.equality else True)
            self.arrived = bool(crossed.all())

        side = np.sign(self.smoothed)
        flipped = side * self.side < 0
        self.side = side
        # Slow swings count for long, or the boost would grow back between them and feed them.
        self.reversals = self.reversals * (0.999 - 3e-4 * self.reversals) + flipped
        calm = 1 / (1 + self.reversals)
        grown = np.minimum(self.boost * (1 + 2 * c.GROWTH * calm), 1e3)
        self.boost = np.where(flipped, 1 + (FIRST_BOOST - 1) * calm * calm, grown)
        if self.probes:
            if not self.equality and np.count_nonzero(level) < self.size:
                # An entry such as relu(g) shows slack only by sitting at exactly zero.
                resting = (level == 0) & (self.lowest == 0)
                self.multiplier = self.multiplier * (1 - BLOCK * c.GROWTH * resting)
            kept = 1 - 8 / (max(self.count - self.first_probe, 0) * self.gap / steps + 8)
            self.applied_mean = kept * self.applied_mean + self.applied
            self.objective_mean = kept * self.objective_mean + self.objective
            self.applied = np.zeros(self.size)
        self.objective = 0.0
        self._set_gains(pace)

    def _set_gains(self, pace: Pace) -> None:
        size, known = np.abs(self.smoothed), self.norm > 0
        variance = self.noise + self.envelope + TINY * TINY
        typical = np.sqrt(variance)
        everyone = np.count_nonzero(known) == self.size
        self.unprobed = not everyone and bool((self._violated() & ~known).any())
        if not self.probes:
            self.smoothing = np.maximum(1 - self.noise / variance, c.SMOOTHING)
            return

        pull, held = self.pull + TINY, np.abs(self.multiplier)
        if not (pace.adaptive or pace.warming_up) and pace.lr:
            # Where the objective is flat, SGD still needs steps that arrive within the run.
            reach = size * (self.smoothed > 0 if not self.equality else 1) * known
            reach = reach / (1000 * pace.lr * self.largest_norm + TINY)
            pull = np.maximum(pull, reach / (self.largest_norm + TINY))
            self.reach = float(reach.max())
        scale = pull + held
        stiff = self._stiffness(self.stiffness, pace, self.gap)
        gentle = typical / (c.RESPONSE * scale)
        self.gain = known / (stiff + gentle + TINY)
        noisy = self.noise / variance * gentle / (stiff + gentle + TINY)
        self.smoothing = np.maximum(1 - noisy, c.SMOOTHING)
        self.largest_term = scale

        growth = min(c.GROWTH * self.gap, c.RESPONSE) * scale
        rate = min(self.gap / c.INTEGRAL_TIME, 0.25) * self.gain * self.boost
        rising = self.side * self.multiplier >= 0 if self.equality else self.side > 0
        # Well past the balance, more weight changes little, so it grows only linearly.
        rate = np.minimum(rate, growth / typical / (1 + rising * held / (4 * pull)))
        most = 1.0 if pace.warming_up else c.DOMINANCE
        if pace.adaptive:
            headway = self.side * self.fall / (self.top_speed * (pace.lr * c.HEADWAY) + TINY)
            rate = rate * np.maximum(1 - rising * np.maximum(headway, 0.0), 0.05 * pull / scale)
        capped = rising & (held > most * pull)
        self.integral_gain = rate * ~capped
        self.stuck = not pace.warming_up and bool(np.count_nonzero(capped & (size > typical / 2)))
        self.largest_sample = 5 * growth / (rate + TINY)
        weighted = self.weight != 0
        self.active = min(int(np.count_nonzero(weighted)), 1 if self.size > FEW else FEW)
        ringing = 2 * c.PUSH_LENGTH * weighted * stiff * self.gain
        self.urgency = float(np.maximum(ringing, np.abs(self.weight) / pull).max())


def _clip(values: Array, bound: Array) -> Array:
    return np.maximum(np.minimum(values, bound), -bound)
