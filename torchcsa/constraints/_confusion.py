"""Turning decisions into constraints on the rates of a confusion matrix."""

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, sent, to_device, widen
from torchcsa.constraints._classifier import Batch
from torchcsa.constraints._counting import CountedRate
from torchcsa.constraints._decisions import Binary, Exclusive, Independent
from torchcsa.constraints._forms import Form, Limits, Pairs
from torchcsa.constraints._means import MeanConstraint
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

# By the kind of limit: the surrogate for a run's only constraint, where a wide one generalises
# best, and the surrogate for one constraint of several.
_DEFAULT_SURROGATES = {
    **dict.fromkeys(("floor", "cap"), (log_loss, sharp_ramp)),
    **dict.fromkeys(("band", "target", Pairs.kind), (wide_step, sharp_step)),
}


class Rate(NamedTuple):
    """The share of yeses, or with `misses` of noes, among "all", "positives" or "negatives".

    Among "predicted" it is precision, the one rate whose denominator moves with the model.
    """

    among: str
    misses: bool = False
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
    return CountedRate(name, form, batch, counted, rate.misses, defaults, general)


def _dense_binary(
    name: str, form: Form, batch: Batch, decisions: Binary, rates: Sequence[Rate]
) -> MeanConstraint:
    return _dense(name, form, batch, decisions.as_independent(), rates)


def error_constraint(name: str, form: Form, batch: Batch) -> MeanConstraint:
    """The share of wrong decisions: in each column, or overall if `form` has one limit."""
    if isinstance(batch.decisions, Exclusive):
        return _ClassErrors(name, form, batch, (Rate("positives", True),))
    decisions = batch.decisions
    decisions = decisions.as_independent() if isinstance(decisions, Binary) else decisions
    scores, predicted, truth, mass, columns = decisions
    assert truth is not None
    parts = [(predicted - truth).abs(), mass, scores, mass * (1 - 2 * truth)]
    constraint = _from_parts(name, form, batch, parts, columns)
    constraint.smooth, constraint.smooth_among_several = batch.surrogate or narrow_step, None
    return constraint


def _dense(
    name: str,
    form: Any,
    batch: Batch,
    decisions: Independent,
    rates: Sequence[Rate],
    floors: Any = None,
) -> MeanConstraint:
    if rates[0].among == "predicted":
        # Precision ≥ p exactly when Σ predicted·(truth − p) ≥ 0, a sum over all rows.
        scores, predicted, truth, mass, columns = decisions
        assert truth is not None
        slope = mass * (truth - to_device(np.array(floors or form.low), truth))
        return _from_parts(name, form, batch, [truth, mass * predicted, scores, slope], columns)
    if len(rates) == 1:
        return _from_parts(name, form, batch, _parts(decisions, rates[0]), decisions.columns)
    each = zip(*(_parts(decisions, rate)[:3] for rate in rates), strict=True)
    parts = [*(torch.cat(tables, 1) for tables in each), None]
    constraint = _from_parts(name, form, batch, parts, _columns(decisions.columns, rates))
    # Two gaps pull against each other, and the wide step would be met by shrinking every score.
    constraint.smooth = batch.surrogate or sharpened(3.0)
    return constraint


def _parts(decisions: Independent, rate: Rate) -> list[Any]:
    scores, predicted, truth, mass, _ = decisions
    if truth is not None and rate.among != "all":
        mass = mass * (truth if rate.among == "positives" else 1 - truth)
    elif mass.shape != scores.shape:
        mass = mass.expand_as(scores)
    return [1 - predicted, mass, scores, -mass] if rate.misses else [predicted, mass, scores, None]


def _from_parts(
    name: str, form: Form, batch: Batch, parts: list[Any], columns: Sequence[str]
) -> MeanConstraint:
    samples, mass, scores, slope = parts
    constraint = MeanConstraint(name, form, scores, columns, batch.groups, batch.rows.checks)
    smooth, among_several = (
        (batch.surrogate, None) if batch.surrogate else _DEFAULT_SURROGATES[form.kind]
    )
    constraint.smooth_among_several = among_several
    return constraint.of_rates(samples, mass, smooth, slope, batch.logits)


def _columns(columns: tuple[str, ...], rates: Sequence[Rate]) -> tuple[str, ...]:
    if len(rates) == 1:
        return columns
    return tuple(f"{column} {rate.label}".strip() for rate in rates for column in columns)


