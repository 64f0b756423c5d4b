"""Validates a classifier's logits and labels, and converts them into a `Batch` of decisions."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import probability, widen
from torchcsa.constraints import _inputs
from torchcsa.constraints._decisions import (
    Binary,
    Decisions,
    Exclusive,
    Independent,
    labels_for,
)
from torchcsa.constraints._groups import Groups, GroupsOnDevice, read_groups
from torchcsa.constraints._inputs import (
    FEW_COLUMNS,
    Rows,
    above_zero,
    as_array,
    checkable,
    is_missing,
    require_floats,
    shape_of,
)
from torchcsa.constraints._surrogates import Surrogate, read_surrogate

Classes = int | Sequence[int] | None
# Passed as `labels` by a rate that needs none. None is refused, as a likely mistake of the user's.
UNLABELLED = object()


class Options(NamedTuple):
    """The keywords that the rate and fairness functions share. `__init__.py` describes them."""

    where: Any = None
    weights: Any = None
    classes: Classes = None
    ignore_index: int | None = -100
    probabilities: bool = False
    threshold: float = 0.5
    multilabel: bool = False
    class_dim: int | None = None
    pos_label: Any = None
    surrogate: Any = None


def options_among(arguments: dict[str, Any]) -> Options:
    """The `Options` among a function's arguments, which the function passes as `locals()`."""
    return Options._make(map(arguments.get, Options._fields))


class Batch(NamedTuple):
    """The validated inputs of a rate or fairness constraint.

    Attributes:
        groups: Each row's group; None if the constraint has no groups.
        logits: The logits, kept to check that they are not probabilities. None if the user has said
            that they are.
        rows: The rows that count, and the input checks that are still to run.
        surrogate: The user's choice of surrogate; None for the default.
    """

    decisions: Decisions
    groups: Groups | GroupsOnDevice | None
    logits: Tensor | None
    rows: Rows
    surrogate: Surrogate | None = None


def read_batch(
    logits: Any, labels: Any, groups: Any, options: Options, name: str = "labels"
) -> Batch:
    """Validate the inputs of a rate, and compute the classifier's decisions.

    `labels` is `UNLABELLED` for a rate that needs none. `name` is what errors call the labels.
    """
    if not (isinstance(logits, Tensor) and logits.is_floating_point()):
        require_floats("logits", logits)
    if labels is None:
        raise TypeError(f"{name} is None. Pass one per row.")
    labels = None if labels is UNLABELLED else as_array(labels)
    axis, shape, width = None, tuple(logits.shape), 1
    if len(shape) > 1 or options.multilabel:
        axis = class_axis(logits, labels, groups, options, name)
    if axis is not None:
        shape, width = shape[:axis] + shape[axis + 1 :], shape[axis]
    rows = Rows(shape or (1,), logits.device, options.where)
    chosen = None if options.classes is None else _read_classes(options.classes, width)
    exclusive = not options.multilabel and (width > 2 or chosen is not None)

    known = None
    if labels is not None and options.multilabel:
        labels, known = _read_multilabels(name, as_table(labels, axis), rows, options)
    elif labels is not None:
        labels = rows.flat(name, labels, repeat=False)
        labels = _read_labels(name, labels, rows, options, width if exclusive else None)
    row_groups = None if groups is None else read_groups(groups, rows, options.ignore_index)
    surrogate = None if options.surrogate is None else read_surrogate(options.surrogate)
    # The common case, which `CountedRate` handles in NumPy.
    is_plain = options.weights is None and options.threshold == 0.5 and width == 1
    if (
        is_plain
        and not (options.probabilities or options.multilabel)
        and can_count(logits, rows, row_groups)
    ):
        flat = logits.flatten() if axis is not None or not shape else logits
        return Batch(
            Binary(flat, flat.numpy(force=True), labels), row_groups, logits, rows, surrogate
        )

    table = as_table(logits, axis)
    if options.probabilities:
        view = checkable(table.detach())
        message = "probabilities=True needs values from 0 to 1. For logits, leave it unset."
        rows.refuse(rows.any_kept((view < 0) | (view > 1)), lambda: message)

    decisions: Decisions
    if exclusive:
        decisions = _exclusive(table, labels, chosen, rows, options)
    else:
        decisions = _independent(widen(table), labels, known, chosen, rows, options)
    return Batch(decisions, row_groups, None if options.probabilities else table, rows, surrogate)


