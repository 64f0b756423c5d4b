"""Builds the constraints on the rates of a confusion matrix from a classifier's decisions.

Every rate is a weighted mean of 0/1 samples, and so becomes a `MeanConstraint`. A row's *mass* is
its weight in that mean, which is 0 if the rate is not taken over that row. The *form* states the
limit (see `_forms.py`). The *dense* functions work on (rows, columns) tables and handle any input.
`CountedRate` and `_ClassRates` compute the same constraints at less cost, for binary and for
multiclass decisions.
"""

import copy
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, sent, to_device, widen
from torchcsa.constraints._classifier import Batch
from torchcsa.constraints._counting import CountedRate
from torchcsa.constraints._decisions import Binary, Exclusive, Independent
from torchcsa.constraints._forms import Form, Limits, Pairs
from torchcsa.constraints._groups import Groups
from torchcsa.constraints._means import MeanConstraint, RateShortcut
from torchcsa.constraints._surrogates import (
    Surrogate,
    log_loss,
    narrow_step,
    sharp_ramp,
    sharp_step,
    sharpened,
    signed_sum,
    stepped_log_loss,
    wide_step,
)

# For each kind of limit: the default surrogate in a run with one constraint, where a wide one
# generalises best, and the default in a run with several.
_DEFAULT_SURROGATES = {
    **dict.fromkeys(("floor", "cap"), (log_loss, sharp_ramp)),
    **dict.fromkeys(("band", "target", Pairs.kind), (wide_step, sharp_step)),
}


class Rate(NamedTuple):
    """The definition of a rate: the share of positive decisions among certain rows.

    Attributes:
        among: Those rows: "all", the true "positives" or the true "negatives". The value
            "predicted" means precision, the share of true positives among the predicted positives.
        is_complement: Whether to count the negative decisions instead.
        label: What reports call this rate, in a constraint on several rates.
    """

    among: str
    is_complement: bool = False
    label: str = ""


def rate_constraint(name: str, form: Form, batch: Batch, *rates: Rate) -> MeanConstraint:
    """The constraint `form` on `rates`, in the cheapest class for this batch's decisions."""
    decisions, rate = batch.decisions, rates[0]
    if isinstance(decisions, Exclusive):
        return _ClassRates(name, form, batch, rates)
    if isinstance(decisions, Independent):
        return _dense(name, form, batch, decisions, rates)

    general = partial(_dense_binary, name, form, batch, decisions, rates)
    if len(rates) > 1 or rate.among == "predicted":
        return general()
    counted = None if rate.among == "all" or decisions.truth is None else decisions.truth.view(-1)
    counted = ~counted if counted is not None and rate.among == "negatives" else counted
    defaults = (batch.surrogate,) * 2 if batch.surrogate else _DEFAULT_SURROGATES[form.kind]
    return CountedRate(name, form, batch, counted, rate.is_complement, defaults, general)


def _dense_binary(
    name: str, form: Form, batch: Batch, decisions: Binary, rates: Sequence[Rate]
) -> MeanConstraint:
    return _dense(name, form, batch, decisions.as_independent(), rates)


def error_constraint(name: str, form: Form, batch: Batch) -> MeanConstraint:
    """A limit on the share of wrong decisions: in each column, or overall for multiclass logits."""
    if isinstance(batch.decisions, Exclusive):
        return _ClassErrors(name, form, batch, (Rate("positives", True),))
    decisions = batch.decisions
    decisions = decisions.as_independent() if isinstance(decisions, Binary) else decisions
    scores, predicted, truth, mass, columns = decisions
    assert truth is not None
    parts = [(predicted - truth).abs(), mass, scores, mass * (1 - 2 * truth)]
    constraint = _from_parts(name, form, batch, parts, columns)
    constraint.step_surrogate, constraint.step_surrogate_among_several = (
        batch.surrogate or narrow_step,
        None,
    )
    return constraint


def _dense(
    name: str,
    form: Any,
    batch: Batch,
    decisions: Independent,
    rates: Sequence[Rate],
    columns: Any = slice(None),
) -> MeanConstraint:
    """The general constraint on `rates`. `decisions` has these of the `columns` of `form`."""
    if rates[0].among == "predicted":
        # Precision ≥ p exactly when Σ predicted·(truth − p) ≥ 0, a sum over all rows.
        scores, predicted, truth, mass, labels = decisions
        assert truth is not None
        precision = _from_parts(name, form, batch, [truth, mass * predicted, scores, None], labels)
        groups = precision.groups if form.by_group else Groups()
        floors = to_device(form.table(groups.keys or [None], 0)[:, columns], truth).nan_to_num()
        precision.slope = mass * (truth - floors[0 if groups.indices is None else groups.indices])
        precision.has_fixed_mass = False
        return precision
    if len(rates) == 1:
        return _from_parts(name, form, batch, _parts(decisions, rates[0]), decisions.columns)
    each = zip(*(_parts(decisions, rate)[:3] for rate in rates), strict=True)
    parts = [*(torch.cat(tables, 1) for tables in each), None]
    constraint = _from_parts(name, form, batch, parts, _columns(decisions.columns, rates))
    # With two gaps, training would satisfy a wide sigmoid by shrinking every score.
    constraint.step_surrogate = batch.surrogate or sharpened(3.0)
    return constraint


