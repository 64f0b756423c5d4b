"""The rules that `switch=` can name. Each turns the constraints' weights into a step's `Plan`.

`Controller` keeps a weight wᵢ for every entry Gᵢ of the constraints, in one
`Multipliers` object for each constraint, called a `part` here. A rule decides how a step combines
the objective F with Σ wᵢ·Gᵢ.

Each objective step should be matched by one application of the weights. A step that does not apply
them adds 1 to `part.pending_steps`, and a plan's `covers` says how many of those it makes up for. A
plan has three more fields for bookkeeping. `descends` says that the step makes progress on F.
`shares` is each constraint's fraction of the step's gradient norm, for the report. The reported
multipliers are Σ effect·covers·w / Σ effect·descends over the steps.

CSPA is the variant in which the constraints act on variables x, and the objective on variables y.
"""

import math
from typing import Any

import numpy as np

from torchcsa._common import Array
from torchcsa.control import constants as c
from torchcsa.control.adapter import RuleAdapter
from torchcsa.control.controller import Controller
from torchcsa.control.estimators import Estimators
from torchcsa.control.estimators.estimator import Reading
from torchcsa.control.filter import FilterState
from torchcsa.control.multipliers import Conditions, Multipliers
from torchcsa.control.rows import RowMultipliers
from torchcsa.control.strategy import Plan, StepRecord, Strategy
from torchcsa.switching import Choice, SwitchRule

BUILT_IN = ("auto", "tracked", "soft", "sampled")


def strategy_for(switch: Any, is_cspa: bool, wraps_an_optimizer: bool) -> Strategy:
    """The strategy for a value of `switch=`."""
    if isinstance(switch, SwitchRule):
        return RuleAdapter(switch)
    if not (isinstance(switch, str) and switch in BUILT_IN):
        raise ValueError(
            f"switch must be one of {list(BUILT_IN)} or a SwitchRule instance, but it is "
            f"{switch!r}."
        )
    if switch == "sampled":
        return RuleAdapter(SampledRule())
    if is_cspa:
        # CSPA moves one set of variables per step, so it cannot blend.
        return Alternating()
    if switch == "auto" and wraps_an_optimizer:
        return Undecided()
    return Soft() if switch == "soft" else Tracked()


class Tracked(Controller):
    """The rule in which each step follows either the objective or the constraints.

    After n objective steps, one constraint step descends on n·Σ wᵢ·Gᵢ. With L as
    `CONSTRAINT_STEP_LENGTH`, that step comes as soon as one of these holds:

    - its gradient would be L times as long as the objective's;
    - n·wᵢ is L times the weight at which Gᵢ's gradient matches F's, for some i. That multiple
      of wᵢ alone is `part.relative_weight`;
    - n has reached twice `SHORT_WINDOW`.

    Momentum averages the two kinds of step, which slows both. While a limit binds, the learning
    rate is raised to make up for that.

    Attributes:
        constraint_share: The recent fraction of the steps that were constraint steps.
    """

    SCHEMA = {**Controller.SCHEMA, "constraint_share": float}
    name = "tracked"
    constraint_share = 0.0

    def count(self, plan: Plan) -> None:
        super().count(plan)
        if plan.probed is None:
            share = self.constraint_share
            share += ((not plan.objective) - share) / (2 * c.SHORT_WINDOW)
            # Rounding to 0 lets the learning rate return exactly to the user's.
            self.constraint_share = share if share > 0.01 else 0.0

    def _apply_weights(self, weighted: dict[str, Multipliers]) -> Plan:
        binds = weighted or any(part.binds for part in self.parts.values())
        wanted = min(1 / (1 - self.constraint_share), c.MAX_LR_FACTOR) if binds else 1.0
        lr_factor = self._lr_factor(wanted)
        # The optimizer applies `lr_factor` only to groups with momentum, which plain SGD lacks.
        effect = 1.0 if self.is_sgd else lr_factor

        pending, norms, is_overdue = {}, {}, False
        for name, part in weighted.items():
            if steps := part.pending_steps:
                pending[name], norms[name] = part, steps * part.gradient_norm
                is_overdue |= steps * part.relative_weight >= c.CONSTRAINT_STEP_LENGTH
                is_overdue |= steps >= 2 * c.SHORT_WINDOW
        norm, objective_norm = math.hypot(*norms.values()), self.objective_norm
        if not (norm and (norm >= c.CONSTRAINT_STEP_LENGTH * objective_norm or is_overdue)):
            return Plan(lr_factor=lr_factor, effect=effect)

        fraction = _fraction_now(pending, objective_norm / norm)
        norm *= fraction
        # The loss is divided by this factor, so that its gradient is no longer than the objective's
        # when the user clips it. The gradient is multiplied by the factor again afterwards.
        factor = (
            min(max(norm / objective_norm, 1.0), c.ANTI_WINDUP_LIMIT * c.OUTLIER_FACTOR)
            if objective_norm
            else 1.0
        )
        weights, shares, covers, total = {}, {}, {}, sum(norms.values())
        for name, part in pending.items():
            covers[name], shares[name] = fraction * part.pending_steps, norms[name] / total
            weights[name] = part.weights(covers[name] / factor)
        return Plan(
            objective=0.0,
            weights=weights,
            shares=shares,
            gradient_factor=factor,
            max_norm=self._max_norm(pending, norm),
            lr_factor=lr_factor,
            covers=covers,
            effect=effect,
            descends=False,
        )


