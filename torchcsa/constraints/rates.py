"""Limits on a classifier's rates. The package's docstring describes the shared keywords."""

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
from torchcsa.constraints._inputs import Limit, as_array, read_limits, require_floats
from torchcsa.constraints._surrogates import Surrogate
from torchcsa.constraints.constraint import Constraint


@torch.compiler.disable
def false_positive_rate(
    logits: Tensor,
    labels: Any,
    at_most: Limit,
    *,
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
    """The share of true negatives that are predicted positive is at most `at_most`.

    Examples:
        >>> logits, labels = torch.tensor([2.0, -1.0, -3.0, 4.0]), torch.tensor([0, 0, 1, 1])
        >>> false_positive_rate(logits, labels, at_most=0.1).value
        tensor(0.4000)
    """
    options = options_among(locals())
    batch = read_batch(logits, labels, None, options)
    return _limited("false_positive_rate", batch, Rate("negatives"), None, at_most)


@torch.compiler.disable
def false_negative_rate(
    logits: Tensor,
    labels: Any,
    at_most: Limit,
    *,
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
    """The share of true positives that are predicted negative is at most `at_most`."""
    options = options_among(locals())
    batch = read_batch(logits, labels, None, options)
    return _limited("false_negative_rate", batch, Rate("positives", misses=True), None, at_most)


@torch.compiler.disable
def recall(
    logits: Tensor,
    labels: Any,
    at_least: Limit,
    *,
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
    """The share of true positives that are predicted positive is at least `at_least`."""
    options = options_among(locals())
    batch = read_batch(logits, labels, None, options)
    return _limited("recall", batch, Rate("positives"), at_least, None)


@torch.compiler.disable
def precision(
    logits: Tensor,
    labels: Any,
    at_least: Limit,
    *,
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
    """The share of predicted positives that are true positives is at least `at_least`.

    A batch with no predicted positive gives no evidence.
    """
    options = options_among(locals())
    batch = read_batch(logits, labels, None, options)
    return _limited("precision", batch, Rate("predicted"), at_least, None)


@torch.compiler.disable
def error_rate(
    logits: Tensor,
    labels: Any,
    at_most: Limit,
    *,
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
    """The share of decisions that are wrong is at most `at_most`.

    With `classes`, the limit holds for the rows of each of those classes, or under `multilabel`
    for each of those labels. Without, it holds overall.
    """
    options = options_among(locals())
    return _disagreement("error_rate", read_batch(logits, labels, None, options), at_most, options)


@torch.compiler.disable
def churn(
    logits: Tensor,
    reference: Any,
    at_most: Limit,
    *,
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
    """The share of predictions that differ from a reference model's is at most `at_most`.

    `reference` holds that model's logits (floating point, shaped as `logits`) or its predicted
    classes (bool or integer). With `classes`, the limit holds for the rows that the reference
    puts in each of those classes.
    """
    options = options_among(locals())
    require_floats("logits", logits)
    reference = as_array(reference)
    if isinstance(reference, Tensor) and reference.is_floating_point():
        reference = _predictions(reference.detach(), logits, options)
        options = options._replace(pos_label=None)
    batch = read_batch(logits, reference, None, options, "reference")
    return _disagreement("churn", batch, at_most, options)


@torch.compiler.disable
def positive_rate(
    logits: Tensor,
    at_most: Limit | None = None,
    at_least: Limit | None = None,
    *,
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
    """The share of rows predicted positive is at most `at_most`, at least `at_least`, or both."""
    options = options_among(locals())
    batch = read_batch(logits, UNLABELLED, None, options)
    return _limited("positive_rate", batch, Rate("all"), at_least, at_most)


def _limited(name: str, batch: Batch, rate: Rate, at_least: Any, at_most: Any) -> Constraint:
    sides = {"at_least": at_least, "at_most": at_most}
    form = read_limits(sides, len(batch.decisions.columns), rate=True)
    return rate_constraint(name, form, batch, rate)


def _disagreement(name: str, batch: Batch, at_most: Limit, options: Options) -> Constraint:
    decisions, columns = batch.decisions, 1
    if options.classes is not None:
        if isinstance(decisions, Exclusive):
            return _limited(name, batch, Rate("positives", misses=True), None, at_most)
        columns = len(decisions.columns)
    elif options.multilabel:
        tables: Any = (table.reshape(-1, 1) for table in decisions[:4])  # type: ignore[union-attr]
        batch = batch._replace(decisions=Independent(*tables, ("",)))  # type: ignore[call-arg]
    form = read_limits({"at_least": None, "at_most": at_most}, columns, rate=True)
    return error_constraint(name, form, batch)


def _predictions(reference: Tensor, logits: Tensor, options: Options) -> Tensor:
    """The reference model's decisions, shaped as labels would be."""
    if reference.squeeze().shape != logits.squeeze().shape:
        raise ValueError(
            f"reference has shape {tuple(reference.shape)} and logits {tuple(logits.shape)}. "
            "Pass the reference's logits for the same rows, or its classes as integers."
        )
    reference = reference.reshape(logits.shape)
    axis = class_axis(reference, None, None, options, "reference")
    everything = options._replace(weights=None, classes=None, class_dim=axis)
    decisions = read_batch(reference, UNLABELLED, None, everything).decisions
    decisions = decisions.as_independent() if isinstance(decisions, Binary) else decisions
    shape = [length for place, length in enumerate(logits.shape) if place != axis]
    if isinstance(decisions, Exclusive):
        return decisions.winner.view(shape)
    if options.multilabel and axis is not None:
        return decisions.predicted.bool().view(*shape, -1).movedim(-1, axis)
    return decisions.predicted.bool().view(shape)
