"""The law that turns an entry's track into its weight. docs/rules.md states it whole.

It serves dense entries and indexed rows, under every built-in rule but the paper's. Each term has
the units of a multiplier, so a constraint's own units do not matter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array, all_set, any_set
from torchcsa._state import Vector, fields
from torchcsa.switching import constants as c
from torchcsa.switching.per_entry import PerEntry
from torchcsa.switching.track import Track


class Setting(NamedTuple):
    """What the law needs besides the track.

    Attributes:
        target: The level that counts as met.
        pull: The weight that would balance the objective; 0 until a probe has found it.
        speed: About how far a step at that weight moves the entry; 0 if unknown.
        is_adaptive: Whether a step's length is fixed, as under Adam, so that weight on one side
            is taken from the other.
        steps_left: What the learning rate's decay leaves of the run, in steps of the present size.
        most_pulls: Where the multiplier stops growing.
        scarcity: A factor on the authority, for entries that are seldom seen.
        looks_ahead: False for rows whose momentum dies away between their visits.
    """

    equality: bool
    target: float
    pull: Array
    speed: Any
    is_adaptive: bool
    steps_left: float
    most_pulls: float
    scarcity: float = 1.0
    looks_ahead: bool = True


class Law(PerEntry):
    """Attributes:

    peak: The recent peak of the error, or of the noise if that is more.
    fastest: That of the slope, over a long time, and `speed` how far a step may move the entry.
    outside: The side from which the entry is still approaching its limit; 0 once it has met it.
    reach: The weight that a large error asks for, and `gain` that per unit of error.
    excursion: The memories since the error last changed its side, signed by that side.
    swings: The recent number of long excursions, which show a multiplier that outruns its entry.
    threat: The violation that is there or will come soon, for which a probe is worth its steps.
    """

    VECTORS = fields(
        "multiplier weight authority peak fastest speed outside reach gain threat excursion swings"
    )
    SCHEMA = {"size": int, "stuck": bool, **dict.fromkeys(VECTORS, Vector())}
    stuck = False
    multiplier = weight = authority = peak = fastest = speed = outside = np.zeros(0)
    reach = gain = threat = excursion = swings = np.zeros(0)

    def update(self, track: Track, setting: Setting) -> None:
        equality, target, pull = setting[:3]
        noise, level = track.noise, track.level - target
        lead = track.slope * (c.LOOK_AHEAD * setting.looks_ahead)
        hurry = 1 + c.HORIZON / setting.steps_left
        if not all_set(self.authority):
            self._start(level, equality)
        if is_approaching := any_set(self.outside):
            self.outside = self.outside * (self.outside * level > 0)
        # A gain that answered to spikes would count the samples after each one for less.
        calmed = np.where(track.spiky, track.drift - target, level)
        span = self._adapt(track, calmed, lead * (1 - track.spiky), noise, setting)
        noisiness = (c.NOISE_ROOM * noise / span) ** 2
        authority = self.authority
        if is_approaching and setting.is_adaptive:
            # The rest of it is kept for the arrival, which needs a brake.
            authority = np.where(self.outside, np.minimum(authority, c.PATIENCE * hurry), authority)

        # A short run cannot tell its mean exactly, and should err on the safe side.
        margin = c.MARGIN * hurry / (track.visits + 2 * c.MEMORY)
        shift = -target if equality else margin * noise - target
        level = track.level + shift
        soon = np.maximum(lead, (track.slope - noise / c.MEMORY) * (2 * c.MEMORY))
        self.threat = level + lead if equality else np.maximum(level + soon, 0.0)
        # Under heavy noise, as of a rare class, the pull understates the weight that is needed.
        size = np.abs(self.multiplier)
        noisy = size / 2 * noisiness * (self.outside == 0)
        self.reach = np.maximum(authority * pull * setting.scarcity, noisy) * math.sqrt(hurry)
        earlier, self.gain = self.gain, self.reach / span

        # The gain from before the sample, or skewed noise would move the point of rest.
        gain = earlier if all_set(earlier) else np.where(earlier > 0, earlier, self.gain)
        error = _clip(gain * (track.latest + shift + lead), c.LONGEST / 2 * self.reach)
        pulls, stall = size / (pull + c.TINY), _stall(track, level, shift, noise, setting)
        pace = c.COMPOUNDING * authority * (1 - track.spiky * noisiness)
        if is_approaching:
            pace = np.where(self.outside, hurry / (1 + pulls / c.RANGE), pace)
            error = error / (1 + np.abs(self.outside) * pulls / (c.PATIENCE * hurry))
        # What a limit that was out of reach has wound up must unwind as fast.
        pace = pace + (stall * self.multiplier < 0) * pulls / (pulls + c.DOMINANCE)
        change = c.INTEGRAL * error + pace * (pull + size) * stall
        change = change * (pull > 0) / (1 + self._count_swings(track, noise, setting))
        self._move(track, change, pulls > setting.most_pulls, stall, equality)

        weight = self.multiplier + self.gain * (level + lead)
        self.weight = weight if equality else np.maximum(weight, 0.0)

    def swing(self, track: Track) -> Array:
        """The square of the recent peak error, without the noise."""
        return np.maximum(self.peak * self.peak - c.NOISE_ROOM**2 * track.variance, 0.0)

    def _start(self, level: Array, equality: bool) -> None:
        is_new, side = self.authority == 0, np.sign(level if equality else np.maximum(level, 0.0))
        self.outside = np.where(is_new, side, self.outside)
        self.authority = np.where(is_new, c.MOST_AUTHORITY, self.authority)

    def _adapt(
        self, track: Track, level: Array, lead: Array, noise: Array, setting: Setting
    ) -> Array:
        """An error that lasts raises the authority, and ringing or noise lowers it.

        Returns the size of error that gets the whole reach.
        """
        rate, before = track.rate, track.earlier_drift - setting.target
        kept = (1 - rate) * self.peak
        self.peak = np.maximum(np.hypot(level, c.NOISE_ROOM * noise), kept) + c.TINY
        self.fastest = np.maximum(np.abs(track.slope), _long_memory(rate) * self.fastest)
        # Adam's top speed is a bound, which a large model stays far below.
        most = self.fastest if setting.is_adaptive else np.full(len(level), np.inf)
        self.speed = np.minimum(setting.speed, most)
        span = np.hypot(self.peak, c.OWN_STEPS * self.speed)

        lasting, ringing = before * (track.latest - setting.target), c.RINGING * (level + lead) ** 2
        if not setting.equality:
            # With no multiplier to speak of, slack is no error, and only a weight can ring.
            is_held = self.multiplier > self.gain * noise
            lasting = np.where(is_held, lasting, np.maximum(lasting, 0.0) * (before > 0))
            ringing = ringing * (is_held | (self.weight > 0))
        change = lasting - ringing
        change = change / np.maximum(
            self.swing(track) + track.variance + c.TINY**2, before * before
        )
        authority = self.authority * np.exp(_clip(rate * change, 1.0))
        least = (c.MOST_AUTHORITY * c.NOISE_ROOM) * (noise / span) ** 2 + c.PROBE_LENGTH**4
        self.authority = np.minimum(np.maximum(authority, least), c.MOST_AUTHORITY)
        return span

    def _count_swings(self, track: Track, noise: Array, setting: Setting) -> Array:
        error, rate = track.slow_drift - setting.target, track.rate
        turned = (error * self.excursion <= 0) & (np.abs(error) > c.CALM / 2 * noise)
        if any_set(turned):
            is_long = np.abs(self.excursion) > c.LONG_SWING * math.sqrt(setting.scarcity)
            self.swings = self.swings + (turned & is_long & (self.multiplier != 0))
            # The count begins at the limit, and not on the way there.
            turned &= (self.outside == 0) & (setting.equality | (error > 0) | (self.excursion != 0))
            self.excursion = np.where(turned, np.sign(error) * rate, self.excursion)
        self.excursion = self.excursion + rate * np.sign(self.excursion)
        self.swings = self.swings * _long_memory(rate)
        return self.swings

    def _move(
        self, track: Track, change: Array, capped: Array, stall: Array, equality: bool
    ) -> None:
        self.stuck = self.stuck and any_set(track.drift * self.multiplier > 0)
        if any_set(capped):
            capped = capped & (change * self.multiplier > 0)
            change = change * ~capped
            self.stuck |= any_set(np.abs(stall) * capped > 1 / 2)
        multiplier = self.multiplier + track.rate * change
        if not equality:
            # An entry such as relu(g) shows slack only by sitting at exactly zero.
            if not all_set(track.latest):
                is_resting = (track.latest == 0) & (track.lowest == 0)
                multiplier = multiplier * (1 - track.rate * is_resting)
            multiplier = np.maximum(multiplier, 0.0)
        self.multiplier = multiplier


def _stall(track: Track, level: Array, shift: Any, noise: Array, setting: Setting) -> Array:
    """Near ±1 for an error that is plainly there and is not going away; otherwise near 0."""
    drift = track.drift + shift
    side, square = np.sign(drift), drift * drift
    fall = np.maximum(-side * track.trend, 0.0)
    horizon = min((c.HORIZON + track.count * track.gap) / 2, setting.steps_left)
    headway = horizon / (np.abs(level) + c.TINY)
    if setting.is_adaptive and any_set(setting.speed):
        headway = np.maximum(headway, c.OWN_STEPS / (setting.speed + c.TINY))
    sure = square / (square + c.NOISE_ROOM / (2 * c.MEMORY) * track.variance + c.TINY)
    return side * sure * np.maximum(1 - fall * headway, 0.0) * (side * level > -noise)


def _long_memory(rate: float) -> float:
    return 1 - rate * c.MEMORY / c.HORIZON / 2


def _clip(values: Array, bound: Any) -> Array:
    return np.maximum(np.minimum(values, bound), -bound)
