"""What the probes have found out about one constraint's gradients."""

import math

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, Vector, fields
from torchcsa.switching import constants as c

# A norm that is this many times the largest so far has grown by more than noise.
GROWTH = 1.2


class Sensitivity(Stateful):
    """Each vector has an item per entry, or one for all where there are many. 0 is unknown.

    Attributes:
        norm: Of the gradient of a unit of weight, and `steepest` its largest so far.
        balance: The pull, per unit of the norm of the objective's gradient.
        top_speed: How far a step of Adam can move the entry, at a learning rate of 1.
        units: The scale of each entry against the others that share its probe; usually 1.
        probed_at: The number of the latest probe of it.
        probes: Those that found a gradient. The latest `flat` ones found none.
        is_growing: Whether the latest probe found a clearly steeper gradient than any before.
        first, due: The run's step at the first probe, and for the next.
    """

    _VECTORS = fields("norm steepest inverse_norm balance top_speed probed_at units")
    SCHEMA = {
        **dict.fromkeys(fields("size probes flat first due"), int),
        **dict.fromkeys(("is_shared", "is_growing"), bool),
        **dict.fromkeys(_VECTORS, Vector()),
    }
    size = probes = flat = first = due = 0
    is_shared = is_growing = False
    norm = steepest = inverse_norm = balance = top_speed = probed_at = units = np.zeros(0)

    def fit(self, entries: int | None, has_own_units: bool = False) -> None:
        """`entries` is None for indexed rows. With `has_own_units`, each keeps its own item."""
        self.is_shared = entries is None or entries > c.FEW
        has_one = self.is_shared and not has_own_units
        self.size = 1 if has_one else entries or 0
        for name in self._VECTORS:
            vector = getattr(self, name)
            shared = np.full(1, vector.max(initial=0.0))
            setattr(self, name, shared if has_one else padded(vector, self.size))
        self.units = np.ones(self.size)

    def aim(self, weight: Array, violation: Array, span: Array) -> tuple[Array, float] | None:
        """Until a norm is known, the size of the values stands in for it."""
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
        return direction, float(
            direction**2 @ (np.where(self.norm > 0, self.norm, span) / self.units)
        )

    def is_known(self, direction: Array) -> bool:
        return bool(self.norm[self._probed(direction)].all())

    def learn(self, direction: Array, norm: float, balance: float, top_speed: float) -> None:
        probed = self._probed(direction)
        self.probed_at = np.where(probed, self.probed_at.max() + 1, self.probed_at)
        # A gradient that most batches lack is that much weaker on average.
        balance *= min(1 + self.flat, c.FEWEST_SAMPLES)
        self.flat = 0 if norm else self.flat + 1
        if not norm:
            return
        self.probes += 1
        # The entries that share a probe share the pull.
        balance *= math.sqrt((direction**4).sum())
        units = self.units
        found = {"norm": norm * units, "balance": balance / units, "top_speed": top_speed * units}
        for name, new in found.items():
            # Probes are as noisy as any gradient, and may also change by orders of magnitude.
            old = getattr(self, name)
            setattr(self, name, np.where(probed, np.where(old > 0, np.sqrt(old * new), new), old))
        self.is_growing = bool((self.norm > GROWTH * self.steepest).any())
        self.steepest = np.maximum(self.steepest, self.norm)
        self.inverse_norm = (self.norm > 0) / (self.norm + c.TINY)

    def _probed(self, direction: Array) -> Array:
        return np.ones(self.size, bool) if self.is_shared else padded(direction, self.size) != 0
