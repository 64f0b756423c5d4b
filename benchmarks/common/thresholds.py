"""What moving a plain model's thresholds costs, at given constraint values on the test rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from examples.tables import Table


class Counts(NamedTuple):
    """Arrays of (..., groups) for two classes, or of (..., classes) for more."""

    hits: np.ndarray
    flagged: np.ndarray
    positives: np.ndarray
    rows: np.ndarray

    @property
    def recall(self) -> np.ndarray:
        return self.hits.sum(-1) / self.positives.sum()

    @property
    def false_alarms(self) -> np.ndarray:
        return (self.flagged - self.hits).sum(-1) / (self.rows - self.positives).sum()

    @property
    def misses(self) -> np.ndarray:
        return 1 - self.recall

    @property
    def error(self) -> np.ndarray:
        return (self.flagged + self.positives - 2 * self.hits).sum(-1) / self.rows.sum()

    @property
    def parity_gap(self) -> np.ndarray:
        return np.ptp(self.flagged / self.rows, axis=-1)

    @property
    def recalls(self) -> np.ndarray:
        return self.hits / self.positives


Cost = Callable[[Counts], np.ndarray]
Excesses = Callable[[Counts], list[np.ndarray]]


def counts(logits: Tensor, table: Table, thresholds: np.ndarray) -> Counts:
    """`thresholds` is (candidates, groups), or (candidates, classes) to subtract from logits."""
    scores, labels = logits.numpy(), table.labels.numpy()
    if scores.shape[1] > 1:
        classes = np.arange(scores.shape[1])
        chosen = (scores - thresholds[:, None]).argmax(2)[..., None] == classes
        truth = labels[:, None] == classes
        return Counts((chosen & truth).sum(1), chosen.sum(1), truth.sum(0), np.array(len(labels)))
    groups = table.groups["sex"].numpy() if "sex" in table.groups else np.zeros(len(labels))
    members = [groups == group for group in np.unique(groups)]

    def above(masks: list[np.ndarray]) -> np.ndarray:
        ordered = [np.sort(scores[mask, 0]) for mask in masks]
        pairs = zip(ordered, thresholds.T, strict=False)
        return np.stack([len(own) - own.searchsorted(cuts, "right") for own, cuts in pairs], 1)

    positives = [member & labels for member in members]
    return Counts(above(positives), above(members), np.sum(positives, 1), np.sum(members, 1))


def as_given(width: int) -> np.ndarray:
    return np.zeros((1, max(width, 2)))


def one_threshold(logits: Tensor, test: Table, cost: Cost, excesses: Excesses, ours: list) -> float:
    """The least cost at which no excess is above `ours`. It is picked on the test rows."""
    cuts = np.append(logits.numpy(), -np.inf)
    found = counts(logits, test, np.stack([cuts, cuts], 1))
    return float(cost(found)[_within(excesses(found), ours)].min(initial=np.inf))


def several_thresholds(
    fitted: Counts, tested: Counts, cost: Cost, excesses: Excesses, ours: list
) -> float:
    """The same for one per group or class: fitted on the training rows, to limits that match."""
    best, costs, passes = np.inf, cost(fitted), _within(excesses(tested), ours)
    train_excesses, test_costs = excesses(fitted), cost(tested)
    for shift in np.linspace(-0.1, 0.1, 401):
        allowed = _within(train_excesses, [excess + shift for excess in ours])
        choice = np.where(allowed, costs, np.inf).argmin()
        if allowed.any() and passes[choice]:
            best = min(best, float(test_costs[choice]))
    return best


def threshold_grid(width: int, moved: tuple[int, int], points: int, reach: float) -> np.ndarray:
    grid, steps = np.zeros((points * points, width)), np.linspace(-reach, reach, points)
    grid[:, moved] = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    return grid


def _within(excesses: list[np.ndarray], limits: list) -> np.ndarray:
    return np.all([own <= limit + 1e-12 for own, limit in zip(excesses, limits, strict=True)], 0)