def _parts(decisions: Independent, rate: Rate) -> list[Any]:
    """The [samples, mass, scores, slope] of a rate, as `MeanConstraint` defines them."""
    scores, predicted, truth, mass, _ = decisions
    if truth is not None and rate.among != "all":
        mass = mass * (truth if rate.among == "positives" else 1 - truth)
    elif mass.shape != scores.shape:
        mass = mass.expand_as(scores)
    return (
        [1 - predicted, mass, scores, -mass]
        if rate.is_complement
        else [predicted, mass, scores, None]
    )


def _from_parts(
    name: str, form: Form, batch: Batch, parts: list[Any], columns: Sequence[str]
) -> MeanConstraint:
    """A `MeanConstraint` from [samples, mass, scores, slope], with the surrogate for its form."""
    samples, mass, scores, slope = parts
    constraint = MeanConstraint(name, form, scores, columns, batch.groups, batch.rows)
    surrogate, among_several = (
        (batch.surrogate, None) if batch.surrogate else _DEFAULT_SURROGATES[form.kind]
    )
    constraint.step_surrogate_among_several = among_several
    return constraint.of_rates(samples, mass, surrogate, slope, batch.logits)


def _columns(columns: tuple[str, ...], rates: Sequence[Rate]) -> tuple[str, ...]:
    """The labels of all columns: those of the decisions, repeated for each rate."""
    if len(rates) == 1:
        return columns
    return tuple(f"{column} {rate.label}".strip() for rate in rates for column in columns)


