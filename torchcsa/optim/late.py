"""Taking a step before its measurements have reached the host.

The plan for a step rests on earlier steps alone. What else the update needs is whether to skip it,
and how far to shorten the gradient, and the device can work out both. A fused Adam then skips
on the device's word, as it does for `GradScaler`. No other optimizer can, so those wait.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchcsa.optim.inner.optimizers import Inner
from torchcsa.optim.readout import Readout, Request
from torchcsa.optim.step.accumulation import Record
from torchcsa.switching.strategy import Step

# The host squares the measurements in float64.
LARGEST = 1e150


def runs_ahead(tensor: Tensor) -> bool:
    """Whether the host can run ahead of the work on this tensor."""
    return tensor.is_cuda


def can_be_late(inner: Inner, params: list[Tensor], records: list[Record]) -> bool:
    if not runs_ahead(params[0]):
        return False
    device, names = params[0].device, records[0].batch.measurements.keys()
    return (
        all(type(optimizer) in (torch.optim.Adam, torch.optim.AdamW) for optimizer in inner)
        and all(group.get("fused") and group.get("domain") is None for group in inner.param_groups)
        and all(param.device == device for param in params)
        and all(record.batch.measurements.keys() == names for record in records)
    )


class LateRead:
    """A request whose vector is on its way to the host, and what its step was taken with.

    Attributes:
        sound: On the device, 1 if the step may be taken and otherwise 0.
    """

    def __init__(self, request: Request, step: Step, lr: float, tolerance: float) -> None:
        self.request, self.step, self.lr, self.tolerance = request, step, lr, tolerance
        vector, checks, *_ = request.parcel
        self.copy, self.arrival = vector.to("cpu", non_blocking=True), _mark(vector)
        sound = vector.abs().max() <= min(LARGEST, torch.finfo(vector.dtype).max)
        for place, check in enumerate(checks):
            if check.refuses:
                sound = sound & (vector[place] == 0)
        self.sound = sound.to(vector.dtype)

    def rescale(self, params: list[Tensor]) -> None:
        """What `Run` does to the gradients once it has read their norm."""
        gradients, step = [param.grad for param in params if param.grad is not None], self.step
        if math.isfinite(step.max_norm):
            norm = torch.stack(list(self.request.norms)).norm()
            factor = (step.max_norm / norm).nan_to_num(1.0).clamp(max=step.rescale)
            torch._foreach_mul_(gradients, factor)
        elif step.rescale != 1:
            torch._foreach_mul_(gradients, step.rescale)

    @contextmanager
    def guarding(self, inner: Inner) -> Iterator[None]:
        """Within this block, the optimizers skip a step that is not sound."""
        skip = (1 - self.sound).float()
        for optimizer in inner:
            vars(optimizer)["found_inf"] = skip
        try:
            yield
        finally:
            for optimizer in inner:
                del vars(optimizer)["found_inf"]

    def read(self) -> Readout:
        if self.arrival is not None:
            self.arrival.synchronize()
        try:
            return self.request.read(self.copy)
        except ValueError as error:
            raise ValueError(f"The latest step() was skipped. {error}") from None


def _mark(vector: Tensor) -> Any:
    return torch.cuda.current_stream(vector.device).record_event() if vector.is_cuda else None
