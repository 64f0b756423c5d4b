"""Training with the Transformers `Trainer`."""

from collections.abc import Callable
from typing import Any

import torch

from torchcsa.constraints.constraint import Constraints
from torchcsa.integrations._shared import scalars, unwrapped
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.optim.csa import CSAOptimizer
from torchcsa.optim.output.solution import vouch

try:
    from transformers import Trainer, TrainerCallback
    from transformers.integrations.integration_utils import TensorBoardCallback
except ImportError as error:
    raise ImportError(
        'This needs Transformers. Install torchcsa with its "transformers" extra.'
    ) from error

__all__ = ["ConstrainedTrainer", "SolutionCallback"]


class SolutionCallback(TrainerCallback):
    """Makes every model that the `Trainer` saves the solution, and logs the constraints.

    It is for a `Trainer` of your own that calls `select`; `ConstrainedTrainer` needs none. The
    constraints go to `trainer.state.log_history`, and to TensorBoard under `report_to`. When
    training ends, a clear violation raises `NoFeasibleIterateError`, and a doubt warns.
    """

    _board: Any = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        # The Trainer's own reporters run before this callback, so they miss what it adds.
        if "tensorboard" in args.report_to:
            self._board = TensorBoardCallback()
            self._board.on_train_begin(args, state, control)

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        opt = unwrapped(parts["optimizer"])
        if control.should_save or control.should_training_stop:
            opt.eval()

    def on_epoch_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        unwrapped(parts["optimizer"]).eval()

    def on_log(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if "loss" in parts["logs"] and "share/objective" not in parts["logs"]:
            numbers = scalars(unwrapped(parts["optimizer"]))
            parts["logs"].update(numbers)
            state.log_history[-1].update(numbers)
            if self._board is not None:
                self._board.on_log(args, state, control, numbers)

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if self._board is not None:
            self._board.on_train_end(args, state, control)
        vouch(unwrapped(parts["optimizer"])._run)


class _SwapCallback(SolutionCallback):
    """`ConstrainedTrainer` logs and vouches by itself."""

    on_train_begin = TrainerCallback.on_train_begin
    on_train_end = TrainerCallback.on_train_end


class ConstrainedTrainer(Trainer):
    """A `Trainer` that trains under constraints, and evaluates and saves the solution.

    It wraps the optimizer that the `Trainer` would have used. `save_model` raises
    `NoFeasibleIterateError` on a clear violation, and warns of a doubt. To constrain another
    trainer, inherit from both: `class Mine(ConstrainedTrainer, Seq2SeqTrainer)`.

    Args:
        constraints: Called on each training batch with the model, its inputs and its outputs.
            Returns constraints as `select` takes them, or None to measure nothing.
        switch: As for `CSAOptimizer`.
    """

    def __init__(
        self,
        *args: Any,
        constraints: Callable[[Any, Any, Any], Constraints | None],
        switch: Any = "tracked",
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._constraints, self._switch = constraints, switch
        self.add_callback(_SwapCallback())
        if self.optimizer is not None:
            self.create_optimizer()

    @property
    def csa(self) -> CooperativeOptimizer:
        """The optimizer, for `report`, `verify` and `make_feasible`."""
        return unwrapped(self.create_optimizer())

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        """The `Trainer`'s own optimizer, wrapped."""
        inner = super().create_optimizer(*args, **kwargs)
        if not isinstance(getattr(inner, "optimizer", inner), CooperativeOptimizer):
            self.optimizer = CSAOptimizer(inner, switch=self._switch)
        return self.optimizer

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        """The usual loss, with the gradient of the step that `select` chose."""
        if not (model.training and torch.is_grad_enabled()):
            return super().compute_loss(model, inputs, return_outputs, num_items_in_batch)
        loss, outputs = super().compute_loss(model, dict(inputs), True, num_items_in_batch)
        loss, parts = loss.mean(), self._share_of_a_step(num_items_in_batch)
        selected = self.csa.select(loss * parts, self._constraints(model, inputs, outputs)) / parts
        loss = loss.detach() + (selected - selected.detach())
        return (loss, outputs) if return_outputs else loss

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Adds the constraints to each training log, for every reporter."""
        if "loss" in logs:
            logs.update(scalars(self.csa))
        super().log(logs, *args, **kwargs)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Saves the solution. Checkpoints for resuming are written whatever the verdict."""
        if _internal_call:
            return super().save_model(output_dir, _internal_call)
        with self.csa.solution():
            return super().save_model(output_dir)

    def _share_of_a_step(self, num_items_in_batch: Any) -> int:
        """By how much the loss has been divided for accumulation already."""
        scaled = getattr(self, "loss_is_scaled_for_ga", None)
        if scaled is None:
            by_model = self.model_accepts_loss_kwargs and num_items_in_batch is not None
            scaled = by_model or self.compute_loss_func is not None
        return self.current_gradient_accumulation_steps if scaled else 1
