"""Estimators turn each batch of a constraint into unbiased samples of its entries.

There is one class for each kind of constraint, and this module picks the class.
"""

from functools import cache
from typing import Any

from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.control.estimators.estimator import Estimator, PlainEstimator
from torchcsa.control.estimators.indexed import IndexedEstimator
from torchcsa.control.estimators.means import MeanEstimator
from torchcsa.control.estimators.stacked import Stack, StackEstimator
from torchcsa.control.estimators.tail import TailEstimator

# A run's estimators by name, in the order in which the names first came. Every rank has the same.
Estimators = dict[str, Estimator]

_BY_CONSTRAINT = {
    MeanConstraint: MeanEstimator,
    TailConstraint: TailEstimator,
    Stack: StackEstimator,
}
_BY_KIND: dict[str, Any] = {
    estimator.kind: estimator  # type: ignore[attr-defined]
    for estimator in (PlainEstimator, IndexedEstimator, *_BY_CONSTRAINT.values())
}


@cache
def estimator_class(constraint_class: type, has_index: bool) -> Any:
    for base, estimator in _BY_CONSTRAINT.items():
        if issubclass(constraint_class, base):
            return estimator
    return IndexedEstimator if has_index else PlainEstimator


def save_estimators(estimators: Estimators) -> list[Any]:
    return [[name, estimator.kind, estimator.state()] for name, estimator in estimators.items()]


def load_estimators(state: list[Any]) -> Estimators:
    return {name: _BY_KIND[kind]().load(fields) for name, kind, fields in state}
