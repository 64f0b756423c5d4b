"""Ranks that run out of batches early, under `torch.distributed.algorithms.Join`.

On each batch the ranks tell each other who is still training, and those pool among themselves.
The message has a group of its own and is not waited for until the step, because a rank that has
finished can send it only after it has answered DDP's backward pass.
"""

import io
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch.distributed.algorithms import JoinHook

from torchcsa._distributed import active_group

# Kept for the next epoch's block, for as long as the default group lives.
_groups: WeakKeyDictionary[Any, dict[tuple, Any]] = WeakKeyDictionary()


class UnevenInputs(JoinHook):
    """`save` and `load` take the run's state out and in, and `done` ends the block."""

    def __init__(
        self, save: Callable[[], Any], load: Callable[[Any], None], done: Callable[[], None]
    ) -> None:
        self.save, self.load, self.done = save, load, done
        self.ranks = tuple(range(dist.get_world_size()))
        self.channel = _group_of(self.ranks, "gloo")
        self.training, self.group = self.ranks, active_group(None)
        self.pending: list[Any] = []

    def announce(self, training: bool = True) -> None:
        flags = [training and rank == dist.get_rank() for rank in self.ranks]
        message = torch.tensor(flags, dtype=torch.int32, device="cpu")
        self.pending.append((dist.all_reduce(message, group=self.channel, async_op=True), message))

    def remaining(self) -> Any:
        """The group of the ranks that had the latest batch; None if this one is alone."""
        self._listen()
        return self.group

    def main_hook(self) -> None:
        self.announce(training=False)
        self._listen()

    def post_hook(self, is_last_joiner: bool) -> None:
        """DDP takes its weights from the highest of the last ranks, and the run follows."""
        self._listen()
        self.done()
        if self.training == self.ranks:
            return
        source, buffer = max(self.training), io.BytesIO()
        if dist.get_rank() == source:
            torch.save(self.save(), buffer)
        message = [buffer.getvalue()]
        dist.broadcast_object_list(message, source, self.channel)
        if not is_last_joiner:
            self.load(torch.load(io.BytesIO(message[0]), "cpu", weights_only=True))

    def _listen(self) -> None:
        for work, message in self.pending:
            work.wait()
            training = tuple(rank for rank in self.ranks if message[rank])
            if training != self.training:
                self.training = training
                self.group = _group_of(training, None) if len(training) > 1 else None
        self.pending.clear()


def _group_of(ranks: tuple[int, ...], backend: str | None) -> Any:
    """Every rank must ask for the same groups in the same order, as a member or not."""
    known = _groups.setdefault(dist.group.WORLD, {})
    if (ranks, backend) not in known:
        known[ranks, backend] = dist.new_group(list(ranks), backend=backend)
    return known[ranks, backend]
