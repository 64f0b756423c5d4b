"""How hard each constraint must push for its mean to reach the tolerance."""

import math

import numpy as np

from torchcsa._common import Array, padded

# Every constant is a pure number: values are measured against their own noise.
INTEGRAL_GAIN = 0.01
PROPORTIONAL_GAIN = 0.5
SMOOTHING = 0.1
# Pressure grows linearly up to about this size, and geometrically beyond.
KNEE = 0.2
MOST_PRESSURE = 100.0
# A slack entry rests this far below zero, so that noise alone does not wake it.
DEAD_ZONE = 0.1
# No one sample moves the level by more than this many typical ones.
LARGEST_SAMPLE = 10.0
SLOWEST_NOISE_RATE = 0.002

_TINY = 1e-150
_HIGHEST_LEVEL = math.log1p(MOST_PRESSURE / KNEE)


class Pressure:
    """A proportional-integral controller for each entry.

        level    ← level + INTEGRAL_GAIN · excess / √(noise² + mean²)
        pressure = KNEE · (exp([level + PROPORTIONAL_GAIN · mean / noise]₊) − 1)

    The level is linear in the samples and stays bounded, so their mean goes to zero whatever
    the shape of the noise. The noise comes from successive differences: for an exact
    constraint it is one step's movement, and the second term then acts like Polyak's switch.
    """

    def __init__(self) -> None:
        self.level = self.mean = self.variance = self.last = self.lowest = np.zeros(0)
        self.pressure = self.first_step = np.zeros(0)
        self.steps = 0

    def observe(self, excess: Array) -> None:
        if len(excess) > len(self.level):
            self._grow(excess)
        self.steps += 1
        size = np.sqrt(self.variance + self.mean * self.mean)
        size = np.maximum(size, np.abs(excess) * (1 / LARGEST_SAMPLE) + _TINY)
        push = excess / size
        self.lowest = np.minimum(self.lowest, excess)
        if np.count_nonzero(excess) < len(excess):
            # An entry such as relu(g) shows slack only by sitting at exactly zero.
            push[(excess == 0) & (self.lowest == 0)] = -1.0
        level = self.level + INTEGRAL_GAIN * push
        self.level = np.minimum(np.maximum(level, -DEAD_ZONE), _HIGHEST_LEVEL)
        self.mean = self.mean + SMOOTHING * (excess - self.mean)

        # The noise is that of the latest quarter of the run, so early transients fade.
        rate = np.maximum(4 / (self.steps + 3 - self.first_step), SLOWEST_NOISE_RATE)
        change = excess - self.last
        self.variance = self.variance + rate * (0.5 * change * change - self.variance)
        self.last = excess

        drive = self.level + PROPORTIONAL_GAIN * self.mean / self.noise
        self.pressure = KNEE * np.expm1(np.minimum(np.maximum(drive, 0.0), _HIGHEST_LEVEL))

    @property
    def noise(self) -> Array:
        return np.sqrt(self.variance) + _TINY

    @property
    def size(self) -> Array:
        """The typical size of each entry's samples."""
        return self.noise + np.abs(self.mean)

    def _grow(self, excess: Array) -> None:
        known, size = len(self.level), len(excess)
        self.level = padded(self.level, size, -DEAD_ZONE)
        self.mean = padded(self.mean, size)
        self.variance = padded(self.variance, size)
        self.lowest = padded(self.lowest, size, math.inf)
        self.first_step = padded(self.first_step, size, self.steps)
        self.last = np.concatenate([self.last, excess[known:]])