def can_count(scores: Tensor, rows: Rows, groups: Groups | GroupsOnDevice | None) -> bool:
    """Whether NumPy can view the scores, and every row counts and has its group on the host."""
    if rows.keep is not None or rows.checks or isinstance(groups, GroupsOnDevice):
        return False
    is_plain = type(scores) is Tensor and scores.dtype.itemsize >= 4 and _inputs.is_on_host(scores)
    if not is_plain or (groups and groups.as_rows):
        return False
    try:
        scores.numpy(force=True)
    except RuntimeError:
        # Inside a `torch.func` transform a tensor has no memory that NumPy could view.
        return False
    return True


def as_table(array: Any, axis: int | None) -> Any:
    """`array` as (rows, classes), where `axis` is its class axis, or None if it has none."""
    if axis is None:
        return array.reshape(-1, 1)
    if array.ndim == 2 and axis == 1:
        return array
    moved = array.movedim(axis, -1) if isinstance(array, Tensor) else np.moveaxis(array, axis, -1)
    return moved.reshape(-1, array.shape[axis])


def class_axis(logits: Tensor, labels: Any, groups: Any, options: Options, name: str) -> int | None:
    """The axis of `logits` that holds the classes; None if `logits` is a vector or a scalar.

    Without `class_dim` it is axis 1 or the last axis, whichever agrees with the shapes of the other
    arguments. Ambiguous shapes raise an error.
    """
    shape, given = tuple(logits.shape), options.class_dim
    if options.multilabel and labels is not None and tuple(labels.shape) != shape:
        raise ValueError(
            f"multilabel=True needs one label per logit, but {name} has shape "
            f"{tuple(labels.shape)} and logits {shape}."
        )
    if len(shape) < 2:
        return None
    if given is not None and not (isinstance(given, int) and -len(shape) <= given < len(shape)):
        raise ValueError(f"class_dim is {given!r}, but logits has {len(shape)} dimensions.")
    axes = [given % len(shape)] if given is not None else sorted({1, len(shape) - 1})
    if labels is not None and not options.multilabel:
        if tuple(labels.shape) == shape and all(shape[axis] > 1 for axis in axes):
            raise ValueError(
                f"{name} has the logits' own shape, {shape}. For several labels per row, pass "
                "multilabel=True. For one-hot labels, pass their argmax. If each logit is a "
                "yes-or-no decision on its own token or pixel, pass logits.unsqueeze(-1)."
            )
    elif given is None and shape[-1] > FEW_COLUMNS and getattr(groups, "shape", None) == shape:
        raise ValueError(
            f"logits and groups both have shape {shape}. If each logit is a yes-or-no decision, "
            "pass logits.unsqueeze(-1); if the last axis holds classes, pass class_dim=-1."
        )
    if len(axes) == 1:
        return axes[0]

    def fits(axis: int, item: Any) -> bool:
        rows, found = shape[:axis] + shape[axis + 1 :], shape_of(item)
        has_group_columns = found[:-1] == rows and item is groups
        return has_group_columns or found in (rows, (*rows[:axis], 1, *rows[axis:]))

    # The first argument with an item for each row whose shape fits an axis settles the question.
    per_row = [None if options.multilabel else labels, options.where, options.weights, groups]
    for item in per_row:
        if fitting := [axis for axis in axes if item is not None and fits(axis, item)]:
            if len(fitting) == 1 or shape[1] == shape[-1] == 1:
                return fitting[0]
            break
        if item is not None and item is labels:
            raise ValueError(
                f"{name} has shape {shape_of(item)}, which fits logits of shape {shape} neither "
                "as (batch, ..., classes) nor as (batch, classes, ...). Pass one label per row."
            )
    if (shape[1] == 1) != (shape[-1] == 1) and labels is None:
        return 1 if shape[1] == 1 and len(shape) > 3 else len(shape) - 1
    raise ValueError(
        f"logits has shape {shape}, and either axis 1 or the last could hold the classes. Pass "
        "class_dim=1 or class_dim=-1."
    )


