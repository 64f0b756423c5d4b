"""The base class for state that has one item for each entry of a constraint."""

import copy
from typing import Any, ClassVar

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, Vector

# Two special values in `ROW_TYPES`. SIGN stores only each item's sign. EXTREME stores only one item
# for all the rows: that of the largest magnitude in the latest batch.
SIGN, EXTREME = np.int8, None


class PerEntry(Stateful):
    """State whose attributes named in `VECTORS` are NumPy vectors of `size` items.

    Usually the vectors are float64, and an update rebinds them without writing into them, so that
    a shallow copy is a snapshot.

    Indexed rows may number millions. Their vectors are float32, or as `ROW_TYPES` says. An update
    then works on a float64 copy of its batch's rows, from `take`, and writes it back with `put`.
    """

    VECTORS: ClassVar[list[str]] = []
    ROW_TYPES: ClassVar[dict[str, Any]] = {}
    size = 0

    def __init__(self) -> None:
        vars(self).update(dict.fromkeys(self.VECTORS, np.zeros(0)))

    def grow(self, size: int, is_indexed: bool = False) -> None:
        """Extend every vector with zeros to at least `size` items."""
        for name in self.VECTORS if size > self.size else ():
            dtype = self.ROW_TYPES.get(name, np.float32) if is_indexed else np.float64
            vector = getattr(self, name)
            new = np.zeros(1) if dtype is EXTREME else np.zeros(size, dtype)
            setattr(self, name, padded(vector, size) if len(vector) else new)
        self.size = max(size, self.size)

    def take(self, rows: Array | slice, names: list[str] | None = None) -> Any:
        """A copy in which the vectors `names`, or all vectors, hold only `rows`, in float64."""
        part = copy.copy(self)
        for name in names or self.VECTORS:
            vector = getattr(self, name)
            vector = vector if len(vector) == self.size else np.broadcast_to(vector, self.size)
            setattr(part, name, vector[rows].astype(np.float64, copy=False))
        return part

    def put(self, rows: Array, part: Any) -> None:
        """Write back a copy that came from `take(rows)`, with its other attributes too."""
        for name, value in vars(part).items():
            if name not in self.VECTORS:
                setattr(self, name, value)
            elif len(vector := getattr(self, name)) < self.size:
                vector[0] = value[np.abs(value).argmax()]
            elif vector.dtype == SIGN:
                vector[rows] = np.sign(value)
            else:
                largest = float(np.finfo(vector.dtype).max)
                vector[rows] = np.maximum(np.minimum(value, largest), -largest)


def vector_schema(names: list[str], row_types: dict[str, Any]) -> dict[str, Vector]:
    """The `SCHEMA` items for the vectors `names`."""
    return {name: Vector(may_be_one=row_types.get(name, SIGN) is EXTREME) for name in names}
