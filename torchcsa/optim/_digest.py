"""Detects any change to the weights, without keeping a copy of them.

The *digest* of a tensor is made of its bit patterns as integers. A small tensor is its own digest.
A large one is laid out in rows of `COLUMNS` numbers, and its digest is the columns' sums, with the
incomplete last row. Integer sums are exact, so a digest does not depend on the device or on the
number of threads, and a change of one bit shows. Several changes go unnoticed only if they cancel
within every column.
"""

import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, as_real, sent, to_host
from torchcsa._distributed import any_sharded, local, sum_over_shards, whole

# A prime, so that a permutation of a matrix's rows or columns moves numbers between the sums.
COLUMNS = 1021
# A tensor of up to this many numbers is its own digest.
SMALL = 8192
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64, 16: torch.int64}


class _Views:
    """Some parameters' memory, viewed as the integers that a digest reads.

    Making the views takes longer than reading a small model, so the next digest reuses them.

    Attributes:
        parts: For a small parameter a vector; for a large one its full rows, and then the rest.
        ends: Where each parameter's words end in the digest, after a leading 0.
        addresses: Where each parameter's memory starts; None if the views cannot be reused.
    """

    def __init__(self, params: list[Tensor], sharded: bool) -> None:
        self.parts, self.ends, are_reusable = [], [0], not sharded
        for param in params:
            values = local(param.detach()) if sharded else param.data
            # A kept view would hold on to a device's memory after the model has left the device.
            are_reusable &= type(values) is Tensor and values.is_cpu and values.is_contiguous()
            words = values.flatten().view(_INTEGERS[values.itemsize])
            if (count := words.shape[0]) > SMALL:
                full, count = count - count % COLUMNS, count % COLUMNS + COLUMNS
                self.parts.append(words[:full].view(-1, COLUMNS))
                words = words[full:]
            self.parts.append(words)
            self.ends.append(self.ends[-1] + count)
        self.addresses = list(map(Tensor.data_ptr, params)) if are_reusable else None


class Digest:
    """The digests of some parameters at one moment, as one vector on their device."""

    def __init__(self, params: list[Tensor], sharded: bool, earlier: Any = None) -> None:
        views = getattr(earlier, "views", None)
        # `param.data = ...` gives a parameter other memory, or other strides.
        if not (
            views
            and list(map(Tensor.data_ptr, params)) == views.addresses
            and all(map(Tensor.is_contiguous, params))
        ):
            views = _Views(params, sharded)
        self.params, self.sharded, self.ends = params, sharded, views.ends
        self.views = views if views.addresses else None
        parts = views.parts
        if len(parts) > len(params):
            parts = [part.sum(0, dtype=part.dtype) if part.ndim > 1 else part for part in parts]
        try:
            self.words = torch.cat(parts) if parts else torch.zeros(0)
        except RuntimeError:
            # The model is spread over several devices.
            self.words = torch.cat([part.to(parts[0].device) for part in parts])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"views": None}

    def changes(self) -> Tensor | None:
        """For each parameter, above 0 if it has changed. This reads nothing from a device.

        As a shortcut on the CPU, the result may be None if no parameter has changed.
        """
        now = Digest(self.params, self.sharded, self)
        if now.views and self.views and now.words.numpy().tobytes() == self.words.numpy().tobytes():
            return None
        words, device = now.words, now.words.device
        if now.ends != self.ends:
            flags = torch.ones(len(self.params), device=device)
        else:
            counts = torch.nn.functional.pad((words != self.words.to(device)).cumsum(0), (1, 0))
            flags = counts[sent(np.array(self.ends), device)].diff().float()
        if self.sharded:
            # A mask may change only one rank's shard, and all the ranks must agree.
            flags = torch.stack(sum_over_shards(list(flags), self.params))
        return flags


class SavedDigest:
    """What a checkpoint says that some parameters were, in place of their `Digest`.

    Args:
        checksums: For each parameter, its `checksum`. Formats 3 and 4 have only a sample of evenly
            spaced weights.
    """

    def __init__(self, checksums: dict[Tensor, Any]) -> None:
        self.params, self._checksums = list(checksums), checksums

    def changes(self) -> Tensor:
        """As for `Digest`. This reads each parameter from its device, once after a load."""
        flags = [
            checksum(param) != saved
            if isinstance(saved, int)
            else not np.array_equal(sample(param), saved)
            for param, saved in self._checksums.items()
        ]
        return torch.tensor(flags, dtype=torch.float32, device="cpu")


def digest_of(params: list[Tensor]) -> Digest:
    return Digest(params, any_sharded(params))


def checksum(tensor: Tensor) -> int:
    """A checksum of the whole tensor, however it is sharded."""
    words = Digest([whole(tensor)], False).words.numpy(force=True)
    return zlib.crc32(words.astype("<i8").tobytes())


def sample(param: Tensor) -> Array:
    """The up to 64 weights that formats 3 and 4 saved of a parameter."""
    values = as_real(local(param.detach()))
    stride = values.numel() // 64 + 1
    return to_host(values.as_strided((-(-values.numel() // stride),), (stride,)))