def _fraction_now(pending: dict[str, Multipliers], ordinary_fraction: float) -> float:
    """The fraction of the pending weight that this constraint step applies.

    A long step is split, since it would bring more of one batch's noise than two short steps.
    The first part is at most 1/`CONSTRAINT_STEP_LENGTH` objective steps long, unless that covers
    less than half a step. `ordinary_fraction` would make it as long as an objective step.
    """
    most_steps = 0.0
    for part in pending.values():
        if part.interval != 1:
            # This constraint is not measured on every step, so the rest could not follow next.
            return 1.0
        most_steps = max(most_steps, part.pending_steps)
    return min(max(ordinary_fraction / c.CONSTRAINT_STEP_LENGTH, 1 / 2 / most_steps), 1.0)


class Soft(Controller):
    """The rule in which each step descends on the objective plus the weighted constraints.

    That blend has a longer gradient than the objective alone, so Adam would slow the objective
    down. To make up for that, the blend is divided and the learning rate multiplied by the factor
    √(1 + Σ (a constraint's weighted gradient norm / the objective's)²), at most `MAX_LR_FACTOR`.
    """

    name = "soft"

    def wants_to_measure(self, name: str) -> bool:
        return super().wants_to_measure(name) or self.parts[name].binds

    def _apply_weights(self, weighted: dict[str, Multipliers]) -> Plan:
        if not weighted:
            return Plan(lr_factor=self._lr_factor(1.0))
        objective_norm, covers, norms, relative_norms = self.objective_norm, {}, {}, []
        for name, part in weighted.items():
            covers[name] = part.pending_steps + 1
            norms[name] = covers[name] * part.gradient_norm
            if objective_norm and not self.is_sgd:
                relative_norms.append(part.gradient_norm / objective_norm)
        factor = min(math.hypot(1.0, *relative_norms), c.MAX_LR_FACTOR)
        weights, shares, total = {}, {}, objective_norm + sum(norms.values())
        for name, part in weighted.items():
            weights[name], shares[name] = part.weights(covers[name] / factor), norms[name] / total
        return Plan(
            objective=1 / factor,
            weights=weights,
            shares=shares,
            max_norm=self._max_norm(weighted, math.hypot(objective_norm, *norms.values())),
            lr_factor=self._lr_factor(factor),
            covers=covers,
            effect=1 / factor,
        )

    def _objective_probe(self, plan: Plan) -> Plan:
        """A very short step on the objective alone, so that clipping cannot hide the true norm."""
        clipped = min(self.usual_norm / self.objective_norm, 1.0) if self.objective_norm else 1.0
        weight = c.PROBE_LENGTH * (clipped or 1.0)
        return Plan(weight, lr_factor=self._lr_factor(1.0), descends=False, is_probe=True)

    def _objective_norm_after(self, latest: StepRecord) -> float:
        """Only a probe shows the objective's gradient alone."""
        if not latest.plan.is_probe or latest.plan.probed is not None:
            return self.objective_norm
        norm = latest.gradient_norm / latest.plan.objective
        return math.hypot(self.objective_norm or norm, norm) / math.sqrt(2)


