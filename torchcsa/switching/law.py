"""The law that turns an entry's track into its weight. docs/rules.md states it whole.

It serves dense entries and indexed rows, under every built-in rule but the paper's. Each term has
the units of a multiplier, so a constraint's own units do not matter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import Array, all_set, any_set
from torchcsa._state import fields
from torchcsa.switching import constants as c
from torchcsa.switching.per_entry import EXTREME, SIGN, PerEntry, vector_schema
from torchcsa.switching.track import Track


class Setting(NamedTuple):
    """What the law needs besides the track.

    Attributes:
        target: The level that counts as met.
        pull: The weight that would balance the objective; 0 until a probe has found it.
        speed: About how far a step at that weight moves the entry; 0 if unknown.
        is_adaptive: Whether a step's length is fixed, as under Adam. Then `speed` is a bound.
        youth: 1 at the start of a run, and 0 in the long run.
        gain_schedule: The peak learning rate over the present one, at most `MOST_GAIN_SCHEDULE`.
        most_pulls: Where the multiplier stops growing.
        scarcity: A factor on the authority, for entries that are seldom seen.
        looks_ahead: False for rows whose momentum dies away between their visits.
    """

    equality: bool
    target: float
    pull: Array
    speed: Any
    is_adaptive: bool
    youth: float
    gain_schedule: float
    most_pulls: float
    scarcity: float = 1.0
    looks_ahead: bool = True


class Law(PerEntry):
    """Attributes:

    threat: The violation that is there or will come soon, for which a probe is worth its steps.
    span: The size of error that gets the whole authority.
    gain: The weight per unit of error.
    pace: The multiplier's change in a step, per unit of error.
    firmness: The logarithm of the factor on the answer to small errors.
    fastest: The slope's peak over a long time, and `speed` how far a step may move the entry.
    outside: The side from which it is approaching its limit; 0 once it has plainly met it.
    wariness: 1 for an entry that starts inside. It fades once the entry has a multiplier.
    strain: By how many pulls a multiplier is too large because of the steps' own jitter.
    """

    VECTORS = fields(
        "multiplier weight threat span gain pace firmness fastest speed outside wariness"
    )
    ROW_TYPES = {
        **dict.fromkeys(("weight", "outside"), SIGN),
        **dict.fromkeys(("firmness", "wariness"), np.float16),
        # These are worked out afresh on each visit.
        **dict.fromkeys(("threat", "speed"), EXTREME),
    }
    SCHEMA = {"size": int, "strain": float, **vector_schema(VECTORS, ROW_TYPES)}
    strain = 0.0
    multiplier = weight = threat = span = gain = pace = np.zeros(0)
    firmness = fastest = speed = outside = wariness = np.zeros(0)

    def update(self, track: Track, setting: Setting) -> None:
        equality, target = setting[:2]
        noise, level = track.noise, track.level - target
        self._note_side(level, track.drift - target, noise, equality)
        self._adapt(track, setting, noise)

        # The pace from before the sample, or skewed noise would move the point of rest.
        earlier = self.pace
        self._set_gains(track, setting, level)
        pace = earlier if all_set(earlier) else np.where(earlier > 0, earlier, self.pace)

        shift = track.slope * (c.LOOK_AHEAD * setting.looks_ahead) - target
        if not equality:
            # Noise hides a slow rise from the level, but not from the trend of a longer run.
            slow_rise = max(1 - 2 * setting.youth, 0.0) * c.MEMORY * track.trend
            rise = np.maximum(np.maximum(track.level - track.drift - noise / 2, slow_rise), 0.0)
            rise = rise * (c.FORESIGHT * setting.looks_ahead)
            shift = shift + self.wariness * rise
            self.wariness = self.wariness * (1 - track.rate / 2 * (self.multiplier > 0))
        lasting = track.latest + shift + self._headway(track, setting, level)
        self._move(track, setting, _clip(pace * lasting, c.LONGEST / 2 * self.pace * self.span))

        error = track.level + shift
        weight = self.multiplier + self.gain * error
        if equality:
            self.weight, self.threat = weight, error
        else:
            self.weight, self.threat = np.maximum(weight, 0.0), np.maximum(error + rise, 0.0)

    def _note_side(self, level: Array, drift: Array, noise: Array, equality: bool) -> None:
        if not all_set(self.span):
            side = np.sign(drift if equality else np.maximum(drift, 0.0))
            self.outside = np.where(self.span == 0, side, self.outside)
            self.wariness = np.where(self.span == 0, side == 0, self.wariness)
        if any_set(self.outside):
            # A level that noise has carried across is no arrival.
            is_short = (self.outside * drift > 0) & (self.outside * level > -c.NOISE_ROOM * noise)
            self.outside = self.outside * is_short

    def _adapt(self, track: Track, setting: Setting, noise: Array) -> None:
        """An error that lasts makes it firmer, and ringing or noise less so."""
        drift = track.drift - setting.target
        lasting, passing = drift * drift, (track.level - track.drift) ** 2
        if not setting.equality:
            # With no multiplier to speak of, slack is no error.
            lasting = lasting * ((drift > 0) | (self.multiplier > self.gain * noise))
        change = (lasting - passing / 2) / (lasting + passing + c.TINY)
        change = change * ((self.multiplier != 0) | (self.weight != 0))
        firmness = self.firmness + (c.ADAPTATION * c.MEMORY * track.rate) * change
        most = math.log(c.MOST_FIRMNESS)
        # Under SGD the speed is known, and a firmer answer would overshoot in one step.
        self.firmness = np.maximum(np.minimum(firmness, most * setting.is_adaptive), -most)

    def _set_gains(self, track: Track, setting: Setting, level: Array) -> None:
        kept = 1 - track.rate * c.MEMORY / c.HORIZON
        self.fastest = np.maximum(np.abs(track.slope), kept * self.fastest)
        # Adam's top speed is a bound, which a large model stays far below.
        most = 2 * self.fastest if setting.is_adaptive else np.full(len(level), np.inf)
        self.speed = np.minimum(setting.speed, most)

        room = np.exp(-2 * self.firmness)
        own = c.OWN_STEPS**2 * room * self.speed**2 + c.TINY**2
        noisy = c.NOISE_ROOM**2 * np.maximum(room, 1.0) * track.variance
        self.span = np.sqrt(level * level + own + noisy)
        whole, drift = np.abs(self.multiplier), track.drift - setting.target
        size = whole / (1 + whole / (c.RANGE * setting.pull + c.TINY))
        usual = c.AUTHORITY * setting.scarcity * setting.pull / self.span
        if not setting.equality and any_set(self.outside):
            # A hard push at the start kills latent units and closes gates, which never recover.
            is_approaching = (self.outside > 0) & (track.trend < 0)
            gentle = min(c.GENTLE_SHARE * setting.gain_schedule**2, 1.0)
            usual = usual * np.where(is_approaching, gentle, 1.0)
        self.gain = setting.gain_schedule * usual
        # Under heavy noise, as of a rare class, the pull understates the weight that is needed.
        doubt = np.sqrt(drift * drift + own + track.variance / 4)
        # A multiplier starts from nothing, in a run that may be short.
        # While the extrapolated trend is building it up already, a boost would overshoot.
        eager = self.gain + 2 * setting.youth * (1 - self.wariness) * usual
        surplus = np.maximum(size - setting.scarcity * setting.pull, 0.0)
        self.pace = c.INTEGRAL * eager + c.COMPOUNDING * surplus / doubt

        self.strain = 0.0
        if any_set((whole > setting.pull) & (self.speed > 0)):
            # Noise drives the steps, and a few of them would undo the error: weight is no remedy.
            jitter = noisy / (noisy + own) * own / (own + drift * drift)
            beyond = np.minimum(whole / (setting.pull + c.TINY), c.RANGE) - 1
            self.strain = max(float((beyond * np.sqrt(jitter)).max()), 0.0)

    def _headway(self, track: Track, setting: Setting, level: Array) -> Array:
        """How far a large error will move in the time that it may take. It needs no more weight."""
        headway = c.MEMORY * (level / self.span) ** 2 * track.slope
        if not (setting.is_adaptive and any_set(self.outside)):
            return headway
        # No weight makes Adam arrive sooner than its top speed allows.
        soonest = np.abs(level) * (setting.speed > 0) / (setting.speed + c.TINY)
        return headway + np.abs(self.outside) * (soonest / setting.gain_schedule) * track.trend

    def _move(self, track: Track, setting: Setting, change: Array) -> None:
        multiplier = self.multiplier
        if any_set(capped := np.abs(multiplier) > setting.most_pulls * setting.pull):
            # Anti-windup: once the limit is met after all, such a multiplier is far too large.
            is_met = capped & (setting.pull > 0) & ((track.drift - setting.target) * multiplier < 0)
            multiplier = np.where(is_met, _clip(multiplier, c.RANGE * setting.pull), multiplier)
            capped = capped & ((change * multiplier > 0) | (setting.pull == 0))
            change = change * ~capped
        multiplier = multiplier + track.rate * c.MEMORY * change
        self.multiplier = multiplier if setting.equality else np.maximum(multiplier, 0.0)


def _clip(values: Array, bound: Any) -> Array:
    return np.maximum(np.minimum(values, bound), -bound)
