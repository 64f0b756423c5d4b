"""Warnings during training, each given once by name, while there is still time to act."""

import warnings

from torch import Tensor

from torchcsa._state import Stateful
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.entries import logit_checks as logits
from torchcsa.estimators.estimator import Reading
from torchcsa.estimators.pooling import Estimators
from torchcsa.switching.strategy import Trouble

# Steps without evidence before a warning, unless the constraint's own gaps are long.
LONG_SILENCE = 200
# The steps that look at the range of the logits. A new model's may lie in [0, 1] for a while.
RANGE_CHECKS = (0, 15, 31, 47)
REVIEW_EVERY = 20
ONE_SIDED_EQUALITY = (
    "If its value never changes sign, as a square does not, its gradient vanishes where it holds "
    "and no multiplier can enforce it. State it as an inequality with a small limit then, such as "
    "abs(value) - 1e-4."
)


class Diagnostics(Stateful):
    """Attributes:

    heard: For each name, the latest step with evidence and how many steps had any.
    in_range: For each name, how many of `RANGE_CHECKS` found its logits between 0 and 1.
    """

    SCHEMA = {"given": list, "heard": dict, "in_range": dict}

    def __init__(self) -> None:
        self.given: list[str] = []
        self.heard: dict[str, list[int]] = {}
        self.in_range: dict[str, int] = {}

    def range_flags(self, steps: int, named: dict[str, Constraint]) -> dict[str, Tensor]:
        """Numbers for the step's one device read to bring back."""
        if steps not in RANGE_CHECKS:
            return {}
        for name, constraint in named.items():
            if logits.come_from_a_sigmoid(constraint):
                self._warn("probabilities", name, logits.probabilities_message(name))
        flags = {name: logits.lie_in_unit_range(item) for name, item in named.items()}
        return {name: flag for name, flag in flags.items() if flag is not None}

    def observe_ranges(self, flags: dict[str, float]) -> None:
        for name, flag in flags.items():
            self.in_range[name] = self.in_range.get(name, 0) + bool(flag)
            if self.in_range[name] == len(RANGE_CHECKS):
                self._warn("probabilities", name, logits.probabilities_message(name))

    def observe(self, step: int, name: str, reading: Reading, steps: int) -> None:
        heard = self.heard.setdefault(name, [step, 0])
        if reading.known is None or reading.known.any():
            heard[0], heard[1] = step, heard[1] + steps

    @staticmethod
    def is_due(step: int, steps_learned: int) -> bool:
        return step % REVIEW_EVERY < steps_learned

    def review(self, step: int, estimators: Estimators, troubles: dict[str, Trouble]) -> None:
        for name, (latest, count) in self.heard.items():
            if lone := estimators[name].lone_group():
                self._warn(
                    "one group",
                    name,
                    f"Constraint {name!r} compares groups, but {lone}, so it is not being "
                    "enforced. Check the column of groups, and shuffle the rows.",
                )
            elif step - latest > max(LONG_SILENCE, 5 * latest / max(count, 1)):
                self._warn(
                    "silence",
                    name,
                    f"Constraint {name!r} has had no evidence for {step - latest} steps, so it is "
                    "not being enforced. Pass it to select, on batches that hold its rows.",
                )
        heavy = [name for name, trouble in troubles.items() if not trouble.lacks_gradient]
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
            # Feasible limits can pull hard against each other, so a conflict takes more evidence.
            elif trouble.has_stalled and (len(heavy) == 1 or trouble.is_hopeless):
                self._warn("stalled", min(heavy), _stall_message(name, trouble, heavy))

    def _warn(self, kind: str, name: str, message: str) -> None:
        if (key := f"{kind}: {name}") not in self.given:
            self.given = [*self.given, key]
            warnings.warn(message, stacklevel=2)


def _stall_message(name: str, trouble: Trouble, heavy: list[str]) -> str:
    """`heavy` names the constraints that outweigh the objective tenfold, `name` among them."""
    if len(heavy) > 1:
        return (
            f"Constraints {heavy} seem to conflict: each outweighs the objective tenfold, and "
            f"{name!r} is still violated and hardly improving. Loosen one of them."
        )
    message = (
        f"The limit of constraint {name!r} seems out of reach: it outweighs the objective "
        "tenfold, and is still violated and hardly improving. Loosen the limit, or use a larger "
        "model or learning rate."
    )
    return f"{message} {ONE_SIDED_EQUALITY}" if trouble.equality else message
