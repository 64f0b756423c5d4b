"""What a job with several limits provides."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torch import Tensor, nn

from torchcsa import Constraint

ROWS = 16_384


class Sides(NamedTuple):
    """The two sides of a job on some rows: its loss and its constraints."""

    loss: Tensor
    limits: dict[str, Constraint]


# Takes row numbers, or a slice of all rows; and the rates' `surrogate=`, which is None for ours.
SidesOf = Callable[[Tensor | slice, str | None], Sides]


class Setup(NamedTuple):
    model: nn.Module
    sides: SidesOf
    rows: int = ROWS


@dataclass(frozen=True)
class Job:
    """A model with three to six limits, trained by Adam at a constant rate.

    Attributes:
        build: Takes the folder of the UCI tables, and draws from torch's seeded generator.
        has_rates: Whether any limit has a surrogate that a peer can choose.
    """

    name: str
    build: Callable[[Path | None], Setup]
    lr: float
    has_rates: bool = True
    steps: int = 600
    batch: int = 256
