"""How hard each constraint must push for its mean to reach the tolerance.

A proportional-integral controller for each entry:

    level    ← level + gain · excess / √(noise² + mean²)
    pressure = KNEE · (exp([level + PROPORTIONAL_GAIN · mean / noise]₊) − 1)

The level is linear in the samples and stays bounded, so their mean goes to zero whatever the
shape of the noise. The noise comes from successive differences: for an exact constraint it is
one step's movement, and the second term then acts like Polyak's switch.
"""

import math
from typing import Any

from torchcsa._common import Array
from torchcsa._lanes import Lanes

# Every constant is a pure number: values are measured against their own noise.
GAIN = 0.01
# The gain starts 1 + EARLY_BOOST times as high, so that a short run reaches its limit too.
EARLY_BOOST, EARLY_STEPS = 2.5, 200
# After SETTLED_STEPS under pressure, a growing part of each push fades at the rate LEAK. That
# damps the slow swing which a pure integral sets up when the steps are small.
SETTLED_STEPS, LEAK, LEAST_LASTING = 1000, 1 / 300, 0.1
PROPORTIONAL_GAIN = 0.25
SMOOTHING = 0.1
# Pressure grows linearly up to about this size, and geometrically beyond.
KNEE = 0.1
MOST_PRESSURE = 100.0
# A slack entry rests this far below zero, so that noise alone does not wake it.
DEAD_ZONE = 0.1
# No one sample moves the level by more than this many typical ones.
LARGEST_SAMPLE = 10.0
SLOWEST_NOISE_RATE = 0.002

_TINY = 1e-150
_HIGHEST_LEVEL = math.log1p(MOST_PRESSURE / KNEE)
_FIELDS = "pressure size level fading age mean variance trend last change lowest count"


class Pressure(Lanes):
    """The first two fields are each entry's pressure and the typical size of its samples."""

    def __init__(self) -> None:
        super().__init__(_FIELDS.split())

    def observe(self, excess: Array) -> None:
        if len(excess) > self.size:
            self.grow(len(excess), level=-DEAD_ZONE, lowest=math.inf, last=excess[self.size :])
        self.update(_control, (excess,))


def _control(ops: Any, state: Any, excess: Any) -> tuple:
    _, _, level, fading, age, mean, variance, trend, last, last_change, lowest, count = state
    larger, smaller = ops.maximum, ops.minimum

    lowest = smaller(lowest, excess)
    typical = larger(ops.sqrt(variance + mean * mean), abs(excess) / LARGEST_SAMPLE + _TINY)
    # An entry such as relu(g) shows slack only by sitting at exactly zero.
    push = excess / typical - ((excess == 0) & (lowest == 0))
    age = age + (level > 0)
    push = push * GAIN * (1 + EARLY_BOOST / (1 + age / EARLY_STEPS))
    lasting = smaller(larger(SETTLED_STEPS / (age + 1), LEAST_LASTING), 1.0)
    free_level = level + push - LEAK * fading
    level = smaller(larger(free_level, -DEAD_ZONE), _HIGHEST_LEVEL)
    fading = (1 - LEAK) * fading + (1 - lasting) * push * (level == free_level)

    # The noise is that of the latest quarter of the run, so early transients fade.
    count = count + 1
    rate = larger(4 / (count + 3), SLOWEST_NOISE_RATE)
    change = excess - last
    variance = variance + rate * (0.5 * change * change - variance)
    # Changes that keep their sign are signal, and smoothing them would only add lag.
    trend = trend + rate * (0.5 * change * last_change - trend)
    smoothing = smaller(larger(trend / (variance + _TINY * _TINY), SMOOTHING), 1.0)
    mean = mean + smoothing * (excess - mean)

    # One sample has no difference yet, and may be all noise.
    noise = ops.sqrt(variance) + abs(excess) * (count == 1) + _TINY
    drive = smaller(larger(level + PROPORTIONAL_GAIN * mean / noise, 0.0), _HIGHEST_LEVEL)
    pressure, size = KNEE * ops.expm1(drive), noise + abs(mean)
    return pressure, size, level, fading, age, mean, variance, trend, excess, change, lowest, count
