"""Putting the output into the model, and the training iterate back."""

import torch
from torch import Tensor

from torchcsa._common import fingerprint
from torchcsa._distributed import any_sharded, drop_gathered_weights, local
from torchcsa.feasibility.modules import Surroundings


@torch.no_grad()
def write(values: dict[Tensor, Tensor]) -> None:
    """Copy each value into the parameter that is its key."""
    for param, value in values.items():
        local(param).copy_(local(value))
    if any_sharded(values):
        drop_gathered_weights()


@torch.no_grad()
def holds(values: dict[Tensor, Tensor]) -> bool:
    """Whether each parameter equals its value, as far as its dtype can."""
    return all(torch.equal(local(p), local(value).to(local(p))) for p, value in values.items())


class Swap:
    """Holds the training weights while they are out of the model.

    Attributes:
        iterate: The training weights while the output is in the model; otherwise None.
        surroundings: After `finish`, the training modes and buffers.
        loaded: The training weights from a checkpoint that was saved while swapped. They are
            kept until training resumes, because loading the model would overwrite them.
        given: The fingerprint of the output as it was put into the model.
    """

    def __init__(self) -> None:
        self.iterate: dict[Tensor, Tensor] | None = None
        self.surroundings: Surroundings | None = None
        self.loaded: dict[Tensor, Tensor] | None = None
        self.given = b""

    def enter(self, params: list[Tensor], output: dict[Tensor, Tensor]) -> None:
        self.leave()
        with torch.inference_mode(False):
            self.iterate = {p: p.detach().clone() for p in params if p.requires_grad or p in output}
        self.given = b""
        write(output)

    def leave(self) -> None:
        for weights in (self.iterate, self.loaded):
            if weights is not None:
                write(weights)
        if self.surroundings is not None:
            self.surroundings.restore()
        self.iterate = self.loaded = self.surroundings = None

    def foreign(self) -> bytes | None:
        """The fingerprint of the model's weights, if others have replaced the output there."""
        now = fingerprint(list(self.iterate)) if self.iterate else self.given
        return None if now == self.given else now

    def seal(self) -> None:
        self.given = fingerprint(list(self.iterate)) if self.iterate else b""

    def check_loaded(self) -> None:
        if self.loaded is not None and not holds(self.loaded):
            raise RuntimeError(
                "The checkpoint was saved with the solution swapped in, and loading the model "
                "has overwritten the training weights that the optimizer restored. Call "
                "opt.train() after loading both, or load the model before the optimizer."
            )
        self.loaded = None
