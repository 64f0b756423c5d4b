"""Training with Lightning's automatic optimization."""

import os
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch

from torchcsa._distributed import is_sharded, whole
from torchcsa.integrations._shared import scalars, unwrapped
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.optim.output.solution import swapped_in

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ImportError as error:
    raise ImportError(
        'This needs Lightning. Install torchcsa with its "lightning" extra.'
    ) from error

__all__ = ["SolutionCallback"]


class SolutionCallback(Callback):
    """Validates and exports the solution, and logs the constraints.

    The solution is in the model during validation, at the end of each epoch, and after `fit`.
    Every checkpoint holds it, and still resumes exactly. The constraints are logged every
    `log_every_n_steps`, and at the end of each epoch.

    Args:
        export: Where to save the solution's `state_dict` when training ends. As with
            `opt.solution()`, a clear violation raises `NoFeasibleIterateError`, and a doubt warns.
    """

    def __init__(self, export: str | os.PathLike | None = None) -> None:
        self.export = export

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not _ours(trainer):
            raise TypeError(
                "SolutionCallback needs configure_optimizers to return a CSAOptimizer or a "
                "CSPAOptimizer."
            )
        self._logged = trainer.global_step
        # No hook comes before the weights are read, and none at all for `weights_only`.
        vars(trainer)["save_checkpoint"] = partial(_save_the_solution, trainer)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        for opt in _ours(trainer):
            opt.train()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        step, every = trainer.global_step, getattr(trainer, "log_every_n_steps", 50)
        if step == 1 or (every and step % every == 0):
            self._log(trainer)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        # `trainer.validate` on its own must see the weights that the user has loaded.
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._log(trainer)
        if trainer.state.fn == "fit":
            _swap_in(trainer)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._log(trainer)
        _swap_in(trainer)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        vars(trainer).pop("save_checkpoint", None)
        _swap_in(trainer)
        if self.export is not None:
            with ExitStack() as stack:
                for opt in _ours(trainer):
                    stack.enter_context(opt.solution())
                weights = trainer.strategy.lightning_module_state_dict()
                weights = {k: whole(v).cpu() if is_sharded(v) else v for k, v in weights.items()}
                if trainer.is_global_zero:
                    torch.save(weights, self.export)

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        vars(trainer).pop("save_checkpoint", None)

    def _log(self, trainer: Trainer) -> None:
        if self._logged == trainer.global_step:
            return
        self._logged = trainer.global_step
        # `module.log` would send each number to the device, and read it back.
        numbers = {tag: number for opt in _ours(trainer) for tag, number in scalars(opt).items()}
        tensors = {tag: torch.tensor(number, device="cpu") for tag, number in numbers.items()}
        trainer.callback_metrics.update(tensors)
        for logger in trainer.loggers:
            logger.log_metrics(numbers, step=trainer.global_step - 1)


def _ours(trainer: Trainer) -> list[CooperativeOptimizer]:
    return [unwrapped(opt) for opt in trainer.optimizers if isinstance(opt, CooperativeOptimizer)]


def _swap_in(trainer: Trainer) -> None:
    for opt in _ours(trainer):
        opt.eval()


def _save_the_solution(trainer: Trainer, *args: Any, **kwargs: Any) -> None:
    with ExitStack() as stack:
        for opt in _ours(trainer):
            stack.enter_context(swapped_in(opt._run))
        type(trainer).save_checkpoint(trainer, *args, **kwargs)
