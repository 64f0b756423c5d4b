"""Warnings about likely mistakes, given during training and at most once for each constraint."""

import warnings
from functools import partial

import numpy as np

from torchcsa._state import Stateful
from torchcsa.constraints import _forms as forms
from torchcsa.constraints import _logit_checks as logits
from torchcsa.constraints._inputs import Check
from torchcsa.constraints.constraint import Constraint
from torchcsa.estimators.estimator import Estimator, Reading
from torchcsa.estimators.kinds import Estimators
from torchcsa.estimators.means import MeanEstimator
from torchcsa.switching.strategy import Trouble

# The number of steps without data for a constraint before a warning. The warning waits longer
# for a constraint whose data is always rare.
MAX_STEPS_WITHOUT_DATA = 200
# The steps at which the range of the logits is checked. All the checks must agree, since a new
# model's logits may lie in [0, 1] for a while.
RANGE_CHECKS = (0, 15, 31, 47)
# The number of steps between two calls of `Diagnostics.review`.
REVIEW_EVERY = 20
# A constraint counts as nearly met while its violation is at most this fraction of its limit.
NEARLY_MET = 0.25
ONE_SIDED_EQUALITY = (
    "If its value never changes sign, as a square does not, its gradient vanishes where it holds "
    "and no multiplier can enforce it. State it as an inequality with a small limit then, such as "
    "abs(value) - 1e-4."
)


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
                self._warn("probabilities", name, logits.probabilities_message(name))
            if (flag := logits.lie_in_unit_range(constraint)) is not None:
                checks.append(Check(flag, partial(self._found_in_range, name, steps)))
        return checks

    def _found_in_range(self, name: str, steps: int) -> None:
        """Count a check that found the logits in [0, 1], and warn if all the checks have."""
        if self.in_range.get(name, 0) == RANGE_CHECKS.index(steps):
            self.in_range[name] = RANGE_CHECKS.index(steps) + 1
            if steps == RANGE_CHECKS[-1]:
                self._warn("probabilities", name, logits.probabilities_message(name))

    def observe(self, step: int, name: str, reading: Reading, steps: int) -> None:
        """Note whether the latest `steps` steps, up to `step`, had any data for a constraint."""
        heard = self.heard.setdefault(name, [step, 0])
        if reading.known is None or reading.known.any():
            heard[0], heard[1] = step, heard[1] + steps

    def review(self, step: int, estimators: Estimators, troubles: dict[str, Trouble]) -> None:
        """Give the warnings that are due. This is called every `REVIEW_EVERY` steps."""
        for name, (latest, count) in self.heard.items():
            if note := estimators[name].single_group_note():
                self._warn(
                    "one group",
                    name,
                    f"Constraint {name!r} compares groups, but {note}, so it is not being "
                    "enforced. Check the column of groups, and shuffle the rows.",
                )
            elif step - latest > max(MAX_STEPS_WITHOUT_DATA, 5 * latest / max(count, 1)):
                self._warn(
                    "silence",
                    name,
                    f"Constraint {name!r} has had no evidence for {step - latest} steps, so it is "
                    "not being enforced. Pass it to select, on batches that hold its rows.",
                )
        dominant = [name for name, trouble in troubles.items() if not trouble.lacks_gradient]
        for name, trouble in troubles.items():
            if trouble.lacks_gradient:
                self._warn(
                    "no gradient",
                    name,
                    f"Constraint {name!r} is violated but has no gradient, so training cannot "
                    "reduce it. Give it a surrogate that is not flat there.",
                )
            elif trouble.diverges:
                self._warn(
                    "stalled",
                    name,
                    f"The multiplier of the equality {name!r} keeps growing. {ONE_SIDED_EQUALITY}",
                )
            elif trouble.has_stalled and len(dominant) == 1:
                self._warn("stalled", name, _out_of_reach_message(name, trouble))
            # Feasible limits can have large opposing multipliers, so a conflict needs more proof.
            elif trouble.has_stalled and trouble.is_hopeless:
                is_conflict = _stall_shows_a_conflict([estimators.get(each) for each in dominant])
                message = _conflict_message if is_conflict else _joint_stall_message
                self._warn("stalled", min(dominant), message(name, dominant))

    def _warn(self, kind: str, name: str, message: str) -> None:
        if (key := f"{kind}: {name}") not in self.given:
            self.given = [*self.given, key]
            warnings.warn(message, stacklevel=2)


def _stall_shows_a_conflict(stalled: list[Estimator | None]) -> bool:
    """Whether a joint stall of these constraints suggests that their limits are infeasible.

    A stall only shows that the gradients cancel. The gradients of surrogates can cancel although
    the true values could all be met, and poor conditioning can stall a run next to feasible limits.
    """
    if any(each is not None and each.has_surrogate for each in stalled):
        return False
    return not all(map(_is_nearly_met, stalled))


def _is_nearly_met(estimator: Estimator | None) -> bool:
    """Whether the constraint's average violation is at most `NEARLY_MET` of its limit.

    A plain tensor does not state its limit, so the answer for one is False.
    """
    if not isinstance(estimator, MeanEstimator) or estimator.form is None:
        return False
    terms = forms.terms_of(estimator.form, len(estimator.keys), len(estimator.columns))
    values = terms.entries(estimator.average)
    violations = np.abs(values) if estimator.equality else values
    return bool((violations <= NEARLY_MET * estimator.limits()).all())


def _joint_stall_message(violated: str, names: list[str]) -> str:
    return (
        f"Training has stalled on the constraints {names}: each outweighs the objective tenfold, "
        f"and {violated!r} is still violated and hardly improving. The limits may still be "
        "feasible. opt.finish will either meet them or say which to loosen."
    )


def _conflict_message(violated: str, names: list[str]) -> str:
    return (
        f"Constraints {names} seem to conflict: each outweighs the objective tenfold, and "
        f"{violated!r} is still violated and hardly improving. Loosen one of them."
    )


def _out_of_reach_message(name: str, trouble: Trouble) -> str:
    message = (
        f"The limit of constraint {name!r} seems out of reach: it outweighs the objective "
        "tenfold, and is still violated and hardly improving. Loosen the limit, or use a larger "
        "model or learning rate."
    )
    return f"{message} {ONE_SIDED_EQUALITY}" if trouble.equality else message
