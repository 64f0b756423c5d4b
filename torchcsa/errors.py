"""The package's own exception."""


class NoFeasibleIterateError(RuntimeError):
    """No weights were found that meet the constraints.

    The message names each constraint that failed, with the best value that it reached.
    """
