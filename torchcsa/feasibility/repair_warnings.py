"""Warnings about a repair that succeeded, but whose model may not be what the user wants."""

import inspect
import warnings

import numpy as np
from torch import Tensor, nn

from torchcsa._common import Array
from torchcsa.constraints._forms import Pairs
from torchcsa.constraints._means import MeanConstraint
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.overfitting import overfitted_constraints, sampled_means
from torchcsa.feasibility.point import Point

# A rate's violation is large above this. That of another mean is large if it exceeds the size of
# the limit, and also this fraction of the standard deviation over the rows.
LARGE_RATE_VIOLATION, LARGE_EFFECT_SIZE = 0.15, 0.25


class RepairWarnings:
    """Examines the infeasible model of `data`'s latest measurement, and warns after its repair."""

    def __init__(self, data: Measurement, point: Point, params: list[Tensor]) -> None:
        self.data, self.minority_shares = data, _minority_shares(data)
        self.large_violations = {
            name: float(data.values[name].max())
            for name, constraint in sampled_means(data).items()
            if _is_far_from_met(constraint, data.values[name])
        }
        self.overfitted = overfitted_constraints(data, point, params)

    def emit(self, has_objective: bool) -> None:
        """Call this when the latest measurement is that of the repaired model."""
        for name, share in _minority_shares(self.data).items():
            if share < self.minority_shares[name] / 10:
                _warn(
                    f"make_feasible met constraint {name!r} by giving nearly every row the same "
                    "answer. Loosen the limit, give a margin more rows, or add a recall floor."
                )
        for name in self.overfitted:
            _warn(
                f"The repair met constraint {name!r} mostly by fitting the rows that evaluate "
                "gave, so the result will not carry over to other rows. Check it on unused rows. "
                "Repair on more rows, or pass confidence=0.95 with rows that were not trained on."
            )
        if self.large_violations and not has_objective:
            amounts = (f"{name!r} by {size:.2g}" for name, size in self.large_violations.items())
            _warn(
                f"The repair was large: it moved constraint {' and '.join(amounts)}, which may "
                "have raised the loss a great deal. Pass objective=, a function that returns the "
                "loss, and the repair will keep that loss low and report it."
            )
        if _has_spectral_norm(self.data.modules):
            _warn(
                "The repair moved weights that are under spectral normalisation, whose power "
                "iteration does not run in eval mode, so their norms may now exceed 1. To restore "
                "them, run a few forward passes in training mode, and repair again until nothing "
                "moves."
            )


def _minority_shares(data: Measurement) -> dict[str, float]:
    """For each comparison of groups' rates, the share of the rows that get the rarer decision."""
    shares = {}
    for name, item in data.pooled.items():
        if isinstance(item, MeanConstraint) and item.is_rate and isinstance(item.form, Pairs):
            positive_rates = item.samples.mean(0)
            shares[name] = float(positive_rates.minimum(1 - positive_rates).max())
    return shares


def _is_far_from_met(constraint: MeanConstraint, values: Array) -> bool:
    if constraint.is_rate:
        return bool(values.max() > LARGE_RATE_VIOLATION)
    deviations = constraint.standard_errors() * np.sqrt(constraint.rows)
    large = np.maximum(np.abs(constraint.terms.offset), LARGE_EFFECT_SIZE * deviations)
    return bool(((values > large) & (large > 0)).any())


def _has_spectral_norm(models: list[nn.Module]) -> bool:
    modules = (module for model in models for module in model.modules())
    return any(type(m).__name__ == "_SpectralNorm" or hasattr(m, "weight_u") for m in modules)


def _warn(message: str) -> None:
    """Attribute the warning to the user's call, whichever entry point led here."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torchcsa"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