def _read_classes(classes: int | Sequence[int], count: int) -> tuple[int, ...]:
    """The user's `classes`, as a tuple of valid class numbers."""
    if count == 1:
        raise ValueError("classes needs one logit per class, but logits has one column.")
    chosen = tuple(np.atleast_1d(classes).tolist())
    if not chosen or not all(isinstance(c, int) and 0 <= c < count for c in chosen):
        raise ValueError(f"classes must be whole numbers from 0 to {count - 1}, not {classes}.")
    return chosen


def _read_labels(name: str, labels: Any, rows: Rows, options: Options, count: int | None) -> Tensor:
    """One label per row: class numbers if there are `count` classes, else (rows, 1) bools.

    Rows labelled `ignore_index` are left out of `rows`.
    """
    if count and (options.pos_label is not None or not isinstance(labels, Tensor)):
        raise ValueError(
            f"With a logit per class, {name} must be class numbers from 0 to {count - 1}, and "
            "pos_label has no meaning. Number the labels in the logits' order."
        )
    if isinstance(labels, Tensor) and labels.dtype is not torch.bool:
        labels = labels.detach() if labels.is_floating_point() else labels.long()
        if options.ignore_index is not None:
            rows.leave_out(checkable(labels) == options.ignore_index)
    if count is None:
        return _is_positive(name, labels, rows, options.pos_label, True).unsqueeze(1)
    if labels.dtype is not torch.bool:
        view = checkable(labels)
        bad = ~((view >= 0) & (view < count))
        bad = bad | (view.round() != view) if labels.is_floating_point() else bad
        wanted = f"class numbers from 0 to {count - 1}"
        rows.refuse(rows.any_kept(bad), lambda: _bad_labels_message(name, wanted, labels, rows))
    return labels.to(rows.device).long().clamp(0, count - 1)


def _read_multilabels(name: str, labels: Any, rows: Rows, options: Options) -> tuple[Tensor, Any]:
    """The labels as (rows, columns) bools, and a mask of those not ignored (None for all)."""
    known: Any = True
    if isinstance(labels, Tensor) and labels.dtype is not torch.bool:
        labels = labels.detach() if labels.is_floating_point() else labels.long()
        if options.ignore_index is not None:
            known = checkable(labels) != options.ignore_index
    truth = _is_positive(name, labels, rows, options.pos_label, known)
    return truth, None if known is True else torch.as_tensor(known, device=rows.device)


def _is_positive(name: str, labels: Any, rows: Rows, positive: Any, known: Any) -> Tensor:
    """Binary labels as bools. Only the labels where `known` is true are validated."""
    if positive is not None:
        return _equals_pos_label(name, labels, rows, positive, known)
    wanted = "0 and 1, −1 and 1, or bool, unless pos_label= names the positive class"
    if not isinstance(labels, Tensor):
        raise ValueError(_bad_labels_message(name, wanted, labels, rows))
    if labels.dtype is torch.bool:
        return labels.to(rows.device)
    view = checkable(labels)
    others = (view != 1) & known
    fault = rows.any_kept(others & (view != 0))
    # The negative labels must be all 0 or all −1.
    if isinstance(fault, Tensor) or fault:
        fault = fault & rows.any_kept(others & (view != -1))
        rows.refuse(fault, lambda: _bad_labels_message(name, wanted, labels, rows))
    return (labels > 0).to(rows.device)


