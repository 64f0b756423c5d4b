"""Running a `SwitchRule`, which sees all the constraints as one vector of inequalities."""

import copy
from collections.abc import Collection
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import DamagedStateError
from torchcsa.estimators.estimator import Estimator
from torchcsa.estimators.pooling import Estimators, Totals
from torchcsa.switching.rule import Choice, SwitchRule
from torchcsa.switching.strategy import Observation, Step, Strategy
from torchcsa.switching.track import Track


class RuleAdapter(Strategy):
    """`slots` holds each name's places in the vector. An equality g takes two: g and −g."""

    def __init__(self, rule: SwitchRule) -> None:
        self.rule = rule
        self.name = getattr(rule, "name", type(rule).__name__)
        self.reads_current_batch = rule.reads_current_batch
        self.slots: dict[str, Array] = {}
        self._choice: Choice | None = None

    def plan(
        self, estimators: Estimators, names: Collection[str], current: Totals | None, eta: float
    ) -> Step:
        slots = self._extended(estimators)
        if current is None:
            choice = self._choice = self._choice or self.rule.choose(None)
        elif current.finite and slots:
            values = {n: estimators[n].values(*totals) for n, totals in current.by_name.items()}
            choice = self.rule.choose(_vector(slots, estimators, values, eta))
        else:
            choice = Choice()
        if choice.constraints is None or not np.count_nonzero(choice.constraints):
            if not choice.objective:
                raise ValueError(
                    "The switch rule gave no weight to anything. Return Choice() instead."
                )
            return Step(choice.objective, choice=choice, **_extras(choice))

        size = sum(map(len, slots.values()))
        vector = padded(choice.constraints, size)
        shares = vector / (choice.objective + vector.sum())
        shares = shares if choice.shares is None else padded(choice.shares, size)
        if not (choice.objective or np.count_nonzero(vector[:size])):
            raise ValueError(
                "The switch rule gave weight only to entries that it has not observed yet. Take "
                "an objective step first."
            )
        pushed = [name for name in names if name in slots and np.count_nonzero(vector[slots[name]])]
        if not pushed and not choice.objective:
            return Step(choice=Choice())
        weights = {name: _signed(vector[slots[name]], estimators[name]) for name in pushed}
        by_name = {name: float(shares[slots[name]].sum()) for name in pushed}
        return Step(choice.objective, weights, by_name, choice=choice, **_extras(choice))

    def observe(self, estimators: Estimators, tracks: dict[str, Track], seen: Observation) -> float:
        self.admits_iterate = self._tell_rule(estimators, seen)
        return 1.0

    def _tell_rule(self, estimators: Estimators, seen: Observation) -> bool:
        self.slots, self._choice = self._extended(estimators), None
        evidence = {name: estimators[name].evidence() for name in seen.readings}
        values = {n: estimators[n].values(*totals) for n, totals in seen.totals.by_name.items()}
        excess = _vector(self.slots, estimators, values, seen.tolerance, evidence)
        choice = seen.step.choice or Choice()
        if not self.slots:
            return True
        in_output = self.rule.observe(excess, choice, seen.gradient_norm)
        if self.reads_current_batch:
            # The paper's output holds only iterates that passed a test.
            tested = (part is None or part.any() for part in evidence.values())
            return in_output and bool(evidence) and all(tested)
        return in_output

    def state(self) -> dict[str, Any]:
        return {"rule": self.rule.state_dict(), "slots": self.slots}

    def loaded(self, state: dict[str, Any], estimators: Estimators) -> "RuleAdapter":
        twin = RuleAdapter(copy.deepcopy(self.rule))
        twin.rule.load_state_dict(copy.deepcopy(state["rule"]))
        twin.slots, twin._saved = dict(state["slots"]), state["rule"]
        places = np.sort(np.concatenate([np.zeros(0, int), *twin.slots.values()]))
        if not np.array_equal(places, np.arange(len(places))):
            raise DamagedStateError("the rule's slots are not a numbering")
        return twin

    def adopt(self, other: Any) -> "RuleAdapter":
        # The user may hold on to their rule.
        self.rule.load_state_dict(other._saved)
        self.slots, self._choice = other.slots, None
        return self

    _saved: dict[str, Any]

    def _extended(self, estimators: Estimators) -> dict[str, Array]:
        slots, size = dict(self.slots), sum(map(len, self.slots.values()))
        for name, estimator in estimators.items():
            own = slots.setdefault(name, np.zeros(0, int))
            extra = estimator.size * (1 + estimator.equality) - len(own)
            if extra < 0:
                # The vector never shrinks, so places that are no longer needed stay at 0.
                slots[name], slots[f"{name} (spare)"] = own[:extra], own[extra:]
            elif extra:
                slots[name] = np.append(own, np.arange(size, size + extra))
                size += extra
        return slots


def _extras(choice: Choice) -> dict[str, Any]:
    return {"max_norm": choice.max_norm, "stretch": choice.stretch}


def _vector(
    slots: dict[str, Array],
    estimators: Estimators,
    values: dict[str, Array],
    eta: float,
    evidence: dict[str, Array | None] | None = None,
) -> Array:
    vector = np.zeros(sum(map(len, slots.values())))
    for name, own in values.items():
        weight = evidence[name] if evidence else None
        sides = np.stack([own, -own], 1) if estimators[name].equality else own[:, None]
        excess = sides - eta if weight is None else (sides - eta) * weight[:, None]
        vector[slots[name]] = np.where(excess == excess, excess, 0.0).ravel()
    return vector


def _signed(weights: Array, estimator: Estimator) -> Array:
    return weights[::2] - weights[1::2] if estimator.equality else weights
