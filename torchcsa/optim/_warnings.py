"""Warnings about likely mistakes, given during training and at most once for each constraint."""

import warnings
from functools import partial

from torchcsa._state import Stateful
from torchcsa.constraints import _logit_checks as logits
from torchcsa.constraints._inputs import Check
from torchcsa.constraints.constraint import Constraint
from torchcsa.control.estimators import Estimators
from torchcsa.control.estimators.estimator import Reading

# The number of steps without data for a constraint before a warning. The warning waits longer
# for a constraint whose data is always rare.
MAX_STEPS_WITHOUT_DATA = 200
# The steps at which the range of the logits is checked. All the checks must agree, since a new
# model's logits may lie in [0, 1] for a while.
RANGE_CHECKS = (0, 15, 31, 47)
# The number of steps between two calls of `Diagnostics.review`.
REVIEW_EVERY = 20


class Diagnostics(Stateful):
    """Decides when to warn, and remembers the warnings that were given.

    Attributes:
        given: The warnings so far, as "kind: name".
        heard: For each name, the latest step that had data for it, and the number of such steps.
        in_range: For each name, how many of `RANGE_CHECKS` in a row found its logits in [0, 1].
    """

    SCHEMA = {"given": list, "heard": dict, "in_range": dict}

    def __init__(self) -> None:
        self.given: list[str] = []
        self.heard: dict[str, list[int]] = {}
        self.in_range: dict[str, int] = {}

    def range_checks(self, steps: int, named: dict[str, Constraint]) -> list[Check]:
        """The tests for probabilities passed as logits. Call it on the steps in `RANGE_CHECKS`."""
        checks = []
        for name, constraint in named.items():
            if logits.come_from_a_sigmoid(constraint):
                self.warn("probabilities", name, logits.probabilities_message(name))
            if (flag := logits.lie_in_unit_range(constraint)) is not None:
                checks.append(Check(flag, partial(self._found_in_range, name, steps)))
        return checks

    def _found_in_range(self, name: str, steps: int) -> None:
        """Count a check that found the logits in [0, 1], and warn if all the checks have."""
        if self.in_range.get(name, 0) == RANGE_CHECKS.index(steps):
            self.in_range[name] = RANGE_CHECKS.index(steps) + 1
            if steps == RANGE_CHECKS[-1]:
                self.warn("probabilities", name, logits.probabilities_message(name))

    def observe(self, step: int, name: str, reading: Reading, steps: int) -> None:
        """Note whether the latest `steps` steps, up to `step`, had any data for a constraint."""
        heard = self.heard.setdefault(name, [step, 0])
        if reading.known is None or reading.known.any():
            heard[0], heard[1] = step, heard[1] + steps

    def review(self, step: int, estimators: Estimators, stalled: list[str]) -> None:
        """Give the warnings that are due. This is called every `REVIEW_EVERY` steps."""
        for name, (latest, count) in self.heard.items():
            if note := estimators[name].single_group_note():
                self.warn(
                    "one group",
                    name,
                    f"Constraint {name!r} compares groups, but {note}, so it is not being "
                    "enforced. Check the column of groups, and shuffle the rows.",
                )
            elif step - latest > max(MAX_STEPS_WITHOUT_DATA, 5 * latest / max(count, 1)):
                self.warn(
                    "silence",
                    name,
                    f"Constraint {name!r} has had no evidence for {step - latest} steps, so it is "
                    "not being enforced. Pass it to select, on batches that hold its rows.",
                )
        for name in stalled:
            self.warn("stalled", name, _stall_message(name, step))

    def warn(self, kind: str, name: str, message: str) -> None:
        """Give a warning, unless one of this kind has been given for `name` already."""
        if (key := f"{kind}: {name}") not in self.given:
            self.given = [*self.given, key]
            warnings.warn(message, stacklevel=2)


def _stall_message(name: str, step: int) -> str:
    return (
        f"Training has stalled on constraint {name!r}: at step {step} it is violated and hardly "
        "improving, although its gradient is either zero or over ten times the objective's. Its "
        "limit may be out of reach or conflict with another, or its surrogate may be flat. "
        "opt.finish will either meet the limits or say which to loosen. If the constraint is an "
        "equality whose value never changes sign, state it as an inequality with a small limit."
    )