def _equals_pos_label(name: str, labels: Any, rows: Rows, positive: Any, known: Any) -> Tensor:
    """Whether each label equals `positive`. The labels may hold only one other value."""
    array = widen(labels).numpy(force=True) if isinstance(labels, Tensor) else labels
    counted = np.broadcast_to(torch.as_tensor(known, device="cpu").numpy(), array.shape)
    if rows.keep is not None:
        counted = counted & rows.keep.numpy(force=True).reshape(-1, *[1] * (array.ndim - 1))
    found = set(array[counted].tolist())
    if any(map(is_missing, found)) or len(found - {positive}) > 1:
        raise ValueError(
            _bad_labels_message(name, f"{positive!r} and one other value", labels, rows)
        )
    if any(isinstance(item, str) != isinstance(positive, str) for item in found):
        raise ValueError(
            _bad_labels_message(name, f"of the same type as pos_label={positive!r}", labels, rows)
        )
    truth = np.zeros(array.shape, dtype=bool)
    truth[counted] = array[counted] == positive
    return torch.from_numpy(truth).to(rows.device)


def _bad_labels_message(name: str, wanted: str, labels: Any, rows: Rows) -> str:
    """The error message for invalid labels, which lists the values that were found."""
    if rows.keep is not None:
        keep = rows.keep.cpu()
        labels = labels.cpu()[keep] if isinstance(labels, Tensor) else labels[keep.numpy()]
    found = sorted(set(map(repr, labels.reshape(-1).tolist())))
    return (
        f"{name} must be {wanted}, but they hold {', '.join(found[:12])}. Leave unlabelled rows "
        "out with where= or ignore_index=."
    )


def _independent(
    table: Tensor, truth: Tensor | None, known: Any, chosen: Any, rows: Rows, options: Options
) -> Independent:
    """The yes-or-no decisions of a binary or multilabel classifier, from its output `table`."""
    threshold = 0.5 if options.threshold == 0.5 else probability("threshold", options.threshold)
    is_pair = table.shape[1] == 2 and not options.multilabel
    if options.probabilities:
        probabilities = rows.cleaned(table[:, 1:] if is_pair else table)
        scores = probabilities.logit(torch.finfo(table.dtype).eps)
    else:
        scores = rows.cleaned(table[:, 1:] - table[:, :1] if is_pair else table)
    if threshold != 0.5:
        scores = scores - math.log(threshold / (1 - threshold))
    predicted = above_zero(probabilities - threshold if options.probabilities else scores)
    mass = rows.mass(scores, options.weights)
    truth = None if truth is None else truth.to(scores.dtype)
    if not options.multilabel:
        return Independent(scores, predicted, truth, mass, ("",))
    mass = mass.expand_as(scores) if known is None else mass * known
    selected = list(chosen) if chosen else slice(None)
    columns = labels_for("label", chosen or range(table.shape[1]))
    truth = None if truth is None else truth[:, selected]
    return Independent(
        scores[:, selected], predicted[:, selected], truth, mass[:, selected], columns
    )


def _exclusive(
    table: Tensor, labels: Tensor | None, chosen: Any, rows: Rows, options: Options
) -> Exclusive:
    """The decisions of a multiclass classifier, from its output `table`."""
    if options.threshold != 0.5:
        raise ValueError(
            "threshold has no meaning where the largest logit decides the class. For a decision "
            "on each class by itself, pass multilabel=True."
        )
    best, predicted_class = table.detach().max(1)
    nan_marker = rows.cleaned(widen(best).unsqueeze(1).clamp(0, 0))
    if options.probabilities:
        table = widen(table).clamp(min=1e-30).log()
    mass = rows.mass(nan_marker, options.weights)
    return Exclusive(table, predicted_class, nan_marker, labels, mass, chosen, table.shape[1], rows)
