"""Training with the Transformers `Trainer`, and with TRL's trainers."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from torchcsa._common import wide_dtype
from torchcsa._distributed import unsupported
from torchcsa.integrations._batches import (
    DispatchedColumnsCollator,
    ExtraColumnsCollator,
    split_columns,
)
from torchcsa.integrations._forward import (
    ModelProxy,
    OutputRecorder,
    refuse_reentrant_checkpointing,
)
from torchcsa.integrations._shared import Checker, require_feasible, scalars, unwrapped
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.optim.csa import CSAOptimizer
from torchcsa.repair.report import Report

try:
    from huggingface_hub import HfApi
    from transformers import Trainer
    from transformers.utils import PushInProgress

    from torchcsa.integrations._trainer_callback import (
        BuiltInCallback,
        SolutionCallback,
        refuse_flat_shards,
    )
except ImportError as error:
    raise ImportError(
        'This needs Transformers. Install torchcsa with its "transformers" extra.'
    ) from error

__all__ = ["ConstrainedTrainer", "SolutionCallback"]

# The names under which the second and third parameter get their argument despite a default.
_ARGUMENT_NAMES = (("inputs", "batch"), ("outputs", "output"))


class ConstrainedTrainer(Trainer):
    """A `Trainer` that trains under constraints, and evaluates and saves the solution.

    It wraps the optimizer that the `Trainer` would have used. `save_model` and `push_to_hub` raise
    `NoFeasibleIterateError` if `evaluate` found the final model over its limits, or without
    `evaluate` if a running value is clearly over. With `push_to_hub=True`, training uploads only
    feasible models. Checkpoints for resuming are always written. To constrain another trainer,
    inherit from both, as in `class Mine(ConstrainedTrainer, SFTTrainer)`.

    Args:
        constraints: Returns constraints as `select` takes them, or None to measure nothing. A
            function of `(model)` or `(model, inputs)` makes its own forward pass, and a step runs
            only the pass that it needs. A function of `(model, inputs, outputs)` shares the loss's
            pass. `inputs` also holds the data set's columns that the model does not take. A
            parameter with a default keeps the default, unless its name is `inputs`, `batch`,
            `outputs` or `output`.
        switch: As for `CSAOptimizer`. `"auto"` is `"soft"` if `constraints` shares the loss's pass,
            and otherwise `"tracked"`.
        evaluate: As for `SolutionCallback`.
        finish: As for `SolutionCallback`.
    """

    data_collator: Any
    push_in_progress: Any
    _step: int

    def __init__(
        self,
        *args: Any,
        constraints: Callable[..., Any],
        switch: Any = "auto",
        evaluate: Callable[[Any], Any] | None = None,
        finish: bool | Mapping[str, Any] = False,
        **kwargs: Any,
    ) -> None:
        self._constraints, self._switch, self._arity = constraints, switch, _arity(constraints)
        self._checker = Checker(evaluate, finish)
        for given in (*args, kwargs.get("args")):
            if hasattr(given, "deepspeed") and hasattr(given, "fsdp"):
                refuse_flat_shards(given)
        super().__init__(*args, **kwargs)
        if self.is_deepspeed_enabled:
            raise unsupported("DeepSpeed")
        if self._arity == 3 and any("GRPOTrainer" in kind.__name__ for kind in type(self).__mro__):
            raise ValueError(
                "GRPOTrainer keeps no outputs of its forward pass, so constraints cannot share it. "
                "Pass a function of (model) or (model, inputs) that makes a pass of its own."
            )
        self._is_from_trl = any(kind.__module__.startswith("trl.") for kind in type(self).__mro__)
        self._generates_rollouts = self._is_from_trl and hasattr(self, "_buffered_inputs")
        self._rollouts_deferred = self._graph_checked = False
        self._latest_loss: Tensor | float = 0.0
        self._callback = BuiltInCallback(evaluate=evaluate, finish=finish)
        self.add_callback(self._callback)
        if self.optimizer is not None:
            self.create_optimizer()

    @property
    def csa(self) -> CooperativeOptimizer:
        """The torchcsa optimizer, for `report`, `verify` and `finish`."""
        return unwrapped(self.create_optimizer())

    @property
    def report(self) -> Report | None:
        """The `Report` of `finish` after training, or else of `verify`; None if neither ran."""
        return self._callback.report

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        """Create the `Trainer`'s usual optimizer, and wrap it in a `CSAOptimizer`."""
        inner = super().create_optimizer(*args, **kwargs)
        if not isinstance(getattr(inner, "optimizer", inner), CooperativeOptimizer):
            self.optimizer = CSAOptimizer(inner, switch=self._switch)
        return self.optimizer

    def training_step(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        """Train on one micro-batch. A TRL trainer generates no rollouts for a constraint step."""
        if not self._generates_rollouts or self._arity > 1 or self.csa.next_branch != "constraint":
            return super().training_step(model, inputs, *args, **kwargs)
        position, self._rollouts_deferred = self._step, True
        try:
            return super().training_step(model, inputs, *args, **kwargs)
        finally:
            if self._rollouts_deferred:
                # `_step` is TRL's position in its buffer of rollouts, of which none were used.
                self._step, self._rollouts_deferred = position, False

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        """Return the usual loss as the value, with the gradient of the step that `select` chose.

        A step that skips the loss's forward pass returns the latest loss as its value.
        """
        model_inputs, all_columns = split_columns(inputs)
        if not (model.training and torch.is_grad_enabled()):
            return super().compute_loss(model, model_inputs, return_outputs, num_items_in_batch)
        divisor, recorder = self._accumulation_divisor(num_items_in_batch), OutputRecorder()
        needs_outputs = self._arity == 3 or return_outputs

        def objective() -> Tensor:
            wanted = recorder if needs_outputs else None
            loss = self._usual_loss(model, model_inputs, num_items_in_batch, wanted)
            self._latest_loss = loss.detach()
            return loss * divisor

        def constraints() -> Any:
            arguments = (ModelProxy.around(model), all_columns, recorder.outputs)
            return self._constraints(*arguments[: self._arity])

        if self._arity == 3:
            selected = self.csa.select(objective(), constraints()) / divisor
        else:
            usual = objective() if return_outputs else objective
            selected = self.csa.select(usual, constraints) / divisor
            if not self._graph_checked:
                refuse_reentrant_checkpointing(model, selected)
                self._graph_checked = True
        loss = self._latest_loss + (selected - selected.detach())
        return (loss, recorder.outputs) if return_outputs else loss

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Add the constraints to each training log, for every reporter."""
        if "loss" in logs:
            logs.update(scalars(self.csa))
        super().log(logs, *args, **kwargs)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the solution. Checkpoints for resuming are written whatever the verdict."""
        if _internal_call:
            return super().save_model(output_dir, _internal_call)
        require_feasible(self.csa, self.report)
        with self.csa._run.solution.swapped_in():
            return super().save_model(output_dir)

    def push_to_hub(self, *args: Any, **kwargs: Any) -> Any:
        """Upload the solution, unless it is known to violate a constraint."""
        require_feasible(self.csa, self.report)
        with self.csa._run.solution.swapped_in():
            return super().push_to_hub(*args, **kwargs)

    def _usual_loss(
        self, model: Any, inputs: Any, num_items_in_batch: Any, recorder: OutputRecorder | None
    ) -> Tensor:
        """The loss of the base trainer. The model's outputs go to `recorder`, if there is one."""
        if self._rollouts_deferred:
            # The constraint function returned None, so the step follows the objective after all.
            self._rollouts_deferred = False
            inputs = self._prepare_inputs(inputs)
        usual, inputs = super().compute_loss, dict(inputs)
        if recorder is None:
            return usual(model, inputs, False, num_items_in_batch).mean()
        if self._is_from_trl:
            with recorder.recording(model):
                return usual(model, inputs, False, num_items_in_batch).mean()
        loss, recorder.outputs = usual(model, inputs, True, num_items_in_batch)
        return loss.mean()

    def _accumulation_divisor(self, num_items_in_batch: Any) -> int:
        """The number by which the usual loss has already been divided for gradient accumulation."""
        scaled = getattr(self, "loss_is_scaled_for_ga", None)
        if scaled is None:
            by_model = self.model_accepts_loss_kwargs and num_items_in_batch is not None
            scaled = by_model or self.compute_loss_func is not None
        return self.current_gradient_accumulation_steps if scaled else 1

    def _prepare_inputs(self, inputs: Any) -> Any:
        # This is where TRL's trainers generate their rollouts.
        return inputs if self._rollouts_deferred else super()._prepare_inputs(inputs)

    def _get_dataloader(self, dataset: Any, description: str, *args: Any, **kwargs: Any) -> Any:
        if not (kwargs.get("is_training") and self._arity > 1 and self.args.remove_unused_columns):
            return super()._get_dataloader(dataset, description, *args, **kwargs)
        self._set_signature_columns_if_needed()
        dispatches = self.accelerator.dispatch_batches
        dispatches = isinstance(dataset, IterableDataset) if dispatches is None else dispatches
        is_dispatched = dispatches and self.accelerator.num_processes > 1
        wrapper = DispatchedColumnsCollator if is_dispatched else ExtraColumnsCollator
        collator, float_dtype = self.data_collator, wide_dtype(next(self.model.parameters()).dtype)
        self.data_collator = wrapper(collator, self._signature_columns, float_dtype)
        self.args.remove_unused_columns = False
        try:
            return super()._get_dataloader(dataset, description, *args, **kwargs)
        finally:
            self.data_collator, self.args.remove_unused_columns = collator, True

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        if self.args.hub_strategy == "end" or self._checker.is_feasible(self.csa, self.model):
            super()._push_from_checkpoint(checkpoint_folder)
        elif self.is_world_process_zero():
            warnings.warn(
                f"The model of step {self.state.global_step} is over its limits, so it was not "
                "uploaded as the repository's model. Its checkpoint can still be resumed.",
                stacklevel=2,
            )
            if self.args.hub_strategy in ("checkpoint", "all_checkpoints"):
                self._push_only_the_checkpoint(Path(checkpoint_folder))

    def _push_only_the_checkpoint(self, folder: Path) -> None:
        """Upload a checkpoint for resuming, which the `Trainer` does only along with the model."""
        args, earlier = self.args, self.push_in_progress
        running = [] if earlier is None or earlier.is_done() else earlier.jobs
        if running and not args.hub_always_push:
            return
        job = HfApi().upload_folder(
            repo_id=self.hub_model_id,
            folder_path=str(folder),
            path_in_repo="last-checkpoint" if args.hub_strategy == "checkpoint" else folder.name,
            commit_message=f"Training in progress, step {self.state.global_step}, checkpoint",
            token=args.hub_token,
            revision=args.hub_revision,
            run_as_future=True,
        )
        self.push_in_progress = PushInProgress([*running, job])


def _arity(constraints: Any) -> int:
    """How many of the arguments (model, inputs, outputs) the function takes."""
    if callable(constraints):
        signature = inspect.signature(constraints)
        for count in (3, 2, 1, 0):
            try:
                names = list(signature.bind(*[None] * count).arguments)
            except TypeError:
                continue
            filled = zip(names[1:], _ARGUMENT_NAMES, strict=False)
            if all(
                signature.parameters[name].default is signature.empty or name in usual
                for name, usual in filled
            ):
                return count
    raise TypeError(
        "constraints must be a function of (model), (model, inputs) or (model, inputs, outputs). "
        "Give any other parameter a default, and put it after those."
    )
