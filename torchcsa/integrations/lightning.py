"""Training with Lightning's automatic optimization."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch

from torchcsa._distributed import is_sharded, unsupported, whole
from torchcsa.integrations._shared import NONE_WITHIN, Checker, scalars, unwrapped
from torchcsa.optim.base import CooperativeOptimizer

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy
except ImportError as error:
    raise ImportError(
        'This needs Lightning. Install torchcsa with its "lightning" extra.'
    ) from error

__all__ = ["SolutionCallback"]


class SolutionCallback(Callback):
    """Validates and exports the solution, and logs the constraints.

    The solution is in the model during validation, at the end of each epoch, and after `fit`.
    Every checkpoint holds it, and still resumes exactly. A `ModelCheckpoint` with a `monitor` picks
    only among solutions within their limits. The constraints are logged every
    `log_every_n_steps`, and at the end of each epoch.

    Args:
        export: Where to save the solution's `state_dict` when training ends. As with
            `opt.solution()`, a clear violation raises `NoFeasibleIterateError`, and a doubt warns.
        evaluate: Takes the module, and returns or yields its constraints on held-out rows. It
            judges each candidate for the best checkpoint, and the end. Unset, training's
            estimate does.
        finish: Call `opt.finish` with `evaluate` when training ends, before the export. Pass a
            dict for its keywords.
    """

    def __init__(
        self,
        export: str | os.PathLike | None = None,
        *,
        evaluate: Callable[[Any], Any] | None = None,
        finish: bool | Mapping[str, Any] = False,
    ) -> None:
        self.export, self._checker = export, Checker(evaluate, finish)
        self._has_ended = False

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if stage == "fit" and isinstance(trainer.strategy, DeepSpeedStrategy | FSDPStrategy):
            raise unsupported(f"Lightning's {type(trainer.strategy).__name__}")

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._has_ended = False

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not _ours(trainer):
            raise TypeError(
                "SolutionCallback needs configure_optimizers to return a CSAOptimizer or a "
                "CSPAOptimizer."
            )
        self._logged = trainer.global_step
        for opt in _ours(trainer):
            opt._run.solution.resume(warn=False)
        # No hook comes before the weights are read, and none at all for `weights_only`.
        vars(trainer)["save_checkpoint"] = partial(_save_the_solution, trainer)
        for keeper in _keepers(trainer):
            vars(keeper)["check_monitor_top_k"] = partial(self._is_among_the_best, keeper)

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
        self._has_ended = True
        _unpatch(trainer)
        _swap_in(trainer)
        if any(not keeper.best_model_path for keeper in _keepers(trainer)):
            warnings.warn(NONE_WITHIN, stacklevel=2)
        for opt in _ours(trainer):
            self._checker.finish(opt, module)
        if self.export is not None:
            with ExitStack() as stack:
                for opt in _ours(trainer):
                    stack.enter_context(opt.solution())
                weights = trainer.strategy.lightning_module_state_dict()
                weights = {k: whole(v).cpu() if is_sharded(v) else v for k, v in weights.items()}
                if trainer.is_global_zero:
                    torch.save(weights, self.export)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        # A run that is resumed at its end never starts, and so never ends, its training.
        if not self._has_ended and _ours(trainer) and trainer.global_step:
            self.on_train_end(trainer, module)

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        # `OnExceptionCheckpoint` saves after this.
        _unpatch(trainer)
        if trainer.state.fn == "fit":
            _swap_in(trainer)

    def _is_among_the_best(self, keeper: ModelCheckpoint, trainer: Trainer, *args: Any) -> bool:
        if not type(keeper).check_monitor_top_k(keeper, trainer, *args):
            return False
        module = trainer.lightning_module
        return all(self._checker.is_within_limits(opt, module) for opt in _ours(trainer))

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


def _keepers(trainer: Trainer) -> list[ModelCheckpoint]:
    """Those that keep the best. One that monitors the step only keeps the latest few."""
    return [
        each
        for each in trainer.checkpoint_callbacks
        if isinstance(each, ModelCheckpoint)
        and each.monitor not in (None, "step", "epoch", "global_step")
        and each.save_top_k > 0
    ]


def _unpatch(trainer: Trainer) -> None:
    vars(trainer).pop("save_checkpoint", None)
    for keeper in _keepers(trainer):
        vars(keeper).pop("check_monitor_top_k", None)


def _swap_in(trainer: Trainer) -> None:
    for opt in _ours(trainer):
        opt.eval()


def _save_the_solution(trainer: Trainer, *args: Any, **kwargs: Any) -> None:
    with ExitStack() as stack:
        for opt in _ours(trainer):
            stack.enter_context(opt._run.solution.swapped_in())
        type(trainer).save_checkpoint(trainer, *args, **kwargs)
