"""The algorithm's *output*: one stored copy of the parameters that is built from the iterates."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import in_pieces
from torchcsa._distributed import is_sharded, local
from torchcsa._state import DamagedStateError, Stateful


class Output(ABC):
    """The stored copy, in float32 or wider.

    Attributes:
        on_cpu: Whether the copy is kept in host memory.
        tensors: The copy of each parameter that has been trainable.
        log_total: The logarithm of the total weight offered so far. The paper's can overflow.
    """

    def __init__(self, on_cpu: bool = False) -> None:
        self.on_cpu = on_cpu
        self.tensors: dict[Tensor, Tensor] = {}
        self.log_total = -math.inf

    def offer(self, params: list[Tensor], log_weight: float, sharded: bool) -> None:
        """Include the present values of `params`, with this weight against the earlier offers."""
        if log_weight == -math.inf:
            return
        high, low = max(self.log_total, log_weight), min(self.log_total, log_weight)
        self.log_total = high + math.log1p(math.exp(low - high))
        if share := self._share_to_add(math.exp(log_weight - self.log_total)):
            self.add(params, share, sharded)

    def add(self, params: list[Tensor], share: float, sharded: bool) -> None:
        """output ← output + share·(params − output)."""
        same_dtype: tuple[list[Tensor], list[Tensor]] = [], []
        half_precision: tuple[list[Tensor], list[Tensor]] = [], []
        for param in params:
            stored = self.tensors.get(param)
            if stored is None:
                if param.requires_grad:
                    self.tensors[param] = self.copy_of(param)
                continue
            if stored.device != param.device and (sharded or not self.on_cpu):
                stored = self.tensors[param] = stored.to(param.device)
            if sharded:
                stored, param = local(stored), local(param)
            if param.dtype is stored.dtype and not self.on_cpu:
                lists = same_dtype
            elif stored.is_cpu:
                # A conversion of the whole tensor at once would take as much memory again.
                for mean, piece in in_pieces(stored, param):
                    mean.lerp_(piece.to(mean), share)
                continue
            else:
                lists = half_precision
            lists[0].append(stored)
            lists[1].append(param)

        means, values = same_dtype
        if means and share == 1:
            torch._foreach_copy_(means, values)
        elif means:
            torch._foreach_lerp_(means, values, share)
        means, values = half_precision
        if means:
            # `lerp_` takes only one dtype. On an accelerator these calls convert without a copy.
            torch._foreach_add_(means, means, alpha=-share)
            torch._foreach_add_(means, values, alpha=share)

    def replace(self, params: list[Tensor]) -> None:
        """Make the present values of `params` the output, and keep the total weight."""
        self.tensors = {p: self.copy_of(p) for p in params if p.requires_grad or p in self.tensors}

    def copy_of(self, param: Tensor) -> Tensor:
        """A copy of `param` with the dtype and the device that the output uses for it."""
        device = "cpu" if self.on_cpu and not is_sharded(param) else param.device
        # A trainer may call this under inference mode, whose tensors cannot be updated later.
        with torch.inference_mode(False):
            dtype = torch.promote_types(param.dtype, torch.float32)
            return param.detach().to(device, dtype, copy=True)

    @abstractmethod
    def _share_to_add(self, share: float) -> float:
        """How far to move towards an iterate that has this share of the total weight."""

    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps, apart from the tensors."""
        return {"log_total": self.log_total if math.isfinite(self.log_total) else None}

    def load(self, state: dict[str, Any]) -> None:
        total = state["log_total"]
        if total is not None and not math.isfinite(total):
            raise DamagedStateError("the output's total weight is not finite")
        self.log_total = -math.inf if total is None else total


class Average(Output):
    """CSA's output: the weighted mean of the iterates, as in (2.6) and (2.20)."""

    def _share_to_add(self, share: float) -> float:
        return share


class RandomIterate(Output):
    """CSPA's output: one iterate, drawn as in (3.3) and (3.16) by weighted reservoir sampling."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.generator = np.random.Generator(np.random.PCG64(seed))

    def _share_to_add(self, share: float) -> float:
        return float(self.generator.random() < share)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "generator": self.generator.bit_generator.state}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.generator = np.random.Generator(np.random.PCG64(0))
        self.generator.bit_generator.state = state["generator"]


class AveragingWindow(Stateful):
    """Decides how many recent iterates the default output of "tracked" and "soft" averages.

    Averaging removes the oscillation that constraint steps cause, at the price of lag. So the
    output is the latest iterate until the constraints have had weight and have been reached. From
    then on the window grows by one with each step, and its k-th iterate has a weight of about k⁷.
    The window shrinks again once no constraint has had weight for a while.

    Attributes:
        length: The number of steps in the window. Change it through `resize`.
        newest_share: The share of the newest iterate in the output, 8/(length + 7).
        idle: The number of steps since a constraint last had weight.
    """

    SCHEMA = {"length": float, "idle": int}
    length, newest_share, idle = 0.0, 1.0, 0

    def advance(self, has_weight: bool, has_reached_limits: bool) -> None:
        self.idle, length = 0 if has_weight else self.idle + 1, self.length
        if not has_reached_limits:
            length = 0.0
        elif self.idle > 20 + length / 4:
            length = max(0.9 * length - 1, 0.0)
        elif has_weight or length:
            length += 1
        self.resize(length)

    def resize(self, length: float) -> None:
        self.length, self.newest_share = length, min(8 / (length + 7), 1.0)

    def load(self, state: dict[str, Any]) -> Any:
        super().load(state).resize(state["length"])
        return self