class _ClassRates(MeanConstraint):
    """Rates of exclusive classes. Training counts by index, so its cost is that of the logits."""

    is_rate = True
    _is_among_several = False

    def __init__(self, name: str, form: Form, batch: Batch, rates: Sequence[Rate]) -> None:
        assert isinstance(batch.decisions, Exclusive)
        self.batch, self.decisions, self.rates = batch, batch.decisions, rates
        scores, checks = self.decisions.logits, batch.rows.checks
        super().__init__(name, form, scores, self._labels(), batch.groups, checks)
        self.logits = batch.logits

    def totals(self) -> Tensor:
        decisions = self.decisions
        mass = decisions.mass + decisions.poison
        predicted, everyone = self._by_class(decisions.winner, mass), self.by_group(decisions.mass)
        tables = {"all": (predicted, everyone.expand_as(predicted))}
        if decisions.labels is not None:
            right = (decisions.winner == decisions.labels).unsqueeze(1)
            hits = self._by_class(decisions.labels, mass * right)
            positives = self._by_class(decisions.labels, decisions.mass)
            tables["positives"], tables["predicted"] = (hits, positives), (hits, predicted)
            # Sums in another order leave a crumb where the true difference is zero.
            negatives = everyone - positives
            negatives = negatives * (negatives > 8 * torch.finfo(mass.dtype).eps * everyone)
            tables["negatives"] = (predicted - hits).clamp(min=0), negatives
        pairs = [(*tables[rate.among], rate.misses) for rate in self.rates]
        sums = [(total - yeses if misses else yeses) for yeses, total, misses in pairs]
        poison = decisions.poison.sum()
        return torch.cat([*(part + poison for part in sums), *(pair[1] for pair in pairs)], 1)

    def weighted_sum(
        self,
        factors: Array,
        keys: Sequence[Hashable],
        rows: Any = None,
        smooth: Surrogate | None = None,
    ) -> Tensor:
        smooth = smooth or self.batch.surrogate
        if self._is_on_own_classes:
            return self._on_own_classes(self.own_factors(factors, keys), rows, smooth)
        if smooth is None and self._are_shares:
            return self._on_shares(self.own_factors(factors, keys), rows)
        table = factors.reshape(len(factors), len(self.rates), -1)
        active = np.flatnonzero(table.any((0, 1))).tolist() or [0]
        floors = getattr(self.form, "low", None)
        batch = self.batch._replace(groups=self.groups)
        decisions = self.decisions.one_against_rest(active)
        part = _dense(
            "", self.form, batch, decisions, self.rates, floors and [floors[c] for c in active]
        )
        part = part._among_several() if self._is_among_several else part
        return part.weighted_sum(table[..., active].reshape(len(factors), -1), keys, rows, smooth)

    @property
    def surrogate(self) -> Tensor:
        laid_out = self._laid_out._among_several() if self._is_among_several else self._laid_out
        if self._is_on_own_classes and self.batch.surrogate is None:
            laid_out = copy.copy(laid_out)
            laid_out.smooth = self._default_on_own_classes
        return laid_out.surrogate

    def _among_several(self) -> MeanConstraint:
        twin = copy.copy(self)
        twin._is_among_several = True
        return twin

    def on_host(self) -> MeanConstraint:
        return self._laid_out.on_host()

    @cached_property
    def _laid_out(self) -> MeanConstraint:
        decisions = self.decisions.one_against_rest()
        return _dense(self._default_name, self.form, self.batch, decisions, self.rates)

    def _labels(self) -> tuple[str, ...]:
        return _columns(self.decisions.columns, self.rates)

    def _by_class(self, classes: Tensor, mass: Tensor) -> Tensor:
        count, (keys, places, _) = self.decisions.class_count, self.groups
        cells = classes if places is None else places * count + classes
        table = mass.new_zeros(max(len(keys), 1) * count).index_add_(0, cells, mass.view(-1))
        table = table.view(-1, count)[: len(keys)]
        if (chosen := self.decisions.classes) is None:
            return table
        return table.index_select(1, sent(np.array(chosen), table.device))

    @property
    def _is_on_own_classes(self) -> bool:
        """Whether each row counts only towards the rate of its own class, as for recall."""
        return [rate.among for rate in self.rates] == ["positives"]

    @property
    def _default_on_own_classes(self) -> Surrogate:
        if isinstance(self.form, Limits):
            return stepped_log_loss
        return _DEFAULT_SURROGATES[self.form.kind][self._is_among_several]

    @property
    def _are_shares(self) -> bool:
        """Whether the limits are on how the rows are shared out among three classes or more.

        Pushing each class's rows over its boundary would only move the crowd on to the next.
        """
        is_limit = isinstance(self.form, Limits) and self.rates[0].among == "all"
        return is_limit and len(self.columns) > 2

    def _on_shares(self, factors: Array, rows: Any) -> Tensor:
        """The mean softmax stands in for each class's share."""
        decisions, places = self.decisions, self.groups.places
        chances = widen(decisions.rows.cleaned(decisions.logits)).softmax(1)
        if decisions.classes is not None:
            chances = chances.index_select(1, sent(np.array(decisions.classes), chances.device))
        table = to_device(factors, chances)
        mass = decisions.mass if rows is None else decisions.mass * rows.to(table).unsqueeze(1)
        return (chances * mass * (table if places is None else table[places])).sum()

    def _on_own_classes(self, factors: Array, rows: Any, smooth: Surrogate | None) -> Tensor:
        decisions, places = self.decisions, self.groups.places
        if decisions.classes is not None:
            chosen, factors = factors, np.zeros((len(factors), decisions.class_count))
            np.add.at(factors.T, list(decisions.classes), chosen.T)
        table = to_device(-factors if self.rates[0].misses else factors, decisions.mass)
        per_row = table[0 if places is None else places, decisions.labels].unsqueeze(1)
        mass = decisions.mass if rows is None else decisions.mass * rows.to(table).unsqueeze(1)
        smooth = smooth or self._default_on_own_classes
        return signed_sum(smooth, per_row * mass, decisions.on_own_class().scores)


class _ClassErrors(_ClassRates):
    """The share of rows whose class is wrong."""

    def totals(self) -> Tensor:
        decisions = self.decisions
        assert decisions.labels is not None
        wrong = (decisions.winner != decisions.labels).unsqueeze(1) + decisions.poison
        return self.by_group(torch.cat([wrong * decisions.mass, decisions.mass], 1))

    def weighted_sum(
        self,
        factors: Array,
        keys: Sequence[Hashable],
        rows: Any = None,
        smooth: Surrogate | None = None,
    ) -> Tensor:
        return self._laid_out.weighted_sum(factors, keys, rows, smooth)

    @cached_property
    def _laid_out(self) -> MeanConstraint:
        batch = self.batch._replace(decisions=self.decisions.on_own_class())
        return error_constraint(self._default_name, self.form, batch)

    @property
    def surrogate(self) -> Tensor:
        return self._laid_out.surrogate

    def _labels(self) -> tuple[str, ...]:
        return ("",)
