"""What an entry's samples say of its value, its noise, and whether its multiplier is too slow."""

from typing import Any

import numpy as np

from torchcsa._common import Array
from torchcsa._state import Stateful, Vector, fields
from torchcsa.switching import constants as c

# The trend is reviewed once in this many samples, which is what a second difference needs.
BLOCK = 4
TINY = 1e-150


class Trend(Stateful):
    """Attributes, each with an item per entry:

    smoothed: The samples, averaged at the rate `smoothing`. `side` is its sign at the last review,
        and `envelope` its recent peak square.
    level: The mean of the latest block. `fall` is how fast it has been falling, per step.
    excursion: The reviews since the side changed; `excursion_mean` is the level late in them.
    drift: The level over about the latest quarter of the run.
    averaged: The level under the weights that the output gives to the iterates.
    boost: A factor on the integral gain, which grows while an excursion makes no headway.
    """

    ADDED = fields("excursion excursion_mean drift drift_square averaged")
    _VECTORS = ADDED + fields(
        "smoothed smoothing noise envelope level fall side boost reversals lowest highest "
        "sample_1 sample_2 sample_3 sample_4"
    )
    SCHEMA = {"size": int, "blocks": int, **dict.fromkeys(_VECTORS, Vector())}
    size = blocks = 0
    smoothed = smoothing = noise = envelope = level = fall = side = boost = np.zeros(0)
    excursion = excursion_mean = drift = drift_square = averaged = reversals = np.zeros(0)
    lowest = highest = sample_1 = sample_2 = sample_3 = sample_4 = np.zeros(0)

    def observe(self, samples: Array) -> None:
        self.sample_1, self.sample_2, self.sample_3 = self.sample_2, self.sample_3, self.sample_4
        self.sample_4 = samples
        self.smoothed = self.smoothed + self.smoothing * (samples - self.smoothed)

    def review(self, steps: float, output_share: float) -> None:
        """Learn from the latest block, `steps` steps after the review before."""
        self.blocks += 1
        outer, inner = self.sample_1 + self.sample_4, self.sample_2 + self.sample_3
        rate, level = self._slow_rate, (outer + inner) / 4
        # This difference is blind to a steady drift, and to the zigzag of alternating steps.
        self.noise = self.noise + rate * ((outer - inner) ** 2 / 4 - self.noise)
        self.fall = self.fall + 0.3 * ((self.level - level) / steps - self.fall)
        self.level = level
        self.drift = self.drift + rate * (level - self.drift)
        self.drift_square = self.drift_square + rate * (level * level - self.drift_square)
        self.averaged = level + (1 - output_share) ** steps * (self.averaged - level)
        # Gains that followed each swing would pump it.
        self.envelope = np.maximum(self.smoothed**2, 0.8 * self.envelope)
        self.lowest = np.minimum(self.lowest, level)
        self._follow_excursion()

    def has_arrived(self, equality: bool) -> bool:
        """Whether every entry has been at its limit. Ask after each review until it is true."""
        self.highest = np.maximum(self.highest, self.level)
        return bool(((self.lowest <= 0) & (self.highest >= 0 if equality else True)).all())

    def haste(self) -> Array:
        """A factor on the integral gain, for a lasting offset that noise or ringing hides.

        Such samples change sides all the time, so the boost stays low. Ringing widens their
        spread, which takes the haste away again. Values up to 1, negative ones too, mean none.
        """
        spread = np.maximum(self.drift_square - self.drift**2, self.noise / BLOCK)
        evidence = self.drift**2 / (spread * self._slow_rate + TINY)
        return np.minimum(evidence - c.CHANCE, c.HASTE)

    def recent_size(self) -> Array:
        """How far from the limit the latest iterates may be."""
        return np.sqrt(self.envelope + self.noise / BLOCK**2)

    def restart(self) -> None:
        self.lowest, self.highest = self.sample_4, self.sample_4
        self.reversals = np.zeros(self.size)

    def grow(self, samples: Array) -> None:
        known, self.size = self.size, len(samples)
        starts: dict[str, Any]
        starts = dict.fromkeys(["smoothed", "level", "lowest", "highest"], samples[known:])
        starts |= {f"sample_{number}": samples[known:] for number in range(1, BLOCK + 1)}
        starts |= {"smoothing": 1 / BLOCK, "boost": c.FIRST_BOOST}
        for name in self._VECTORS:
            extra = np.zeros(self.size - known) + starts.get(name, 0.0)
            setattr(self, name, np.append(getattr(self, name), extra))

    def load(self, state: dict[str, Any]) -> Any:
        if state.keys().isdisjoint(self.ADDED):
            # Format 2 may come without these, which the next reviews fill in.
            state = {**state, **dict.fromkeys(self.ADDED, np.zeros_like(state["level"]))}
        return super().load(state)

    @property
    def _slow_rate(self) -> float:
        return max(4 / (self.blocks + 3), 0.01)

    def _follow_excursion(self) -> None:
        side, level = np.sign(self.smoothed), self.level
        flipped = side * self.side < 0
        self.side = side
        self.excursion = (self.excursion + 1) * ~flipped
        self.excursion_mean = level + (self.excursion_mean - level) * (
            self.excursion / (self.excursion + 4)
        )
        # Slow swings count for long, or the boost would grow back between them and feed them.
        self.reversals = self.reversals * (0.999 - 3e-4 * self.reversals) + flipped
        calm = 1 / (1 + self.reversals)
        # A level that falls faster than about 1/time² is arriving, and more weight would overshoot.
        lead = np.minimum(np.maximum(self.excursion_mean / (level + TINY), 1.0), 2.0)
        grown = self.boost * (1 + calm * (2 * c.GROWTH) * (3 - 2 * lead))
        reset = 1 + (c.FIRST_BOOST - 1) * calm * calm
        self.boost = np.where(flipped, reset, np.minimum(np.maximum(grown, 1.0), 1e3))
