"""Splits the rows of a repair with `confidence`, and estimates the constraints without bias.

A repair fits the rows that give its gradients, so their values are too low afterwards. The other
rows are *held out*, and only decide how far the repair goes. Before the repair, however, all the
rows were unbiased. The estimate of each mean is therefore the regression estimator of two-phase
sampling,

    held-out mean now − β·(held-out mean before − mean of all rows before),

where β is the slope of the held-out rows' values now on their values before. After a small move it
is as precise as a mean of all the rows, and never less precise than the held-out mean.
"""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, to_host
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.repair.evaluation import Batch

# The fraction of the rows that give gradients.
GRADIENT_SHARE = 1 / 3


def unbiased_entries(now: Any, before: Any, all_before: Any) -> tuple[Array, Array]:
    """The estimates of a constraint's entries, and each cell's variance over that of a full mean.

    Args:
        now, before: The constraint on the held-out rows, now and before the repair.
        all_before: The constraint on all the rows before the repair.
    """
    is_mean = isinstance(now, MeanConstraint)
    a, b = before.influences(), now.influences()
    aa, ab, bb = (
        to_host(now.by_group(x) if is_mean else x.sum(0)).ravel() for x in (a * a, a * b, b * b)
    )
    # A cell whose values are all equal, both now and before, has not changed.
    is_same = 1.0 * (aa + bb == 0)
    slopes = np.divide(ab, aa, out=is_same.copy(), where=aa > 0)
    explained = np.divide(ab * ab, aa * bb, out=is_same, where=aa * bb > 0)
    first, second, third = (
        item.cell_means() if is_mean else to_host(item.value).reshape(1)
        for item in (now, before, all_before)
    )
    means = first - slopes * np.nan_to_num(second - third)
    factors = 1 + (1 - explained) * GRADIENT_SHARE / (1 - GRADIENT_SHARE)
    return now.terms.entries(means) if is_mean else means, factors


def gradient_rows(rows: int, batch_number: int, half: int | None = None) -> Tensor:
    """A random mask of a batch's rows that give gradients, which is the same on every call."""
    draws = np.random.default_rng(batch_number).random(rows) / GRADIENT_SHARE
    return torch.from_numpy(draws < 1 if half is None else (2 * draws).astype(int) == half)


def masked(batch: Batch, batch_number: int, for_gradients: bool) -> Batch:
    """A copy of `batch` that counts only the gradient rows, or only the held-out rows."""
    named = dict(batch.named)
    for name, item in batch.named.items():
        if isinstance(item, MeanConstraint | TailConstraint):
            kept = gradient_rows(len(item.mass), batch_number) == for_gradients
            clone = named[name] = copy.copy(item)
            clone.mass = item.mass * kept.reshape(-1, *[1] * (item.mass.dim() - 1))
    return batch._replace(named=named)
