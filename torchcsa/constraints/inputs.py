"""Reading what users have: logits, labels, groups, weights and limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import finite, widen
from torchcsa.constraints.means import Groups

Limit = float | Sequence[float] | Tensor
Classes = int | Sequence[int] | None


class Decisions(NamedTuple):
    """A classifier's one-against-the-rest decisions, a column per class of interest."""

    scores: Tensor
    predicted: Tensor
    columns: tuple[str, ...]
    classes: tuple[int, ...] | None  # None for a binary classifier
    class_count: int
    logits: Tensor | None


def above_zero(scores: Tensor) -> Tensor:
    """1 where `scores` > 0 and 0 elsewhere. NaN stays NaN, so that it never looks feasible."""
    return scores.detach().clamp(0, 1).ceil()


def read_values(name: str, values: Any) -> Tensor:
    """Model outputs as (rows, columns), in float32 or wider."""
    if not isinstance(values, Tensor) or not values.is_floating_point():
        found = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(
            f"{name} must be a floating-point tensor computed by the model, but it is {found}."
        )
    if values.dim() > 2:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}. Reshape it to (rows,) or (rows, columns)."
        )
    return widen(values if values.dim() == 2 else values.reshape(-1, 1))


def read_column(name: str, column: Any, like: Tensor) -> Tensor:
    """One item per row of `like`, as (rows,). Any other shape would broadcast silently."""
    if not isinstance(column, Tensor):
        column = torch.from_numpy(np.array(column))
    rows = like.shape[0]
    if column.shape != (rows,):
        if column.shape != (rows, 1) and (column.dim() or rows != 1):
            raise ValueError(
                f"{name} has shape {tuple(column.shape)}, but there are {rows} rows. Pass one "
                f"item per row, with shape ({rows},) or ({rows}, 1)."
            )
        column = column.reshape(rows)
    return column if column.device == like.device else column.to(like.device)


def read_decisions(logits: Any, classes: Classes) -> Decisions:
    logits = read_values("logits", logits)
    count = logits.shape[1]
    if count <= 2 and classes is None:
        scores = logits if count == 1 else logits[:, 1:] - logits[:, :1]
        return Decisions(scores, above_zero(scores), ("",), None, 2, logits)
    if count == 1:
        raise ValueError("classes needs one logit per class, but logits has one column.")
    chosen = tuple(range(count) if classes is None else np.atleast_1d(classes).tolist())
    if not chosen or not all(isinstance(c, int) and 0 <= c < count for c in chosen):
        raise ValueError(f"classes must be whole numbers from 0 to {count - 1}, not {classes}.")
    wanted = torch.tensor(chosen, device=logits.device)
    best, runner_up = logits.topk(2, dim=1).values.split(1, dim=1)
    wins = logits.argmax(1, keepdim=True) == wanted
    scores = logits[:, wanted] - torch.where(wins, runner_up, best)
    # A class that the user has masked out has the logit −inf.
    scores = scores.nan_to_num(torch.nan, 1e30, -1e30)
    predicted = torch.where(scores.isnan(), scores.detach(), wins.to(scores.dtype))
    columns = tuple(f"class {c}" for c in chosen)
    return Decisions(scores, predicted, columns, chosen, count, logits)


def read_truth(labels: Any, decisions: Decisions, name: str = "labels") -> Tensor:
    """1 where a row truly belongs to a column's class, and 0 elsewhere."""
    scores = decisions.scores
    labels = read_column(name, labels, scores).unsqueeze(1)
    if decisions.classes is None:
        if labels.dtype is torch.bool:
            return labels.to(scores.dtype)
        _check_labels(name, labels, [{0, 1}, {-1, 1}], "0 and 1, −1 and 1, or bool")
        return (labels > 0).to(scores.dtype)
    count = decisions.class_count
    _check_labels(name, labels, [set(range(count))], f"class numbers from 0 to {count - 1}")
    return (labels == torch.tensor(decisions.classes, device=scores.device)).to(scores.dtype)


def _check_labels(name: str, labels: Tensor, codings: list[set[int]], wanted: str) -> None:
    found = set(labels.flatten().tolist())
    if not any(found <= coding for coding in codings):
        raise ValueError(f"{name} must be {wanted}, but they hold {sorted(found)[:12]}.")


def read_mass(like: Tensor, where: Any, weights: Any, mass: Tensor | None = None) -> Tensor:
    """Each row's weight in each column: `mass`, times the user's slice and weights."""
    if mass is None:
        mass = torch.ones_like(like)
    if where is not None:
        where = read_column("where", where, like)
        if where.dtype is not torch.bool:
            raise TypeError(f"where must be a bool mask over the rows, but it is {where.dtype}.")
        mass = mass * where.unsqueeze(1)
    if weights is not None:
        weights = read_column("weights", weights, like).detach().to(like.dtype)
        if not ((weights >= 0) & weights.isfinite()).all():
            raise ValueError("weights must be finite and 0 or more, but some are not.")
        mass = mass * weights.unsqueeze(1)
    return mass


def read_groups(groups: Any, like: Tensor) -> Groups:
    """Bools, whole numbers or strings, as the groups present and each row's place among them."""
    if not isinstance(groups, Tensor):
        groups = np.asarray(groups)
        if groups.dtype.kind in "OUS":
            if not all(isinstance(name, str) for name in groups.flat):
                raise ValueError("groups mixes names with other values. Name every row's group.")
            names, places = np.unique(groups.astype(str), return_inverse=True)
            index = read_column("groups", places.reshape(groups.shape), like)
            return Groups(tuple(names.tolist()), index)
    groups = read_column("groups", groups, like)
    if groups.dtype is torch.bool:
        return Groups((0, 1), groups.long())
    present, index = torch.unique(groups, return_inverse=True)
    keys = present.tolist()
    if groups.is_floating_point() and not all(key.is_integer() for key in keys):
        raise ValueError(
            "groups must be bools, whole numbers or strings, but it holds fractions or NaN. "
            "Give each row its group's number; bin a continuous attribute first."
        )
    return Groups(tuple(map(int, keys)), index)


def read_limit(name: str, limit: Any, columns: int, rate: bool = False) -> tuple[float, ...]:
    """One limit per column."""
    if isinstance(limit, Tensor | np.ndarray):
        limit = limit.tolist()
    if not isinstance(limit, Sequence):
        limits = (finite(name, limit),) * columns
    elif len(limit) == columns:
        limits = tuple(finite(name, item) for item in limit)
    else:
        raise ValueError(f"{name} holds {len(limit)} limits. Pass one number, or {columns}.")
    if rate and max(limits) > 1:
        raise ValueError(f"{name} is a rate, at most 1 (0.05 means 5%), but it is {limit}.")
    return limits
