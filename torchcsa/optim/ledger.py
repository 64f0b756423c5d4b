"""All the constraints of a run, as one vector for the switch rule."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, to_host
from torchcsa.constraints.constraint import Constraint
from torchcsa.optim import distributed
from torchcsa.optim.tracks import TRACKS, Track, track_type


class Batch(NamedTuple):
    """One batch's measurements on the device: a vector and its layout for each track."""

    objective: Tensor | None
    vectors: list[Tensor]
    layouts: list[Any]


class Totals(NamedTuple):
    """Measurements on the host, added up over batches and ranks."""

    by_track: list[Array]
    batches: float
    objective: float | None
    squared_norm: float
    finite: bool


class Ledger:
    def __init__(self) -> None:
        self.tracks: dict[str, Track] = {}
        self.size = 0
        self.ranks_agree = False

    def check(self, named: dict[str, Constraint]) -> None:
        """Raise unless `named` can be trained on and matches the earlier steps."""
        if self.tracks and named.keys() != self.tracks.keys():
            raise ValueError(
                f"The constraints are named {list(named)}, but were {list(self.tracks)} before. "
                "Pass the same names at every step."
            )
        for name, constraint in named.items():
            if not constraint._differentiable.requires_grad:
                raise ValueError(
                    f"Constraint {name!r} has no gradient path to the parameters. If it is a hard "
                    "0/1 quantity, pass Constraint(value, surrogate=...) with a differentiable "
                    "surrogate; otherwise remove the .detach(), .item() or no_grad behind it."
                )
            if name in self.tracks:
                now, before = track_type(constraint).describe(constraint), self.tracks[name]
                if now != before.signature:
                    raise ValueError(
                        f"Constraint {name!r} is {now}, but was {before.signature} before. Keep "
                        "its shape the same at every step: take the mean over the batch's rows."
                    )

    def measure(self, named: dict[str, Constraint], loss: Tensor | None) -> Batch:
        if not self.tracks:
            self.tracks = {name: track_type(item)(item) for name, item in named.items()}
            for track in self.tracks.values():
                self._give_slots(track)
        batch = Batch(None if loss is None else loss.detach(), [], [])
        for name, track in self.tracks.items():
            vector, layout = track.measure(named[name])
            batch.vectors.append(vector)
            batch.layouts.append(layout)
        return batch

    def pool(self, batches: list[Batch], norms: Sequence[Tensor], group: Any) -> Totals:
        """Add up `batches` and the squares of `norms`, by one read and one all-reduce."""
        objectives = [batch.objective for batch in batches if batch.objective is not None]
        pieces = [vector for batch in batches for vector in batch.vectors] + objectives
        pieces += norms
        device = pieces[-1].device
        host = to_host(torch.hstack([p if p.device == device else p.to(device) for p in pieces]))

        measured, start = [], 0
        for batch in batches:
            vectors = []
            for vector in batch.vectors:
                vectors.append(host[start : start + vector.numel()])
                start += vector.numel()
            measured.append((vectors, batch.layouts))
        scalars = host[start:].tolist()
        header = [
            len(batches),
            len(objectives),
            sum(scalars[: len(objectives)]),
            sum(norm * norm for norm in scalars[len(objectives) :]),
            not math.isfinite(host.dot(host)),
        ]
        if group is None:
            by_track = self._add_up(measured)
        else:
            header, by_track = self._across_ranks(header, measured, group, device)
        count, objective_count, objective, squared_norm, non_finite = header
        mean = objective / objective_count if objective_count else None
        return Totals(by_track, count, mean, squared_norm, not non_finite)

    def values(self, totals: Totals) -> Array:
        pairs = zip(self.tracks.values(), totals.by_track, strict=True)
        return self._in_slots([track.read(part, totals.batches) for track, part in pairs])

    def advance(self, totals: Totals) -> Array | None:
        """Learn from a step. Returns each entry's weight of evidence, if it is not always 1."""
        pairs = zip(self.tracks.values(), totals.by_track, strict=True)
        evidence = [track.advance(part) for track, part in pairs]
        return None if all(part is None for part in evidence) else self._in_slots(evidence)

    def weighted(
        self, named: dict[str, Constraint], weights: Array, totals: Totals | None
    ) -> list[Tensor]:
        """A scalar for each constraint that has any weight."""
        terms = []
        for index, (name, track) in enumerate(self.tracks.items()):
            own = weights[track.slots]
            if np.count_nonzero(own):
                per_batch = None if totals is None else totals.by_track[index] / totals.batches
                terms.append(track.weighted(named[name], own, per_batch))
        return terms

    def state(self) -> list[Any]:
        return [[name, track.kind, track.state()] for name, track in self.tracks.items()]

    @classmethod
    def from_state(cls, state: list[Any]) -> "Ledger":
        ledger = cls()
        for name, kind, fields in state:
            track = ledger.tracks[name] = object.__new__(TRACKS[kind])
            vars(track).update(fields)
            ledger.size += len(track.slots)
        return ledger

    def _give_slots(self, track: Track) -> None:
        extra = track.size - len(track.slots)
        track.slots = np.append(track.slots, np.arange(self.size, self.size + extra))
        self.size += extra

    def _in_slots(self, parts: list[Any]) -> Array:
        if len(parts) == 1:
            return parts[0]
        vector = np.empty(self.size)
        for track, part in zip(self.tracks.values(), parts, strict=True):
            vector[track.slots] = 1.0 if part is None else part
        return vector

    def _add_up(self, measured: list[Any]) -> list[Array]:
        by_track = []
        for index, track in enumerate(self.tracks.values()):
            for _, layouts in measured:
                if track.is_new(layouts[index]):
                    track.admit(layouts[index])
                    self._give_slots(track)
            parts = [track.place(vectors[index], layouts[index]) for vectors, layouts in measured]
            by_track.append(sum(parts[1:], parts[0]))
        return by_track

    def _across_ranks(
        self, header: list[Any], measured: list[Any], group: Any, device: torch.device
    ) -> tuple[list[Any], list[Array]]:
        tracks = list(self.tracks.values())
        if self.ranks_agree:
            news = any(
                track.is_new(layout)
                for _, layouts in measured
                for track, layout in zip(tracks, layouts, strict=True)
            )
            parts = [np.zeros(track.width) for track in tracks] if news else self._add_up(measured)
            total = distributed.add_up(np.concatenate([[news], header, *parts]), group, device)
            if not total[0]:
                ends = np.cumsum([len(header), *map(len, parts)])
                summed, *by_track = np.split(total[1:], ends[:-1])
                return summed.tolist(), by_track
        # At the first step, and when a new group turns up, the ranks have no common layout yet.
        signature = [(name, track.signature) for name, track in self.tracks.items()]
        reports = distributed.gather([(signature, header, measured)], group)
        for other, _, _ in reports:
            if other != signature:
                raise ValueError(
                    f"This rank has the constraints {signature} and another has {other}. "
                    "Pass the same names and shapes, in the same order, on every rank."
                )
        self.ranks_agree = True
        summed = np.sum([report[1] for report in reports], axis=0)
        return summed.tolist(), self._add_up([item for report in reports for item in report[2]])
