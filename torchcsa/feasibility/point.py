"""The parameters that `make_feasible` may move. Work is in place, to hold few copies of them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchcsa._common import Array, as_real, in_pieces, to_host, wide_dtype, widen
from torchcsa._distributed import any_sharded, assign, drop_gathered_weights, is_sharded, whole
from torchcsa.domains.domain import Domain

# For some parameters, a bool mask of the coordinates that must not move.
Held = Mapping[Tensor, Tensor]
# The most projections that are spent on finding a point of a domain with given held coordinates.
MOST_PROJECTIONS = 100
# A tensor for each parameter, whole and in float32 or wider.
Vector = list[Tensor]
# Longer vectors are folded to this length, which keeps inner products to about 1/256.
SKETCH = 2**16


class Point:
    def __init__(self, groups: list[dict[str, Any]], held: Held | None = None) -> None:
        pairs = [(p, g.get("domain")) for g in groups for p in g["params"] if p.requires_grad]
        self.params, self.domains = [p for p, _ in pairs], [domain for _, domain in pairs]
        self.held = {p: whole(held[p]).to(p.device) for p in self.params if held and p in held}
        self.size = sum(param.numel() for param in self.params)

    def read(self, stored: dict[Tensor, Tensor] | None = None) -> Vector:
        """The present values. Those that `stored` holds already are not copied."""
        return [
            stored[param]
            if stored and param in stored and _rounds_to(stored[param], param)
            else whole(param).to(wide_dtype(param.dtype), copy=True)
            for param in self.params
        ]

    def read_into(self, vector: Vector) -> None:
        for param, part in zip(self.params, vector, strict=True):
            part.copy_(whole(param))

    def write(self, vector: Vector) -> None:
        for param, part in zip(self.params, vector, strict=True):
            assign(param, part)
        self._written()

    def combine(self, operation: Callable[..., Tensor], first: Vector, second: Vector) -> None:
        """Write the projection of `operation(first, second)`."""
        for param, domain, a, b in zip(self.params, self.domains, first, second, strict=True):
            if domain is not None:
                assign(param, self._project(param, domain, operation(a, b)))
            elif is_sharded(param):
                assign(param, operation(a, b).to(param.dtype))
            else:
                for target, *pieces in in_pieces(param, a, b):
                    target.copy_(operation(*pieces))
        self._written()

    def add(self, step: Vector) -> None:
        """Write the projection of the present values plus `step`."""
        self.combine(torch.add, step, [whole(param) for param in self.params])

    def take_gradient(self, group: Any) -> Vector:
        vector = []
        for param in self.params:
            part = whole(torch.zeros_like(param) if param.grad is None else param.grad).to_dense()
            # DDP may lend a view of its bucket, which the next backward pass overwrites.
            vector.append(part.to(wide_dtype(part.dtype), copy=group is not None))
            param.grad = None
            if param in self.held:
                vector[-1] = vector[-1].masked_fill(self.held[param], 0)
            if group is not None:
                dist.all_reduce(as_real(vector[-1]), group=group)
                vector[-1] /= dist.get_world_size(group)
        return vector

    def keep_within_domains(self, gradient: Vector, distance: float) -> None:
        """Keep the part of `gradient` that the domains let a move against it follow."""
        if all(domain is None for domain in self.domains):
            return
        # The probe is long enough to stand out from the rounding of the weights.
        size = norm([whole(param) for param in self.params])
        probe = max(distance, size * torch.finfo(gradient[0].dtype).eps ** 0.5)
        for param, domain, part in zip(self.params, self.domains, gradient, strict=True):
            if domain is not None:
                here = widen(whole(param))
                part.copy_((here - self._project(param, domain, here - probe * part)) / probe)

    def _project(self, param: Tensor, domain: Domain, target: Tensor) -> Tensor:
        """The point of `domain` nearest to `target` whose held coordinates are those of `param`.

        A projection may move every coordinate, as the simplex's does. So the target's held
        coordinates are shifted until their projection is right, which is ascent on the dual.
        """
        result = domain.project(target)
        if param not in self.held:
            return result
        mask, current = self.held[param], whole(param).to(result.dtype)
        tolerance = torch.finfo(param.dtype).eps * float(current.abs().max())
        for _ in range(MOST_PROJECTIONS):
            error = (current - result) * mask
            if error.abs().max() <= tolerance:
                break
            target = target + error
            result = domain.project(target)
        return torch.where(mask, current, result)

    def _written(self) -> None:
        if any_sharded(self.params):
            drop_gathered_weights()


def norm(vector: Vector) -> float:
    pieces = (piece for part in vector for (piece,) in in_pieces(part))
    return float(np.linalg.norm([float(widen(piece).norm()) for piece in pieces]))


def agreed(first: Vector, second: Vector) -> Vector:
    """The sum of two halves' gradients, each tensor shrunk by as much as they disagree.

    In many dimensions a gradient on few rows is mostly noise, which would only harm the model.
    """
    factors = []
    for a, b in zip(first, second, strict=True):
        overlap = sum(float((x * y).sum()) for x, y in in_pieces(a, b))
        square = norm([a.add_(b)]) ** 2
        factors.append((4 * overlap / square) ** 2 if overlap > 0 and square else 0.0)
    if any(factors):
        for part, factor in zip(first, factors, strict=True):
            part.mul_(factor)
    return first


def sketch(vector: Vector) -> Array:
    """A short vector with the same inner products: exactly so up to `SKETCH` numbers."""
    if sum(part.numel() for part in vector) <= SKETCH:
        return np.concatenate([to_host(as_real(part)).ravel() for part in vector])
    total, generator = np.zeros(SKETCH), np.random.default_rng(0)
    for part in vector:
        for piece in as_real(part).reshape(-1).split(SKETCH):
            signed = to_host(piece) * (2 * generator.integers(2, size=len(piece)) - 1)
            total += np.roll(np.pad(signed, (0, SKETCH - len(piece))), generator.integers(SKETCH))
    return total


def _rounds_to(stored: Tensor, param: Tensor) -> bool:
    if is_sharded(param) or (stored.device, stored.dtype) != (
        param.device,
        wide_dtype(param.dtype),
    ):
        return False
    return all(torch.equal(a.to(b.dtype), b) for a, b in in_pieces(stored, param))
