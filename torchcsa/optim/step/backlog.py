"""Measurements between the device and the learner.

A step leaves one vector on the device, an `Unread`. Once read, it joins a `Tally`, from which the
host learns when enough steps have gathered.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, padded, to_host
from torchcsa._state import Stateful
from torchcsa.estimators.plain import PlainEstimator
from torchcsa.estimators.pooling import Batch, Estimators, Parcel, Totals, pack
from torchcsa.optim.step.accumulation import Record
from torchcsa.switching.strategy import Step

# The host squares the measurements in float64.
LARGEST = 1e150


@dataclass(eq=False)
class Unread:
    """Attributes:

    flags: The names whose range flags end the vector.
    lr: None while it is in the vector, as the last number.
    pooled: The totals, if `select` has read them already.
    is_urgent: Whether the host must learn from it before the next step.
    is_counted: Whether later steps were planned as if it had been taken.
    """

    parcel: Parcel
    step: Step
    flags: list[str]
    lr: float | None
    pooled: Totals | None
    group: Any
    skips_a_pass: bool
    is_urgent: bool
    is_counted: bool = False

    def soundness(self) -> Tensor:
        """On the device: 1 if the step may be taken, and otherwise 0."""
        vector, checks, *_ = self.parcel
        sound = vector.abs().max() <= min(LARGEST, torch.finfo(vector.dtype).max)
        for place, check in enumerate(checks):
            if check.refuses:
                sound = sound & (vector[place] == 0)
        return sound.to(vector.dtype)

    def totals(self, estimators: Estimators, host: Array) -> Totals:
        totals = estimators.unpack(self.parcel, host, self.group)
        if self.pooled is None:
            return totals
        square = self.pooled.square + totals.square
        return self.pooled._replace(objective=totals.objective, extras=totals.extras, square=square)


def gathered_on_device(
    records: list[Record], sizes: Tensor, lr: float | Tensor, estimators: Estimators, group: Any
) -> Unread:
    last, batches = records[-1], [record.batch for record in records]
    flags = last.flags if group is None else {}
    if last.totals is not None:
        # DDP's gradients are alike on every rank, so nothing is left to pool.
        _require_exact(records, estimators)
        batches, group = [Batch(batch.objective, {}) for batch in batches], None
    on_device = isinstance(lr, Tensor)
    parcel = pack(batches, [sizes, *flags.values(), *[lr] * on_device])  # type: ignore[list-item]
    rate: Any = None if on_device else lr
    is_urgent = last.step.profiled or last.is_lazy
    is_urgent = is_urgent or (group is None and _brings_news(batches, estimators))
    return Unread(parcel, last.step, list(flags), rate, last.totals, group, last.is_lazy, is_urgent)


class Backlog:
    def __init__(self) -> None:
        self.unread: list[Unread] = []
        self._sent: tuple[Tensor, Any] | None = None

    def send(self) -> None:
        """Start the copy to the host now, so that reading it need not wait for later work."""
        vector = self._joined()
        copy = vector.to("cpu", non_blocking=True)
        is_async = vector.is_cuda and torch.cuda.is_available()
        self._sent = (
            copy,
            torch.cuda.current_stream(vector.device).record_event() if is_async else None,
        )

    def read(self) -> list[tuple[Unread, Array]]:
        """Each step with its vector, by one read."""
        vector, arrival = self._sent or (self._joined(), None)
        if arrival is not None:
            arrival.synchronize()
        host, unread = to_host(vector), self.unread
        self.unread, self._sent = [], None
        if len(unread) == 1:
            return [(unread[0], host)]
        ends = np.cumsum([len(each.parcel.vector) for each in unread])
        return list(zip(unread, np.split(host, ends[:-1]), strict=True))

    def _joined(self) -> Tensor:
        vectors = [each.parcel.vector for each in self.unread]
        return vectors[0] if len(vectors) == 1 else torch.cat(vectors)


class Tally(Stateful):
    """The steps that have been read, and not yet learned from.

    Attributes:
        sums: For each name: its totals, its batches and the steps that measured it.
    """

    SCHEMA = {"steps": int, "sums": dict}

    def __init__(self) -> None:
        self.steps = 0
        self.sums: dict[str, Any] = {}

    def add(self, totals: Totals) -> None:
        self.steps += 1
        for name, (own, batches) in totals.by_name.items():
            if (before := self.sums.get(name)) is None:
                self.sums[name] = [own, batches, 1]
            else:
                # A new group lengthens the totals at their end.
                earlier = before[0] if isinstance(own, list) else padded(before[0], len(own))
                self.sums[name] = [earlier + own, before[1] + batches, before[2] + 1]


def _brings_news(batches: list[Batch], estimators: Estimators) -> bool:
    return any(
        estimators.get(name) is not estimator or estimator.is_new(layout)
        for batch in batches
        for name, (estimator, _, layout, _) in batch.measurements.items()
    )


def _require_exact(records: list[Record], estimators: Estimators) -> None:
    """Micro-batches may each pick the branch only if all saw the same values."""
    first, *others = (record.totals.by_name for record in records if record.totals)
    for other in others:
        if other.keys() != first.keys() or not all(
            isinstance(estimators[name], PlainEstimator)
            and np.array_equal(totals[0], other[name][0], equal_nan=True)
            for name, totals in first.items()
        ):
            raise RuntimeError(
                'Gradient accumulation cannot work with switch="sampled", which picks the '
                'branch from a batch that it has not seen in full. Use switch="tracked" or '
                '"soft", or call select once per step.'
            )
