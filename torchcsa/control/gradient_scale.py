"""What the probes have measured of one constraint's gradients. `probes.py` schedules them."""

import math

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, Vector, fields
from torchcsa.control import constants as c

# A norm that is this many times the largest so far has grown by more than noise.
GROWTH = 1.2


class GradientScale(Stateful):
    """The size of the gradient of each entry of one constraint.

    Each vector has an item per entry, in which 0 means unknown. With more than
    `MAX_PROBED_ENTRIES` entries, all of them share one probe and usually one item.

    Attributes:
        norm: The norm of the entry's gradient. `max_norm` is its largest value so far.
        inverse_norm: 1/`norm`, or 0 where that is unknown.
        ratio: The gradient-norm ratio, for an objective whose gradient has norm 1.
        l1_norm: The gradient's L1 norm: the most that Adam can move the entry at learning rate 1.
        units: The scale of each entry against the others that share its probe; usually 1.
        probed_at: The serial number of the entry's latest probe.
        probes: The number of probes that found a gradient.
        failures: The number of probes in a row, up to the latest, that found no gradient.
        is_shared: Whether the entries share one probe.
        is_growing: Whether the latest probe found a clearly larger norm than any before.
        first_step, next_step: The run's step at the first probe, and the step of the next.
    """

    _VECTORS = fields("norm max_norm inverse_norm ratio l1_norm probed_at units")
    SCHEMA = {
        **dict.fromkeys(fields("size probes failures first_step next_step"), int),
        **dict.fromkeys(("is_shared", "is_growing"), bool),
        **dict.fromkeys(_VECTORS, Vector()),
    }
    size = probes = failures = first_step = next_step = 0
    is_shared = is_growing = False
    norm = max_norm = inverse_norm = ratio = l1_norm = probed_at = units = np.zeros(0)

    def resize(self, entries: int | None, has_own_units: bool = False) -> None:
        """`entries` is None for indexed rows. With `has_own_units`, each keeps its own item."""
        self.is_shared = entries is None or entries > c.MAX_PROBED_ENTRIES
        has_one_item = self.is_shared and not has_own_units
        self.size = 1 if has_one_item else entries or 0
        for name in self._VECTORS:
            vector = getattr(self, name)
            shared = np.full(1, vector.max(initial=0.0))
            setattr(self, name, shared if has_one_item else padded(vector, self.size))
        self.units = np.ones(self.size)

    def next_direction(
        self, weight: Array, violation: Array, error_scale: Array
    ) -> tuple[Array, float] | None:
        """The unit vector of entry weights to probe next, and a guess at its gradient's norm.

        None if no entry needs a probe. Until a norm is known, the guess is `error_scale`.
        """
        wanted = (weight != 0) | ((violation != 0) & (self.norm == 0))
        if not wanted.any():
            return None
        if self.is_shared:
            direction = weight * self.units if weight.any() else violation / self.units
            direction = direction / np.abs(direction).max()
            direction = direction / math.sqrt(direction @ direction)
        else:
            direction = np.zeros(self.size)
            direction[np.where(wanted, self.probed_at, np.inf).argmin()] = 1.0
        norms = np.where(self.norm > 0, self.norm, error_scale) / self.units
        return direction, float(direction**2 @ norms)

    def is_known(self, direction: Array) -> bool:
        """Whether every entry in `direction` has been probed with success."""
        return bool(self.norm[self._items_of(direction)].all())

    def update(self, direction: Array, norm: float, ratio: float, l1_norm: float) -> None:
        """Take in the results of a probe along `direction`."""
        probed = self._items_of(direction)
        self.probed_at = np.where(probed, self.probed_at.max() + 1, self.probed_at)
        # A gradient that most batches lack is that much weaker on average.
        ratio *= min(1 + self.failures, c.MIN_SAMPLES)
        self.failures = 0 if norm else self.failures + 1
        if not norm:
            return
        self.probes += 1
        # Entries that share a probe also share the work of balancing the objective.
        ratio *= math.sqrt((direction**4).sum())
        units = self.units
        found = {"norm": norm * units, "ratio": ratio / units, "l1_norm": l1_norm * units}
        for name, new in found.items():
            # A geometric mean smooths the noise, and still follows a change of magnitude.
            old = getattr(self, name)
            setattr(self, name, np.where(probed, np.where(old > 0, np.sqrt(old * new), new), old))
        self.is_growing = bool((self.norm > GROWTH * self.max_norm).any())
        self.max_norm = np.maximum(self.max_norm, self.norm)
        self.inverse_norm = (self.norm > 0) / (self.norm + c.TINY)

    def _items_of(self, direction: Array) -> Array:
        return np.ones(self.size, bool) if self.is_shared else padded(direction, self.size) != 0
