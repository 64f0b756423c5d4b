"""Limits on a classifier's rates. `torchcsa.constraints` describes the shared arguments."""

from typing import Any

import torch
from torch import Tensor

from torchcsa.constraints._classifier import (
    UNLABELLED,
    Batch,
    Classes,
    Options,
    class_axis,
    options_among,
    read_batch,
)
from torchcsa.constraints._confusion import Rate, error_constraint, rate_constraint
from torchcsa.constraints._decisions import Binary, Exclusive, Independent
from torchcsa.constraints._groups import GroupsOnDevice
from torchcsa.constraints._inputs import as_array, checkable, require_floats
from torchcsa.constraints._limits import Limit, read_limits
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints._surrogates import Surrogate
from torchcsa.constraints.constraint import Constraint


@torch.compiler.disable
def false_positive_rate(
    logits: Tensor,
    labels: Any,
    at_most: Limit,
    *,
    groups: Any = None,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    pos_label: Any = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Require that at most the share `at_most` of the negative rows is predicted positive.

    `torchcsa.constraints` describes the other arguments.

    Examples:
        >>> logits, labels = torch.tensor([2.0, -1.0, -3.0, 4.0]), torch.tensor([0, 0, 1, 1])
        >>> false_positive_rate(logits, labels, at_most=0.1).value
        tensor(0.4000)
    """
    options = options_among(locals())
    batch = read_batch(logits, labels, groups, options)
    return _limit_rate("false_positive_rate", batch, Rate("negatives"), None, at_most)


@torch.compiler.disable
def false_negative_rate(
    logits: Tensor,
    labels: Any,
    at_most: Limit,
    *,
    groups: Any = None,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    pos_label: Any = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Require that at most the share `at_most` of the positive rows is predicted negative.

    `torchcsa.constraints` describes the other arguments.
    """
    options = options_among(locals())
    batch = read_batch(logits, labels, groups, options)
    return _limit_rate(
        "false_negative_rate", batch, Rate("positives", is_complement=True), None, at_most
    )


@torch.compiler.disable
def recall(
    logits: Tensor,
    labels: Any,
    at_least: Limit,
    *,
    groups: Any = None,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    pos_label: Any = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Require that at least the share `at_least` of the positive rows is predicted positive.

    `torchcsa.constraints` describes the other arguments.
    """
    options = options_among(locals())
    batch = read_batch(logits, labels, groups, options)
    return _limit_rate("recall", batch, Rate("positives"), at_least, None)


@torch.compiler.disable
def precision(
    logits: Tensor,
    labels: Any,
    at_least: Limit,
    *,
    groups: Any = None,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    pos_label: Any = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Require that at least the share `at_least` of the predicted positives is truly positive.

    A batch with no predicted positive does not count towards the estimate. `torchcsa.constraints`
    describes the other arguments.
    """
    options = options_among(locals())
    batch = read_batch(logits, labels, groups, options)
    return _limit_rate("precision", batch, Rate("predicted"), at_least, None)


@torch.compiler.disable
def error_rate(
    logits: Tensor,
    labels: Any,
    at_most: Limit,
    *,
    groups: Any = None,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    pos_label: Any = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Require the share of wrong decisions to be at most `at_most`.

    By default the limit is on the overall error rate. With `classes`, it applies separately to the
    rows of each of those classes, or under `multilabel` to each of those labels.
    `torchcsa.constraints` describes the other arguments.
    """
    options = options_among(locals())
    return _limit_errors(
        "error_rate", read_batch(logits, labels, groups, options), at_most, options
    )


@torch.compiler.disable
def churn(
    logits: Tensor,
    reference: Any,
    at_most: Limit,
    *,
    groups: Any = None,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    pos_label: Any = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Require that at most the share `at_most` of the predictions differs from a reference model's.

    `reference` holds the reference model's logits (floating point, with the shape of `logits`) or
    its predicted classes (bool or integer). With `classes`, the limit applies separately to the
    rows that the reference model puts in each of those classes. `torchcsa.constraints` describes
    the other arguments.
    """
    options = options_among(locals())
    require_floats("logits", logits)
    reference = as_array(reference)
    if not (isinstance(reference, Tensor) and reference.is_floating_point()):
        batch = read_batch(logits, reference, groups, options, "reference")
        return _limit_errors("churn", batch, at_most, options)
    reference, options = reference.detach(), options._replace(pos_label=None)
    labels, has_nan = _predictions(reference, logits, options)
    batch = read_batch(logits, labels, groups, options, "reference")
    message = "reference holds NaN, which is no decision. Recompute it, or mask it with where=."
    batch.rows.refuse(has_nan, lambda: message)
    constraint = _limit_errors("churn", batch, at_most, options)
    if not options.probabilities:
        # Decisions that are stored as 0.0 and 1.0 are read rightly, and are no probabilities.
        constraint.reference_logits = reference * (reference.frac() != 0)
    return constraint


@torch.compiler.disable
def positive_rate(
    logits: Tensor,
    at_most: Limit | None = None,
    at_least: Limit | None = None,
    *,
    groups: Any = None,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
    ignore_index: int | None = -100,
    probabilities: bool = False,
    threshold: float = 0.5,
    multilabel: bool = False,
    class_dim: int | None = None,
    surrogate: str | Surrogate | None = None,
) -> Constraint:
    """Limit the share of rows that are predicted positive, from above, from below or both.

    Give `at_most`, `at_least` or both. `torchcsa.constraints` describes the other arguments.
    """
    options = options_among(locals())
    batch = read_batch(logits, UNLABELLED, groups, options)
    return _limit_rate("positive_rate", batch, Rate("all"), at_least, at_most)


def _limit_rate(name: str, batch: Batch, rate: Rate, at_least: Any, at_most: Any) -> MeanConstraint:
    """A constraint that keeps `rate` between the limits, either of which may be None."""
    sides = {"at_least": at_least, "at_most": at_most}
    form = read_limits(sides, len(batch.decisions.columns), rate=True)
    return rate_constraint(name, form, batch, rate)


def _limit_errors(name: str, batch: Batch, at_most: Limit, options: Options) -> MeanConstraint:
    """A constraint on the share of decisions that differ from the batch's labels."""
    decisions, columns = batch.decisions, 1
    if options.classes is not None:
        if isinstance(decisions, Exclusive):
            return _limit_rate(name, batch, Rate("positives", is_complement=True), None, at_most)
        columns = len(decisions.columns)
    elif options.multilabel:
        tables: Any = (table.reshape(-1, 1) for table in decisions[:4])  # type: ignore[union-attr]
        batch = batch._replace(decisions=Independent(*tables, ("",)))  # type: ignore[call-arg]
        if batch.groups is not None:
            # Each of a row's decisions now counts as a row.
            own = batch.groups.read() if isinstance(batch.groups, GroupsOnDevice) else batch.groups
            indices = own.indices.repeat_interleave(len(decisions.columns))  # type: ignore[union-attr]
            batch = batch._replace(groups=own._replace(indices=indices, as_rows=None))
    form = read_limits({"at_least": None, "at_most": at_most}, columns, rate=True)
    return error_constraint(name, form, batch)


def _predictions(reference: Tensor, logits: Tensor, options: Options) -> tuple[Tensor, Any]:
    """The reference model's decisions, shaped as labels, and whether one that counts is NaN."""
    if reference.squeeze().shape != logits.squeeze().shape:
        raise ValueError(
            f"reference has shape {tuple(reference.shape)} and logits {tuple(logits.shape)}. "
            "Pass the reference's logits for the same rows, or its classes as integers."
        )
    reference = reference.reshape(logits.shape)
    axis = class_axis(reference, None, None, options, "reference")
    on_all_classes = options._replace(weights=None, classes=None, class_dim=axis)
    decisions = read_batch(reference, UNLABELLED, None, on_all_classes).decisions
    decisions = decisions.as_independent() if isinstance(decisions, Binary) else decisions
    shape = [length for dim, length in enumerate(logits.shape) if dim != axis]
    if isinstance(decisions, Exclusive):
        return decisions.predicted_class.view(shape), checkable(decisions.nan_marker.isnan()).any()
    predicted, has_nan = decisions.predicted.bool(), checkable(decisions.predicted.isnan()).any()
    if options.multilabel and axis is not None:
        return predicted.view(*shape, -1).movedim(-1, axis), has_nan
    return predicted.view(shape), has_nan
