"""Lets ranks run out of batches at different times, under `torch.distributed.algorithms.Join`.

On each batch the ranks tell each other which of them are still training, and those ranks add up
their measurements among themselves. The message has its own process group, and is not waited for
until the step: a rank that has finished can send it only after answering DDP's backward pass.
"""

import io
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch.distributed.algorithms import JoinHook

from torchcsa._distributed import active_group, host_group

# The process groups made so far, which are reused for as long as the default group lives.
_groups: WeakKeyDictionary[Any, dict[tuple, Any]] = WeakKeyDictionary()


class UnevenInputs(JoinHook):
    """The hook that `Join` calls on a rank that has run out of batches.

    Args:
        save, load: The optimizer's `state_dict` and `load_state_dict`, without their hooks.
        done: Is called when the `Join` block ends.
    """

    def __init__(
        self, save: Callable[[], Any], load: Callable[[Any], None], done: Callable[[], None]
    ) -> None:
        self.save, self.load, self.done = save, load, done
        self.ranks = tuple(range(dist.get_world_size()))
        self.channel = _group_of(self.ranks)
        self.training, self.group = self.ranks, active_group(None)
        self.pending: list[Any] = []
        if self.group is not None:
            # Every rank must take part in making this group, so it cannot wait for the first step.
            host_group(self.group)

    def announce(self, training: bool = True) -> None:
        """Start telling the other ranks whether this rank has a batch."""
        flags = [training and rank == dist.get_rank() for rank in self.ranks]
        message = torch.tensor(flags, dtype=torch.int32, device="cpu")
        self.pending.append((dist.all_reduce(message, group=self.channel, async_op=True), message))

    def group_now(self) -> Any:
        """The group of the ranks that had the latest batch; None if this rank is alone."""
        self._receive()
        return self.group

    def main_hook(self) -> None:
        self.announce(training=False)
        self._receive()

    def post_hook(self, is_last_joiner: bool) -> None:
        """DDP copies the weights from the highest rank that trained last, so copy its state too."""
        self._receive()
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

    def _receive(self) -> None:
        for work, message in self.pending:
            work.wait()
            training = tuple(rank for rank in self.ranks if message[rank])
            if training != self.training:
                self.training = training
                self.group = _group_of(training) if len(training) > 1 else None
        self.pending.clear()


def _group_of(ranks: tuple[int, ...]) -> Any:
    """Every rank must ask for the same groups in the same order, whether it is a member or not."""
    known = _groups.setdefault(dist.group.WORLD, {})
    if ranks not in known:
        known[ranks] = dist.new_group(list(ranks), backend="gloo")
    return known[ranks]
