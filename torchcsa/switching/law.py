"""The law that turns an entry's track into its weight. docs/rules.md states it whole.

It serves dense entries and indexed rows, under every built-in rule but the paper's. Each term has
the units of a multiplier, so a constraint's own units do not matter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array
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
        is_capped: Whether more weight would not move it faster, as under Adam.
        boost: A factor on the authority.
        most_pulls: Where the multiplier stops growing.
        looks_ahead: False for rows whose momentum dies away between their visits.
    """

    equality: bool
    target: float
    pull: Array
    speed: Any
    is_capped: bool
    boost: float
    most_pulls: float
    looks_ahead: bool


class Law(PerEntry):
    """Attributes:

    peak: The recent peak of the error, or of the noise if that is more.
    outside: The side from which the entry is still approaching its limit; 0 once it has met it.
    inside: 1 while an inequality has never reached its limit.
    chance: The share of the noise that the law's own steps cannot explain.
    reach: The weight that an error of the peak's size asks for, and `gain` that per unit of error.
    excursion: The memories since the error last changed its side, signed by that side.
    swings: The recent number of long excursions, which show a multiplier that outruns its entry.
    urge: The error that is expected a few steps from now, in peaks.
    """

    VECTORS = fields(
        "multiplier weight authority peak outside inside chance reach gain urge excursion swings"
    )
    SCHEMA = {"size": int, "stuck": bool, **dict.fromkeys(VECTORS, Vector())}
    stuck = False
    multiplier = weight = authority = peak = outside = inside = np.zeros(0)
    chance = reach = gain = urge = excursion = swings = np.zeros(0)

    def update(self, track: Track, setting: Setting) -> None:
        equality, target, pull = setting[:3]
        noise, level = track.noise, track.level - target
        if not self.authority.all():
            self._start(level, setting)
        if is_approaching := bool(self.outside.any()):
            self.outside = self.outside * (self.outside * level > 0)
        lead = track.slope * (c.LOOK_AHEAD * setting.looks_ahead)
        self._adapt(track, level, lead, noise, setting)
        if self.inside.any():
            self.inside = self.inside * (level < 0)
            lead = lead + (c.FORESIGHT * self.inside) * np.maximum(track.slope, 0.0)

        # A short run cannot tell its mean exactly, and should err on the safe side.
        shift = -target if equality else c.MARGIN / (track.visits + 2 * c.MEMORY) * noise - target
        level = track.level + shift
        self.urge = (level + lead) / self.peak
        self.reach = self.authority * pull * setting.boost
        earlier, self.gain = self.gain, self.reach / self.peak

        # The gain from before the sample, or skewed noise would move the point of rest.
        change = np.where(earlier > 0, earlier, self.gain) * (track.latest + shift + lead)
        change = _clip(change, c.LONGEST / 2 * self.reach)
        size = np.abs(self.multiplier)
        pulls = size / (pull + c.TINY)
        fade: Any = c.HOLDING_RANGE
        pace = c.COMPOUNDING * self.authority
        if is_approaching:
            fade = np.where(self.outside, c.APPROACH_RANGE, fade)
            pace = np.where(self.outside, 1 / (1 + pulls / (2 * c.HOLDING_RANGE)), pace)
        stall = _stall(track, level, shift, noise, setting.speed if setting.is_capped else math.inf)
        # What a limit that was out of reach has wound up must unwind as fast.
        pace = pace + (stall * self.multiplier < 0) * pulls / (pulls + c.DOMINANCE)
        change = change / (1 + pulls / fade) + pace * (pull + size) * stall
        change = change * (pull > 0) / (1 + self._count_swings(track, target, noise))
        self._move(track, change, pulls > setting.most_pulls, stall, equality)

        weight = self.multiplier + self.reach * self.urge
        self.weight = weight if equality else np.maximum(weight, c.KEPT_WEIGHT * self.multiplier)

    def _start(self, level: Array, setting: Setting) -> None:
        is_new = self.authority == 0
        side = np.sign(level if setting.equality else np.maximum(level, 0.0))
        self.outside = np.where(is_new, side, self.outside)
        self.inside = np.where(is_new, setting.looks_ahead and not setting.equality, self.inside)
        self.authority = np.where(is_new, c.MOST_AUTHORITY, self.authority)

    def _adapt(
        self, track: Track, level: Array, lead: Array, noise: Array, setting: Setting
    ) -> None:
        """An error that lasts raises the authority, and ringing or noise lowers it."""
        rate, target = track.rate, setting.target
        self.peak = (
            np.maximum(np.hypot(level, c.NOISE_ROOM * noise), (1 - rate) * self.peak) + c.TINY
        )
        lasting = (track.earlier_drift - target) * (track.latest - target)
        change = (lasting - c.RINGING * (level + lead) ** 2) / (
            self.swing(track) + track.variance + c.TINY**2
        )
        authority = self.authority * np.exp(_clip(c.ADAPTATION * rate * change, 1.0))
        self.chance = noise / (noise + c.OWN_STEPS * setting.speed + c.TINY)
        least = c.LEAST_AUTHORITY * self.chance * noise / self.peak + c.PROBE_LENGTH**4
        self.authority = np.minimum(np.maximum(authority, least), c.MOST_AUTHORITY)

    def _count_swings(self, track: Track, target: float, noise: Array) -> Array:
        error, rate = track.drift - target, track.rate
        turned = (error * self.excursion <= 0) & (np.abs(error) > c.CALM * noise)
        if turned.any():
            is_long = (np.abs(self.excursion) > c.LONG_SWING) & (self.multiplier != 0)
            self.swings = self.swings + turned * is_long
            turned &= (self.outside == 0) & (self.inside == 0)
            self.excursion = np.where(turned, np.sign(error) * rate, self.excursion)
        self.excursion = self.excursion + rate * np.sign(self.excursion)
        self.swings = self.swings * (1 - rate * c.MEMORY / c.HORIZON / 2)
        return self.swings

    def swing(self, track: Track) -> Array:
        """The square of the recent peak error, without the noise."""
        return np.maximum(self.peak * self.peak - c.NOISE_ROOM**2 * track.variance, 0.0)

    def _move(
        self, track: Track, change: Array, capped: Array, stall: Array, equality: bool
    ) -> None:
        self.stuck = self.stuck and bool((track.drift * self.multiplier > 0).any())
        if capped.any():
            capped = capped & (change * self.multiplier > 0)
            change = change * ~capped
            self.stuck |= bool((np.abs(stall) * capped > 1 / 2).any())
        multiplier = self.multiplier + track.rate * change
        if not equality:
            # An entry such as relu(g) shows slack only by sitting at exactly zero.
            if not track.latest.all():
                multiplier = multiplier * (
                    1 - track.rate * (track.latest == 0) * (track.lowest == 0)
                )
            multiplier = np.maximum(multiplier, 0.0)
        self.multiplier = multiplier


def _stall(track: Track, level: Array, shift: Any, noise: Array, top_speed: Any) -> Array:
    """Near ±1 for an error that is plainly there and is not going away; otherwise near 0."""
    drift = track.drift + shift
    side, size = np.sign(drift), np.abs(level)
    fall = np.maximum(-side * track.slope, 0.0)
    horizon = (c.HORIZON + track.count * track.gap) / 2
    headway = fall * np.maximum(horizon / (size + c.TINY), 1 / (c.HEADWAY * top_speed + c.TINY))
    square = drift * drift
    sure = square / (square + (2 / c.MEMORY) * track.variance + c.TINY)
    return side * sure * np.maximum(1 - headway, 0.0) * (side * level > -noise)


def _clip(values: Array, bound: Any) -> Array:
    return np.maximum(np.minimum(values, bound), -bound)