class Undecided(Tracked):
    """`switch="auto"` around an optimizer, until the first step that measures a constraint.

    Up to and including that step, "tracked" and "soft" both follow the objective alone.
    """

    name = "auto"

    def decided(self, got_a_function: bool) -> Controller:
        """The rule for the rest of the run, in the state that it would have reached by itself.

        Only a side that is given as a function can be skipped. If both sides are computed anyway,
        the blend costs the same as the switch, and is its expected step without its noise.
        """
        state = self.state()
        if not got_a_function:
            # `Soft` learns the objective's norm from probes, of which there have been none.
            state |= {"objective_norm": 0.0, "objective_peak": 0.0}
        rule = Tracked() if got_a_function else Soft()
        rule.is_sgd = self.is_sgd
        return rule.from_state(state, {})


class Alternating(Controller):
    """The rule for CSPA, where constraint steps move x and objective steps move y.

    At a total weight w, x takes w steps for each step of y. The objective does not act on x, so
    there is no gradient-norm ratio to probe: the ratio is taken as 1, and x's own learning rate
    sets the length of its step.

    Attributes:
        credit: The constraint steps that are due and have not been taken.
        is_candidate: Whether the latest iterate looked feasible.
    """

    SCHEMA = {**Controller.SCHEMA, "credit": float, "is_candidate": bool}
    name = "tracked"
    credit, is_candidate = 0.0, False

    def update(
        self,
        estimators: Estimators,
        filters: dict[str, FilterState],
        readings: dict[str, Reading],
        latest: StepRecord,
        steps: int,
    ) -> float:
        super().update(estimators, filters, readings, latest, steps)
        total = sum(_total_weight(part) for part in self.parts.values() if part.gradient_norm)
        self.credit = min(self.credit + total / (1 + total) - (not latest.plan.objective), 2.0)
        # CSPA's solution is one iterate and not a mean, so each candidate must look feasible.
        self.is_candidate = bool(latest.plan.objective) and all(
            part.equality
            or isinstance(part, RowMultipliers)
            or bool((filters[name].level <= estimators[name].target(latest.tolerance)).all())
            for name, part in self.parts.items()
        )
        self._summarize()
        return 1.0

    def _summarize(self) -> None:
        super()._summarize()
        self.update_interval, self.admits_iterate = 1, self.admits_iterate and self.is_candidate

    def _apply_weights(self, weighted: dict[str, Multipliers]) -> Plan:
        if not weighted or self.credit < 1 / 2:
            return Plan()
        sizes = {name: _total_weight(part) for name, part in weighted.items()}
        total = sum(sizes.values())
        weights = {name: part.weights(1 / total) for name, part in weighted.items()}
        shares = {name: size / total for name, size in sizes.items()}
        return Plan(0.0, weights, shares, covers=dict.fromkeys(sizes, 1 / total), descends=False)

    def _schedule_probes(self, latest: StepRecord) -> None:
        for part in self.parts.values():
            if part.needs_probe and (wanted := part.next_probe()) is not None:
                part.scale.update(wanted[0], norm=1.0, ratio=1.0, l1_norm=0.0)

    def _conditions(self, latest: StepRecord) -> Conditions:
        return Conditions(
            objective_norm=1.0,
            had_objective=True,
            lr=0.0,
            lr_share=1.0,
            boost=0.0,
            gain_schedule=1.0,
            is_warming_up=False,
            is_sgd=True,
            tolerance=latest.tolerance,
        )


def _total_weight(part: Multipliers) -> float:
    if isinstance(part, RowMultipliers):
        return float(part.gradient_norm * max(part.active_rows, 1.0) ** 0.5)
    return float(np.abs(part.pid.weight).sum())


class SampledRule(SwitchRule):
    """Lan and Zhou's own rule, their equation (2.4).

    If no constraint exceeds the tolerance on this batch, the step follows the objective, and its
    iterate joins the average. Otherwise the step follows the most violated component.
    """

    name = "sampled"
    reads_current_batch = True

    def choose(self, excess: Array | None) -> Choice:
        assert excess is not None
        if (excess <= 0).all():
            return Choice()
        weights = np.zeros(len(excess))
        weights[excess.argmax()] = 1.0
        return Choice(0.0, weights)

    def observe(self, excess: Array, choice: Choice, gradient_norm: float) -> bool:
        return choice.constraints is None
