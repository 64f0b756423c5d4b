"""The one estimate of each entry's level and noise, which the controller and the verdicts read."""

import numpy as np

from torchcsa._common import Array
from torchcsa._state import fields
from torchcsa.estimators.estimator import Reading
from torchcsa.switching import constants as c
from torchcsa.switching.per_entry import EXTREME, SIGN, PerEntry, vector_schema


class Track(PerEntry):
    """An alpha-beta filter, beside the samples' means over the steps that make up the solution.

    Attributes:
        count: The steps that measured it, the latest being `last_step`; `gap` is between them.
        visits: About how often each entry was measured. The latest `repeats` were the same value,
            and `fresh` is the usual share that are not.
        wait: The steps that the latest lesson covers, and `steps` its measurements.
        grain: The mean of 1/`steps` over the solution's samples.
        share: The name's share of the run's steps.
        level, slope, variance: The value now, its change per step, and one sample's noise.
        bias: The recent mean of the filter's errors.
        drift: The samples' recent mean, and `slow_drift` its own.
        jump: The latest change between samples.
        mass: The weight of all samples in the solution, at most 1. `total` is their weighted sum,
            `square` that of their squares, and `concentration` the sum of their squared weights.
        quiet: The part of `square` that noise would explain.
        largest, lowest: The samples' largest size, and the lowest below 0.
        stray: By how much the latest probe put the solution above the mean, at the window's
            age `stray_age`.
    """

    VECTORS = fields(
        "seen latest level slope variance bias drift slow_drift jump "
        "mass total square concentration quiet largest lowest"
    )
    ROW_TYPES = {
        "seen": SIGN,
        **dict.fromkeys(("largest", "lowest"), EXTREME),
        **dict.fromkeys(("mass", "concentration"), np.float16),
    }
    SCHEMA = {
        **dict.fromkeys(fields("size count last_step repeats steps"), int),
        **dict.fromkeys(fields("gap visits fresh wait share stray_age grain"), float),
        **vector_schema(VECTORS, ROW_TYPES),
        "stray": list,
    }
    count = last_step = repeats = steps = 0
    gap = fresh = wait = grain = 1.0
    visits = share = stray_age = 0.0
    stray: list[float] = []
    seen = latest = level = slope = variance = bias = drift = slow_drift = jump = np.zeros(0)
    mass = total = square = concentration = quiet = largest = lowest = np.zeros(0)

    def observe(self, reading: Reading, size: int, now: int, steps: int, rate: float) -> None:
        """`reading` is the mean of `steps` steps up to `now`, and `rate` its share of the means."""
        samples, known, rows = reading
        is_growing, coverage = size > self.size or rows is not None, len(samples) / max(size, 1)
        self.grow(size, is_indexed=rows is not None)
        elapsed = now - self.last_step if self.count else steps
        self.gap += (elapsed / steps - self.gap) / min(max(self.count, 1), c.FEWEST_SAMPLES)
        self.count, self.last_step, self.steps = self.count + steps, now, steps
        if not len(samples):
            return
        self.wait = elapsed if rows is None else self.gap / coverage
        self.visits += steps * coverage
        self.grain += min(rate, 1.0) * (1 / steps - self.grain)
        part = self.at(rows)
        if is_growing:
            part._start(samples)
        part._measure_noise(samples)
        part._filter(samples)
        part._average(samples, known, min(rate / coverage, 1.0))
        self.put(rows, part)

    def restart(self) -> None:
        """Let the means so far lapse."""
        self.count, self.stray = 0, []
        for name in ("mass", "total", "square", "concentration", "quiet"):
            setattr(self, name, np.zeros_like(getattr(self, name)))

    @property
    def rate(self) -> float:
        """The latest lesson's share of the law's memory. It spans at least a few visits."""
        return min(min(self.wait / c.MEMORY, self.steps / c.FEWEST_SAMPLES), 1.0)

    @property
    def trend(self) -> Array:
        """The change per step: later than `slope`, and far less noisy."""
        return (self.drift - self.slow_drift) * (self.rate / self.wait)

    @property
    def noise(self) -> Array:
        return np.sqrt(self.variance)

    @property
    def noise_of_the_mean(self) -> Array:
        """One sample's noise, for judging `mean`.

        The filter overstates it after long lessons, and where the samples alternate. Once there
        are many samples, their spread is an upper bound.
        """
        if self.grain == 1 and self.count < c.HORIZON:
            return self.noise
        return np.minimum(self.noise, self.spread() / self.grain**0.5)

    @property
    def mean(self) -> Array:
        return self.total / np.where(self.mass > 0, self.mass, np.nan)

    @property
    def samples(self) -> Array:
        """How many independent samples of equal weight the mean is worth."""
        return self.fresh * self.mass**2 / (self.concentration + c.TINY)

    def spread(self, noises: float = 0.0) -> Array:
        """The deviation of the samples, less this many times what noise explains."""
        squares = (self.square - noises * self.quiet) / (self.mass + c.TINY)
        return np.sqrt(np.maximum(squares - np.nan_to_num(self.mean) ** 2, 0.0))

    def _start(self, samples: Array) -> None:
        is_new = self.seen == 0
        for name in ("latest", "level", "drift", "slow_drift"):
            setattr(self, name, np.where(is_new, samples, getattr(self, name)))
        self.seen = np.ones(len(samples))

    def _measure_noise(self, samples: Array) -> None:
        """From second differences, which a steady rise or fall leaves alone."""
        steps, youth = self.steps, c.FEWEST_SAMPLES / (self.visits + c.FEWEST_SAMPLES - 1)
        # A lesson is one sample of the noise, however many steps it covers.
        rate = max(youth, c.FEWEST_SAMPLES / c.HORIZON)
        # A value that is passed again, as a rollout's is, shows nothing of the noise.
        is_repeat = self._is_repeat(samples)
        self.fresh += min(steps * rate, 1.0) * ((not is_repeat) - self.fresh) / c.FEWEST_SAMPLES
        if not is_repeat:
            before, self.jump = self.jump, samples - self.latest
            news = (self.jump - before) ** 2 * (steps / 6) - self.variance
            self.variance = self.variance + min(rate * (1 + self.repeats), 1.0) * news
        self.repeats = (self.repeats + steps) * is_repeat

    def _filter(self, samples: Array) -> None:
        error = samples - self.level - self.slope * self.wait
        kept, rate = (1 - c.SMOOTHING) ** self.steps, self.rate
        self.bias = error + kept * (self.bias - error)
        # Errors that keep one sign beyond the noise mean that the value has moved.
        surprise = np.minimum(self.bias**2 / (c.SURPRISE**2 * self.variance + c.TINY), 1e50)
        level = samples - error * kept / (1 + surprise * surprise)
        self.level, self.slope = level, (level - self.level) / self.wait
        self.latest, self.drift = samples, self.drift + rate * (samples - self.drift)
        self.slow_drift = self.slow_drift + rate * (self.drift - self.slow_drift)

    def _is_repeat(self, samples: Array) -> bool:
        if self.repeats > c.HORIZON or abs(samples[0] - self.latest[0]) > 1e-9 * abs(samples[0]):
            return False
        return self.visits > 1 and np.allclose(samples, self.latest, rtol=1e-9, atol=0.0)

    def _average(self, samples: Array, known: Array | None, rate: float) -> None:
        kept, weight = 1 - rate, rate if known is None else rate * known
        self.mass = kept * self.mass + weight
        self.total = kept * self.total + (weighted := weight * samples)
        self.square = kept * self.square + weighted * samples
        self.concentration = kept * kept * self.concentration + weight * (rate / self.steps)
        self.quiet = kept * self.quiet + (weight / self.steps) * self.variance
        self.largest = np.maximum(self.largest, np.abs(samples))
        self.lowest = np.minimum(self.lowest, samples)
