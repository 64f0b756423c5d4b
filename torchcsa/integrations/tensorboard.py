"""Logging a run to TensorBoard."""

import math
import os
import re
import textwrap
from typing import Any

import torch.distributed as dist
from torch.optim import Optimizer
from torch.utils.tensorboard import SummaryWriter

from torchcsa._common import counting_number
from torchcsa.integrations._shared import (
    scalars,
    unwrapped,
)
from torchcsa.repair.report import Report

__all__ = ["TensorBoardLogger"]


class TensorBoardLogger:
    """Logs a run from the optimizer's step hook, for the length of a `with` block.

    The Custom Scalars tab draws each constraint's running value against its limit. What `finish`,
    `calibrate` and the like measure inside the block is logged too. docs/tensorboard.md lists
    the tags.

    Args:
        opt: A `CSAOptimizer` or `CSPAOptimizer`.
        log_dir_or_writer: A folder, which only rank 0 writes to; or a `SummaryWriter`, which is
            left open.
        every: Log each step whose number is a multiple of this, and the last.
    """

    def __init__(
        self, opt: Optimizer, log_dir_or_writer: str | os.PathLike | SummaryWriter, every: int = 10
    ) -> None:
        self._opt = unwrapped(opt)
        self._target: Any = log_dir_or_writer
        self._every = counting_number("every", every)
        self._writer: Any = None

    def __enter__(self) -> "TensorBoardLogger":
        if self._writer is not None:
            raise RuntimeError("This TensorBoardLogger is open already. Use one block at a time.")
        if not isinstance(self._target, str | os.PathLike):
            self._writer = self._target
        elif dist.is_available() and dist.is_initialized() and dist.get_rank():
            return self
        else:
            self._writer = SummaryWriter(os.fspath(self._target))
        self._logged_step, self._has_layout = self._opt._run.statistics.steps, False
        self._hook = self._opt.register_step_post_hook(self._after_step)
        self._opt._run.check_hooks.append(self._log_verification)
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer is None:
            return
        self._hook.remove()
        self._opt._run.check_hooks.remove(self._log_verification)
        self._log(1)
        if self._writer is self._target:
            self._writer.flush()
        else:
            self._writer.close()
        self._writer = None

    def _after_step(self, *_: object) -> None:
        self._log(self._every)

    def _log(self, every: int) -> None:
        if (step := self._opt._run.statistics.steps) == self._logged_step or step % every:
            return
        self._logged_step, report = step, self._opt.report()
        if not self._has_layout:
            self._has_layout = True
            self._writer.add_custom_scalars(_layout(report))
        for tag, value in scalars(self._opt, report).items():
            self._writer.add_scalar(tag, value, step)

    def _log_verification(self, report: Report) -> None:
        metrics = report.metrics()
        for name, item in report.constraints.items():
            bound = metrics.get(f"constraints/{name}/bound", math.nan)
            for tag, value in (("measured", item.quantity), ("bound", bound)):
                if math.isfinite(value):
                    self._writer.add_scalar(f"constraints/{name}/{tag}", value, report.steps)
        self._writer.add_scalar("all_constraints_verified", float(report.holds), report.steps)
        self._writer.add_text("checks", textwrap.indent(str(report), "    "), report.steps)


def _layout(report: Report) -> dict[str, Any]:
    """The charts of the Custom Scalars tab.

    TensorBoard draws all lines of a chart in one colour, so each chart holds few lines and names
    them in its title.
    """

    def chart(*patterns: str) -> list[Any]:
        return ["Multiline", [f"^{pattern}$" for pattern in patterns]]

    limits, groups = {}, {}
    for name, item in report.constraints.items():
        tag = f"constraints/{re.escape(name)}"
        limits[f"{name}: running value, and its flat limit"] = chart(f"{tag}/(quantity|limit)")
        limits[f"{name}: measured value, bound and limit"] = chart(f"{tag}/(measured|bound|limit)")
        if item.groups:
            groups[f"{name}: each group"] = chart(f"{tag}/groups/.*")
    return {
        "Is it near its limits? Each running value should settle at or inside its limit": limits,
        "Has it converged? These should level off": {
            "Objective, smoothed": chart("objective_smoothed"),
            "Multipliers": chart("constraints/.*/multiplier"),
            "Share of steps on the objective": chart("share/objective"),
        },
        "Details": {
            **groups,
            # TensorBoard reads the layout once, so constraints added later show only here.
            "Every quantity and limit": chart("constraints/.*/(quantity|limit)"),
            "Step size": chart("step_size"),
        },
    }
