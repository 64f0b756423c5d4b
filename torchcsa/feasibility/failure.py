"""Builds the error that a repair raises when it finds no feasible model."""

from typing import NamedTuple

import numpy as np

from torchcsa._common import Array
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility.evidence import report_of
from torchcsa.feasibility.findings import measured_findings
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.verdicts import Finding


class Candidate(NamedTuple):
    """The measurements of one model that a repair has tried.

    Attributes:
        values: Each entry's excess over its limit, plus its margin.
        shortfalls: The same values, split by the constraints' names.
        findings: Each constraint's verdict, without margins.
    """

    values: Array
    shortfalls: dict[str, Array]
    findings: dict[str, Finding]

    @classmethod
    def latest(cls, data: Measurement, values: Array) -> "Candidate":
        """The model that `data` measured last, which gave `values`."""
        return cls(values, data.by_name(values), measured_findings(data, {}, 0.0))

    def error(self) -> NoFeasibleIterateError:
        lines = [_line(name, self.findings[name], own) for name, own in self.shortfalls.items()]
        message = (
            "make_feasible found no weights that meet all the constraints and their margins. In "
            "the model that came closest:\n{}\nLoosen those limits or the margin, or train longer."
        )
        return NoFeasibleIterateError(message.format("\n".join(lines)), report_of(self.findings))


def _line(name: str, finding: Finding, shortfalls: Array) -> str:
    """One constraint's line of the message: its value, its margin, and how far to loosen it."""
    shortfall, others = float(shortfalls.max(initial=-np.inf)), (shortfalls > 0).sum() - 1
    if shortfall == np.inf:
        return f"- constraint {name!r} has no finite value on this data"
    entry = f", {finding.entry}" if finding.entry else ""
    line = (
        f"- constraint {name!r} was {finding.estimate:+.4g} from its limit "
        f"({finding.quantity:.4g}, {finding.relation} {finding.limit:.4g}{entry})"
    )
    margin = shortfall - finding.estimate
    if margin > 1e-5 * max(abs(finding.limit), abs(shortfall)):
        line += f", and needs a margin of {margin:.2g}"
    if shortfall <= 0:
        return f"{line}: met"
    if finding.relation == "equal to":
        return f"{line}: allow a tolerance of about {shortfall:.2g}"
    loosened = finding.limit + (shortfall if finding.relation == "at most" else -shortfall)
    line += f": loosen it to about {loosened:.3g}"
    return f"{line}, and likewise for {others} more of its bounds or groups" if others else line
