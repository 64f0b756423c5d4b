"""Detects probabilities that the user passed as logits by mistake."""

import warnings

from torch import Tensor

from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint

# Fewer true logits than this may all lie between 0 and 1 by chance.
FEWEST_ROWS = 16
# The prefixes of the names of autograd nodes that keep the range of their input.
_RESHAPES = ("View", "Squeeze", "Unsqueeze", "Select", "Slice", "ToCopy", "Reshape", "UnsafeView")


def lie_in_unit_range(constraint: Constraint) -> Tensor | None:
    """A scalar on the device, nonzero if the logits could be probabilities. None if unknown."""
    if not isinstance(constraint, MeanConstraint) or constraint.logits is None:
        return None
    if constraint.rows < FEWEST_ROWS:
        return None
    low, high = constraint.logits.detach().aminmax()
    return ((low >= 0) & (high <= 1) & (low < high)).to(low.dtype)


def come_from_a_sigmoid(constraint: Constraint) -> bool:
    """Whether the autograd graph shows that the logits are a sigmoid's or a softmax's output."""
    logits = getattr(constraint, "logits", None)
    node = None if logits is None else logits.grad_fn
    while node is not None and node.name().startswith(_RESHAPES):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(("SigmoidBackward", "SoftmaxBackward"))


def probabilities_message(name: str) -> str:
    return (
        f"The logits of constraint {name!r} look like probabilities: all lie between 0 and 1. "
        "Pass the scores before the sigmoid or softmax; or probabilities=True to a rate, and the "
        "logarithms to kl_divergence."
    )


def warn_of_probabilities(name: str, constraint: Constraint) -> bool:
    """Warn and return True if the logits look like probabilities. This reads from the device."""
    suspect = bool(lie_in_unit_range(constraint))
    if suspect:
        warnings.warn(probabilities_message(name), stacklevel=4)
    return suspect
