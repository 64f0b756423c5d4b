"""Training with Lightning's automatic optimization."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchcsa._distributed import unsupported
from torchcsa.integrations._policy import Finish, Policy
from torchcsa.integrations._shared import gathered_state, scalars, unwrapped
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.repair.report import Report

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
    from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy

    from torchcsa.integrations._model_checkpoints import Keepers
except ImportError as error:
    raise ImportError(
        'This needs Lightning. Install torchcsa with its "lightning" extra.'
    ) from error

__all__ = ["SolutionCallback"]


class SolutionCallback(Callback):
    """Makes Lightning validate and save the solution, and deliver a model that meets its limits.

    With `evaluate`, the module after `fit`, the export and every `best_model_path` meet the limits
    on its rows, or `fit` raises. Checkpoints hold the solution, and still resume exactly. The
    constraints are logged every `log_every_n_steps`, and at the end of each epoch.

    Args:
        export: Where to save the final model's `state_dict`.
        evaluate: Takes the module, and gives its constraints as for `opt.finish`. Without it, the
            limits are judged only by the running values from training, and nothing is repaired.
        finish: By default, `opt.finish` is called after training if there is an `evaluate`. Pass
            False to turn that off, or a dict of its keywords, in which `objective` takes the
            module. With `confidence`, each validation also calls `opt.calibrate`.
    """

    def __init__(
        self,
        export: str | os.PathLike | None = None,
        *,
        evaluate: Callable[[Any], Any] | None = None,
        finish: Finish = None,
    ) -> None:
        self.export, self._policy = export, Policy(evaluate, finish)
        self._weights_only_hook: RemovableHandle | None = None
        self._keepers: Any = None

    @property
    def report(self) -> Report | None:
        """After `fit`, the report on the final model; None without `evaluate`."""
        return self._policy.report

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if stage == "fit" and isinstance(trainer.strategy, DeepSpeedStrategy | FSDPStrategy):
            raise unsupported(f"Lightning's {type(trainer.strategy).__name__}")

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._keepers, self._judged = Keepers(trainer), (-1, False)
        for callback in trainer.callbacks if self._policy.evaluate else ():
            if isinstance(callback, StochasticWeightAveraging | WeightAveraging):
                raise ValueError(
                    f"{type(callback).__name__} would replace the checked weights in checkpoints "
                    "and after training. Remove it: torchcsa averages the weights already."
                )
        if any(not own.every_n_epochs for own in self._keepers.ranking):
            raise ValueError(
                "A ModelCheckpoint with a monitor saves by steps or by time, where no callback can "
                "keep an infeasible model from becoming the best. Let it save at each validation, "
                "and set the Trainer's val_check_interval."
            )
        self._policy.start("Give SolutionCallback an evaluate")

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not _optimizers(trainer):
            raise TypeError(
                "SolutionCallback needs configure_optimizers to return a CSAOptimizer or a "
                "CSPAOptimizer."
            )
        self._logged_step = trainer.global_step
        self.on_train_batch_start(trainer)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._undo_hooks()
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
            _swap_in(_optimizers(trainer))

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._log(trainer)
            for opt in _optimizers(trainer):
                self._policy.validate(opt, module)
            self._rank_only_if_feasible(trainer, saves=not trainer.is_last_batch)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._log(trainer)
        _swap_in(_optimizers(trainer))
        self._rank_only_if_feasible(trainer, saves=True)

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
        self._undo_hooks()
        _swap_in(_optimizers(trainer))

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Finish the model here, after every `on_train_end` that might change its weights."""
        if not (_optimizers(trainer) and trainer.global_step):
            return
        with ExitStack() as stack:
            # Most strategies have moved the module to the CPU by now.
            if module.device.type != trainer.strategy.root_device.type:
                stack.callback(module.to, module.device)
                module.to(trainer.strategy.root_device)
            for opt in _optimizers(trainer):
                retry = partial(_save_for_retry, trainer)
                self._policy.finish(opt, module, self._keepers.save_as_best, retry)
                if self.export is not None:
                    self._policy.require_feasible(opt, module)
            if self.export is not None:
                _export(trainer, self.export)
        if self._policy.repairs and trainer.is_global_zero:
            print(self.report)

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        # `OnExceptionCheckpoint` saves after this.
        if trainer.state.fn == "fit":
            self.on_train_end(trainer, trainer.lightning_module)

    def _rank_only_if_feasible(self, trainer: Trainer, saves: bool) -> None:
        """The `ModelCheckpoint` callbacks run after this one, at the same event."""
        if self._keepers.ranking and self._judged[0] != trainer.global_step:
            judge = partial(self._policy.is_feasible, model=trainer.lightning_module)
            self._judged = trainer.global_step, all(map(judge, _optimizers(trainer)))
        if not self._judged[1]:
            self._keepers.pause(saves)

    def _undo_hooks(self) -> None:
        if self._keepers is not None:
            self._keepers.resume()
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


def _save_for_retry(trainer: Trainer) -> str:
    folder = getattr(trainer.checkpoint_callback, "dirpath", None) or trainer.default_root_dir
    trainer.save_checkpoint(path := os.path.join(folder, "unfinished.ckpt"), weights_only=False)
    return (
        f"To finish it under other limits without training, call fit with ckpt_path={path!r} on "
        f"a Trainer with max_steps={trainer.global_step}."
    )


def _export(trainer: Trainer, path: str | os.PathLike) -> None:
    weights = gathered_state(trainer.strategy.lightning_module_state_dict())
    if trainer.is_global_zero:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        torch.save(weights, path)
