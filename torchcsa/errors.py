"""The package's own exception."""

from typing import Any


class NoFeasibleIterateError(RuntimeError):
    """Raised when no weights were found that meet all the constraints.

    The message gives each constraint's value for the model that came closest.

    Attributes:
        report: The `Report` of that model; None if the error came before any model was measured.
    """

    def __init__(self, message: Any = "", report: Any = None) -> None:
        super().__init__(message)
        self.report = report
