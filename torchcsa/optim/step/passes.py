"""Calling the constraints that were given as functions, only as far as a step needs them."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch

from torchcsa.constraints.constraint import Constraint, by_name

Named = dict[str, Constraint]
# Each function by its name, or under None one that returns all the constraints.
Functions = dict[str | None, Callable[[], Any]]


def split(constraints: Any) -> tuple[Named, Functions]:
    """Those that are computed already, and those that are functions."""
    if callable(constraints):
        return {}, {None: constraints}
    if not (isinstance(constraints, Mapping) and any(map(callable, constraints.values()))):
        return by_name(constraints, allow_none=True), {}
    if not all(isinstance(name, str) for name in constraints):
        by_name(dict.fromkeys(constraints))
    given = {name: item for name, item in constraints.items() if not callable(item)}
    return by_name(given, True), {n: item for n, item in constraints.items() if n not in given}


def names_of(functions: Functions, known: Collection[str]) -> list[str]:
    return list(known if None in functions else functions)  # type: ignore[arg-type]


def call(functions: Functions, stack: Callable[[Named], Named], with_gradient: bool) -> Named:
    named: Named = {}
    with torch.set_grad_enabled(with_gradient):
        for name, function in functions.items():
            if (result := function()) is not None:
                named |= stack(by_name(result if name is None else {name: result}, allow_none=True))
    if functions and not with_gradient:
        # Autocast would hand its casts of the weights, which have no graph, to the next pass.
        torch.clear_autocast_cache()
    return named
