"""Measuring how the constraints answer to weight, from the gradients of ordinary steps.

A second backward pass would cost time, and DDP forbids it. So now and then one step follows the
objective alone, and the next one constraint alone, at a weight too small to matter or be clipped.
"""

import math
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import Stateful, Vector
from torchcsa.switching import constants as c
from torchcsa.switching.multipliers import Multipliers, Pace, Sensitivity
from torchcsa.switching.strategy import Metric, Observation, Scale

# A probe's gradient, in objective gradients.
PROBE_LENGTH = 0.01
SHORTEST_PAUSE, LONGEST_PAUSE = 4, 100
# How far the balance in the tensors that both gradients share may be from that in all.
OVERLAP_RANGE = 100.0


class Probes(Stateful):
    """`stage` is "idle", or which of the two gradients comes next."""

    SCHEMA = {
        "stage": str,
        "name": str,
        "adaptive": bool,
        "guessed": bool,
        "objective_count": int,
        "tensors": int,
        "entries": int,
        "objective_squares": Vector("tensors"),
        "direction": Vector("entries"),
        **dict.fromkeys(("amplitude", "objective_norm", "objective_peak"), float),
    }
    stage, name = "idle", ""
    adaptive = guessed = False
    objective_count = tensors = entries = 0
    objective_squares = direction = np.zeros(0)
    amplitude = objective_norm = objective_peak = 0.0

    def observe_objective(self, norm: float) -> None:
        self.objective_count += 1
        rate = max(1 / self.objective_count, 0.1)
        self.objective_norm = math.sqrt((1 - rate) * self.objective_norm**2 + rate * norm * norm)
        self.objective_peak = max(self.objective_peak, self.objective_norm)

    def usual_length(self, part: Multipliers) -> float:
        """An objective that has never had a gradient gives no scale, so 1 stands in."""
        return max(self.objective_norm, part.length, 1e-6) if self.objective_peak else 1.0

    def metric_scale(self, parts: dict[str, Multipliers]) -> Scale | None:
        if self.stage != "constraint":
            return Scale(1.0, 0.1) if self.stage == "objective" else None
        part = parts[self.name]
        if part.idle + 1 < 0.75 * part.gap:
            return None
        # The optimizer's moments know of a constraint only once it has pushed.
        return Scale(1 / PROBE_LENGTH, 1e-3 if part.length else 0.1)

    def observe(self, parts: dict[str, Multipliers], seen: Observation, pace: Pace) -> None:
        step, metric = seen.step, seen.metric
        if step is None or metric is None:
            return
        if self.stage == "objective" and not step.weights:
            squares, old = metric.squares, padded(self.objective_squares, len(metric.squares))
            if parts[self.name].has_surrogate and seen.gradient_norm:
                # Where a rate's rows are rare, most batches lack the objective's large terms too.
                squares = squares * max(self.objective_norm / seen.gradient_norm, 1.0) ** 2
            self.objective_squares = (old + squares) / 2 if len(old) == self.tensors else squares
            self.tensors, self.adaptive = len(squares), math.isfinite(metric.top_speed)
            self.stage = "aim"
        elif step.probe is not None and self.stage == "constraint":
            self._learn(parts[self.name], seen, metric, pace, len(parts))

    def schedule(self, parts: dict[str, Multipliers]) -> None:
        if self.stage == "aim":
            self._aim(parts[self.name])
        elif self.stage == "constraint" and parts[self.name].idle > 4 * parts[self.name].gap + 8:
            self.stage = "idle"
        elif self.stage == "idle":
            for name, part in parts.items():
                due = part.count >= part.next_probe or (part.unprobed and not part.flat)
                if due and (part.length or part.unprobed) and not part.idle:
                    self.stage, self.name = "objective", name
                    return

    def _aim(self, part: Multipliers) -> None:
        wanted = part.direction()
        if wanted is None:
            self.stage, part.unprobed = "idle", False
            return
        self.stage, (self.direction, norm) = "constraint", wanted
        self.entries, self.guessed = len(self.direction), norm < 0
        self._size(part, abs(norm))

    def _size(self, part: Multipliers, norm: float) -> None:
        self.amplitude = PROBE_LENGTH * self.usual_length(part) / norm

    def _learn(self, part: Any, seen: Observation, metric: Metric, pace: Pace, names: int) -> None:
        weight = self.amplitude * part.probe_length(seen.readings[self.name])
        norm = seen.gradient_norm / weight if weight else 0.0
        planned = PROBE_LENGTH * self.usual_length(part)
        if self.guessed and norm and not 0.1 < seen.gradient_norm / planned < 10:
            # It may have been clipped, and the metric was taken at the wrong scale.
            self.guessed = seen.gradient_norm > planned
            self._size(part, norm)
            return
        found = Sensitivity(0.0, 0.0, 0.0, 0.0)
        squares = metric.squares / weight**2 if norm else metric.squares
        if norm and (stiffness := float(squares.sum())):
            objective = padded(self.objective_squares, len(squares))
            pull = _pull(objective, squares)
            if part.has_surrogate:
                # The probes before this one found no rows, so its gradient is not the usual one.
                pull *= 1 + min(part.flat, 3)
            least = self.adaptive * (1e-6 if self.objective_peak else 1.0) / norm
            speed = metric.top_speed / weight if self.adaptive else 0.0
            found = Sensitivity(stiffness, max(pull, least), speed, norm)
        part.flat = 0 if found.norm else part.flat + 1
        if not part.probes:
            part.first_probe = part.count
        part.learn(self.direction, found, pace)
        pause = SHORTEST_PAUSE + part.flat + c.PROBE_SPACING * (part.count - part.first_probe)
        part.next_probe = part.count + round(min(pause, LONGEST_PAUSE) * math.sqrt(names))
        self.stage = "aim" if part.unprobed and found.norm else "idle"


def _pull(objective: Array, constraint: Array) -> float:
    """The weight at which the constraint balances the objective, where both have a gradient."""
    overall, shared = math.sqrt(objective.sum() / constraint.sum()), constraint[objective > 0].sum()
    pull = float(np.sqrt(objective * constraint).sum() / shared) if shared else 0.0
    return min(max(pull, overall / OVERLAP_RANGE), overall * OVERLAP_RANGE)
