"""All that the host knows of a run, and when it learns more.

Each step is *counted*, which is cheap: the strategy notes whose turn it was. The host *learns*
from the steps' measurements after each while the run is moving, and after several once it is calm.
"""

from collections.abc import Collection

from torchcsa._common import Array
from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.pooling import Estimators, Totals
from torchcsa.estimators.stacked import stacked
from torchcsa.feasibility.diagnostics import Diagnostics
from torchcsa.feasibility.evidence import Evidence
from torchcsa.feasibility.unstacking import ByName, unstacked
from torchcsa.optim.output.window import AveragingWindow
from torchcsa.optim.settings import Settings
from torchcsa.optim.step.backlog import Backlog, Tally, Unread
from torchcsa.optim.step.faults import Growth, warn_of_a_skip
from torchcsa.optim.step.gradients import read_profile
from torchcsa.optim.step.presence import Presence
from torchcsa.switching.strategy import Observation, Step, Strategy

# Gradients that DDP has averaged agree far more closely than this.
MOST_SCATTER = 1e-6


class Learner:
    """Attributes:

    uses_window: Whether `window` decides what the output averages.
    has_output: Whether any iterate has joined the output.
    taken: The latest step that was read, and `norm` its gradient's; None if it was skipped.
    """

    def __init__(
        self, strategy: Strategy, settings: Settings, uses_window: bool, proportional: bool
    ) -> None:
        self.strategy, self.settings = strategy, settings
        self.uses_window, self.proportional = uses_window, proportional
        self.estimators, self.presence = Estimators(), Presence()
        self.evidence, self.diagnostics = Evidence(), Diagnostics()
        self.window, self.growth = AveragingWindow(), Growth()
        self.backlog, self.tally = Backlog(), Tally()
        self.has_output, self.norm = False, 0.0
        self.taken: Step | None = None

    @property
    def steps(self) -> int:
        """Includes steps that have not been read yet, which may prove to have been skipped."""
        unread = self.backlog.unread
        return self.evidence.steps + bool(unread and not unread[-1].is_counted)

    def stacked(self, named: dict[str, Constraint]) -> dict[str, Constraint]:
        """A `SwitchRule` sees one vector anyway, so only the built-in controllers get stacks."""
        return stacked(named, self.estimators) if self.strategy.keeps_multipliers else named

    def by_name(self) -> ByName:
        """The run under the user's own names, after any pending measurements have been read."""
        self.settle()
        return unstacked(self.estimators, self.evidence, self.tally.sums, self.strategy.multipliers)

    def plan(self, names: Collection[str], current: Totals | None = None) -> Step:
        eta = 0.0 if current is None else self.settings.tolerance(self.evidence.steps + 1)
        names = self.presence.assumed(names) if current is None else names
        return self.strategy.plan(self.estimators, names, current, eta)

    def is_due(self) -> bool:
        """Whether the next step cannot be planned before the backlog has been read."""
        unread = self.backlog.unread
        return unread[-1].is_urgent or len(unread) + self.tally.steps >= self.strategy.stride

    def catch_up(self) -> None:
        """Before a step is planned: read if that is due, and otherwise trust the latest step."""
        unread = self.backlog.unread
        if not unread or unread[-1].is_counted:
            return
        if self.is_due():
            return self.read(late=True)
        unread[-1].is_counted = True
        self._count(unread[-1].step)
        self._advance_window()

    def settle(self) -> None:
        """All that looks at the run asks first. It does not change what the run will do."""
        if self.backlog.unread:
            self.read(late=True)

    def read(self, late: bool = False) -> None:
        """Empty the backlog. `late`: its steps were taken, or skipped, on the device's word."""
        error = None
        for unread, host in self.backlog.read():
            try:
                self._take_in(unread, host)
            except ValueError as caught:
                error = caught
                self.evidence.steps -= unread.is_counted
        if error is not None:
            raise ValueError(f"A recent step() was skipped. {error}") if late else error

    def _take_in(self, unread: Unread, host: Array) -> None:
        evidence, self.taken = self.evidence, None
        totals = unread.totals(self.estimators, host)
        self.growth.observe(totals, evidence.steps)
        if not totals.finite:
            evidence.steps -= unread.is_counted
            evidence.skipped += 1
            if evidence.skipped == 1:
                warn_of_a_skip(totals)
            return
        if unread.skips_a_pass and totals.scatter > MOST_SCATTER:
            raise ValueError(
                "The ranks' gradients differ, so DDP did not see this step's forward pass. Call "
                "the DDP wrapper, and not its module, in the functions that you pass to select."
            )
        numbers = totals.extras
        lr = numbers.pop() if unread.lr is None else unread.lr
        if unread.flags:
            flags, numbers = numbers[-len(unread.flags) :], numbers[: -len(unread.flags)]
            self.diagnostics.observe_ranges(dict(zip(unread.flags, flags, strict=True)))

        step, followed = unread.step, unread.pooled is not None or self.presence.agreed(totals)
        if not (followed and step.weights.keys() <= totals.by_name.keys()):
            # The micro-batches or ranks followed different plans.
            step = Step()
        if unread.pooled is None:
            self.presence.observe(totals, evidence.steps + 1)
        if not unread.is_counted:
            self._count(step)
        self.taken, self.norm = step, numbers[0]
        self.strategy.measured(step, self.norm)
        evidence.note(totals)
        self.tally.add(totals)
        if unread.is_counted:
            return
        # Across ranks, news is known only now.
        news = any(self.estimators[name].has_news for name in totals.by_name)
        if unread.is_urgent or news or self.tally.steps >= self.strategy.stride:
            self._learn(step, totals, lr, numbers[1:])
        self._advance_window()

    def _count(self, step: Step) -> None:
        self.evidence.count(step, self.settings.tolerance(self.evidence.steps + 1))
        self.strategy.count(step)

    def _learn(self, step: Step, totals: Totals, lr: float, profile: list[float]) -> None:
        evidence, tally, readings = self.evidence, self.tally, {}
        rate = self.window.fraction
        if not self.uses_window:
            rate = self.settings.evidence_rate(evidence.steps, self.has_output)
        for name, (own, batches, steps) in tally.sums.items():
            estimator = self.estimators[name]
            if estimator.renumbered:
                self.strategy.forget(name)
                evidence.tracks.pop(name, None)
            readings[name] = evidence.observe(name, estimator, (own, batches, steps), rate)
            self.diagnostics.observe(evidence.steps, name, readings[name], steps)
            if estimator.limit_moved:
                self.window.age = 0.0
        evidence.observe_tolerance(rate, tally.steps)
        seen = Observation(
            step,
            readings,
            totals,
            evidence.tolerance,
            self.norm,
            lr,
            self.proportional,
            read_profile(profile) if step.profiled else None,
            tally.steps,
            self.window.age,
        )
        self.window.age *= self.strategy.observe(self.estimators, evidence.tracks, seen)
        self.tally = Tally()
        if self.diagnostics.is_due(evidence.steps, tally.steps):
            troubles = self.strategy.troubles(self.estimators)
            self.diagnostics.review(evidence.steps, self.estimators, troubles)

    def _advance_window(self) -> None:
        if self.uses_window:
            self.window.advance(self.strategy.is_pushing, self.strategy.admits_iterate)
