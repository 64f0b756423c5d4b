"""Vector operations on the parameters that a repair may move. They work in place to save memory."""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from torchcsa._common import Array, as_real, in_pieces, sent, to_host, wide_dtype, widen
from torchcsa._distributed import any_sharded, assign, drop_gathered_weights, is_sharded, whole
from torchcsa.domains.domain import Domain

# One tensor for each parameter, unsharded and in float32 or wider.
Vector = list[Tensor]
# Longer vectors are compressed to this length. Cosines then have an error of about 1/90.
SKETCH_LENGTH = 2**13

# Several copies of the parameters are stored only if together they have at most this many numbers.
MOST_STORED = 2**19


class Point:
    """The trainable parameters as one vector, with their domains."""

    def __init__(self, domains: Mapping[Tensor, Domain | None]) -> None:
        self.params, self.domains = list(domains), list(domains.values())
        self.size = sum(param.numel() for param in self.params)

    def has_room_for(self, copies: int) -> bool:
        """Whether the model is so small that this many copies of it take negligible memory."""
        return copies * self.size <= MOST_STORED

    def read(self, stored: dict[Tensor, Tensor] | None = None) -> Vector:
        """A copy of the present values. Where `stored` has an equal tensor, that is reused."""
        return [
            stored[param]
            if stored and param in stored and _rounds_to(stored[param], param)
            else whole(param).to(wide_dtype(param.dtype), copy=True)
            for param in self.params
        ]

    def write(self, vector: Vector) -> None:
        for param, part in zip(self.params, vector, strict=True):
            assign(param, part)
        self._after_write()

    def combine(self, operation: Callable[..., Tensor], first: Vector, second: Vector) -> None:
        """Set the parameters to `operation(first, second)`, projected onto their domains."""
        for param, domain, a, b in zip(self.params, self.domains, first, second, strict=True):
            if domain is not None:
                assign(param, domain.project(operation(a, b)))
            elif is_sharded(param):
                assign(param, operation(a, b).to(param.dtype))
            else:
                for target, *pieces in in_pieces(param, a, b):
                    target.copy_(operation(*pieces))
        self._after_write()

    def add(self, step: Vector) -> None:
        """Add `step` to the parameters, and project them onto their domains."""
        self.combine(torch.add, step, [whole(param) for param in self.params])

    def take_gradient(self) -> Vector:
        """Clear `.grad` and return it."""
        vector, is_distributed = [], dist.is_available() and dist.is_initialized()
        for param in self.params:
            part = whole(torch.zeros_like(param) if param.grad is None else param.grad).to_dense()
            # Under DDP, `.grad` may be a view of a bucket that the next backward pass overwrites.
            vector.append(part.to(wide_dtype(part.dtype), copy=is_distributed))
            param.grad = None
        return vector

    def project_gradient(self, gradient: Vector, excess: float = 0.0) -> None:
        """Replace g by the projected gradient (x − P(x − εg)) / ε, in place.

        The step εg is about as long as the step that lowers the function by `excess`.
        """
        if (
            all(domain is None for domain in self.domains)
            or not 0 < (length := norm(gradient)) < np.inf
        ):
            return
        # The step must be long enough not to vanish in the rounding of the weights.
        size = norm([whole(param) for param in self.params]) or 1.0
        epsilon = max(excess / length, size * torch.finfo(gradient[0].dtype).eps ** 0.5) / length
        for param, domain, part in zip(self.params, self.domains, gradient, strict=True):
            if domain is not None:
                here = widen(whole(param))
                part.copy_((here - domain.project(here - epsilon * part)) / epsilon)

    def _after_write(self) -> None:
        if any_sharded(self.params):
            drop_gathered_weights()


def added(total: Vector, term: Vector, factor: float = 1.0) -> Vector:
    """total + factor·term, in the memory of `total`, or of `term` if `total` is empty."""
    if not total:
        return [part.mul_(factor) for part in term]
    return [a.add_(b, alpha=factor) for a, b in zip(total, term, strict=True)]


def norm(vector: Vector) -> float:
    pieces = (piece for part in vector for (piece,) in in_pieces(part))
    return float(np.linalg.norm([float(widen(piece).norm()) for piece in pieces]))


def inner_product(first: Vector, second: Vector) -> float:
    pieces = (pair for a, b in zip(first, second, strict=True) for pair in in_pieces(a, b))
    return sum(float((a * b).sum()) for a, b in pieces)


def denoised_sum(first: Vector, second: Vector) -> Vector:
    """The sum of the gradients a and b of two halves of the rows, with noisy tensors shrunk.

    In many dimensions a gradient on few rows is mostly noise, which would only harm the model. So
    each tensor is multiplied by the square of its estimated fraction of signal, 4⟨a, b⟩ / ‖a + b‖².
    """
    factors = []
    for a, b in zip(first, second, strict=True):
        overlap = inner_product([a], [b])
        square = norm([a.add_(b)]) ** 2
        factors.append((4 * overlap / square) ** 2 if overlap > 0 and square else 0.0)
    if any(factors):
        for part, factor in zip(first, factors, strict=True):
            part.mul_(factor)
    return first


def sketch(vector: Vector) -> Array:
    """A count sketch: a short vector that approximately preserves inner products.

    The map is linear. A vector of at most `SKETCH_LENGTH` numbers is only flattened, so its inner
    products are exact.
    """
    if sum(as_real(part).numel() for part in vector) <= SKETCH_LENGTH:
        return np.concatenate([to_host(as_real(part)).ravel() for part in vector])
    totals, generator = dict[torch.device, Tensor](), np.random.default_rng(0)
    for part in vector:
        signs = _signs(part.device)
        for piece in as_real(part).reshape(-1).split(len(signs) // 2):
            first, shift = generator.integers([len(signs) // 2, SKETCH_LENGTH]).tolist()
            signed = piece * signs[first : first + len(piece)]
            rows = F.pad(signed, (0, -len(piece) % SKETCH_LENGTH)).view(-1, SKETCH_LENGTH)
            totals[part.device] = totals.get(part.device, 0) + rows.sum(0).roll(shift)
    return np.sum([to_host(total) for total in totals.values()], 0)


@cache
def _signs(device: torch.device) -> Tensor:
    """A fixed table of random signs. Each piece of a vector is multiplied by a random slice."""
    count = SKETCH_LENGTH * (8 if device.type == "cpu" else 512)
    return sent(2 * np.random.default_rng(0).integers(2, size=count, dtype=np.int8) - 1, device)


def _rounds_to(stored: Tensor, param: Tensor) -> bool:
    """Whether `stored` is a copy of `param`, possibly in a higher precision."""
    if is_sharded(param) or (stored.device, stored.dtype) != (
        param.device,
        wide_dtype(param.dtype),
    ):
        return False
    return all(torch.equal(a.to(b.dtype), b) for a, b in in_pieces(stored, param))
