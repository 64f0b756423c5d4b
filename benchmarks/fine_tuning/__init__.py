"""Short runs of both rules, untuned, against a loss weight that was swept for each job."""

from benchmarks.fine_tuning.comparison import run

__all__ = ["run"]
