"""Constraints that are given as functions, each of which is called only if the step needs it."""

from collections.abc import Callable, Mapping
from typing import Any

import torch

from torchcsa.constraints.constraint import Constraint, by_name
from torchcsa.optim._run import Run

Named = dict[str, Constraint]
# Each function by its constraint's name. The key None is for one function that returns them all.
Functions = dict[str | None, Callable[[], Any]]


def split(constraints: Any) -> tuple[Any, Functions]:
    """The constraints that are computed already, and those that are functions."""
    if callable(constraints):
        return None, {None: constraints}
    if not (isinstance(constraints, Mapping) and any(map(callable, constraints.values()))):
        return constraints, {}
    # A name that is no string stays with the computed constraints, whose reader refuses it.
    functions: Functions = {
        name: item for name, item in constraints.items() if callable(item) and isinstance(name, str)
    }
    return {name: item for name, item in constraints.items() if name not in functions}, functions


def call_as_needed(run: Run, functions: Functions, named: Named) -> tuple[Named, Named]:
    """Call the functions that this step needs.

    Returns:
        `named` with the constraints whose gradient the step follows, and the constraints that
        were only due to be measured.
    """
    followed: Functions = functions
    measured: Functions = {}
    if not run.strategy.reads_current_batch:
        names: Any = run.estimators if None in functions else functions
        plan = run.strategy.plan(run.estimators, run.expected_names([*named, *names]), None)
        followed = {}
        for key, function in functions.items():
            own = list(run.estimators) if key is None else [key]
            if any(name in plan.weights for name in own):
                followed[key] = function
            elif not own or any(map(run.strategy.wants_to_measure, own)):
                measured[key] = function
    with torch.no_grad():
        without_gradient = _call(run, measured)
    if measured:
        # Autocast would hand its casts of the weights, which have no graph, to the next pass.
        torch.clear_autocast_cache()
    return named | _call(run, followed), without_gradient


def _call(run: Run, functions: Functions) -> Named:
    named: Named = {}
    for name, function in functions.items():
        if (result := function()) is None:
            continue
        # Functions with a name each are called on different steps, so they form no stack.
        named |= run.stacked(by_name(result, True)) if name is None else by_name({name: result})
    return named