class _ClassRates(RateShortcut):
    """A constraint on the per-class rates of a classifier that picks one class for each row.

    A training step counts by class index, and differentiates only the classes that have a nonzero
    factor. It thereby avoids most of the (rows, classes) tables of the dense constraint.
    """

    def __init__(self, name: str, form: Form, batch: Batch, rates: Sequence[Rate]) -> None:
        assert isinstance(batch.decisions, Exclusive)
        self.batch, self.decisions, self.rates = batch, batch.decisions, rates
        scores = self.decisions.logits
        super().__init__(name, form, scores, self._labels(), batch.groups, batch.rows)
        self.logits = batch.logits

    def totals(self) -> Tensor:
        decisions = self.decisions
        mass = decisions.mass + decisions.nan_marker
        predicted, group_mass = (
            self._by_class(decisions.predicted_class, mass),
            self.by_group(decisions.mass),
        )
        tables = {"all": (predicted, group_mass.expand_as(predicted))}
        if decisions.labels is not None:
            is_correct = (decisions.predicted_class == decisions.labels).unsqueeze(1)
            hits = self._by_class(decisions.labels, mass * is_correct)
            positives = self._by_class(decisions.labels, decisions.mass)
            tables["positives"], tables["predicted"] = (hits, positives), (hits, predicted)
            # The sums differ in their order, so a true difference of 0 has a rounding error.
            negatives = group_mass - positives
            negatives = negatives * (negatives > 8 * torch.finfo(mass.dtype).eps * group_mass)
            tables["negatives"] = (predicted - hits).clamp(min=0), negatives
        sums, masses = [], []
        for rate in self.rates:
            positive, total = tables[rate.among]
            sums.append(total - positive if rate.is_complement else positive)
            masses.append(total)
        any_nan = decisions.nan_marker.sum()
        return torch.cat([*(part + any_nan for part in sums), *masses], 1)

    def weighted_sum(
        self,
        factors: Array,
        keys: Sequence[Hashable],
        rows: Any = None,
        surrogate: Surrogate | None = None,
    ) -> Tensor:
        surrogate = surrogate or self.batch.surrogate
        if self._uses_true_class:
            return self._true_class_sum(self.factors_for_own_groups(factors, keys), rows, surrogate)
        if surrogate is None and self._limits_class_shares:
            return self._softmax_sum(self.factors_for_own_groups(factors, keys), rows)
        table = factors.reshape(len(factors), len(self.rates), -1)
        active = np.flatnonzero(table.any((0, 1))).tolist() or [0]
        batch = self.batch._replace(groups=self.groups)
        decisions = self.decisions.one_against_rest(active)
        part = _dense("", self.form, batch, decisions, self.rates, active)
        return self._with_own_surrogate(part).weighted_sum(
            table[..., active].reshape(len(factors), -1), keys, rows, surrogate
        )

    @property
    def surrogate(self) -> Tensor:
        dense = self._with_own_surrogate(self._general)
        if self._uses_true_class and self.batch.surrogate is None:
            dense = copy.copy(dense)
            dense.step_surrogate = self._true_class_surrogate
        return dense.surrogate

    def _make_general(self) -> MeanConstraint:
        """The same constraint in dense form, with each class against the rest."""
        decisions = self.decisions.one_against_rest()
        return _dense(self._default_name, self.form, self.batch, decisions, self.rates)

    def _labels(self) -> tuple[str, ...]:
        return _columns(self.decisions.columns, self.rates)

    def _by_class(self, classes: Tensor, mass: Tensor) -> Tensor:
        """A (groups, chosen classes) table of the sums of `mass`, given a class for each row."""
        count, (keys, indices) = self.decisions.class_count, self.groups[:2]
        cells = classes if indices is None else indices * count + classes
        table = mass.new_zeros(max(len(keys), 1) * count).index_add_(0, cells, mass.view(-1))
        table = table.view(-1, count)[: len(keys)]
        if (chosen := self.decisions.classes) is None:
            return table
        return table.index_select(1, sent(np.array(chosen), table.device))

    @property
    def _uses_true_class(self) -> bool:
        """Whether each row counts only towards the rate of its true class, as for recall."""
        return [rate.among for rate in self.rates] == ["positives"]

    @property
    def _true_class_surrogate(self) -> Surrogate:
        if isinstance(self.form, Limits):
            return stepped_log_loss
        return _DEFAULT_SURROGATES[self.form.kind][self._is_among_several]

    @property
    def _limits_class_shares(self) -> bool:
        """Whether the limits are on the shares of the rows predicted in three or more classes.

        A one-against-rest surrogate would only move the excess rows to the next most likely class.
        """
        is_limit = isinstance(self.form, Limits) and self.rates[0].among == "all"
        return is_limit and len(self.columns) > 2

    def _softmax_sum(self, factors: Array, rows: Any) -> Tensor:
        """`weighted_sum` with the mean softmax as the surrogate of each class's share."""
        decisions, indices = self.decisions, self.groups.indices
        probabilities = widen(decisions.rows.cleaned(decisions.logits)).softmax(1)
        if decisions.classes is not None:
            probabilities = probabilities.index_select(
                1, sent(np.array(decisions.classes), probabilities.device)
            )
        table = to_device(factors, probabilities)
        mass = decisions.mass if rows is None else decisions.mass * rows.to(table).unsqueeze(1)
        return (probabilities * mass * (table if indices is None else table[indices])).sum()

    def _true_class_sum(self, factors: Array, rows: Any, surrogate: Surrogate | None) -> Tensor:
        """`weighted_sum` from each row's margin on its true class."""
        decisions, indices = self.decisions, self.groups.indices
        if decisions.classes is not None:
            chosen, factors = factors, np.zeros((len(factors), decisions.class_count))
            np.add.at(factors.T, list(decisions.classes), chosen.T)
        table = to_device(-factors if self.rates[0].is_complement else factors, decisions.mass)
        per_row = table[0 if indices is None else indices, decisions.labels].unsqueeze(1)
        mass = decisions.mass if rows is None else decisions.mass * rows.to(table).unsqueeze(1)
        surrogate = surrogate or self._true_class_surrogate
        return signed_sum(surrogate, per_row * mass, decisions.on_true_class().scores)


class _ClassErrors(_ClassRates):
    """A constraint on the overall share of rows whose predicted class is wrong."""

    def totals(self) -> Tensor:
        decisions = self.decisions
        assert decisions.labels is not None
        wrong = (decisions.predicted_class != decisions.labels).unsqueeze(1) + decisions.nan_marker
        return self.by_group(torch.cat([wrong * decisions.mass, decisions.mass], 1))

    def weighted_sum(
        self,
        factors: Array,
        keys: Sequence[Hashable],
        rows: Any = None,
        surrogate: Surrogate | None = None,
    ) -> Tensor:
        return self._general.weighted_sum(factors, keys, rows, surrogate)

    def _make_general(self) -> MeanConstraint:
        batch = self.batch._replace(decisions=self.decisions.on_true_class())
        return error_constraint(self._default_name, self.form, batch)

    @property
    def surrogate(self) -> Tensor:
        return self._general.surrogate

    def _labels(self) -> tuple[str, ...]:
        return ("",)
