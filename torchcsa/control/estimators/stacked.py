"""Joins many small named constraints into one vector, so that they cost and converge like one.

The names that come together on one call form a *stack*, whose members never change. A member that
is missing from a later batch leaves the stack, and has its own estimator from then on. Users see
only their own names: `unstacking.py` splits a stack up again for reports.
"""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, to_device, widen
from torchcsa._state import Vector
from torchcsa.constraints._inputs import Check
from torchcsa.constraints.constraint import Constraint
from torchcsa.control.estimators.estimator import Estimator, PlainEstimator, Reading

# More new names than this are stacked, if each is a plain tensor of at most `MOST_ENTRIES`.
MOST_SEPARATE_NAMES = 16
MOST_ENTRIES = 8


class Stack(Constraint):
    """One batch of a stack's members, as one vector.

    Attributes:
        members: An estimator that describes each member, in order.
        present: For each entry, whether this batch has it; None if it has all. The others are 0.
    """

    def __init__(self, members: dict[str, PlainEstimator], given: dict[str, Constraint]) -> None:
        first = next(iter(given.values()))
        self.members, self.present, self.equality = members, None, first.equality
        if len(given) < len(members):
            sizes = [member.size for member in members.values()]
            self.present = np.repeat([name in given for name in members], sizes)
        items = [given.get(name) or _zeros(member, first) for name, member in members.items()]
        self._differentiable = self._value = _joined([item._differentiable for item in items])
        if any(item.surrogate is not None for item in items):
            self._surrogate = self._differentiable
            self._value = _joined([item.value.detach() for item in items])


class StackEstimator(Estimator):
    """The estimator for a stack. Totals are the entries' sums, then each entry's batch count.

    Attributes:
        members: An estimator that describes each member, in order.
        active: 1 for each entry whose member is still in the stack, and otherwise 0.
    """

    SCHEMA = {**Estimator.SCHEMA, "active": Vector()}
    kind = "stack"

    @staticmethod
    def describe(constraint: Stack) -> str:
        return f"a stack of {len(constraint.value)} entries"

    def _initialize(self, constraint: Stack) -> None:
        self.members, self.size = constraint.members, len(constraint.value)
        self.has_surrogate, self.active = constraint.surrogate is not None, np.ones(self.size)

    @property
    def width(self) -> int:
        return 2 * self.size

    def places(self) -> Iterator[tuple[str, PlainEstimator, slice]]:
        """Each member's name, its estimator and its entries in the stack."""
        start = 0
        for name, member in self.members.items():
            yield name, member, slice(start, start + member.size)
            start += member.size

    def name_of(self, entry: int) -> str:
        return next(name for name, _, entries in self.places() if entry < entries.stop)

    def measure(self, constraint: Stack, checks: list[Check]) -> tuple[Tensor, Array | None]:
        return constraint.value.detach(), constraint.present

    def totals(self, measured: Array, layout: Array | None) -> Array:
        return np.concatenate([measured, np.ones(self.size) if layout is None else layout])

    def values(self, totals: Array, batches: float) -> Array:
        sums, counts = totals.reshape(2, -1)
        return sums / np.where(counts > 0, counts, np.nan)

    def update(self, totals: Array, batches: float, rate: float, steps: int) -> Reading:
        sums, counts = totals.reshape(2, -1)
        self.active = self.active * (counts == batches)
        return Reading(self.active * sums / batches, self.active)

    def weighted_sum(self, constraint: Stack, weights: Array, totals: Array | None) -> Tensor:
        entries = widen(constraint._differentiable)
        return entries.dot(to_device(weights, entries))

    def state(self) -> dict[str, Any]:
        members = {name: member.state() for name, member in self.members.items()}
        return {**super().state(), "members": members}

    def load(self, state: dict[str, Any]) -> Any:
        self.members = {name: PlainEstimator().load(own) for name, own in state["members"].items()}
        return super().load(state)


def stacked(named: dict[str, Constraint], known: Mapping[str, Estimator]) -> dict[str, Constraint]:
    """`named`, with one `Stack` in place of the members of each known or new stack."""
    rest, stacks = dict(named), dict[str, Constraint]()
    for key, stack in known.items():
        if isinstance(stack, StackEstimator):
            given = {
                name: rest.pop(name)
                for name, member, entries in stack.places()
                if name in rest and stack.active[entries.start] and _fits(name, rest[name], member)
            }
            if given:
                stacks[key] = Stack(stack.members, given)
    if len(rest) > MOST_SEPARATE_NAMES:
        for given in _new_stacks(rest, known):
            members = {name: PlainEstimator.for_constraint(rest.pop(name)) for name in given}
            # Ranks that hold different names must not pool them under one key.
            digest = zlib.crc32(repr(list(given)).encode())
            key = f"{next(iter(given))} and {len(given) - 1} more (stack {digest:x})"
            stacks[key] = Stack(members, given)
    return stacks | rest


def _new_stacks(
    named: dict[str, Constraint], known: Mapping[str, Estimator]
) -> list[dict[str, Constraint]]:
    """Each group of new names that are alike, and numerous enough to be stacked."""
    seen = set(known).union(*(getattr(estimator, "members", ()) for estimator in known.values()))
    alike: dict[tuple, dict[str, Constraint]] = {}
    for name, item in named.items():
        is_small = _is_plain(item) and 0 < item.value.numel() <= MOST_ENTRIES
        if is_small and name not in seen:
            kind = item.equality, item.surrogate is None, item._differentiable.device
            alike.setdefault(kind, {})[name] = item
    return [given for given in alike.values() if len(given) > MOST_SEPARATE_NAMES]


def _is_plain(item: Constraint) -> bool:
    """A constraint without a gradient is kept apart, so that the error can name it."""
    has_gradient = item._differentiable.requires_grad or not torch.is_grad_enabled()
    return type(item) is Constraint and item.size is None and has_gradient


def _fits(name: str, item: Constraint, member: PlainEstimator) -> bool:
    if not _is_plain(item):
        return False
    member.require_signature(name, PlainEstimator.describe(item))
    return True


def _zeros(member: PlainEstimator, like: Constraint) -> Constraint:
    return Constraint(like._differentiable.new_zeros(member.shape))


def _joined(tensors: list[Tensor]) -> Tensor:
    device = tensors[0].device
    tensors = [tensor if tensor.device == device else tensor.to(device) for tensor in tensors]
    if any(tensor.dim() for tensor in tensors):
        return torch.cat([tensor.reshape(-1) for tensor in tensors])
    return torch.stack(tensors)
