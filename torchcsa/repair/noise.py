"""Finds out whether `evaluate` is random, and how far inside its limits a model must then be."""

from collections.abc import Callable
from contextlib import suppress
from itertools import count

import numpy as np

from torchcsa._common import Array
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.repair.evaluation import NoBatchesError, row_values
from torchcsa.repair.reading import Reading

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

    def estimate(self, first: Reading, read: Callable[[int], Reading]) -> None:
        """Update the attributes, at the present weights.

        Args:
            first: The reading under seed 0.
            read: Measures under a given seed.
        """
        # `evaluate` may read a one-shot iterator, which is enough if the model needs no repair.
        with suppress(NoBatchesError):
            second = read(next(self._seeds))
            # Two random calls can give equal rates by chance, but hardly equal scores.
            is_same = np.isclose(_scores(first), _scores(second), rtol=1e-5, atol=0)
            if self.margins or not (is_same and _agree(first, second)):
                draws = [_bare_sides(first), _bare_sides(second)]
                draws += [_bare_sides(read(next(self._seeds))) for _ in range(DRAWS - 2)]
                self.is_unseeded = not _agree(first, read(0))
                self.margins = {name: _margin(name, draws) for name in first.pooled}

    def added_to(self, sides: Sides) -> Array:
        """All the values of `sides` plus their margins, as one vector."""
        return np.concatenate([own + self.margins.get(name, 0.0) for name, own in sides.items()])


def require_same_order(first: Reading, second: Reading) -> None:
    """Raise unless two readings at the same weights and seed have the same row in each place."""
    for name, item in first.pooled.items():
        rows, again = row_values(item), row_values(second.pooled[name])
        # Kernels that are not deterministic can change the last digits.
        rounding = 0.05 * np.abs(rows - rows.mean()).sum() + 1e-6 * np.abs(rows).sum()
        if rows.shape != again.shape or np.abs(rows - again).sum() > rounding:
            raise ValueError(
                "evaluate gives its rows in another order on each call. With confidence, the "
                "repair must keep the same rows out of its gradients on every call. Turn shuffling "
                "off in the loader."
            )


def _bare_sides(reading: Reading) -> Sides:
    """The sides without margins and on all the rows, so that their order does not matter."""
    return {
        name: np.stack([own, -own], 1).ravel() if reading.pooled[name].equality else own
        for name, own in reading.values.items()
    }


def _agree(first: Reading, second: Reading) -> bool:
    """Whether two calls differ by no more than summing in another order would make them."""
    return first.values.keys() == second.values.keys() and all(
        own.shape == second.values[name].shape
        and np.allclose(own, second.values[name], 1e-5, 1e-6 * _size(first.pooled[name]))
        for name, own in first.values.items()
    )


def _size(item: Constraint) -> float:
    """The size of a constraint's limit, to which rounding errors are compared; 1 if unknown."""
    limits = item.terms.offset if isinstance(item, MeanConstraint) else getattr(item, "limit", 0.0)
    return float(np.abs(limits).max(initial=0.0)) or 1.0


def _scores(reading: Reading) -> float:
    """The sum of the sizes of the scores behind the rates."""
    tables = (getattr(item, "host_scores", None) for item in reading.pooled.values())
    return sum(
        float(own.nan_to_num(0, 0, 0).abs().double().sum()) for own in tables if own is not None
    )


def _margin(name: str, draws: list[Sides]) -> Array:
    first = draws[0][name]
    table = np.stack([draw[name] for draw in draws if len(draw.get(name, ())) == len(first)])
    table = np.where(np.isfinite(table), table, np.where(np.isfinite(first), first, 0.0))
    deviation = table.std(0, ddof=int(len(table) > 1))
    return np.maximum(table.mean(0) + DEVIATIONS * deviation - table[0], 0.0)
