"""Keeping micro-batches and ranks on one plan when they measure different names."""

from collections.abc import Collection
from typing import Any

from torchcsa._state import Stateful
from torchcsa.estimators.pooling import Totals


class Presence(Stateful):
    """A plan depends on the names that a step measures, which one batch cannot know.

    As long as the batches of a step have always had the same names, each goes by its own. Once
    they have differed, all go by the names that earlier steps lead them to expect.

    Attributes:
        seen: For each name, the latest step that had it, the gap before, and the share of that
            step's batches that had it.
    """

    SCHEMA = {"uneven": bool, "step": int, "seen": dict}

    def __init__(self) -> None:
        self.uneven, self.step = False, 0
        self.seen: dict[str, Any] = {}

    def assumed(self, names: Collection[str]) -> Collection[str]:
        if not self.uneven:
            return names
        coming = self.step + 1
        return [
            name for name, (last, gap, _) in self.seen.items() if 1 <= (coming - last) / gap < 3
        ]

    def coverage(self, name: str) -> float:
        return self.seen[name][2] if self.uneven else 1.0

    def agreed(self, totals: Totals) -> bool:
        return self.uneven or all(count == totals.batches for _, count in totals.by_name.values())

    def observe(self, totals: Totals, step: int) -> None:
        self.uneven |= not self.agreed(totals)
        self.step = step
        for name, (_, count) in totals.by_name.items():
            gap = step - self.seen[name][0] if name in self.seen else 1
            self.seen[name] = [step, gap, count / totals.batches]
