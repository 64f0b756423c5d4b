"""What the built-in rules share: a multiplier per entry, and the probes that scale them."""

import math
from abc import abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import DamagedStateError, Stateful, fields
from torchcsa.estimators.pooling import Estimators, Totals
from torchcsa.switching import constants as c
from torchcsa.switching.multipliers import Multipliers, Pace, new_multipliers
from torchcsa.switching.probes import Probes
from torchcsa.switching.strategy import Observation, Step, Strategy, Trouble
from torchcsa.switching.track import Track


class Controller(Stateful, Strategy):
    """Attributes:

    ordinary: The usual norm of a gradient with the objective in it, as `step` finds it.
    objective: That of the objective's alone, and `objective_peak` its largest.
    calm_steps: How long every entry has been calm.
    peak_lr: The largest learning rate so far.
    """

    SCHEMA = {
        **dict.fromkeys(fields("steps descents calm_steps"), int),
        **dict.fromkeys(fields("lr peak_lr ordinary objective objective_peak"), float),
        "proportional": bool,
    }
    keeps_multipliers = True
    steps = descents = calm_steps = 0
    lr = peak_lr = ordinary = objective = objective_peak = 0.0
    proportional = False

    def __init__(self) -> None:
        self.parts: dict[str, Multipliers] = {}
        self.probes = Probes()

    @abstractmethod
    def _act(self, weighted: dict[str, Multipliers]) -> Step:
        """The step, given the measured names that have weight."""

    def _effect(self, step: Step) -> float:
        """How much a step counts in the reported multipliers, against a plain one."""
        return 1.0

    def _objective_probe(self, step: Step) -> Step:
        """`step` is the one that is due."""
        return step if step.weights else step._replace(profiled=True)

    def plan(
        self, estimators: Estimators, names: Collection[str], current: Totals | None, eta: float
    ) -> Step:
        probes = self.probes
        if probes.stage == "constraint" and probes.name in names:
            return probes.step(self.parts[probes.name], self._probe_length, self._act({}).stretch)
        step = self._act({n: part for n, part in self.parts.items() if part.length and n in names})
        return self._objective_probe(step) if probes.stage == "objective" else step

    def count(self, step: Step) -> None:
        self.steps += 1
        for name, part in self.parts.items():
            part.idle += 1
            if not part.length:
                part.carry = 0.0
            elif name in step.turns:
                part.carry = max(part.carry - step.turns[name], 0.0)
            else:
                part.carry = min(part.carry + step.descends, 2 * (c.MEMORY + part.wait))

    def measured(self, step: Step, norm: float) -> None:
        if step.descends:
            self.descents += 1
            rate = max(1 / self.descents, 1 / c.MEMORY)
            self.ordinary = math.sqrt((1 - rate) * self.ordinary**2 + rate * norm * norm)
        planned = norm * step.rescale
        kept = step.max_norm / planned if planned > step.max_norm else 1.0
        kept *= self._effect(step)
        for name, part in self.parts.items():
            part.prices.pushed += kept * step.turns.get(name, 0.0)
            part.prices.descended += kept * step.descends

    def observe(self, estimators: Estimators, tracks: dict[str, Track], seen: Observation) -> float:
        parts, kept = self.parts, self._learn_from_probe(estimators, tracks, seen)
        pace = self._pace(seen)
        for name, reading in seen.readings.items():
            estimator, track = estimators[name], tracks[name]
            if not estimator.size:
                continue
            if name not in parts:
                parts[name] = new_multipliers(estimator)
            parts[name].observe(estimator, track, reading, pace)
        self._schedule(seen)
        is_calm = all(part.calm and not part.idle for part in parts.values())
        calm_steps = self.calm_steps + seen.steps if is_calm else self.calm_steps // 2
        if any(part.unprobed for part in parts.values()):
            # A limit is about to bind for the first time.
            calm_steps = 0
        self.calm_steps = min(calm_steps, round(2 * c.LONGEST_STRIDE * c.MEMORY))
        return kept

    @property
    def stride(self) -> int:  # type: ignore[override]
        if self.probes.stage != "idle":
            return 1
        return min(1 + int(self.calm_steps / c.MEMORY), c.LONGEST_STRIDE)

    @property
    def is_pushing(self) -> bool:
        return any(part.length for part in self.parts.values())

    @property
    def admits_iterate(self) -> bool:  # type: ignore[override]
        return all(part.arrived for part in self.parts.values())

    def wants_to_measure(self, name: str) -> bool:
        part = self.parts.get(name)
        return part is None or part.idle + 1 >= part.patience

    def multipliers(self, name: str) -> Array | None:
        return self.parts[name].prices.average() if name in self.parts else np.zeros(0)

    def forget(self, name: str) -> None:
        self.parts.pop(name, None)
        if self.probes.name == name:
            self.probes.stage = "idle"

    def troubles(self, estimators: Estimators) -> dict[str, Trouble]:
        found = {}
        for name, part in self.parts.items():
            is_flat = part.sensitivity.flat >= c.MEMORY and (part.unprobed or not part.arrived)
            has_stalled, diverges = part.stall.has_stalled, part.divergence.is_found
            if is_flat or has_stalled or diverges or part.urgency > c.RANGE:
                is_hopeless = is_flat or (has_stalled and part.urgency > c.DOMINANCE)
                entry = part.stall.entry if has_stalled else int(np.abs(part.law.threat).argmax())
                own = estimators[name].name_of(entry) or name
                found[own] = Trouble(is_flat, diverges, has_stalled, is_hopeless, part.equality)
        return found

    def state(self) -> dict[str, Any]:
        parts = [[name, part.state()] for name, part in self.parts.items()]
        return {**super().state(), "probes": self.probes.state(), "multipliers": parts}

    def loaded(self, state: dict[str, Any], estimators: Estimators) -> "Controller":
        twin = type(self)().load(state)
        twin.probes.load(state["probes"])
        for name, saved in state["multipliers"]:
            part = twin.parts[name] = new_multipliers(estimators[name]).load(saved)
            if not part.prices.size == part.law.size <= estimators[name].size:
                raise DamagedStateError(f"constraint {name!r} has more multipliers than entries")
        if twin.probes.stage != "idle" and twin.probes.name not in twin.parts:
            raise DamagedStateError(f"there are no multipliers for {twin.probes.name!r}")
        return twin

    @property
    def _probe_length(self) -> float:
        """An objective that has never had a gradient gives no scale, so 1 stands in."""
        return c.PROBE_LENGTH * (max(self.ordinary, 1e-6) if self.objective_peak else 1.0)

    @property
    def _youth(self) -> float:
        return c.HORIZON / (c.HORIZON + c.FEWEST_SAMPLES * self.steps)

    def _stretch(self, wanted: float) -> float:
        """The factor on the learning rate. A short run's rate may be at its edge already."""
        strain = max((part.strain for part in self.parts.values()), default=0.0)
        grown = 1 + (wanted - 1) * (1 - self._youth)
        return max(grown / math.hypot(1.0, strain), 1 / c.LONGEST_STRETCH)

    def _schedule(self, seen: Observation) -> None:
        self.probes.schedule(self.parts, self.steps, self._probe_length, bool(seen.step.probe))

    def _learn_objective(self, seen: Observation) -> None:
        self.objective = self.ordinary

    def _learn_from_probe(
        self, estimators: Estimators, tracks: dict[str, Track], seen: Observation
    ) -> float:
        """Returns the share of the output's window that is still sound."""
        probes, step, profile = self.probes, seen.step, seen.profile
        self._learn_objective(seen)
        self.objective_peak = max(self.objective_peak, self.objective)
        if profile is None or probes.name not in self.parts:
            return 1.0
        if step.probe is None:
            probes.observe_objective(profile.squares / step.objective**2)
            return 1.0
        part, track, estimator = self.parts[step.probe], tracks[step.probe], estimators[step.probe]
        is_useful = probes.observe(part, seen, profile, self._probe_length)
        if not is_useful or estimator.has_surrogate or estimator.width is None:
            return 1.0
        # The tangent at the iterate tells the value at the average, which a curved path or a
        # moving limit carries away from the mean of the iterates' values.
        direction = part.probe_weights(probes.direction, 1.0)
        target = seen.tolerance * (not part.equality)
        now, lately = track.level - target, track.drift - target
        error = direction @ now + profile.slope / probes.amplitude
        noise = math.sqrt(direction**2 @ track.variance)
        stray = error - direction @ np.nan_to_num(track.mean)
        stray = max((abs(stray) if part.equality else stray) - c.LONGEST / 2 * noise, 0.0)
        own = stray * np.abs(direction) * part.sensitivity.units**2
        strays = np.where(direction, own, padded(np.array(track.stray), track.size))
        track.stray, track.stray_age = strays.tolist(), seen.age
        room = math.sqrt(direction**2 @ (now * now + lately * lately + track.variance))
        # One wild sample moves the level, and is no reason to drop thousands of iterates.
        error = min(abs(error), abs(error + direction @ (lately - now)))
        return min(room / (float(error) + c.TINY), 1.0)

    def _pace(self, seen: Observation) -> Pace:
        lr, had_objective = seen.lr, self.objective_peak > 0
        is_warming_up = lr > self.lr > 0 or not lr
        self.lr, self.peak_lr, self.proportional = lr, max(self.peak_lr, lr), seen.proportional
        gain_schedule = min(self.peak_lr / lr, c.MOST_GAIN_SCHEDULE) if lr else 1.0
        return Pace(
            self.objective,
            had_objective,
            lr,
            lr / self.peak_lr if self.peak_lr else 1.0,
            self._youth,
            gain_schedule,
            is_warming_up,
            self.proportional,
            seen.tolerance,
        )

    def _longest(self, weighted: dict[str, Multipliers], length: float) -> float:
        """It keeps SGD stable when a limit is out of reach, and Adam's moments when one spikes."""
        if not self.proportional:
            return c.LONGEST * max(length, self.objective_peak)
        usual = max([self.objective_peak, *(part.least_length for part in weighted.values())])
        return c.LONGEST * usual * max(part.wait for part in weighted.values()) or math.inf


def shares_of(lengths: dict[str, float], total: float) -> dict[str, float]:
    return {name: length / total for name, length in lengths.items()}
