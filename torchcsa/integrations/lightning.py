"""Training with Lightning's automatic optimization."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchcsa._distributed import is_sharded, unsupported, whole
from torchcsa.integrations._shared import (
    NO_FEASIBLE_CHECKPOINT,
    Checker,
    require_feasible,
    scalars,
    unwrapped,
)
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.repair.report import Report

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy

    from torchcsa.integrations._model_checkpoint import (
        install_feasible_ranking,
        ranks_by_metric,
        remove_feasible_ranking,
    )
except ImportError as error:
    raise ImportError(
        'This needs Lightning. Install torchcsa with its "lightning" extra.'
    ) from error

__all__ = ["SolutionCallback"]


class SolutionCallback(Callback):
    """Makes Lightning validate and save the solution, and logs the constraints.

    The solution is in the model during validation, at the end of each epoch, and after `fit`.
    Checkpoints hold the solution, and still resume exactly. A `ModelCheckpoint` with a `monitor`
    ranks only feasible solutions, and saves the others for resuming. The constraints are logged
    every `log_every_n_steps`, and at the end of each epoch.

    Args:
        export: Where to save the solution's `state_dict` when training ends. A model that
            `evaluate` finds over its limits raises `NoFeasibleIterateError` instead. Without
            `evaluate`, a running value that is clearly over its limit does.
        evaluate: Takes the module, and returns or yields its constraints on held-out rows. It is
            called for each candidate for the best checkpoint, and when training ends. If None,
            the running values from training are used.
        finish: Call `opt.finish` with `evaluate` when training ends, before the export, and
            print its report. Pass a dict for its keywords.

    Attributes:
        report: After `fit`, the `Report` that `finish` returned, or without `finish` that of
            `verify`. It is None without `evaluate`.
    """

    def __init__(
        self,
        export: str | os.PathLike | None = None,
        *,
        evaluate: Callable[[Any], Any] | None = None,
        finish: bool | Mapping[str, Any] = False,
    ) -> None:
        self.export, self._checker = export, Checker(evaluate, finish)
        self.report: Report | None = None
        self._has_ended = False
        self._weights_only_hook: RemovableHandle | None = None

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if stage == "fit" and isinstance(trainer.strategy, DeepSpeedStrategy | FSDPStrategy):
            raise unsupported(f"Lightning's {type(trainer.strategy).__name__}")

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.report, self._has_ended = None, False

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not _optimizers(trainer):
            raise TypeError(
                "SolutionCallback needs configure_optimizers to return a CSAOptimizer or a "
                "CSPAOptimizer."
            )
        self._logged_step = trainer.global_step
        for opt in _optimizers(trainer):
            opt.train()
        install_feasible_ranking(trainer, partial(self._is_feasible, trainer))

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._remove_weights_only_hook()
        for opt in _optimizers(trainer):
            opt.train()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        step, every = trainer.global_step, getattr(trainer, "log_every_n_steps", 50)
        if step == 1 or (every and step % every == 0):
            self._log(trainer)
        # Lightning does not call `on_save_checkpoint` for a checkpoint of the weights alone.
        if any(getattr(each, "save_weights_only", False) for each in trainer.checkpoint_callbacks):
            swap_in = partial(_swap_in, _optimizers(trainer))
            self._weights_only_hook = trainer.lightning_module.register_state_dict_pre_hook(swap_in)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        # Outside `fit`, `trainer.validate` must see the weights that the user has loaded.
        if trainer.state.fn == "fit":
            if not trainer.sanity_checking:
                self._log(trainer)
            _swap_in(_optimizers(trainer))

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._log(trainer)
        _swap_in(_optimizers(trainer))

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Within an epoch, replace the training weights in the checkpoint by the solution."""
        optimizers, strategy = _optimizers(trainer), trainer.strategy
        if trainer.state.fn != "fit" or all(opt._run.solution.is_swapped_in for opt in optimizers):
            return
        trained = {p for opt in optimizers for group in opt.param_groups for p in group["params"]}
        named = module.named_parameters(remove_duplicate=False)
        untrained = {name for name, param in named if param not in trained}
        with ExitStack() as stack:
            for opt in optimizers:
                stack.enter_context(opt._run.solution.swapped_in())
            # The file is written after the swap is undone, so the trained weights are copied.
            for name, value in strategy.lightning_module_state_dict().items():
                is_saved = name in checkpoint["state_dict"]
                if is_saved and isinstance(value, Tensor) and name not in untrained:
                    checkpoint["state_dict"][name] = value.clone()
            checkpoint["optimizer_states"] = list(map(strategy.optimizer_state, trainer.optimizers))

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._has_ended = True
        self._remove_weights_only_hook()
        remove_feasible_ranking(trainer)
        _swap_in(_optimizers(trainer))
        if any(ranks_by_metric(each) and not each.best_model_path for each in trainer.callbacks):
            warnings.warn(NO_FEASIBLE_CHECKPOINT, stacklevel=2)
        for opt in _optimizers(trainer):
            self.report = self._checker.finish(opt, module, prints=trainer.is_global_zero)
            if self.export is not None:
                require_feasible(opt, self.report)
        if self.export is not None:
            _export(trainer, self.export)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        # Lightning skips `on_train_end` for a run that is resumed at its last step.
        if not self._has_ended and _optimizers(trainer) and trainer.global_step:
            self.on_train_end(trainer, module)

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        self._remove_weights_only_hook()
        remove_feasible_ranking(trainer)
        # `OnExceptionCheckpoint` saves after this.
        if trainer.state.fn == "fit":
            _swap_in(_optimizers(trainer))

    def _is_feasible(self, trainer: Trainer) -> bool:
        module = trainer.lightning_module
        return all(self._checker.is_feasible(opt, module) for opt in _optimizers(trainer))

    def _remove_weights_only_hook(self) -> None:
        if self._weights_only_hook is not None:
            self._weights_only_hook.remove()
            self._weights_only_hook = None

    def _log(self, trainer: Trainer) -> None:
        if self._logged_step == trainer.global_step:
            return
        self._logged_step = trainer.global_step
        # `module.log` would send each number to the device, and read it back.
        numbers = {tag: x for opt in _optimizers(trainer) for tag, x in scalars(opt).items()}
        tensors = {tag: torch.tensor(number, device="cpu") for tag, number in numbers.items()}
        trainer.callback_metrics.update(tensors)
        for logger in trainer.loggers:
            logger.log_metrics(numbers, step=trainer.global_step - 1)


def _optimizers(trainer: Trainer) -> list[CooperativeOptimizer]:
    """The trainer's torchcsa optimizers."""
    return [unwrapped(opt) for opt in trainer.optimizers if isinstance(opt, CooperativeOptimizer)]


def _swap_in(optimizers: list[CooperativeOptimizer], *_: Any) -> None:
    """Put the solution into the model. Further arguments are those of a hook."""
    for opt in optimizers:
        opt.eval()


def _export(trainer: Trainer, path: str | os.PathLike) -> None:
    weights = trainer.strategy.lightning_module_state_dict()
    weights = {k: whole(v).cpu() if is_sharded(v) else v for k, v in weights.items()}
    if trainer.is_global_zero:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        torch.save(weights, path)
