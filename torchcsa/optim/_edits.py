"""Tells whether the user has changed the weights since the latest step, and in what way.

A change is an *edit* in two cases. Either it moves some weights back towards where the latest step
found them and leaves others alone, as a mask or a clamp does. Or it is small, and is made to
tensors that the user also changed after the step before, as renormalising is. Any other change is a
*load*. Edited weights still belong to the run, and loaded weights replace the run's averaged ones.

A copy of the weights for each step would cost too much, so the rule is applied to a sample of each
tensor. Tensors' version counters show the writes that such a sample may miss.
"""

from operator import attrgetter, gt, sub
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, as_real, to_host
from torchcsa._distributed import any_sharded, local
from torchcsa._state import DamagedStateError

# The most weights that are sampled from one tensor.
SAMPLE_SIZE = 64
# A repeated change is small if its norm is at most this many times the latest step's.
SMALL = 2.0
# If training goes on after a change of this many times the latest step's norm, averaging restarts.
FAR = 10.0

_version_of, _is_trainable, _device_of = map(attrgetter, ("_version", "requires_grad", "device"))


class EditDetector:
    """Keeps samples of the weights from around the latest step, and applies the rule to them.

    Attributes:
        indices: The positions of the sampled parameters: all that have been trainable.
        previous_end, start, end: The samples after the step before the latest, and before and
            after the latest step. None where unknown.
        versions: Each parameter's version counter after the latest step.
        usual_writes: How many times the user wrote to each parameter just before the latest step.
    """

    def __init__(self) -> None:
        self.indices: list[int] = []
        self.previous_end: Tensor | None = None
        self.start: Tensor | None = None
        self.end: Tensor | None = None
        self.versions: list[int] = []
        self.usual_writes: list[int] = []
        # Views of the sampled weights, which stay valid while the parameters match the key.
        self._views: list[Tensor] = []
        self._views_key: Any = None
        self._on_one_device = False
        # What `begin_step` found, until `end_step` takes it over.
        self._begun: Any = None

    def begin_step(self, params: list[Tensor]) -> bool:
        """Take a sample, and return whether the weights have moved far since the last step."""
        sample = self._sample_through_views(params)
        writes = list(map(sub, map(_version_of, params), self.versions))
        # The history changes only in `end_step`, since the step may yet be skipped.
        self._begun = sample, writes
        # Comparing samples reads the device, so a loop's regular writes must not trigger it.
        return writes != self.usual_writes and any(writes) and self._is_far(sample)

    def end_step(self, params: list[Tensor]) -> None:
        """Take the sample after a step that `begin_step` was called for."""
        end = self._sample_through_views(params)
        self.previous_end, (self.start, self.usual_writes) = self.end, self._begun
        self.end, self.versions = end, list(map(_version_of, params))

    def accept(self, params: list[Tensor], values: list[Tensor]) -> None:
        """Record `values` as the weights after the latest step, one for each of `params`."""
        self._add_trainable(params)
        self.previous_end = self.start = None
        self.end, self.versions = self._sample(values), list(map(_version_of, params))

    def renumber(self, before: list[Tensor], after: list[Tensor]) -> None:
        """Follow the addition of parameters, which keeps the order of the earlier ones."""
        position = {param: index for index, param in enumerate(after)}
        self.indices = [position[before[index]] for index in self.indices]
        versions = dict(zip(before, self.versions, strict=False))
        self.versions = [versions.get(param, param._version) for param in after if versions]
        self.usual_writes = []

    def writes(self, params: list[Tensor]) -> list[int]:
        """How many times each parameter has been written to since the latest step."""
        return list(map(sub, map(_version_of, params), self.versions))

    def set_writes(self, params: list[Tensor], writes: list[int]) -> None:
        """Go back to an earlier result of `writes`, since the writes after it were undone."""
        self.versions = list(map(sub, map(_version_of, params), writes))

    def finds_load(self, params: list[Tensor]) -> bool:
        """Whether the weights have been changed since the latest step, by more than an edit."""
        if self.end is None:
            return False
        previous_end, start, end, now = self._history(params)
        changed, moved = now != end, end != start
        if not changed.any():
            return self._has_unsampled_write(params, step_was_sampled=moved.any())
        if self.start is None:
            return True
        reverses_step = (np.sign(now - start) * np.sign(now - end) <= 0) & (moved & ~changed).any()
        change, earlier = np.linalg.norm(now - end), np.linalg.norm(start - previous_end)
        is_small = max(change, earlier) <= SMALL * np.linalg.norm(end - start)
        parts = self._by_tensor(start != previous_end, params)
        repeats = np.concatenate([np.full(len(part), is_small and part.any()) for part in parts])
        return not (~changed | reverses_step | repeats).all()

    def edits(self, params: list[Tensor], since_step: bool) -> dict[Tensor, tuple[Array, Array]]:
        """For each edited tensor, its edited sampled weights before and after the edit.

        These are the changes just before the latest step, and with `since_step` those after it.
        """
        if self.end is None:
            return {}
        previous_end, start, end, now = self._history(params)
        # The axes are: before or after, which of the two changes, and the sampled weight.
        pairs = np.array([[previous_end, end], [start, now]])[:, : 1 + since_step]
        found = {}
        parts = self._by_tensor(pairs, params)
        for index, (before, after) in zip(self.indices, parts, strict=True):
            if (changed := before != after).any():
                found[params[index]] = before[changed], after[changed]
        return found

    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps: the samples, from the oldest to the latest."""
        samples = (self.previous_end, self.start, self.end)
        return {
            "indices": self.indices,
            "samples": [s if s is None else to_host(s) for s in samples],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], params: list[Tensor]) -> "EditDetector":
        """Restore a detector, which judges the model's weights as the saved one would have."""
        detector = cls()
        samples = [s if s is None else torch.from_numpy(s) for s in state["samples"]]
        if samples[-1] is not None and not any_sharded(params):
            detector.indices = list(state["indices"])
            detector.previous_end, detector.start, detector.end = samples
            shape = detector._sample(params).shape
            if any(sample is not None and sample.shape != shape for sample in samples):
                raise DamagedStateError("its sample of the weights does not fit the parameters")
        return detector

    def _is_far(self, sample: Tensor) -> bool:
        if self.previous_end is None or self.start is None or self.end is None:
            return False
        samples = (self.previous_end, self.start, self.end, sample)
        path = to_host(torch.stack([each.to(sample) for each in samples]))
        earlier_change, step, change = np.linalg.norm(np.diff(path, axis=0), axis=1)
        return bool(change > FAR * max(earlier_change, step))

    def _has_unsampled_write(self, params: list[Tensor], step_was_sampled: bool) -> bool:
        """For an unchanged sample: whether a new write may have changed weights outside it."""
        writes, usual = self.writes(params), self.usual_writes or [0] * len(params)
        is_unusual = dict(enumerate(map(gt, writes, usual)))
        written = [index for index in self.indices if is_unusual.get(index)]
        if len(written) == len(self.indices) and (step_was_sampled or self.start is None):
            # The whole model was saved and restored, as for validating an EMA in place.
            return False
        return any(params[index].numel() >= SAMPLE_SIZE for index in written)

    def _history(self, params: list[Tensor]) -> Array:
        """The three stored samples and the present one. An unknown sample repeats the next."""
        # The model may have been moved or cast, and the views would keep its old memory alive.
        now, self._views, self._views_key = self._sample(params), [], None
        samples = [self.end, now]
        for earlier in (self.start, self.previous_end):
            samples.insert(0, samples[0] if earlier is None else earlier)
        history = to_host(torch.stack([each.to(now) for each in samples if each is not None]))
        return np.nan_to_num(history, nan=1e100, posinf=1e100, neginf=-1e100)

    def _by_tensor(self, sampled: Array, params: list[Tensor]) -> list[Array]:
        ends = np.cumsum([len(_sampled_view(params[index])) for index in self.indices])
        return np.split(sampled, ends[:-1], axis=-1)

    def _sample(self, values: list[Tensor]) -> Tensor:
        return _joined([_sampled_view(values[index]) for index in self.indices])

    def _sample_through_views(self, params: list[Tensor]) -> Tensor:
        """`_sample` in less time. Users and some optimizers rebind `.data`, which ends a view."""
        key = list(map(Tensor.data_ptr, params)), list(map(_is_trainable, params))
        if key != self._views_key:
            self._make_views(params, key)
        return torch.cat(self._views) if self._on_one_device else _joined(self._views)

    def _make_views(self, params: list[Tensor], key: Any) -> None:
        self._add_trainable(params)
        self._views = [_sampled_view(params[index]) for index in self.indices]
        self._on_one_device = len(set(map(_device_of, self._views))) == 1
        if self.end is not None and len(self.end) != sum(map(len, self._views)):
            # A parameter has been resized, or added without `renumber`.
            self.previous_end = self.start = self.end = None
        # A sharded tensor has no address that would show a change of its memory.
        self._views_key = None if any_sharded(params) else key

    def _add_trainable(self, params: list[Tensor]) -> None:
        trainable = {index for index, param in enumerate(params) if param.requires_grad}
        if not trainable.issubset(self.indices):
            self.indices = sorted(trainable.union(self.indices))
            self.previous_end = self.start = self.end = None

    def __getstate__(self) -> dict[str, Any]:
        """The parameters of a copy have new memory and new version counters."""
        return {**vars(self), "versions": [], "_views": [], "_views_key": None}


@torch.no_grad()
def _sampled_view(param: Tensor) -> Tensor:
    """A view of weights of this rank's part of `param` that are evenly spaced in memory."""
    values = as_real(local(param).detach())
    stride = values.numel() // SAMPLE_SIZE + 1
    return values.as_strided((-(-values.numel() // stride),), (stride,))


def _joined(views: list[Tensor]) -> Tensor:
    return torch.cat([view.to(views[0].device) for view in views]) if views else torch.zeros(0)
