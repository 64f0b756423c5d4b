"""Training with Lightning's automatic optimization."""

import os
from typing import Any

import torch

from torchcsa.integrations._shared import scalars, unwrapped
from torchcsa.optim.base import CooperativeOptimizer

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
    A checkpoint written at those times holds it, and still resumes exactly.

    Args:
        export: Where to save the solution's `state_dict` when training ends. That raises
            `NoFeasibleIterateError` if the run has no evidence of feasibility.
    """

    def __init__(self, export: str | os.PathLike | None = None) -> None:
        self.export = export

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not _ours(trainer):
            raise TypeError(
                "SolutionCallback needs configure_optimizers to return a CSAOptimizer or a "
                "CSPAOptimizer."
            )

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        for opt in _ours(trainer):
            opt.train()

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        for opt in _ours(trainer):
            module.log_dict(scalars(opt))

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        # `trainer.validate` on its own must see the weights that the user has loaded.
        if trainer.state.fn == "fit":
            self.on_train_epoch_end(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        for opt in _ours(trainer):
            opt.eval()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_epoch_end(trainer, module)
        if self.export is not None:
            with _ours(trainer)[0].solution():
                weights = trainer.strategy.lightning_module_state_dict()
                if trainer.is_global_zero:
                    torch.save(weights, self.export)


def _ours(trainer: Trainer) -> list[CooperativeOptimizer]:
    return [unwrapped(opt) for opt in trainer.optimizers if isinstance(opt, CooperativeOptimizer)]
