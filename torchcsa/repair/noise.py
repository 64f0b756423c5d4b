"""Finds out whether `evaluate` is random, and how far inside its limits a model must then be."""

from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import numpy as np

from torchcsa._common import Array
from torchcsa.repair.evaluation import NoBatchesError

# A random `evaluate` is called this many times, and each limit must hold by this many standard
# deviations of the results.
DRAWS, DEVIATIONS = 12, 3.0
UNSEEDED = (
    "evaluate gives other values on each call, from a source that torch.manual_seed does not fix. "
    "Give it the same rows and the same noise each time: turn drop_last off, and seed any "
    "generator of its own inside evaluate."
)
# By name, each entry's excess over its limit. An equality has one for each direction.
Sides = dict[str, Array]


class Draw(NamedTuple):
    """One call of `evaluate`.

    Attributes:
        scores: The sum of the sizes of the scores behind the rates. Two random calls can give equal
            rates by chance, but hardly equal scores.
    """

    sides: Sides
    scores: float


class Noise:
    """Estimates the randomness of `evaluate`, by comparing calls under different seeds.

    All other measurements are made under seed 0.

    Attributes:
        margins: By name, what to add to the values under seed 0 to get the mean over the seeds
            plus `DEVIATIONS` standard deviations. Empty unless `evaluate` is random.
        is_unseeded: Whether two calls under the same seed differ.
    """

    def __init__(self) -> None:
        self.margins: Sides = {}
        self.is_unseeded = False
        self._seeds = count(1)

    def estimate(self, first: Draw, draw: Callable[[int], Draw], sizes: dict[str, float]) -> None:
        """Update the attributes, at the present weights.

        Args:
            first: The measurement under seed 0.
            draw: Measures under a given seed.
            sizes: Each constraint's scale, which sets the tolerance for rounding errors.
        """
        # `evaluate` may read a one-shot iterator, which is enough if the model needs no repair.
        with suppress(NoBatchesError):
            second = draw(next(self._seeds))
            is_same = np.isclose(first.scores, second.scores, rtol=1e-5, atol=0)
            if self.margins or not (is_same and _agree(first.sides, second.sides, sizes)):
                draws = [first, second, *(draw(next(self._seeds)) for _ in range(DRAWS - 2))]
                self.is_unseeded = not _agree(first.sides, draw(0).sides, sizes)
                table = [own.sides for own in draws]
                self.margins = {name: _margin(name, table) for name in first.sides}

    def added_to(self, sides: Sides) -> Array:
        """All the values of `sides` plus their margins, as one vector."""
        return np.concatenate([own + self.margins.get(name, 0.0) for name, own in sides.items()])


def _agree(first: Sides, second: Sides, sizes: dict[str, float]) -> bool:
    """Whether two calls differ by no more than summing in another order would make them."""
    return first.keys() == second.keys() and all(
        own.shape == second[name].shape
        and np.allclose(own, second[name], rtol=1e-5, atol=1e-6 * sizes[name])
        for name, own in first.items()
    )


def _margin(name: str, draws: list[Sides]) -> Array:
    first = draws[0][name]
    table = np.stack([draw[name] for draw in draws if len(draw.get(name, ())) == len(first)])
    table = np.where(np.isfinite(table), table, np.where(np.isfinite(first), first, 0.0))
    deviation = table.std(0, ddof=int(len(table) > 1))
    return np.maximum(table.mean(0) + DEVIATIONS * deviation - table[0], 0.0)
