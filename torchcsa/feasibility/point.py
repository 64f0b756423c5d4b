"""The parameters that `make_feasible` may move, as one vector."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchcsa._common import widen
from torchcsa._distributed import any_sharded, assign, drop_gathered_weights, whole


class Point:
    def __init__(self, groups: list[dict[str, Any]]) -> None:
        pairs = [(p, g.get("domain")) for g in groups for p in g["params"] if p.requires_grad]
        self.params, self.domains = [p for p, _ in pairs], [domain for _, domain in pairs]

    def read(self) -> Tensor:
        return self._join([whole(param) for param in self.params])

    def gradient(self, group: Any) -> Tensor:
        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.params]
        vector = self._join([whole(grad).to_dense() for grad in grads])
        if group is not None:
            # Under DDP this changes nothing; it serves a model that is called unwrapped.
            dist.all_reduce(vector, group=group)
            vector /= dist.get_world_size(group)
        return vector

    def agreed(self, first: Tensor, second: Tensor) -> Tensor:
        """The sum of two halves' gradients, each tensor shrunk by as much as they disagree.

        In many dimensions a gradient on few rows is mostly noise, which would only harm the model.
        """
        halves = zip(self._split(first), self._split(second), strict=True)
        parts = [
            (a + b) * (4 * (a * b).sum() / (a + b).square().sum()).nan_to_num(0.0).relu().square()
            for a, b in halves
        ]
        shrunk = self._join(parts)
        return shrunk if shrunk.any() else first + second

    def project(self, vector: Tensor) -> Tensor:
        parts = zip(self._split(vector), self.domains, strict=True)
        return self._join([part if d is None else d.project(part) for part, d in parts])

    def write(self, vector: Tensor) -> None:
        for param, part in zip(self.params, self._split(vector), strict=True):
            assign(param, part.to(param.device, param.dtype))
        if any_sharded(self.params):
            drop_gathered_weights()

    def _join(self, tensors: list[Tensor]) -> Tensor:
        return torch.cat([widen(t).reshape(-1).to(self.params[0].device) for t in tensors])

    def _split(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([param.numel() for param in self.params])
        return [part.view(param.shape) for part, param in zip(parts, self.params, strict=True)]
