"""Finding each constraint's pull, from the gradients of steps that follow one side alone.

A second backward pass would cost time, and DDP forbids it. So, ever more rarely, one step follows
the objective alone, and the next one constraint alone at a weight too small to matter. Only the
gradients' plain norms are used, and nothing of the inner optimizer's state.
"""

import math

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, Vector
from torchcsa.switching import constants as c
from torchcsa.switching.multipliers import Multipliers
from torchcsa.switching.strategy import Observation, Profile, Step


class Probes(Stateful):
    """Attributes:

    stage: "idle", or which of the two gradients comes next.
    direction, amplitude: The weights of the entries of `name` at length 1, and their factor.
    round_start: The number of the latest probe of `name` before this round. On the way to a
        limit, a round probes each entry that has weight; later, only one.
    objective_squares: The squared norm of the objective's gradient, tensor by tensor.
    """

    SCHEMA = {
        **dict.fromkeys(("stage", "name"), str),
        **dict.fromkeys(("tensors", "entries"), int),
        **dict.fromkeys(("amplitude", "round_start"), float),
        "objective_squares": Vector("tensors"),
        "direction": Vector("entries"),
    }
    stage, name = "idle", ""
    tensors = entries = 0
    amplitude = round_start = 0.0
    objective_squares = direction = np.zeros(0)

    def step(self, part: Multipliers, length: float, stretch: float) -> Step:
        weights = {self.name: part.probe_weights(self.direction, self.amplitude)}
        return Step(0.0, weights, {self.name: 1.0}, 1.0, length, stretch, self.name, True)

    def observe_objective(self, squares: Array) -> None:
        old = padded(self.objective_squares, len(squares))
        self.objective_squares = (old + squares) / 2 if len(old) == self.tensors else squares
        self.tensors, self.stage = len(squares), "aim"

    def observe(
        self, part: Multipliers, seen: Observation, profile: Profile, length: float
    ) -> bool:
        """`length` is what the probe's gradient should have. Returns whether it was of use."""
        weight, found = (
            self.amplitude * part.probe_length(seen.readings[self.name]),
            part.sensitivity,
        )
        norm = seen.gradient_norm / weight if weight else 0.0
        if seen.gradient_norm > c.LONGEST * length and not found.is_known(self.direction):
            # The guess was far off, so it may have been clipped.
            self.amplitude = length / norm
            return False
        balance = _overlap(self.objective_squares, profile.squares) / norm if norm else 0.0
        part.learn(self.direction, norm, balance, profile.top_speed / weight if norm else 0.0)
        self.stage = "aim"
        return bool(norm)

    def schedule(
        self, parts: dict[str, Multipliers], now: int, length: float, probed: bool
    ) -> None:
        """Decide what the next step probes. `probed` tells whether the latest step was a probe."""
        part = parts.get(self.name)
        if probed and part is not None and self.stage == "aim":
            pause = _pause(part, now, bool(self.objective_squares.any()))
            part.sensitivity.due = now + round(pause * math.sqrt(len(parts)))
            if part.sensitivity.flat or not part.has_entries_to_probe(self.round_start):
                self.stage = "idle"
        if part is not None and self.stage == "aim":
            self._aim(part, length)
        elif self.stage == "constraint" and (part is None or part.idle > c.LONGEST * part.wait):
            self.stage = "idle"
        elif self.stage == "idle":
            self._start_round(parts, now, length, probed)

    def _start_round(
        self, parts: dict[str, Multipliers], now: int, length: float, probed: bool
    ) -> None:
        """Pick the constraint that is most overdue. One that was never probed comes first."""
        due = {
            name: 0 if part.unprobed and not part.sensitivity.flat else part.sensitivity.due
            for name, part in parts.items()
            if (part.length or part.unprobed) and not part.idle
        }
        name = min(due, key=due.__getitem__, default="")
        if due and due[name] <= now:
            self.stage, self.name = "objective", name
            self.round_start = float(parts[name].sensitivity.probed_at.max())
            if probed:
                # The objective's gradient was measured for the round that has just ended.
                self._aim(parts[name], length)

    def _aim(self, part: Multipliers, length: float) -> None:
        if (wanted := part.aim()) is None:
            self.stage, part.unprobed = "idle", False
            return
        self.stage, (self.direction, norm) = "constraint", wanted
        self.entries, self.amplitude = len(self.direction), min(length / norm, 1e30)


def _pause(part: Multipliers, now: int, knows_objective: bool) -> float:
    """The steps until a constraint's next round. They grow once it has reached its limit."""
    found = part.sensitivity
    found.first = found.first if found.probes > 1 else now
    # Without both gradients, the pull is a stand-in that may be far off.
    least = 2 * c.MEMORY if knows_objective and not found.flat else 1 + found.flat
    pause = min(least + now - found.first, c.HORIZON / 2 * part.wait)
    return min(pause, c.MEMORY) if found.is_growing and not part.arrived else pause


def _overlap(objective: Array, constraint: Array) -> float:
    """The balance in the tensors that both gradients reach, against that over all tensors."""
    objective = padded(objective, len(constraint))[: len(constraint)]
    objective, constraint = objective / (objective.sum() or 1.0), constraint / constraint.sum()
    shared = constraint[objective > 0].sum()
    overlap = float(np.sqrt(objective * constraint).sum() / shared) if shared else 1.0
    return min(max(overlap, 1 / c.DOMINANCE), c.DOMINANCE)
