"""State with an item per entry, which a step updates whole or only in the rows that it saw."""

import copy
from typing import Any, ClassVar

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful


class PerEntry(Stateful):
    """Updates rebind the `VECTORS` and never write into them, so a shallow copy is a snapshot."""

    VECTORS: ClassVar[list[str]] = []
    size = 0

    def __init__(self) -> None:
        vars(self).update(dict.fromkeys(self.VECTORS, np.zeros(0)))

    def grow(self, size: int) -> None:
        for name in self.VECTORS if size > self.size else ():
            vector = getattr(self, name)
            setattr(self, name, padded(vector, size) if len(vector) else np.zeros(size))
        self.size = max(size, self.size)

    def at(self, rows: Array | slice | None) -> Any:
        """Itself, or a copy that holds only these rows."""
        if rows is None:
            return self
        part = copy.copy(self)
        vars(part).update({name: getattr(self, name)[rows] for name in self.VECTORS})
        return part

    def put(self, rows: Array | None, part: Any) -> None:
        """Take back what `at` gave."""
        if rows is None:
            return
        for name, value in vars(part).items():
            if name in self.VECTORS:
                getattr(self, name)[rows] = value
            else:
                setattr(self, name, value)
