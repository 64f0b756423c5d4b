"""The public import path of reports, which live in `torchcsa.repair`."""

from torchcsa.repair.report import ConstraintReport, Report

__all__ = ["ConstraintReport", "Report"]
