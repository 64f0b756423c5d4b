"""Training with the Transformers `Trainer`, and with TRL's trainers."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchcsa._distributed import unsupported
from torchcsa.integrations._batches import KeepsColumns, Seen, Through, split_columns
from torchcsa.integrations._shared import NONE_WITHIN, Checker, scalars, unwrapped
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.optim.csa import CSAOptimizer
from torchcsa.optim.output.judging import vouch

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
    constraints go to `trainer.state.log_history`, and to TensorBoard under `report_to`. The best
    checkpoint is picked only among solutions within their limits. When training ends, a clear
    violation raises `NoFeasibleIterateError`, and a doubt warns.

    Args:
        evaluate: Takes the model, and returns or yields its constraints on held-out rows. It
            judges each candidate for the best checkpoint, and the end. Unset, training's
            estimate does.
        finish: Call `opt.finish` with `evaluate` when training ends. Pass a dict for its keywords.
    """

    _board: Any = None
    _checker = Checker(None, False)
    _is_training = False

    def __init__(
        self,
        *,
        evaluate: Callable[[Any], Any] | None = None,
        finish: bool | Mapping[str, Any] = False,
    ) -> None:
        self._checker = Checker(evaluate, finish)

    def on_init_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        _refuse_flat_shards(args)

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._is_training = True
        unwrapped(parts["optimizer"])._run.solution.resume(warn=False)
        # The Trainer's own reporters run before this callback, so they miss what it adds.
        if "tensorboard" in args.report_to and self._reports:
            self._board = TensorBoardCallback()
            self._board.on_train_begin(args, state, control)

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if control.should_save or control.should_training_stop:
            unwrapped(parts["optimizer"]).eval()

    def on_epoch_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        unwrapped(parts["optimizer"]).eval()

    def on_evaluate(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        """Over its limits, a model scores no better than the best so far. The logs are written."""
        key, metrics = args.metric_for_best_model or "", parts["metrics"]
        key = key if key.startswith("eval_") else f"eval_{key}"
        if not (self._is_training and key in metrics):
            return
        sign = 1 if args.greater_is_better else -1
        best = -sign * float("inf") if state.best_metric is None else state.best_metric
        is_better = sign * metrics[key] > sign * best
        if is_better and not self._checker.is_within_limits(
            unwrapped(parts["optimizer"]), parts["model"]
        ):
            metrics[key] = best

    def on_log(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if "loss" in parts["logs"] and "share/objective" not in parts["logs"]:
            numbers = scalars(unwrapped(parts["optimizer"]))
            parts["logs"].update(numbers)
            state.log_history[-1].update(numbers)
            if self._board is not None:
                self._board.on_log(args, state, control, numbers)

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        opt, self._is_training = unwrapped(parts["optimizer"]), False
        if self._board is not None:
            self._board.on_train_end(args, state, control)
        if args.load_best_model_at_end and state.best_model_checkpoint is None:
            warnings.warn(NONE_WITHIN, stacklevel=2)
        # A run that is resumed at its end takes no step.
        opt.eval()
        self._checker.finish(opt, parts["model"])
        if self._reports:
            vouch(opt._run.solution)

    def on_push_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if not self._is_training and parts.get("optimizer") is not None and self._reports:
            vouch(unwrapped(parts["optimizer"])._run.solution)

    _reports = True


class _SwapCallback(SolutionCallback):
    """`ConstrainedTrainer` logs and vouches by itself."""

    _reports = False


class ConstrainedTrainer(Trainer):
    """A `Trainer` that trains under constraints, and evaluates and saves the solution.

    It wraps the optimizer that the `Trainer` would have used. `save_model` and `push_to_hub` raise
    `NoFeasibleIterateError` on a clear violation, and warn of a doubt. To constrain another
    trainer, inherit from both: `class Mine(ConstrainedTrainer, SFTTrainer)`.

    Args:
        constraints: Returns constraints as `select` takes them, or None to measure nothing. A
            function of `(model)` or `(model, inputs)` makes its own forward pass, and a step runs
            only the pass that it needs. One of `(model, inputs, outputs)` shares the loss's pass.
            `inputs` also holds the data set's columns that the model does not take.
        switch: As for `CSAOptimizer`.
        evaluate: As for `SolutionCallback`.
        finish: As for `SolutionCallback`.
    """

    data_collator: Any

    def __init__(
        self,
        *args: Any,
        constraints: Callable[..., Any],
        switch: Any = "tracked",
        evaluate: Callable[[Any], Any] | None = None,
        finish: bool | Mapping[str, Any] = False,
        **kwargs: Any,
    ) -> None:
        self._constraints, self._switch, self._arity = constraints, switch, _arity(constraints)
        callback = _SwapCallback(evaluate=evaluate, finish=finish)
        for given in (*args, kwargs.get("args")):
            if hasattr(given, "deepspeed") and hasattr(given, "fsdp"):
                _refuse_flat_shards(given)
        super().__init__(*args, **kwargs)
        if self.is_deepspeed_enabled:
            raise unsupported("DeepSpeed")
        if self._arity == 3 and any("GRPOTrainer" in kind.__name__ for kind in type(self).__mro__):
            raise ValueError(
                "GRPOTrainer keeps no outputs of its forward pass, so constraints cannot share it. "
                "Pass a function of (model) or (model, inputs) that makes a pass of its own."
            )
        self._is_from_trl = any(kind.__module__.startswith("trl.") for kind in type(self).__mro__)
        self._latest_loss: Tensor | float = 0.0
        self.add_callback(callback)
        if self.optimizer is not None:
            self.create_optimizer()

    @property
    def csa(self) -> CooperativeOptimizer:
        """The optimizer, for `report`, `verify` and `finish`."""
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
        """The usual loss, with the gradient of the step that `select` chose.

        A step that skips the loss's pass shows the latest loss.
        """
        usual, (own, everything) = super().compute_loss, split_columns(inputs)
        if not (model.training and torch.is_grad_enabled()):
            return usual(model, own, return_outputs, num_items_in_batch)
        parts, seen = self._share_of_a_step(num_items_in_batch), Seen()
        shares_a_pass = self._arity == 3 or return_outputs

        def objective() -> Tensor:
            if not shares_a_pass:
                loss = usual(model, dict(own), False, num_items_in_batch).mean()
            elif self._is_from_trl:
                with seen.watching(model):
                    loss = usual(model, dict(own), False, num_items_in_batch).mean()
            else:
                loss, seen.outputs = usual(model, dict(own), True, num_items_in_batch)
                loss = loss.mean()
            self._latest_loss = loss.detach()
            return loss * parts

        given = (Through.around(model), everything)
        if shares_a_pass:
            loss = objective()
            limits = self._constraints(*(*given, seen.outputs)[: self._arity])
            selected = self.csa.select(loss, limits) / parts
        else:
            selected = (
                self.csa.select(objective, lambda: self._constraints(*given[: self._arity])) / parts
            )
        loss = self._latest_loss + (selected - selected.detach())
        return (loss, seen.outputs) if return_outputs else loss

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

    def push_to_hub(self, *args: Any, **kwargs: Any) -> Any:
        """Uploads the solution, unless it is clearly over a limit."""
        with self.csa.solution():
            return super().push_to_hub(*args, **kwargs)

    def _get_dataloader(self, dataset: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        if not (kwargs.get("is_training") and self._arity > 1 and self.args.remove_unused_columns):
            return super()._get_dataloader(dataset, description, *args, **kwargs)
        self._set_signature_columns_if_needed()
        collator = self.data_collator
        self.data_collator = KeepsColumns(collator, self._signature_columns)
        self.args.remove_unused_columns = False
        try:
            return super()._get_dataloader(dataset, description, *args, **kwargs)
        finally:
            self.data_collator, self.args.remove_unused_columns = collator, True

    def _share_of_a_step(self, num_items_in_batch: Any) -> int:
        """By how much the loss has been divided for accumulation already."""
        scaled = getattr(self, "loss_is_scaled_for_ga", None)
        if scaled is None:
            by_model = self.model_accepts_loss_kwargs and num_items_in_batch is not None
            scaled = by_model or self.compute_loss_func is not None
        return self.current_gradient_accumulation_steps if scaled else 1


def _arity(constraints: Any) -> int:
    """The most of model, inputs and outputs that the function takes."""
    if callable(constraints):
        signature = inspect.signature(constraints)
        for count in (3, 2, 1, 0):
            try:
                signature.bind(*[None] * count)
                return count
            except TypeError:
                continue
    raise TypeError(
        "constraints must be a function of (model), (model, inputs) or (model, inputs, outputs)."
    )


def _refuse_flat_shards(args: Any) -> None:
    if args.deepspeed:
        raise unsupported("DeepSpeed")
    config = args.fsdp_config if isinstance(args.fsdp_config, Mapping) else {}
    if args.fsdp and int(config.get("version", config.get("fsdp_version", 2))) == 1:
        raise unsupported("FullyShardedDataParallel (FSDP1)")
