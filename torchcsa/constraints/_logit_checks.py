"""Detects probabilities that the user passed as logits by mistake."""

import torch
from torch import Tensor

from torchcsa.constraints._means import LOGITS, MeanConstraint
from torchcsa.constraints.constraint import Constraint

# Fewer true logits than this may all lie between 0 and 1 by chance.
FEWEST_ROWS = 16
# The prefixes of the names of autograd nodes that keep the range of their input.
_RESHAPES = ("View", "Squeeze", "Unsqueeze", "Select", "Slice", "ToCopy", "Reshape", "UnsafeView")


def lie_in_unit_range(constraint: Constraint) -> Tensor | None:
    """A scalar on the device, true if the logits could be probabilities. None if unknown."""
    if not isinstance(constraint, MeanConstraint) or constraint.rows < FEWEST_ROWS:
        return None
    flags = []
    for name in LOGITS:
        if (logits := getattr(constraint, name)) is not None:
            low, high = logits.detach().aminmax()
            flags.append((low >= 0) & (high <= 1) & (low < high))
    return torch.stack([flag.to(flags[0].device) for flag in flags]).any() if flags else None


def come_from_a_sigmoid(constraint: Constraint) -> bool:
    """Whether the autograd graph shows that the logits are a sigmoid's or a softmax's output."""
    logits = getattr(constraint, "logits", None)
    node = None if logits is None else logits.grad_fn
    while node is not None and node.name().startswith(_RESHAPES):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(("SigmoidBackward", "SoftmaxBackward"))


def probabilities_message(name: str) -> str:
    return (
        f"The logits of constraint {name!r}, or of its reference, look like probabilities: all lie "
        "between 0 and 1. Pass the scores before the sigmoid or softmax; or probabilities=True to "
        "a rate, and the logarithms to kl_divergence."
    )


def refuse_probabilities(name: str, constraint: Constraint) -> None:
    """For a measurement: raise if the logits look like probabilities. This reads the device."""
    if lie_in_unit_range(constraint):
        raise ValueError(
            f"{probabilities_message(name)} If they are logits after all, pass their sigmoid or "
            "softmax with probabilities=True, or their log_softmax to kl_divergence."
        )
