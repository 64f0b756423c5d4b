"""How far back the default solution averages."""

import math

from torchcsa._state import Stateful


class AveragingWindow(Stateful):
    """Which iterates the default output of a controller averages.

    Averaging removes the noise that pushing adds, and costs lag. So the output is the latest
    iterate until the constraints have pushed and have been reached. From then on step k weighs
    about k³. The window closes again when nothing pushes, as the learning rate dies away, and
    when a probe finds that the latest iterates have left it behind.

    Attributes:
        age: The steps in the window.
        idle: The steps since a constraint last had any weight.
    """

    SCHEMA = {"age": float, "idle": int, "lr": float, "peak_lr": float}

    def __init__(self) -> None:
        self.age, self.idle, self.lr, self.peak_lr = 0.0, 0, 0.0, 0.0

    def advance(self, pushing: bool, arrived: bool) -> None:
        self.peak_lr = max(self.peak_lr, self.lr)
        self.idle = 0 if pushing else self.idle + 1
        if not arrived:
            self.age = 0.0
        elif self.idle > 20 + self.age / 4:
            self.age = max(0.9 * self.age - 1, 0.0)
        elif pushing or self.age:
            self.age += 1

    def fraction(self, lr: float | None) -> float:
        """The latest iterate's share of the output, at this learning rate or the latest known."""
        lr = self.lr if lr is None else lr
        cooling = math.sqrt(min(lr / self.peak_lr, 1.0)) if self.peak_lr else 1.0
        return min(4 / (self.age * cooling + 3), 1.0)

    def evidence_rate(self) -> float:
        """A step's share of the evidence. At a small rate, old iterates resemble the last."""
        return min(self.fraction(None), 8 / (self.age + 3))
