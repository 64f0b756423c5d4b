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
        is_adaptive: Whether a step's length is fixed, as under Adam. Then `speed` is a bound.
        youth: 1 at the start of a run, and 0 in the long run.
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
    youth: float
    steps_left: float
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
    stuck: Whether a multiplier has reached its most, and its limit is still not met.
    """

    VECTORS = fields(
        "multiplier weight threat span gain pace firmness fastest speed outside wariness"
    )
    SCHEMA = {"size": int, "strain": float, "stuck": bool, **dict.fromkeys(VECTORS, Vector())}
    strain, stuck = 0.0, False
    multiplier = weight = threat = span = gain = pace = np.zeros(0)
    firmness = fastest = speed = outside = wariness = np.zeros(0)

    def update(self, track: Track, setting: Setting) -> None:
        equality, target = setting[:2]
        noise, level = track.noise, track.level - target
        hurry = 1 + c.HORIZON / setting.steps_left
        self._note_side(level, track.drift - target, noise, equality)
        self._adapt(track, setting, noise)

        # The pace from before the sample, or skewed noise would move the point of rest.
        earlier = self.pace
        self._set_gains(track, setting, level, hurry)
        pace = earlier if all_set(earlier) else np.where(earlier > 0, earlier, self.pace)

        shift = track.slope * (c.LOOK_AHEAD * setting.looks_ahead) - target
        if not equality:
            rise = np.maximum(track.level - track.drift - noise / 2, 0.0)
            rise = rise * (c.FORESIGHT * setting.looks_ahead)
            # A short run cannot tell its mean exactly, and should err on the safe side.
            margin = c.MARGIN * hurry / (track.visits + c.MEMORY)
            shift = shift + margin * noise + self.wariness * rise
            self.wariness = self.wariness * (1 - track.rate / 2 * (self.multiplier > 0))
        lasting = track.latest + shift + self._headway(track, setting, level, hurry)
        self._move(track, setting, _clip(pace * lasting, c.LONGEST / 2 * self.pace * self.span))

        error = track.level + shift
        if setting.is_adaptive and setting.looks_ahead and any_set(self.outside):
            error = error + self._coasting(track, level)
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

    def _set_gains(self, track: Track, setting: Setting, level: Array, hurry: float) -> None:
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
        # A large error takes back what a limit that was out of reach has wound up.
        wound = (whole - size) * (level * self.multiplier < 0) * (level / self.span) ** 2
        usual = c.AUTHORITY * setting.scarcity * setting.pull
        self.gain = (hurry * usual + wound) / self.span
        # Under heavy noise, as of a rare class, the pull understates the weight that is needed.
        doubt = np.sqrt(drift * drift + own + track.variance / 4)
        # A multiplier starts from nothing, in a run that may be short.
        eager = self.gain + 2 * setting.youth * usual / self.span
        surplus = np.maximum(size - setting.scarcity * setting.pull, 0.0)
        self.pace = c.INTEGRAL * eager + c.COMPOUNDING * surplus / doubt

        self.strain = 0.0
        if any_set((whole > setting.pull) & (self.speed > 0)):
            # Noise drives the steps, and a few of them would undo the error: weight is no remedy.
            jitter = noisy / (noisy + own) * own / (own + drift * drift)
            beyond = np.minimum(whole / (setting.pull + c.TINY), c.RANGE) - 1
            self.strain = max(float((beyond * np.sqrt(jitter)).max()), 0.0)

    def _headway(self, track: Track, setting: Setting, level: Array, hurry: float) -> Array:
        """How far a large error will move in the time that it may take. It needs no more weight."""
        headway = c.MEMORY * (level / self.span) ** 2 * track.slope
        if not any_set(self.outside):
            return headway
        steps: Any = c.PATIENCE * (track.count * track.gap + 2 * c.MEMORY)
        if setting.is_adaptive:
            # No weight makes Adam arrive sooner than its top speed allows.
            soonest = np.abs(level) * (setting.speed > 0) / (setting.speed + c.TINY)
            steps = np.maximum(steps, np.minimum(soonest, setting.steps_left))
        return headway + np.abs(self.outside) * (steps / hurry) * track.trend

    def _coasting(self, track: Track, level: Array) -> Array:
        """How much of an approach momentum will finish alone, where the slope is plain to see."""
        square = track.slope**2 * (self.speed > 0)
        plain = square / (square + c.NOISE_ROOM**2 * track.variance + c.TINY)
        rest = np.clip(-self.outside * c.MEMORY * track.slope, 0.0, np.abs(level))
        return -self.outside * plain * rest

    def _move(self, track: Track, setting: Setting, change: Array) -> None:
        multiplier, drift = self.multiplier, track.drift - setting.target
        self.stuck = self.stuck and any_set(drift * multiplier > 0)
        if any_set(capped := np.abs(multiplier) > setting.most_pulls * setting.pull):
            capped = capped & ((change * multiplier > 0) | (setting.pull == 0))
            change = change * ~capped
            is_plain = (drift * multiplier > 0) & (drift * drift > track.variance / 4)
            self.stuck |= any_set(capped & is_plain & (setting.pull > 0))
        multiplier = multiplier + track.rate * c.MEMORY * change
        self.multiplier = multiplier if setting.equality else np.maximum(multiplier, 0.0)


def _clip(values: Array, bound: Any) -> Array:
    return np.maximum(np.minimum(values, bound), -bound)
