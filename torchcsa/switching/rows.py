"""A multiplier for each row of an indexed constraint. A step touches only the batch's rows."""

import math
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchcsa._common import Array, rms, to_device
from torchcsa._state import Vector, fields
from torchcsa.estimators.estimator import Reading
from torchcsa.switching import constants as c
from torchcsa.switching.multipliers import Multipliers, Pace, Sensitivity, blend
from torchcsa.switching.trend import TINY

# At this many visits, a row's impulse and its mean weight count equally in its multiplier.
SMOOTH_VISITS = 40


class RowMultipliers(Multipliers):
    """The law of `dense.py`, with one ρ for all rows and each row's present value as ḡ.

    A row is seen once in size/batch steps. That is its gap, and the factor on its weight. A visit
    adds to λ about the same share of ρ·g as it removes of g, which keeps the loop damped.

    Attributes:
        applied: Each row's mean weight on the `visits` that pushed.
        impulse: Its sum of weights, where step k counts k³, as in the objective's sum, `objective`.
    """

    _NUMBERS = fields(
        "gain integral_gain largest_term batch stiffness pull top_speed norm rows_weighted "
        "violation held drive steps objective"
    )
    SCHEMA = {
        **Multipliers.SCHEMA,
        "quiet": int,
        **dict.fromkeys(_NUMBERS, float),
        **dict.fromkeys(("multiplier", "applied", "impulse", "visits"), Vector()),
    }
    quiet = 0
    gain = integral_gain = largest_term = stiffness = pull = top_speed = norm = 0.0
    rows_weighted = violation = held = drive = steps = objective = 0.0
    batch = 1.0

    def observe(self, reading: Reading, size: int, pace: Pace) -> None:
        samples, _, rows = reading
        if not self.size:
            self.size = size
            self.multiplier, self.applied, self.impulse, self.visits = np.zeros((4, size))
        if not len(samples):
            return
        self.batch = float(len(samples))
        self.arrived = self.count * self.batch >= size
        held, drive = self.multiplier[rows], self._drive(rows, samples)
        weighted = drive != 0
        self.quiet = 0 if weighted.any() else self.quiet + 1
        if not self.quiet:
            rate = max(4 / (self.count + 3), c.SMOOTHING) if self.drive else 1.0
            self.rows_weighted += rate * (float(weighted.sum()) - self.rows_weighted)
            self.violation += rate * (rms(samples[weighted]) - self.violation)
            self.held += rate * (rms(held[weighted]) - self.held)
            self.drive += rate * (math.sqrt(drive @ drive) - self.drive)
        self.unprobed = not (self.probes or self.quiet)
        if self.probes:
            self._set_gains(pace, _plainly_oppose(held * samples))
            bound = self.largest_term
            moved = held + np.clip(self.integral_gain * samples, -bound, bound)
            held = np.clip(moved, -np.abs(held), np.abs(held)) if self.stuck else moved
            self.multiplier[rows] = held if self.equality else np.maximum(held, 0.0)

    @property
    def revisit(self) -> float:
        return self.gap * self.size / self.batch

    def weights(self, factor: float) -> Any:
        return partial(self._on_device, factor * self.size)

    def account(self, reading: Reading | None, pushed: float, objective: float) -> None:
        self.steps += self.probes > 0
        self.objective += self.steps**3 * objective
        if reading is not None and self.probes and (pushed or not self.length):
            samples, _, rows = reading
            self.visits[rows] += 1
            drive = self._drive(rows, samples)
            self.applied[rows] += 8 / (self.visits[rows] + 7) * (drive - self.applied[rows])
            self.impulse[rows] += self.steps**3 * pushed * self.size / max(len(drive), 1) * drive

    def average(self) -> Array:
        # A row that happens to miss pushes makes up for it with more weight, which is not its
        # price. The impulse allows for that, but it needs many visits to be smooth.
        trust = self.visits**2 / (self.visits**2 + SMOOTH_VISITS**2)
        return self.applied + trust * (self.impulse / (self.objective or 1.0) - self.applied)

    def direction(self) -> tuple[Array, float] | None:
        if not (self.length or self.unprobed):
            return None
        return np.zeros(0), self.norm or -self.violation

    def probe_weights(self, direction: Array, amplitude: float) -> Any:
        return partial(self._on_device, amplitude * self.batch / self.drive)

    def probe_length(self, reading: Reading) -> float:
        drive = self._drive(reading.rows, reading.samples)
        return math.sqrt(drive @ drive) * self.batch / max(len(drive), 1) / self.drive

    def learn(self, direction: Array, found: Sensitivity, pace: Pace) -> None:
        if not found.norm:
            return
        for name, value in found._asdict().items():
            setattr(self, name, float(blend(getattr(self, name), value, self.probes > 0)))
        # The stiffest rows are the ones that would ring, and few probes hold them.
        self.stiffness = max(self.stiffness, found.stiffness)
        self.probes, self.unprobed = self.probes + 1, False
        self._set_gains(pace)
        if self.probes == 1:
            self.drive *= self.gain

    def _drive(self, rows: Any, samples: Array) -> Array:
        """The rows' weights; before the first probe, their violations."""
        drive = samples
        if self.probes:
            term = np.clip(self.gain * samples, -self.largest_term, self.largest_term)
            drive = self.multiplier[rows] + term
        return drive if self.equality else np.maximum(drive, 0.0)

    def _on_device(self, factor: float, rows: Array, values: Tensor) -> Tensor:
        """`_drive`, times factor/batch, without reading the values."""
        drive = values
        if self.probes:
            term = (self.gain * values).clamp(-self.largest_term, self.largest_term)
            drive = to_device(self.multiplier[rows], values) + term
        return (drive if self.equality else drive.relu()) * (factor / max(len(rows), 1))

    def _set_gains(self, pace: Pace, unwinding: bool = False) -> None:
        gap = self.size / self.batch
        pull = self.pull
        if not (pace.adaptive or pace.warming_up) and pace.lr:
            self.reach = self.violation / (1000 * pace.lr * self.norm)
            pull = max(pull, self.reach / self.norm)
        pull = pull / (gap * math.sqrt(self.rows_weighted)) + TINY
        scale = pull + self.held
        lingering = c.MOMENTUM_STEPS / (c.MOMENTUM_STEPS + gap - 1)
        loop_gain = c.ROW_LOOP_GAIN + lingering * (c.LOOP_GAIN - c.ROW_LOOP_GAIN)
        # The share of a violation that a visit removes, per unit of gain.
        effect = c.LOOP_GAIN * self._stiffness(self.stiffness, pace, self.revisit)
        self.gain = 1 / (effect / loop_gain + self.violation / (c.ROW_RESPONSE * scale) + TINY)
        # `pull` takes the batches' gradients to be parallel. Orthogonal ones need √gap times more.
        past_balance = self.held / (pull * math.sqrt(gap))
        self.stuck = past_balance > c.DOMINANCE
        # λ that outran the rows, or the lag of momentum, would swing ever wider.
        top = min(2 * self.revisit / c.INTEGRAL_TIME, 0.5)
        speed = min(max(effect * self.gain, top / 4), top)
        growth = min(c.GROWTH * self.revisit, 0.5) * scale
        growth /= 1 if unwinding else 1 + past_balance / 2
        self.integral_gain = min(speed * self.gain, growth / (self.violation + TINY))
        self.largest_term = 10 * scale
        self.active = int(self.quiet <= 2 * gap)
        self.length = self.active * self.drive * gap * self.norm
        # Visits are too scarce to let any pass.
        self.urgency = 1.0


def _plainly_oppose(products: Array) -> bool:
    """Whether the products of λ and g are negative by more than chance."""
    return bool(products.sum() < -2 * math.sqrt(products @ products))
