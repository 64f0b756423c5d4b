"""Swaps the solution into the model, and the training weights back.

The *iterate* is the weights as training leaves them, and the *output* is the stored average of the
iterates. A *repair* moves the swapped-in weights until they meet the constraints. `opt.finish` does
that, and leaves the model swapped in and in eval mode. A *fingerprint* is a checksum of tensors.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchcsa._common import fingerprint
from torchcsa._distributed import (
    active_group,
    any_sharded,
    drop_gathered_weights,
    gather,
    local,
)
from torchcsa.domains.box import Box
from torchcsa.feasibility.modules import Owners, Surroundings
from torchcsa.optim import _masks
from torchcsa.optim._average import Output
from torchcsa.optim._edits import EditDetector
from torchcsa.optim._inner import InnerOptimizers, params_of
from torchcsa.optim._projection import bounded_params, enter_domains

# A value for each of some parameters.
Weights = dict[Tensor, Tensor]


class Solution:
    """The weights that the optimizer offers as its result, and whether they are in the model.

    The solution is the algorithm's output, unless the user has loaded other weights since the
    latest step: then the solution is those weights. `_edits.py` tells the two cases apart.

    Attributes:
        output: The average of the iterates, or for CSPA one iterate.
        edits: Detects the user's changes to the weights.
        training_weights: The iterate, while the solution is swapped in; otherwise None.
        surroundings: After `finish`, the modes and buffers that the model had in training.
        restored_weights: The iterate from a checkpoint that was saved while swapped in. It is kept
            until training resumes, because loading the model's own file would overwrite it.
        masks, clamps: While swapped in, what the user's loop applies after each step.
    """

    def __init__(self, inner: InnerOptimizers, output: Output) -> None:
        self.inner, self.output = inner, output
        self.edits, self._owners = EditDetector(), Owners()
        self.training_weights: Weights | None = None
        self.surroundings: Surroundings | None = None
        self.restored_weights: Weights | None = None
        self.masks: Weights = {}
        self.clamps: dict[Tensor, Box] = {}
        # These are noted at the swap. The fingerprint is empty unless the output is in the model.
        self._fingerprint = b""
        self._writes: list[int] = []
        self._was_changed = False

    @property
    def is_swapped_in(self) -> bool:
        return self.training_weights is not None

    def models(self) -> list[nn.Module]:
        """The outermost modules that hold the optimizer's parameters."""
        return self._owners.of(params_of(self.inner))

    def loaded_fingerprint(self) -> bytes | None:
        """The fingerprint of the model's weights if the user has loaded them; otherwise None."""
        if self.training_weights is not None:
            now = fingerprint(list(self.training_weights))
            return None if now == self._fingerprint else now
        return fingerprint(self._trained()) if self._was_loaded() else None

    def complete_output(self) -> bool:
        """If the model holds the latest iterate, add that to the output and return True."""
        if self.training_weights is not None or self._was_loaded():
            return False
        if self.output.pending_share is None:
            return True
        params, output = params_of(self.inner), self.output
        masks, clamps = self._find_masks_and_clamps(holds_iterate=True)
        is_latest_only = isinstance(output.pending_share, float) and output.pending_share == 1
        with torch.no_grad():
            with self._in_eval_mode(is_latest_only and self.inner.has_modes):
                output.add_pending(params, any_sharded(params))
            # If a mask or a clamp began during training, the earlier iterates did not obey it.
            for param, mean in output.tensors.items():
                if param in masks:
                    mean.masked_fill_(masks[param].to(mean.device), 0)
                if param in clamps:
                    mean.copy_(clamps[param].project(mean))
        return True

    def swap_in(self) -> None:
        """Put the solution into the model, unless it is there already."""
        if self.training_weights is not None:
            return
        params, holds_iterate = params_of(self.inner), self.complete_output()
        self._writes, self._was_changed = self.edits.writes(params), self.edits.finds_load(params)
        self.masks, self.clamps = self._find_masks_and_clamps(holds_iterate)
        if holds_iterate and self.restored_weights is not None:
            write(self.restored_weights)
        with torch.inference_mode(False):
            self.training_weights = {param: param.detach().clone() for param in self._trained()}
        self.restored_weights, self._fingerprint = None, b""
        if holds_iterate:
            write(self.output.tensors)
            # Rounding can carry a long average slightly outside its domain.
            bounded = bounded_params(self.inner.param_groups)
            enter_domains([pair for pair in bounded if pair[0] in self.output.tensors])
            self._fingerprint = fingerprint(list(self.training_weights))

    def swap_out(self) -> None:
        """Put the training weights back, with the training modes and buffers after a `finish`."""
        params = params_of(self.inner)
        if self.training_weights is None:
            self._writes = self.edits.writes(params)
        write(self.restored_weights or self.training_weights or {})
        if self.surroundings is not None:
            self.surroundings.restore()
        self.training_weights = self.restored_weights = self.surroundings = None
        self.edits.set_writes(params, self._writes)
        self.masks, self.clamps = {}, {}

    @contextmanager
    def swapped_in(self) -> Iterator[None]:
        was_swapped_in = self.is_swapped_in
        try:
            self.swap_in()
            yield
        finally:
            if self.is_swapped_in and not was_swapped_in:
                self.swap_out()

    def resume_training(self) -> bool:
        """Swap out, unless the user has loaded other weights over the solution.

        In that case the loaded weights stay, with their buffers, and the result is True.
        """
        params = params_of(self.inner)
        if self.training_weights is not None:
            changed = self.loaded_fingerprint() is not None and not holds(self.training_weights)
            # One rank's shard may be empty, or happen to be unchanged.
            if any(gather([changed], active_group(None) if any_sharded(params) else None)):
                self.training_weights = self.surroundings = None
                self.masks, self.clamps = {}, {}
                self.edits.accept(params, params)
                return True
        if self.training_weights is not None or self.restored_weights is not None:
            self.swap_out()
        return False

    def adopt_model_weights(self) -> None:
        """After a repair of the swapped-in solution, make the model's weights the output."""
        assert self.training_weights is not None
        params = params_of(self.inner)
        if self._was_changed or self.edits.end is None:
            # What the user had put into the model is repaired now, and must not override that.
            self.edits.accept(params, [self.training_weights.get(p, p) for p in params])
            self._writes = [0] * len(params)
        self.output.replace(params)
        self._fingerprint = fingerprint(list(self.training_weights))

    def require_restored_weights(self) -> None:
        """Before training resumes from a checkpoint, check that the model holds its iterate."""
        if self.restored_weights is not None and not holds(self.restored_weights):
            raise RuntimeError(
                "The checkpoint was saved with the solution swapped in, and loading the model "
                "has overwritten the training weights that the optimizer restored. Call "
                "opt.train() after loading both, or load the model before the optimizer."
            )
        self.restored_weights = None

    def _find_masks_and_clamps(self, holds_iterate: bool) -> tuple[Weights, dict[Tensor, Box]]:
        params = params_of(self.inner)
        edits, writes = self.edits.edits(params, holds_iterate), self.edits.usual_writes
        written = [param for param, count in zip(params, writes, strict=False) if count]
        average = self.output.tensors if holds_iterate else {}
        return _masks.masks(edits, average), _masks.clamps(edits, written)

    def _trained(self) -> list[Tensor]:
        return [p for p in params_of(self.inner) if p.requires_grad or p in self.output.tensors]

    def _was_loaded(self) -> bool:
        # The model's own file may well hold the output itself.
        is_changed = self.edits.finds_load(params_of(self.inner))
        return is_changed and not (self.output.tensors and holds(self.output.tensors))

    @contextmanager
    def _in_eval_mode(self, is_needed: bool) -> Iterator[None]:
        """A schedule-free optimizer's result is not its iterate, but what its `eval()` gives."""
        if not is_needed:
            yield
            return
        params = params_of(self.inner)
        iterate = {p: p.detach().clone() for p in self._trained()}
        writes = self.edits.writes(params)
        self.inner.switch_mode("eval")
        try:
            yield
        finally:
            self.inner.switch_mode("train")
            # The two switches cancel only up to rounding.
            write(iterate)
            self.edits.set_writes(params, writes)


@torch.no_grad()
def write(weights: Weights) -> None:
    """Copy each value into the parameter that is its key."""
    for param, value in weights.items():
        local(param).copy_(local(value))
    if any_sharded(weights):
        drop_gathered_weights()


@torch.no_grad()
def holds(weights: Weights) -> bool:
    """Whether each parameter equals its value, as closely as the parameter's dtype can."""
    return all(torch.equal(local(p), local(value).to(local(p))) for p, value in weights.items())
