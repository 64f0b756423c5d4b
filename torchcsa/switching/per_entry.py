"""State with an item per entry, which a step updates whole or only in the rows that it saw."""

import copy
from typing import Any, ClassVar

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, Vector

# In `ROW_TYPES`: keep only each item's sign; or only the one item of largest magnitude.
SIGN, EXTREME = np.int8, None


class PerEntry(Stateful):
    """Updates rebind the `VECTORS` and never write into them, so a shallow copy is a snapshot.

    Indexed rows are the exception, and may number millions. They are stored in float32, or as
    `ROW_TYPES` says, and a step computes on a float64 copy of its own rows.
    """

    VECTORS: ClassVar[list[str]] = []
    ROW_TYPES: ClassVar[dict[str, Any]] = {}
    size = 0

    def __init__(self) -> None:
        vars(self).update(dict.fromkeys(self.VECTORS, np.zeros(0)))

    def grow(self, size: int, is_indexed: bool = False) -> None:
        for name in self.VECTORS if size > self.size else ():
            dtype = self.ROW_TYPES.get(name, np.float32) if is_indexed else np.float64
            vector = getattr(self, name)
            new = np.zeros(1) if dtype is EXTREME else np.zeros(size, dtype)
            setattr(self, name, padded(vector, size) if len(vector) else new)
        self.size = max(size, self.size)

    def at(self, rows: Array | slice | None, names: list[str] | None = None) -> Any:
        """Itself, or a copy in which the vectors `names`, or all, hold these rows in float64."""
        if rows is None:
            return self
        part = copy.copy(self)
        for name in names or self.VECTORS:
            vector = getattr(self, name)
            vector = vector if len(vector) == self.size else np.broadcast_to(vector, self.size)
            setattr(part, name, vector[rows].astype(np.float64, copy=False))
        return part

    def put(self, rows: Array | None, part: Any) -> None:
        """Take back what `at` gave."""
        if rows is None:
            return
        for name, value in vars(part).items():
            if name not in self.VECTORS:
                setattr(self, name, value)
            elif len(vector := getattr(self, name)) < self.size:
                vector[0] = value[np.abs(value).argmax()]
            else:
                vector[rows] = narrowed(value, vector.dtype)


def vector_schema(names: list[str], row_types: dict[str, Any]) -> dict[str, Vector]:
    return {name: Vector(may_be_one=row_types.get(name, SIGN) is EXTREME) for name in names}


def narrowed(values: Array, dtype: np.dtype) -> Array:
    """`values`, in a form that `dtype` holds without overflow."""
    if dtype == SIGN:
        return np.sign(values)
    largest = float(np.finfo(dtype).max)
    return np.maximum(np.minimum(values, largest), -largest)
