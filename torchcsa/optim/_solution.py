"""Which weights are the solution, and which weights are in the model.

The *iterate* is the weights as a step leaves them, and the *output* is the stored average of the
iterates. The *solution* is the output, with one exception: if the model's weights differ from what
the last step or swap left there, then the user has written them. Those weights are then the
solution, training goes on from them, and the average restarts from them.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchcsa._distributed import any_sharded, drop_gathered_weights, local
from torchcsa.optim._average import AveragingWindow, Output
from torchcsa.optim._digest import Digest, SavedDigest, checksum, digest_of
from torchcsa.optim._inner import InnerOptimizers, params_of
from torchcsa.optim._projection import bounded_params, enter_domains
from torchcsa.repair.modules import ModuleState

# A value for each of some parameters.
Weights = dict[Tensor, Tensor]
_SETS = ("written", "written_before", "rewritten")


class Solution:
    """The weights that the optimizer offers as its result.

    Attributes:
        output: The average of the iterates, or for CSPA one iterate.
        window: Decides how many iterates the default output averages.
        digest: The digest of the weights that the last step or swap left; None before the first.
        training_weights: While the solution is swapped in, the weights that training goes on from.
        training_state: After `finish`, the modes and buffers that the model had in training.
        is_user_written: Whether the solution is weights that the user wrote, and not the output.
        is_repaired: Whether a repair has succeeded since the last step.
        written, written_before: The parameters that the user has written since the last step, and
            between the last step and the step before it.
        rewritten: The parameters that the user has ever written after two consecutive steps.
    """

    digest: Digest | SavedDigest | None = None
    training_weights: Weights | None = None
    training_state: ModuleState | None = None
    is_user_written = is_repaired = _swapped_before_any_step = False
    written: frozenset[Tensor] = frozenset()
    written_before: frozenset[Tensor] = frozenset()
    rewritten: frozenset[Tensor] = frozenset()

    def __init__(self, inner: InnerOptimizers, output: Output) -> None:
        self.inner, self.output, self.window = inner, output, AveragingWindow()

    @property
    def is_swapped_in(self) -> bool:
        return self.training_weights is not None

    # A step calls these two methods around the update of the weights.

    def begin_step(self, changes: Sequence[float] | None, sharded: bool) -> bool:
        """Restart the average if the user has written the weights, and return whether it did.

        `changes` is the host's copy of `digest.changes()`.
        """
        if changes:
            self._note_writes(changes)
        self.written_before, self.written = self.written, frozenset()
        restarts, self.is_user_written, self.is_repaired = self.is_user_written, False, False
        if restarts:
            self._restart()
            self.output.add(params_of(self.inner), 1.0, sharded)
        return restarts

    def end_step(self, params: list[Tensor], sharded: bool) -> None:
        """Record the weights that the optimizer itself has left in the model."""
        tracked, stored = [], self.output.tensors
        for param in params:
            if param.requires_grad or param in stored:
                tracked.append(param)
        self.digest = Digest(tracked, sharded, self.digest)

    # Everything else first asks whether the user has written the weights.

    def notice_writes(self) -> None:
        """Make the model's weights the solution, if the user has written them."""
        changes = None if self.digest is None else self.digest.changes()
        if changes is None or not self._note_writes(changes.tolist()):
            return
        self.digest = digest_of(self._tracked())
        if self.training_weights is not None:
            self.training_weights = self._copies()
            # Loaded weights come with buffers of their own.
            self.training_state = self.training_state and self.training_state.without_buffers()

    def swap_in(self) -> None:
        """Put the solution into the model."""
        self.notice_writes()
        if self.training_weights is not None:
            # A parameter may have been added or unfrozen since the swap.
            self.training_weights = self.training_weights | self._copies(self.training_weights)
            return
        self.training_weights, self._swapped_before_any_step = self._copies(), self.digest is None
        with self._own_write():
            if not self.is_user_written:
                write(self._output_weights())
                # Rounding can carry a long average slightly outside its domain.
                bounded = bounded_params(self.inner.param_groups)
                enter_domains([pair for pair in bounded if pair[0] in self.output.tensors])

    def swap_out(self) -> None:
        """Put the training weights back."""
        if self.training_weights is not None:
            self.notice_writes()
            with self._own_write():
                write(self.training_weights)
            if self._swapped_before_any_step and not (self.is_repaired or self.is_user_written):
                # Weights that are loaded before the first step are only the starting point.
                self.digest = None
        self.training_weights = None

    def restore_training_state(self) -> None:
        """Put back the buffers and the modes that the model had before `finish`."""
        if (state := self.training_state) is not None:
            if next(iter(state.modes)).training:
                # The user has called `model.train()` since, and those modes win.
                state.modes = {}
            state.restore()
            self.training_state = None

    @contextmanager
    def swapped_in(self) -> Iterator[None]:
        was_swapped_in, was_finished = self.is_swapped_in, self.training_state is not None
        try:
            self.swap_in()
            yield
        finally:
            if not was_swapped_in:
                self.swap_out()
                if not was_finished:
                    self.restore_training_state()

    def note_own_write(self) -> None:
        """Record that the model's present weights are the optimizer's doing, and not the user's."""
        self.digest = digest_of(self._tracked())

    def adopt_repair(self) -> None:
        """After a repair of the swapped-in solution, make the model's weights the output."""
        if self.is_user_written:
            self._restart()
        self.is_user_written, self.is_repaired = False, True
        self.output.replace(params_of(self.inner))
        self.note_own_write()

    def with_writes_noticed(self) -> "Solution":
        """A shallow copy that has noticed the user's writes. The run itself does not change."""
        saved = copy.copy(self)
        saved.notice_writes()
        return saved

    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps besides the tensors, with each parameter as its index."""
        index = {param: number for number, param in enumerate(params_of(self.inner))}
        tracked = [] if self.digest is None else self.digest.params
        return {
            "checksums": [[index[param], checksum(param)] for param in tracked],
            "is_user_written": self.is_user_written,
            "is_repaired": self.is_repaired,
            **{name: sorted(map(index.__getitem__, getattr(self, name))) for name in _SETS},
        }

    def load(self, state: dict[str, Any]) -> None:
        params = params_of(self.inner)
        checksums = {params[index]: saved for index, saved in state["checksums"]}
        self.digest = SavedDigest(checksums) if checksums else None
        self.is_user_written = bool(state["is_user_written"])
        self.is_repaired = bool(state["is_repaired"])
        for name in _SETS:
            setattr(self, name, frozenset(params[index] for index in state[name]))

    def _note_writes(self, changes: Sequence[float]) -> bool:
        assert self.digest is not None
        changed = {param for param, flag in zip(self.digest.params, changes, strict=True) if flag}
        self.written |= changed
        self.rewritten |= changed & self.written_before
        self.is_user_written |= bool(changed)
        return bool(changed)

    def _restart(self) -> None:
        self.window.resize(0.0)
        self.output.log_total = -math.inf

    @contextmanager
    def _own_write(self) -> Iterator[None]:
        """What the block writes, even if it is interrupted, is not the user's write."""
        try:
            yield
        finally:
            self.note_own_write()

    def _tracked(self) -> list[Tensor]:
        """The parameters that are or have been trainable. No other is averaged or swapped."""
        return [p for p in params_of(self.inner) if p.requires_grad or p in self.output.tensors]

    def _copies(self, but: Any = ()) -> Weights:
        # A trainer may call this under inference mode, whose tensors cannot be updated later.
        with torch.inference_mode(False):
            return {param: param.detach().clone() for param in self._tracked() if param not in but}

    def _output_weights(self) -> Weights:
        """The output; or while nothing is averaged, what a schedule-free `eval()` gives."""
        is_latest = self.output.log_total == -math.inf and self.window.newest_share == 1
        if not (self.inner.has_modes and self.output.tensors and is_latest) or self.is_repaired:
            return self.output.tensors
        self.inner.switch_mode("eval")
        try:
            return self._copies()
        finally:
            self.inner.switch_mode("train")


@torch.no_grad()
def write(weights: Weights) -> None:
    """Copy each value into the parameter that is its key."""
    for param, value in weights.items():
        local(param).copy_(local(value))
    if any_sharded(weights):
        drop_gathered_weights()
