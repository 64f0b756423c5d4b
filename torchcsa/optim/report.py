"""The public import path of reports, which live in `torchcsa.feasibility`."""

from torchcsa.feasibility.report import ConstraintReport, Report

__all__ = ["ConstraintReport", "Report"]
