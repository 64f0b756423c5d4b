"""Switch rules. The built-in ones are chosen by name; subclass `SwitchRule` for your own."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torchcsa._common import Array

__all__ = ["Choice", "SwitchRule"]


class Choice(NamedTuple):
    """What a step descends on: objective·F + Σ constraints[i]·G_i.

    Attributes:
        objective: The objective's weight. At 0 the objective is not evaluated.
        constraints: A weight per constraint entry, as a NumPy vector; None for none.
    """

    objective: float = 1.0
    constraints: Array | None = None


class SwitchRule(ABC):
    """Decides between the objective and the constraints. Pass an instance as `switch=`.

    A rule sees values, never parameters. `excess` is a NumPy vector of every constraint entry
    minus the tolerance, pooled over micro-batches and ranks. An entry on which a batch has no
    evidence is 0. The vector grows at its end when a new name or group turns up. An equality g
    takes two places, g and −g.

    Attributes:
        reads_current_batch: True if `choose` needs the values of the batch that it decides on.
            That costs a device read in `select`, and rules out gradient accumulation.
    """

    reads_current_batch = False

    @abstractmethod
    def choose(self, excess: Array | None) -> Choice:
        """The coming step, with no change of state. `excess` is None unless it is read."""

    @abstractmethod
    def observe(self, excess: Array, choice: Choice, gradient_norm: float) -> bool:
        """Learn from a step. Returns whether the point that it starts from joins the output."""

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint must keep: numbers, strings, NumPy arrays, lists and dicts."""
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take back what `state_dict` returned."""
        vars(self).update(state)
