"""Watching a run in TensorBoard."""

import os
import re
from typing import Any

import torch.distributed as dist
from torch.optim import Optimizer
from torch.utils.tensorboard import SummaryWriter

from torchcsa._common import counting_number
from torchcsa.integrations._shared import scalars, unwrapped

__all__ = ["TensorBoardLogger"]


class TensorBoardLogger:
    """Logs a run from the optimizer's step hook, for the length of a `with` block.

    The Custom Scalars tab draws each constraint against its limit. The tags are `objective`,
    `step_size`, `all_constraints_hold`, `share/objective`, `share/constraints/NAME`, and under
    `constraints/NAME/`: `quantity`, `limit`, `multiplier` and `groups/LABEL` in your units, and
    as excesses over the limit, `value` (the latest batch), `estimate` (the run's) and `threshold`.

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
        self._logged, self._has_layout = self._opt._run.steps, False
        self._hook = self._opt.register_step_post_hook(lambda *_: self._log(self._every))
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer is None:
            return
        self._hook.remove()
        self._log(1)
        if self._writer is self._target:
            self._writer.flush()
        else:
            self._writer.close()
        self._writer = None

    def _log(self, every: int) -> None:
        run = self._opt._run
        if run.steps % every:
            return
        run.settle()
        if (step := run.steps) == self._logged or step % every:
            return
        self._logged = step
        if not self._has_layout:
            self._has_layout = True
            self._writer.add_custom_scalars(_layout(list(self._opt.report().constraints)))
        for tag, value in scalars(self._opt).items():
            self._writer.add_scalar(tag, value, step)


def _layout(names: list[str]) -> dict[str, Any]:
    def chart(*patterns: str) -> list[Any]:
        return ["Multiline", [f"^{pattern}$" for pattern in patterns]]

    limits = {
        f"{name}: estimate against its flat limit": chart(
            *(f"constraints/{re.escape(name)}/{tag}" for tag in ("estimate", "threshold"))
        )
        for name in names
    }
    return {
        "Is it feasible? Each estimate should settle at or below its limit": {
            **limits,
            "All constraints hold (1 is yes)": chart("all_constraints_hold"),
        },
        "In your units": {
            **{
                f"{name}: quantity, limit and groups": chart(
                    f"constraints/{re.escape(name)}/(quantity|limit|groups/.*)"
                )
                for name in names
            },
            # TensorBoard reads the layout once, so this is where a late name shows.
            "Every quantity and limit": chart("constraints/.*/(quantity|limit)"),
            "Multipliers": chart("constraints/.*/multiplier"),
        },
        "Has it converged? The objective and the shares should level off": {
            "Objective": chart("objective"),
            "Share of steps": chart("share/.*"),
            "Step size": chart("step_size"),
        },
    }
