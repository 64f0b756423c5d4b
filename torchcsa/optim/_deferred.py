"""Deferred device reads, with which a fused Adam can take steps without the host waiting for them.

A fused Adam can skip an update on the device, as it does for `GradScaler`. So the host need not
read a step's numbers to learn whether they are finite. They wait in a queue until the controller's
next update, and are then read together.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array
from torchcsa.optim import _gradients
from torchcsa.optim._inner import InnerOptimizers
from torchcsa.switching.record import StepRecord

# The host squares the numbers in float64, so a larger one counts as not finite.
LARGEST = 1e150


class DeferredReads:
    """The steps that the device has taken or skipped, and that the host has not read yet.

    Attributes:
        queue: Each such step's record and packed vector.
    """

    def __init__(self) -> None:
        self.queue: list[tuple[StepRecord, Tensor]] = []
        self._copy: tuple[Tensor, Any] | None = None

    def step_without_reading(
        self, record: StepRecord, vector: Tensor, inner: InnerOptimizers, params: list[Tensor]
    ) -> Tensor:
        """Queue the step and update the weights. Returns 1, or 0 if the device skips it."""
        self.queue.append((record, vector))
        is_valid = vector.abs().max() <= min(LARGEST, torch.finfo(vector.dtype).max)
        for place, check in enumerate(record.checks, len(vector) - len(record.checks)):
            if check.refuses:
                is_valid = is_valid & (vector[place] == 0)

        plan, gradients = record.plan, [param.grad for param in params if param.grad is not None]
        if math.isfinite(plan.max_norm):
            sizes = [len(item[2]) for item in record.measured if isinstance(item[2], Tensor)]
            start = sum(sizes) + len(record.losses)
            norm = vector[start : start + len(params if plan.is_probe else gradients)].norm()
            factor = (plan.max_norm / norm).nan_to_num(1.0).clamp(max=plan.gradient_factor)
            _gradients.scale(gradients, factor)
        elif plan.gradient_factor != 1:
            _gradients.scale(gradients, plan.gradient_factor)
        with inner.skipping_if((~is_valid).float()):
            inner.step(record, params, None, False)
        return is_valid.to(vector.dtype)

    def start_copy(self) -> None:
        """On CUDA, start the copy to the host now, so that it need not wait for later work."""
        vector = torch.cat([vector for _, vector in self.queue])
        if vector.is_cuda:
            copy = vector.to("cpu", non_blocking=True)
            self._copy = copy, torch.cuda.current_stream(vector.device).record_event()

    def read(self) -> list[tuple[StepRecord, Array]]:
        """Empty the queue by one device read, and return each record with its numbers."""
        if not self.queue:
            return []
        records, vectors = zip(*self.queue, strict=True)
        vector, arrival = self._copy or (torch.cat(vectors), None)
        self.queue, self._copy = [], None
        if arrival is not None:
            arrival.synchronize()
        ends = np.cumsum([len(each) for each in vectors])
        return list(zip(records, np.split(vector.numpy(force=True), ends[:-1]), strict=True))
