"""The algorithm's output: one stored copy of the parameters, in float32 or wider."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import in_pieces
from torchcsa._distributed import is_sharded, local
from torchcsa._state import DamagedStateError


def wide_copy(param: Tensor, on_cpu: bool = False) -> Tensor:
    # A trainer may call in under inference mode, whose tensors cannot be updated later.
    with torch.inference_mode(False):
        dtype = torch.promote_types(param.dtype, torch.float32)
        return param.detach().to("cpu" if on_cpu else param.device, dtype, copy=True)


class Output(ABC):
    """Weights are kept as logarithms, since the paper's can overflow."""

    def __init__(self, on_cpu: bool = False) -> None:
        self.on_cpu = on_cpu
        self.tensors: dict[Tensor, Tensor] = {}
        self.log_total = -math.inf

    def offer(self, params: list[Tensor], log_weight: float, sharded: bool) -> None:
        """Give the present values of `params` this weight."""
        if log_weight == -math.inf:
            return
        high, low = max(self.log_total, log_weight), min(self.log_total, log_weight)
        self.log_total = high + math.log1p(math.exp(low - high))
        if fraction := self._fraction(math.exp(log_weight - self.log_total)):
            self.move(params, fraction, sharded)

    def move(self, params: list[Tensor], fraction: float | Tensor, sharded: bool) -> None:
        """Go this part of the way to the present values of `params`."""
        stored, current = [], []
        for param in params:
            tensor = self.tensors.get(param)
            if tensor is None:
                if param.requires_grad:
                    self.tensors[param] = self.copy_of(param)
                continue
            if tensor.device != param.device and (sharded or not self.on_cpu):
                tensor = self.tensors[param] = tensor.to(param.device)
            if param.dtype is tensor.dtype and not self.on_cpu:
                stored.append(tensor)
                current.append(param)
                continue
            for mean, piece in in_pieces(local(tensor), local(param)):
                mean.lerp_(piece.to(mean), fraction)
        if sharded:
            stored, current = list(map(local, stored)), list(map(local, current))
        if isinstance(fraction, Tensor):
            for mean, param in zip(stored, current, strict=True):
                mean.lerp_(param, fraction)
        elif stored and fraction == 1:
            torch._foreach_copy_(stored, current)
        elif stored:
            torch._foreach_lerp_(stored, current, fraction)

    def replace(self, params: list[Tensor]) -> None:
        """Make the present values of `params` the output, keeping the weight so far."""
        self.tensors = {p: self.copy_of(p) for p in params if p.requires_grad or p in self.tensors}

    def copy_of(self, param: Tensor) -> Tensor:
        return wide_copy(param, self.on_cpu and not is_sharded(param))

    @abstractmethod
    def _fraction(self, share: float) -> float:
        """How far to move towards an iterate that has this share of the weight so far."""

    def state(self) -> dict[str, Any]:
        return {"log_total": self.log_total if math.isfinite(self.log_total) else None}

    def load(self, state: dict[str, Any]) -> None:
        total = state["log_total"]
        if total is not None and not math.isfinite(total):
            raise DamagedStateError("the output's total weight is not finite")
        self.log_total = -math.inf if total is None else total


class Average(Output):
    """The weighted mean of (2.6) and (2.20)."""

    def _fraction(self, share: float) -> float:
        return share


class RandomIterate(Output):
    """The draw of (3.3) and (3.16), by weighted reservoir sampling."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.generator = np.random.Generator(np.random.PCG64(seed))

    def _fraction(self, share: float) -> float:
        return float(self.generator.random() < share)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "generator": self.generator.bit_generator.state}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.generator = np.random.Generator(np.random.PCG64(0))
        self.generator.bit_generator.state = state["generator"]
