"""A few numbers per constraint entry, updated by one formula for all entries.

On a handful of entries NumPy's cost per call would dominate a small model's step, so there the
same formula runs on Python floats.
"""

import math
from collections.abc import Callable, Sequence
from itertools import repeat
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchcsa._common import Array

FEW = 8

_FLOATS = SimpleNamespace(sqrt=math.sqrt, expm1=math.expm1, maximum=max, minimum=min, fmin=min)


class Lanes:
    """A formula takes (ops, state, *inputs), where `ops` has sqrt, expm1, maximum and so on.

    `state` holds the fields in order. They and the per-entry inputs are floats or vectors.
    """

    _state: Any

    def __init__(self, fields: Sequence[str]) -> None:
        self.fields = list(fields)
        self.load({name: np.zeros(0) for name in fields})

    def update(self, formula: Callable[..., Any], vectors: Sequence[Any], *shared: Any) -> None:
        """Replace the state by the formula's result. A vector may be one number for all."""
        if self.size > FEW:
            self._state = formula(np, self._state, *vectors, *shared)
        else:
            lists = [v.tolist() if type(v) is np.ndarray else repeat(v) for v in vectors]
            rows = zip(self._state, *lists, strict=False)
            self._state = [formula(_FLOATS, *row, *shared) for row in rows]

    def map(self, formula: Callable[..., Any], *shared: Any, beside: Any = None) -> Array:
        """The formula's value for each entry. It also gets the state of the lanes `beside`."""
        states = (self._state,) if beside is None else (self._state, beside._state)
        if self.size > FEW:
            return formula(np, *states, *shared)
        return np.array([formula(_FLOATS, *rows, *shared) for rows in zip(*states, strict=True)])

    def norm(self, name: str) -> float:
        place = self.fields.index(name)
        if self.size > FEW:
            return math.sqrt(self._state[place] @ self._state[place])
        return math.hypot(*[row[place] for row in self._state])

    def __getitem__(self, name: str) -> Array:
        place = self.fields.index(name)
        return self.map(lambda _, state: state[place])

    def grow(self, size: int, **starts: Any) -> None:
        """Append entries. Their fields start at 0 unless named here."""
        extra = np.zeros(size - self.size)
        self.load({n: np.append(self[n], extra + starts.get(n, 0.0)) for n in self.fields})

    def state(self) -> dict[str, Array]:
        return {name: self[name] for name in self.fields}

    def load(self, state: dict[str, Array]) -> None:
        columns = [state[name] for name in self.fields]
        self.size = len(columns[0])
        self._state = columns
        if self.size <= FEW:
            self._state = list(zip(*(column.tolist() for column in columns), strict=True))
