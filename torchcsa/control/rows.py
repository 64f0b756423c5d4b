"""The controller's state for an indexed constraint, of which a batch holds only some rows."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, to_device
from torchcsa._state import fields
from torchcsa.control import constants as c
from torchcsa.control.averaged import AveragedRowMultipliers
from torchcsa.control.estimators.estimator import Estimator, Reading
from torchcsa.control.filter import FilterState
from torchcsa.control.multipliers import Conditions, Multipliers


class RowMultipliers(Multipliers):
    """The weights of indexed rows. An update touches only the rows of its batch.

    A row's stored value is an epoch old, so its weight is computed on the device as
    λ + Kp·(present value), with λ and Kp from its last visit. A row is in one of every size/batch
    batches, so its weight is multiplied by that factor.

    Attributes:
        batch: The number of rows in the latest batch.
        active_rows: About how many rows of a batch have a multiplier or are violated.
        idle_batches: The number of batches since any row had weight.
        weight_norm: The norm of the latest batch's weights; before the first probe, its violations.
        usual_gain, usual_response: The mean Kp and Kp·S of recent rows, for a row's first visit.
        target: The value at which a row counts as met.
    """

    SCHEMA = {
        **Multipliers.SCHEMA,
        "idle_batches": int,
        **dict.fromkeys(fields("batch active_rows weight_norm target"), float),
        **dict.fromkeys(fields("usual_gain usual_response"), float),
    }
    idle_batches, batch = 0, 1.0
    active_rows = weight_norm = usual_gain = usual_response = target = 0.0

    def __init__(self) -> None:
        super().__init__()
        self.averaged = AveragedRowMultipliers()

    def update(
        self, estimator: Estimator, state: FilterState, reading: Reading, run: Conditions
    ) -> None:
        samples, _, rows = reading
        assert rows is not None
        if not self.pid.size:
            self._grow(estimator)
        self.unmeasured_steps = 0
        if not len(samples):
            return
        self.batch, self.interval = float(len(samples)), state.elapsed
        applied = self._weights_on_host(rows, samples)
        self.averaged.update_rows(rows, applied, run.lr_share, not self.gradient_norm)

        pid, seen, batches = self.pid.take(rows), state.take(rows), self.pid.size / self.batch
        if active := np.count_nonzero(self.equality | (pid.multiplier > 0) | (seen.level > 0)):
            rate = 1 / c.MIN_SAMPLES if self.active_rows else 1.0
            self.active_rows += rate * (active - self.active_rows)
        share = 1 / (batches * max(self.active_rows, 1) ** 0.5)
        inputs = self._pid_inputs(estimator, seen, run, share)
        self.target = inputs.target
        pid.update(seen, inputs._replace(gain_factor=c.ROW_GAIN, predicts=self.interval <= 1))
        # All rows share one gradient-norm ratio, so a row above that ratio is no sign of jitter.
        pid.jitter_excess = 0.0
        self.pid.put(rows, pid)
        if self.scale.probes and not run.is_warming_up:
            self._update_stall(rows, pid.multiplier / (inputs.norm_ratio + c.TINY), seen)

        weight = self._weights_on_host(rows, samples)
        self.idle_batches = 0 if weight.any() else self.idle_batches + 1
        if not self.idle_batches:
            weighted = weight != 0
            self.weight_norm = math.sqrt(weight.dot(weight))
            self.usual_response = float((pid.proportional_gain * pid.error_scale)[weighted].mean())
            self.usual_gain = self.usual_response / float(pid.error_scale[weighted].mean())
        is_active = self.idle_batches <= 2 * batches
        self.gradient_norm = is_active * self.weight_norm * batches * float(self.scale.norm[0])
        self.needs_probe = is_active and self.weight_norm > 0 and not self.scale.probes
        # Visits are scarce, so a relative weight of 1 asks for a constraint step at every chance.
        self.relative_weight, self.has_reached_limit = 1.0, state.visits >= 1

    @property
    def is_hopeless(self) -> bool:
        return self.stall.has_stalled

    def weights(self, factor: float) -> Any:
        return partial(self._weights_on_device, factor * self.pid.size)

    def next_probe(self) -> tuple[Array, float] | None:
        if not (self.gradient_norm or self.needs_probe):
            return None
        return np.ones(1), float(self.scale.norm[0]) or self.weight_norm

    def probe_weights(self, direction: Array, amplitude: float) -> Any:
        if self._probes_every_row:
            total = amplitude * math.sqrt(self.batch)
            return lambda rows, values: torch.full_like(values, total / max(len(rows), 1))
        return partial(self._weights_on_device, amplitude * self.batch / self.weight_norm)

    def probe_length(self, reading: Reading) -> float:
        if self._probes_every_row:
            return math.sqrt(self.batch / max(len(reading.samples), 1))
        weight = self._weights_on_host(reading.rows, reading.samples)
        return math.sqrt(weight.dot(weight)) * self.batch / max(len(weight), 1) / self.weight_norm

    def _update_stall(self, rows: Array, relative: Array, seen: FilterState) -> None:
        """Time one row whose multiplier is at the anti-windup limit, on each of its visits.

        A smaller multiplier shows nothing, since a few rows often carry all of a feasible limit.
        """
        if self.stall.steps:
            places = np.flatnonzero(rows == self.stall.entry)
        else:
            places = np.flatnonzero(np.abs(relative) > c.ANTI_WINDUP_LIMIT)
        for place in places[:1]:
            recent, mean = seen.moving_average[place] - self.target, seen.mean[place] - self.target
            # A stall takes at least SHORT_WINDOW visits, however far apart they are.
            steps = math.ceil(min(self.interval, c.LONG_WINDOW / c.SHORT_WINDOW))
            self.stall.update(int(rows[place]), relative[place], recent, mean, steps)

    @property
    def _probes_every_row(self) -> bool:
        """True after a first probe has failed, since rare violations may miss every such batch."""
        return self.scale.failures > 0 and not self.scale.probes

    def _coefficients(self, rows: Any) -> Array:
        """Each row's λ, its Kp, and the bound on Kp·error. Before a probe they are 0, 1 and ∞."""
        pid = self.pid
        if not self.usual_gain:
            return np.array([0.0, 1.0, 1e30])[:, None]
        gain = pid.proportional_gain[rows].astype(np.float64)
        response = np.where(gain > 0, gain * pid.error_scale[rows], self.usual_response)
        gain = np.where(gain > 0, gain, self.usual_gain).clip(max=1e30)
        return np.stack([pid.multiplier[rows], gain, c.OUTLIER_FACTOR / 2 * response])

    def _weights_on_host(self, rows: Any, samples: Array) -> Array:
        multiplier, gain, bound = self._coefficients(rows)
        weight = multiplier + np.clip(gain * (samples - self.target), -bound, bound)
        return weight if self.equality else np.maximum(weight, 0.0)

    def _weights_on_device(self, factor: float, rows: Array, values: Tensor) -> Tensor:
        """`_weights_on_host` times factor/len(rows), computed without reading the values."""
        multiplier, gain, bound = to_device(self._coefficients(rows), values)
        weight = multiplier + (gain * (values - self.target)).clamp(-bound, bound)
        return (weight if self.equality else weight.relu()) * (factor / max(len(rows), 1))
