"""Averages of one constraint's samples over the steps that make up the solution."""

import copy
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, Vector, fields
from torchcsa.estimators.estimator import Reading

# Samples are folded in this many at a time, which costs a step far less than one by one.
BATCHED = 16
# The noise is that of about the latest quarter of the samples, so that early transients fade.
SLOWEST_NOISE_RATE = 0.02


class History(Stateful):
    """Attributes, each with an item per entry:

    mass: The weight of all samples so far, at most 1. `total` is their weighted sum, `square`
        that of their squares, and `concentration` the sum of their squared weights.
    recent: The mean of the latest `BATCHED` samples or so.
    noises: Half the mean squared difference of samples 1, 2 and 3 steps apart, and a quarter of
        the mean square of their second difference. They agree for noise, whereas a drift or an
        oscillation leaves one of them near zero.
    bend: The mean of g(x) + ∇g(x)·(solution − x) − mean g over the steps that measured it.
    """

    _VECTORS = fields(
        "mass total square concentration recent peak bend bend_square bend_mass noise_1 noise_2 "
        "noise_3 noise_4"
    )
    SCHEMA = {
        "size": int,
        "count": int,
        "last_step": int,
        "share": float,
        "bends": int,
        "pending": list,
        "latest": Vector(finite=False),
        **dict.fromkeys(_VECTORS, Vector()),
    }
    mass = total = square = concentration = recent = peak = latest = np.zeros(0)
    bend = bend_square = bend_mass = noise_1 = noise_2 = noise_3 = noise_4 = np.zeros(0)

    def __init__(self) -> None:
        self.size = self.count = self.last_step = self.bends = 0
        self.share = 0.0
        self.pending: list[Any] = []

    def observe(self, reading: Reading, rate: float) -> None:
        samples, known, _ = reading
        self._grow(len(samples))
        self.pending.append([samples if known is None else np.where(known, samples, np.nan), rate])
        self.count += 1
        if len(self.pending) == BATCHED:
            self._fold()

    def observe_bend(self, direction: Array, slope: float) -> None:
        """`slope` is the gradient of direction·entries, times the way from iterate to mean."""
        now = self.settled()
        direction = padded(direction, self.size)
        bend = slope + direction @ np.nan_to_num(now.latest - now.mean)
        self.bends += 1
        rate, weight = 4 / (self.bends + 3), direction * direction
        self.bend = self.bend + rate * (bend * direction * weight - self.bend)
        self.bend_square = self.bend_square + rate * ((bend * weight) ** 2 - self.bend_square)
        self.bend_mass = self.bend_mass + rate * (weight - self.bend_mass)

    def restart(self) -> None:
        """Let the samples so far lapse."""
        self._fold()
        self.bends = self.count = 0
        for name in (
            "mass",
            "total",
            "square",
            "concentration",
            "bend",
            "bend_square",
            "bend_mass",
        ):
            setattr(self, name, np.zeros(self.size))

    def newest(self) -> Array:
        return self.pending[-1][0] if self.pending else self.latest

    def settled(self, size: int = 0) -> "History":
        """A copy with the pending samples folded in, and with at least `size` entries."""
        twin = copy.copy(self)
        twin._fold()
        twin._grow(size)
        return twin

    @property
    def mean(self) -> Array:
        return self.total / np.where(self.mass > 0, self.mass, np.nan)

    @property
    def samples(self) -> Array:
        """How many samples of equal weight the mean is worth."""
        return self.mass**2 / np.maximum(self.concentration, 1e-300)

    @property
    def spread(self) -> Array:
        """The deviation of the samples, by noise and by movement."""
        squares = self.square / np.maximum(self.mass, 1e-300)
        return np.sqrt(np.maximum(squares - np.nan_to_num(self.mean) ** 2, 0.0))

    @property
    def noise(self) -> Array:
        noises = [self.noise_1, self.noise_2, self.noise_3, self.noise_4]
        return np.sqrt(np.minimum.reduce(noises))

    def load(self, state: dict[str, Any]) -> Any:
        super().load(state)
        if any(np.shape(samples) != (self.size,) or not 0 <= r <= 1 for samples, r in self.pending):
            raise IndexError("the pending samples of a History")
        return self

    def _grow(self, size: int) -> None:
        if size > self.size:
            self._fold()
            self.size, self.latest = size, padded(self.latest, size, np.nan)
            for name in self._VECTORS:
                setattr(self, name, padded(getattr(self, name), size))

    def _fold(self) -> None:
        if not self.pending:
            return
        raw, rates = (np.array(column) for column in zip(*self.pending, strict=True))
        self.pending, self.latest = [], raw[-1]
        known = raw == raw
        rows = np.where(known, raw, 0.0)
        kept = np.cumprod(1 - rates[::-1])[::-1]
        weights = rates * np.append(kept[1:], 1.0)
        self.mass = kept[0] * self.mass + weights @ known
        self.total = kept[0] * self.total + weights @ rows
        self.square = kept[0] * self.square + weights @ (rows * rows)
        self.concentration = kept[0] ** 2 * self.concentration + (weights * weights) @ known
        self.peak = np.maximum(self.peak, np.abs(rows).max(0))
        counts = known.sum(0)
        self.recent = self.recent + (rows.sum(0) - counts * self.recent) / min(self.count, BATCHED)
        if len(rows) >= 4:
            rate = max(min(4 * len(rows) / self.count, 1.0), SLOWEST_NOISE_RATE)
            first, second, third = (rows[lag:] - rows[:-lag] for lag in (1, 2, 3))
            fourth = (first[2:] - first[:-2]) * 0.5**0.5
            for number, changes in enumerate((first, second, third, fourth), 1):
                before = getattr(self, f"noise_{number}")
                now = (changes * changes).sum(0) / (2 * len(changes))
                setattr(self, f"noise_{number}", before + rate * (now - before))


class RowHistory(History):
    """For an indexed constraint: a step touches only the rows that it measured."""

    def observe(self, reading: Reading, rate: float) -> None:
        samples, _, rows = reading
        self.count += 1
        if not len(samples):
            return
        rate = min(rate * self.size / len(samples), 1.0)
        before = self.latest[rows]
        visited = before == before
        for vector, new in ((self.mass, 1.0), (self.total, samples), (self.square, samples**2)):
            vector[rows] += rate * (new - vector[rows])
        self.concentration[rows] = (1 - rate) ** 2 * self.concentration[rows] + rate**2
        self.peak[rows] = np.maximum(self.peak[rows], np.abs(samples))
        changes = np.where(visited, samples - before, 0.0)
        self.noise_1[rows] += max(rate, 0.1) * (changes * changes / 2 - self.noise_1[rows])
        self.recent[rows] += np.where(visited, max(rate, 0.25), 1.0) * (samples - self.recent[rows])
        self.latest[rows] = samples

    @property
    def noise(self) -> Array:
        return np.sqrt(self.noise_1)


def new_history(size: int, indexed: bool) -> History:
    history = RowHistory() if indexed else History()
    history._grow(size)
    return history
