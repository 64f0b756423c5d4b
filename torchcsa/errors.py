"""The package's own exception."""

from typing import Any


class NoFeasibleIterateError(RuntimeError):
    """No weights were found that meet the constraints.

    The message gives each constraint's value in the one model that came closest.

    Attributes:
        report: The `Report` of that model; None if the error came before any was measured.
    """

    def __init__(self, message: Any = "", report: Any = None) -> None:
        super().__init__(message)
        self.report = report
