"""What "tracked" and "soft" share: a multiplier per entry, and the probes that set its gains."""

import math
from abc import abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import DamagedStateError, Stateful
from torchcsa.estimators.pooling import Estimators, Totals
from torchcsa.switching import constants as c
from torchcsa.switching.dense import DenseMultipliers
from torchcsa.switching.multipliers import Multipliers, Pace
from torchcsa.switching.probes import PROBE_LENGTH, Probes
from torchcsa.switching.rows import RowMultipliers
from torchcsa.switching.strategy import Observation, Scale, Step, Strategy

# The most objective steps that a name may owe a push for, beyond its usual gap.
LONGEST_CARRY = 20
# A gradient may be this many times longer than planned before it is shortened.
LONGEST_GRADIENT = 10.0
# This many probes in a row without a gradient are no accident.
FLAT_PROBES = 12
_MEANS = ("pushing", "recent_square", "lasting_square")


class Controller(Stateful, Strategy):
    """Attributes: `pushing` is the recent share of the steps that left the objective out."""

    SCHEMA = {"lr": float, "warming": int, "steps": int, **dict.fromkeys(_MEANS, float)}
    keeps_multipliers = True

    def __init__(self) -> None:
        self.parts: dict[str, Multipliers] = {}
        self.probes = Probes()
        self.lr, self.warming, self.pushing = 0.0, 0, 0.0
        self.steps, self.recent_square, self.lasting_square = 0, 0.0, 0.0

    @abstractmethod
    def _act(self, weighted: dict[str, Multipliers]) -> Step:
        """The step, given the measured names that have weight."""

    @property
    def metric_scale(self) -> Scale | None:  # type: ignore[override]
        return self.probes.metric_scale(self.parts)

    @property
    def probe_direction(self) -> tuple[Array, float] | None:  # type: ignore[override]
        probes = self.probes
        aimed = probes.stage == "constraint" and probes.entries
        return (probes.direction, probes.amplitude) if aimed else None

    def plan(
        self, estimators: Estimators, names: Collection[str], current: Totals | None, eta: float
    ) -> Step:
        step = self._plan(names)
        if (
            self.probes.adaptive
            and self.is_pushing
            and self.recent_square > 4 * self.lasting_square
        ):
            # Adam's second moment lags behind a growing weight, which would lengthen its steps.
            brake = 2 * math.sqrt(self.lasting_square / self.recent_square)
            return step._replace(stretch=step.stretch * brake)
        return step

    def _plan(self, names: Collection[str]) -> Step:
        probes = self.probes
        weighted = {n: part for n, part in self.parts.items() if part.length and n in names}
        if probes.stage == "objective":
            return self._objective_probe(weighted)
        if probes.stage == "constraint" and probes.name in names and self.metric_scale:
            name, part = probes.name, self.parts[probes.name]
            weights = {name: part.probe_weights(probes.direction, probes.amplitude)}
            longest = PROBE_LENGTH * max(probes.objective_norm, part.length)
            stretch = self._act({}).stretch
            return Step(0.0, weights, {name: 1.0}, 1.0, longest, stretch, name)
        return self._act(weighted)

    def _objective_probe(self, weighted: dict[str, Multipliers]) -> Step:
        """At the limit, a full step out of turn would kick the constraints."""
        if not self.parts[self.probes.name].arrived:
            return self._act({})
        usual = self._act(weighted)
        if not (usual.objective and usual.weights):
            return usual
        return Step(rescale=PROBE_LENGTH, stretch=usual.stretch, measures_only=True)

    def observe(self, estimators: Estimators, seen: Observation) -> bool:
        step, parts = seen.step or Step(), self.parts
        pace = self._pace(seen.lr, seen.output_share)
        if seen.step is not None and not step.weights:
            self.probes.observe_objective(seen.gradient_norm)
        self.steps += 1
        planned = seen.gradient_norm * step.rescale
        kept = step.max_norm / planned if planned > step.max_norm else 1.0
        square = (kept * planned) ** 2
        self.recent_square += max(1 / self.steps, 0.1) * (square - self.recent_square)
        self.lasting_square += max(1 / self.steps, 1e-3) * (square - self.lasting_square)
        self.pushing += 0.05 * ((not step.objective) - self.pushing)
        self.pushing *= self.pushing > 1e-3
        descended = bool(step.objective) and not step.measures_only
        for name, part in parts.items():
            part.carry = min(part.carry + descended, LONGEST_CARRY + 2 * part.gap)
            pushed = name in step.weights and step.probe is None
            part.account(seen.readings.get(name), kept * part.carry * pushed, kept * descended)
            if pushed or not part.length:
                part.carry = 0.0
            part.idle += name not in seen.readings
        self._probe(seen, pace)
        for name, reading in seen.readings.items():
            estimator = estimators[name]
            if name not in parts:
                parts[name] = DenseMultipliers() if reading.rows is None else RowMultipliers()
            if seen.tolerance:
                reading = reading._replace(samples=_beyond(reading, seen, estimator.equality))
            parts[name].measured(estimator)
            parts[name].observe(reading, estimator.size, pace)
        self._schedule()
        return all(part.arrived for part in parts.values())

    @property
    def is_pushing(self) -> bool:
        return any(part.length for part in self.parts.values())

    def output_is_stale(self) -> bool:
        misses = [part.misses() for part in self.parts.values()]
        return bool(sum(output - c.STALE * latest for output, latest in misses) > 0)

    def multipliers(self, name: str) -> Array | None:
        return self.parts[name].average() if name in self.parts else np.zeros(0)

    def restart(self, name: str) -> None:
        if name in self.parts:
            self.parts[name].restart()

    def forget(self, name: str) -> None:
        self.parts.pop(name, None)
        if self.probes.name == name:
            self.probes.stage = "idle"

    def troubles(self) -> dict[str, str]:
        return {
            name: "stuck" if part.stuck else "no gradient"
            for name, part in self.parts.items()
            if part.stuck or (part.flat >= FLAT_PROBES and (part.unprobed or not part.arrived))
        }

    def state(self) -> dict[str, Any]:
        parts = [[name, part.state()] for name, part in self.parts.items()]
        return {**super().state(), "probes": self.probes.state(), "multipliers": parts}

    def loaded(self, state: dict[str, Any], estimators: Estimators) -> "Controller":
        twin = type(self)().load(state)
        twin.probes.load(state["probes"])
        for name, fields in state["multipliers"]:
            kind = RowMultipliers if estimators[name].width is None else DenseMultipliers
            twin.parts[name] = kind().load(fields)
            twin.parts[name].has_rivals = estimators[name].has_rivals
            if twin.parts[name].size > estimators[name].size:
                raise DamagedStateError(f"constraint {name!r} has more multipliers than entries")
        if twin.probes.stage != "idle" and twin.probes.name not in twin.parts:
            raise DamagedStateError(f"there are no multipliers for {twin.probes.name!r}")
        return twin

    def _probe(self, seen: Observation, pace: Pace) -> None:
        self.probes.observe(self.parts, seen, pace)

    def _schedule(self) -> None:
        self.probes.schedule(self.parts)

    def _pace(self, lr: float, output_share: float = 1.0) -> Pace:
        self.warming = 8 if lr > self.lr > 0 or not lr else max(self.warming - 1, 0)
        self.lr, crowd = lr, sum(part.active for part in self.parts.values())
        return Pace(lr, self.warming > 0, self.probes.adaptive, crowd, output_share)

    def _longest(self, weighted: dict[str, Multipliers], length: float) -> float:
        """It keeps SGD stable when a limit is out of reach, and Adam's moments when one spikes."""
        if self.probes.adaptive:
            return LONGEST_GRADIENT * max(length, self.probes.objective_peak)
        usual = max(self.probes.objective_peak, *(part.reach for part in weighted.values()))
        return (
            LONGEST_GRADIENT * usual * max(part.revisit for part in weighted.values()) or math.inf
        )


def shares_of(lengths: dict[str, float], total: float) -> dict[str, float]:
    return {name: length / total for name, length in lengths.items()}


def _beyond(reading: Any, seen: Observation, equality: bool) -> Array:
    """An equality is held at its target, whatever counts as met."""
    shift = 0.0 if equality else seen.tolerance
    known = 1.0 if reading.known is None else padded(reading.known, len(reading.samples))
    return reading.samples - shift * known
