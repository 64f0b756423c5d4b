"""The algorithm's output: one stored copy of the parameters, in float32 or wider."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa.optim.distributed import local


def wide_copy(param: Tensor) -> Tensor:
    # A trainer may call in under inference mode, whose tensors cannot be updated later.
    with torch.inference_mode(False):
        return param.detach().to(torch.promote_types(param.dtype, torch.float32), copy=True)


class Output(ABC):
    """Weights are kept as logarithms, since the paper's can overflow."""

    def __init__(self) -> None:
        self.tensors: dict[Tensor, Tensor] = {}
        self.log_total = -math.inf

    def offer(self, params: list[Tensor], log_weight: float, sharded: bool) -> None:
        """Give the present values of `params` this weight."""
        if log_weight == -math.inf:
            return
        high, low = max(self.log_total, log_weight), min(self.log_total, log_weight)
        self.log_total = high + math.log1p(math.exp(low - high))
        fraction = self._fraction(math.exp(log_weight - self.log_total))
        if not fraction:
            return
        stored, current = [], []
        for param in params:
            tensor = self.tensors.get(param)
            if tensor is None:
                if param.requires_grad:
                    self.tensors[param] = wide_copy(param)
                continue
            if tensor.device != param.device:
                tensor = self.tensors[param] = tensor.to(param.device)
            stored.append(tensor)
            current.append(param if param.dtype is tensor.dtype else param.to(tensor.dtype))
        if sharded:
            stored, current = list(map(local, stored)), list(map(local, current))
        if stored and fraction == 1:
            torch._foreach_copy_(stored, current)
        elif stored:
            torch._foreach_lerp_(stored, current, fraction)

    def replace(self, params: list[Tensor]) -> None:
        """Make the present values of `params` the output, keeping the weight so far."""
        self.tensors = {p: wide_copy(p) for p in params if p.requires_grad or p in self.tensors}

    @abstractmethod
    def _fraction(self, share: float) -> float:
        """How far to move towards an iterate that has this share of the weight so far."""

    def state(self) -> dict[str, Any]:
        return {"log_total": self.log_total}

    def load(self, state: dict[str, Any]) -> None:
        self.log_total = state["log_total"]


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
