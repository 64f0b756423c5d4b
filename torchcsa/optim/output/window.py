"""How far back the default solution averages."""

from torchcsa._state import Stateful


class AveragingWindow(Stateful):
    """Which iterates the default output of a controller averages.

    Averaging removes the noise that pushing adds, and costs lag. So the output is the latest
    iterate until the constraints have pushed and have been reached. From then on step k weighs
    about k⁷. The window closes again when nothing pushes, and when a probe finds that the
    latest iterates have left it behind.

    Attributes:
        age: The steps in the window.
        idle: The steps since a constraint last had any weight.
    """

    SCHEMA = {"age": float, "idle": int}

    def __init__(self) -> None:
        self.age, self.idle = 0.0, 0

    def advance(self, pushing: bool, arrived: bool) -> None:
        self.idle = 0 if pushing else self.idle + 1
        if not arrived:
            self.age = 0.0
        elif self.idle > 20 + self.age / 4:
            self.age = max(0.9 * self.age - 1, 0.0)
        elif pushing or self.age:
            self.age += 1

    @property
    def fraction(self) -> float:
        """The latest iterate's share of the output."""
        return min(8 / (self.age + 7), 1.0)
