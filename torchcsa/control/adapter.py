"""Runs a public `SwitchRule`, which sees all the constraints as one vector of inequalities."""

import copy
from collections.abc import Collection
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import DamagedStateError
from torchcsa.control.estimators import Estimators
from torchcsa.control.estimators.estimator import Reading
from torchcsa.control.filter import FilterState
from torchcsa.control.strategy import Plan, StepRecord, Strategy
from torchcsa.switching import Choice, SwitchRule


class RuleAdapter(Strategy):
    """The strategy that asks a `SwitchRule`, translating between names and the rule's vector.

    Attributes:
        slots: Each name's positions in the vector. An equality g takes two: g and −g.
    """

    _saved_rule: dict[str, Any]

    def __init__(self, rule: SwitchRule) -> None:
        self.rule = rule
        self.name = getattr(rule, "name", type(rule).__name__)
        self.reads_current_batch = rule.reads_current_batch
        self.slots: dict[str, Array] = {}
        # A rule may be random, and all the micro-batches of a step must get the same choice.
        self._choice: Choice | None = None

    def plan(
        self, estimators: Estimators, names: Collection[str], batch: StepRecord | None
    ) -> Plan:
        slots = self._extended_slots(estimators)
        if batch is None:
            choice = self._choice = self._choice or self.rule.choose(None)
        elif slots and np.isfinite(batch.square_sum):
            choice = self.rule.choose(_excess(slots, estimators, batch))
        else:
            choice = Choice()
        plan = Plan(choice.objective, descends=bool(choice.objective), choice=choice)
        if choice.constraints is None or not np.count_nonzero(choice.constraints):
            if not choice.objective:
                raise ValueError(
                    "The switch rule gave no weight to anything. Return Choice() instead."
                )
            return plan

        size = sum(map(len, slots.values()))
        vector = padded(choice.constraints, size)
        if not (choice.objective or np.count_nonzero(vector[:size])):
            raise ValueError(
                "The switch rule gave weight only to entries that it has not observed yet. Take "
                "an objective step first."
            )
        entry_shares = vector / (choice.objective + vector.sum())
        weights, shares = {}, {}
        for name in names:
            if name in slots and np.count_nonzero(own := vector[slots[name]]):
                weights[name] = own[::2] - own[1::2] if estimators[name].equality else own
                shares[name] = float(entry_shares[slots[name]].sum())
        if not (weights or choice.objective):
            # This step does not measure the constraints that the rule chose.
            return Plan(choice=Choice())
        return plan._replace(weights=weights, shares=shares)

    def update(
        self,
        estimators: Estimators,
        filters: dict[str, FilterState],
        readings: dict[str, Reading],
        latest: StepRecord,
        steps: int,
    ) -> float:
        self.slots, self._choice, admits = self._extended_slots(estimators), None, True
        if self.slots:
            weights = {name: estimators[name].data_weights() for name in readings}
            excess = _excess(self.slots, estimators, latest, weights)
            admits = self.rule.observe(excess, latest.plan.choice or Choice(), latest.gradient_norm)
            if self.reads_current_batch:
                # The paper's solution holds only iterates that passed a test on some data.
                has_data = [own is None or own.any() for own in weights.values()]
                admits = admits and bool(has_data) and all(has_data)
        self.admits_iterate = admits
        return 1.0

    def state(self) -> dict[str, Any]:
        return {"rule": self.rule.state_dict(), "slots": self.slots}

    def from_state(self, state: dict[str, Any], estimators: Estimators) -> "RuleAdapter":
        loaded = RuleAdapter(copy.deepcopy(self.rule))
        loaded.rule.load_state_dict(copy.deepcopy(state["rule"]))
        loaded.slots, loaded._saved_rule = dict(state["slots"]), state["rule"]
        positions = np.sort(np.concatenate([np.zeros(0, int), *loaded.slots.values()]))
        if not np.array_equal(positions, np.arange(len(positions))):
            raise DamagedStateError("the rule's slots are not a numbering")
        return loaded

    def replaced_by(self, loaded: Any) -> "RuleAdapter":
        # The user may hold a reference to the rule, so the state goes into that same object.
        self.rule.load_state_dict(loaded._saved_rule)
        self.slots, self._choice = loaded.slots, None
        return self

    def _extended_slots(self, estimators: Estimators) -> dict[str, Array]:
        """`slots`, with positions added at the vector's end for new names and entries."""
        slots, size = dict(self.slots), sum(map(len, self.slots.values()))
        for name, estimator in estimators.items():
            own = slots.setdefault(name, np.zeros(0, int))
            extra = estimator.size * (1 + estimator.equality) - len(own)
            if extra < 0:
                # The vector never shrinks, so positions that are no longer needed stay at 0.
                slots[name], slots[f"{name} (spare)"] = own[:extra], own[extra:]
            elif extra:
                slots[name] = np.append(own, np.arange(size, size + extra))
                size += extra
        return slots


def _excess(
    slots: dict[str, Array],
    estimators: Estimators,
    record: StepRecord,
    data_weights: dict[str, Array | None] | None = None,
) -> Array:
    """The rule's vector: each entry's value less the tolerance, and 0 where there is no data."""
    vector = np.zeros(sum(map(len, slots.values())))
    for name, totals in record.totals.items():
        values, weight = estimators[name].values(*totals), (data_weights or {}).get(name)
        values = values - estimators[name].target(0.0)
        sides = np.stack([values, -values], 1) if estimators[name].equality else values[:, None]
        excess = (sides - record.tolerance) * (1.0 if weight is None else weight[:, None])
        vector[slots[name]] = np.where(np.isnan(excess), 0.0, excess).ravel()
    return vector
