"""Limits on a classifier's rates."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.forms import Limits
from torchcsa.constraints.general import read_limits
from torchcsa.constraints.inputs import (
    Classes,
    Decisions,
    Limit,
    read_decisions,
    read_limit,
    read_mass,
    read_truth,
    read_values,
)
from torchcsa.constraints.means import MeanConstraint
from torchcsa.constraints.surrogates import step_for, step_to_lower


@torch.compiler.disable
def false_positive_rate(
    logits: Tensor,
    labels: Any,
    at_most: Limit,
    *,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
) -> Constraint:
    """The share of true negatives that are predicted positive is at most `at_most`.

    >>> logits, labels = torch.tensor([2.0, -1.0, -3.0, 4.0]), torch.tensor([0, 0, 1, 1])
    >>> false_positive_rate(logits, labels, at_most=0.1).value
    tensor(0.4000)
    """
    decisions = read_decisions(logits, classes)
    mass = read_mass(decisions.scores, where, weights, 1 - read_truth(labels, decisions))
    return _rate("false_positive_rate", decisions, mass, None, at_most)


@torch.compiler.disable
def false_negative_rate(
    logits: Tensor,
    labels: Any,
    at_most: Limit,
    *,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
) -> Constraint:
    """The share of true positives that are predicted negative is at most `at_most`."""
    decisions = read_decisions(logits, classes)
    mass = read_mass(decisions.scores, where, weights, read_truth(labels, decisions))
    misses = decisions._replace(scores=-decisions.scores, predicted=1 - decisions.predicted)
    return _rate("false_negative_rate", misses, mass, None, at_most)


@torch.compiler.disable
def recall(
    logits: Tensor,
    labels: Any,
    at_least: Limit,
    *,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
) -> Constraint:
    """The share of true positives that are predicted positive is at least `at_least`."""
    decisions = read_decisions(logits, classes)
    mass = read_mass(decisions.scores, where, weights, read_truth(labels, decisions))
    return _rate("recall", decisions, mass, at_least, None)


@torch.compiler.disable
def precision(
    logits: Tensor,
    labels: Any,
    at_least: Limit,
    *,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
) -> Constraint:
    """The share of predicted positives that are true positives is at least `at_least`.

    A batch with no predicted positive gives no evidence.
    """
    decisions = read_decisions(logits, classes)
    truth = read_truth(labels, decisions)
    floors = read_limit("at_least", at_least, len(decisions.columns), rate=True)
    return _Precision(
        decisions, truth, read_mass(decisions.scores, where, weights), Limits(floors, None)
    )


@torch.compiler.disable
def error_rate(
    logits: Tensor,
    labels: Any,
    at_most: Limit,
    *,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
) -> Constraint:
    """The share of rows that are misclassified is at most `at_most`.

    With `classes`, the limit holds for the rows of each of those classes; without, overall.
    """
    return _disagreement("error_rate", logits, labels, "labels", at_most, where, weights, classes)


@torch.compiler.disable
def churn(
    logits: Tensor,
    reference: Any,
    at_most: Limit,
    *,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
) -> Constraint:
    """The share of predictions that differ from a reference model's is at most `at_most`.

    `reference` holds that model's logits (floating point, shaped as `logits`) or its predicted
    classes (bool or integer). With `classes`, the limit holds for the rows that the reference
    puts in each of those classes.
    """
    reference = torch.as_tensor(reference, device=logits.device)
    if reference.is_floating_point():
        reference = read_values("reference", reference.detach())
        if reference.shape != read_values("logits", logits).shape:
            raise ValueError(
                f"reference has shape {tuple(reference.shape)} and logits {tuple(logits.shape)}. "
                "Pass the reference's logits for the same rows, or its classes as integers."
            )
        reference = reference > 0 if reference.shape[1] == 1 else reference.argmax(1)
    return _disagreement("churn", logits, reference, "reference", at_most, where, weights, classes)


@torch.compiler.disable
def positive_rate(
    logits: Tensor,
    at_most: Limit | None = None,
    at_least: Limit | None = None,
    *,
    where: Any = None,
    weights: Any = None,
    classes: Classes = None,
) -> Constraint:
    """The share of rows predicted positive is at most `at_most`, at least `at_least`, or both."""
    decisions = read_decisions(logits, classes)
    mass = read_mass(decisions.scores, where, weights)
    return _rate("positive_rate", decisions, mass, at_least, at_most)


def _rate(
    name: str, decisions: Decisions, mass: Tensor, at_least: Limit | None, at_most: Limit | None
) -> Constraint:
    scores, predicted, columns, *_ = decisions
    form = read_limits({"at_least": at_least, "at_most": at_most}, len(columns), rate=True)
    smooth, logits = step_for(form), decisions.logits
    return MeanConstraint(name, form, predicted, mass, scores, smooth, columns, logits=logits)


def _disagreement(
    name: str,
    logits: Tensor,
    target: Any,
    target_name: str,
    at_most: Limit,
    where: Any,
    weights: Any,
    classes: Classes,
) -> Constraint:
    decisions = read_decisions(logits, classes)
    truth = read_truth(target, decisions, target_name)
    mass = None
    if decisions.classes is None:
        scores, wrong = (1 - 2 * truth) * decisions.scores, (decisions.predicted - truth).abs()
    elif classes is None:
        scores = -(truth * decisions.scores).sum(1, keepdim=True)
        wrong = 1 - (truth * decisions.predicted).sum(1, keepdim=True)
        decisions = decisions._replace(columns=("",))
    else:
        scores, wrong, mass = -decisions.scores, 1 - decisions.predicted, truth
    errors = decisions._replace(scores=scores, predicted=wrong)
    return _rate(name, errors, read_mass(scores, where, weights, mass), None, at_most)


class _Precision(MeanConstraint):
    """The one rate whose denominator moves with the model.

    Precision ≥ p exactly when Σ predicted·(truth − p) ≥ 0, so the stand-in smooths that sum,
    over all rows and not only those now predicted positive.
    """

    def __init__(self, decisions: Decisions, truth: Tensor, mass: Tensor, form: Limits) -> None:
        smooth = partial(_smooth_gain, mass * (truth - truth.new_tensor(form.low)))
        predicted_mass = mass * decisions.predicted
        super().__init__(
            "precision", form, truth, predicted_mass, decisions.scores, smooth, decisions.columns
        )
        self.logits = decisions.logits

    def _weighted_stand_in(self) -> Tensor:
        assert self.smooth is not None
        return self.smooth(self._differentiable)


def _smooth_gain(gain: Tensor, scores: Tensor) -> Tensor:
    return gain.relu() - gain.abs() * step_to_lower(-gain.sign() * scores)
