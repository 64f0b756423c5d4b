"""Checks that `evaluate` covers all that a verdict is meant to be about."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchcsa._common import to_host
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.repair.evaluation import Named

# The most groups or classes that a message lists.
MOST_LISTED = 5


class Trained(NamedTuple):
    """What training saw of one constraint.

    Attributes:
        groups, columns: The keys of its groups, and the labels of its classes or columns.
        entries: The number of entries of a plain tensor; 0 for any other constraint.
    """

    groups: Sequence[Any] = ()
    columns: Sequence[str] = ()
    entries: int = 0


def require_coverage(named: Named, trained: Mapping[str, Trained]) -> None:
    """Raise unless `named` has data for all that training saw, and all that it states itself."""
    if missing := [name for name in trained if name not in named]:
        raise ValueError(
            f"evaluate leaves out the constraint(s) {missing[:MOST_LISTED]} of training, and gives "
            f"{list(named)[:MOST_LISTED]}. Return each under the name that it had in select. To "
            "drop one on purpose, call opt.eval() and then torchcsa.make_feasible or verify."
        )
    if not named:
        raise ValueError("evaluate gave no constraints. Return them as select takes them.")
    for name, item in named.items():
        if fault := _lack_against_training(item, trained.get(name, Trained())) or _lack(item):
            raise ValueError(f"Constraint {name!r} cannot be checked: {fault}.")


def _lack_against_training(item: Constraint, trained: Trained) -> str:
    if type(item) is Constraint and item.size is None and 1 < trained.entries != item.value.numel():
        return (
            f"it has the shape {tuple(item.value.shape)}, but had {trained.entries} entries in "
            "training, each one fixed limit. If it has an entry for each row of a batch, train "
            "with Constraint(values, index=, size=), or on its mean"
        )
    keys = set(item.groups.keys) if isinstance(item, MeanConstraint) else set()
    if missing := [key for key in trained.groups if key not in keys]:
        return f"evaluate has no rows of the group(s) {missing[:MOST_LISTED]}. Give it more rows"
    if isinstance(item, MeanConstraint) and (left := set(trained.columns) - set(item.columns)):
        return f"evaluate leaves out {sorted(left)[:MOST_LISTED]}, which training limited"
    return ""


def _lack(item: Constraint) -> str:
    if item.size is not None and item.value.numel() < item.size:
        missing = item.size - item.value.numel()
        return f"evaluate lacks {missing} of its {item.size} rows. Give it every row"
    if not isinstance(item, MeanConstraint):
        return ""
    if absent := [key for key, *_ in item.form.by_group if key not in item.groups.keys]:
        return f"evaluate has no rows of the group(s) {absent[:MOST_LISTED]}, which have limits"
    # The model decides which rows count towards precision, so an empty mean is no lack of data.
    empty = np.argwhere(to_host(item.by_group(item.mass)) == 0) if item.has_fixed_mass else ()
    if len(empty) or not item.groups.keys:
        labels = [_cell_label(item, *cell) for cell in empty[:MOST_LISTED]]
        return (
            f"evaluate has no rows that count for {'; '.join(filter(None, labels)) or 'it'}. Give "
            "it more rows, or leave a group out with where=, or a class with classes="
        )
    if not len(item.terms.first):
        return f"it compares groups, but every row is in the group {item.groups.keys[0]!r}"
    return ""


def _cell_label(item: MeanConstraint, group: int, column: int) -> str:
    key = item.groups.keys[group]
    return ", ".join(filter(None, [item.columns[column], "" if key is None else f"group {key}"]))
