"""Training with the Transformers `Trainer`, and with TRL's trainers."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from torchcsa._common import wide_dtype
from torchcsa._distributed import active_group, unsupported
from torchcsa.integrations._batches import (
    DispatchedColumnsCollator,
    ExtraColumnsCollator,
    own_batches,
    split_columns,
)
from torchcsa.integrations._forward import (
    ModelProxy,
    OutputRecorder,
    has_plain_head,
    refuse_reentrant_checkpointing,
)
from torchcsa.integrations._policy import Finish
from torchcsa.integrations._shared import scalars, unwrapped
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.optim.csa import CSAOptimizer
from torchcsa.repair.modules import Caller
from torchcsa.repair.report import Report

try:
    from transformers import Trainer

    from torchcsa.integrations._trainer_callback import (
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

    It wraps the optimizer that the `Trainer` would have used. If the limits can be measured, the
    model after `train`, the best checkpoint, `save_model` and every upload meet them, or the call
    raises `NoFeasibleIterateError`. Checkpoints for resuming are always written. To constrain
    another trainer, inherit from both, as in `class Mine(ConstrainedTrainer, SFTTrainer)`.

    Args:
        constraints: Returns constraints as `select` takes them, or None to measure nothing. A
            function of `(model)` or `(model, inputs)` makes its own forward pass, and a step runs
            only the pass that it needs. A function of `(model, inputs, outputs)` shares the loss's
            pass. `inputs` also holds the data set's columns that the model does not take. A
            parameter with a default keeps the default, unless its name is `inputs`, `batch`,
            `outputs` or `output`.
        switch: As for `CSAOptimizer`. `"auto"` is `"soft"` if `constraints` shares the loss's pass,
            and otherwise `"tracked"`.
        evaluate, finish: As for `SolutionCallback`. Unless `finish` is False, the default
            `evaluate` runs the loss and `constraints` on `eval_dataset`. That needs a `constraints`
            that takes `inputs`.
    """

    data_collator: Any
    _step: int

    def __init__(
        self,
        *args: Any,
        constraints: Callable[..., Any],
        switch: Any = "auto",
        evaluate: Callable[[Any], Any] | None = None,
        finish: Finish = None,
        **kwargs: Any,
    ) -> None:
        self._constraints, self._switch, self._arity = constraints, switch, _arity(constraints)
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
        self._has_plain_head = self._is_from_trl and self._arity == 3 and has_plain_head(self.model)
        has_rows = self.eval_dataset is not None and not isinstance(self.eval_dataset, Mapping)
        if (
            evaluate is None
            and has_rows
            and self._arity > 1
            and not self._generates_rollouts
            and finish is not False
        ):
            evaluate = self._on_eval_dataset
        self._callback = SolutionCallback(evaluate=evaluate, finish=finish)
        self._callback._trainer = self
        self.add_callback(self._callback)
        if self.optimizer is not None:
            self.create_optimizer()

    @property
    def csa(self) -> CooperativeOptimizer:
        """The torchcsa optimizer, for `report`, `verify` and `finish`."""
        return unwrapped(self.create_optimizer())

    @property
    def report(self) -> Report | None:
        """After `train`, the report on the final model; None if nothing measures the limits."""
        return self._callback.report

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """Train, and then finish the model. An `eval_dataset` that does not fit raises at once."""
        if self._callback._policy.evaluate == self._on_eval_dataset and not self.is_fsdp_enabled:
            Caller([self.model], None)(lambda: next(self._on_eval_dataset(self.model)), False)
        # The last callback sees the weights that any other has left.
        self.remove_callback(self._callback)
        self.add_callback(self._callback)
        return super().train(*args, **kwargs)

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
        divisor, recorder = (
            self._accumulation_divisor(num_items_in_batch),
            OutputRecorder(self._has_plain_head),
        )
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
        with self.csa._run.solution.swapped_in():
            self._callback._policy.require_feasible(self.csa, self.model)
            return super().save_model(output_dir)

    def push_to_hub(self, *args: Any, **kwargs: Any) -> Any:
        """Upload the solution, unless it is known to violate a constraint."""
        with self.csa._run.solution.swapped_in():
            self._callback._policy.require_feasible(self.csa, self.model)
            return super().push_to_hub(*args, **kwargs)

    def _on_eval_dataset(self, model: Any) -> Iterator[tuple[Tensor, Any, int]]:
        """The loss, the constraints and the number of rows of each of this rank's batches."""
        collator = self.data_collator
        if self.args.remove_unused_columns:
            collator = self._with_extra_columns(ExtraColumnsCollator)
        group = active_group(None, list(model.parameters()))
        # TRL adds each batch to the metrics of its next evaluation.
        metrics = copy.deepcopy(getattr(self, "_metrics", None))
        for rows in own_batches(self.eval_dataset, self.args.eval_batch_size, group):
            inputs, columns = split_columns(self._prepare_inputs(collator(rows)))
            recorder = OutputRecorder(self._has_plain_head) if self._arity == 3 else None
            # The recorder tells the policy's pass from a reference model's by its gradient.
            with torch.set_grad_enabled(torch.is_grad_enabled() or self._is_from_trl):
                loss = self._usual_loss(model, inputs, None, recorder)
            if metrics is not None:
                self._metrics = copy.deepcopy(metrics)
            arguments = (model, columns, recorder and recorder.outputs)
            yield loss, self._constraints(*arguments[: self._arity]), len(rows)

    def _with_extra_columns(self, wrapper: type[ExtraColumnsCollator]) -> ExtraColumnsCollator:
        self._set_signature_columns_if_needed()
        float_dtype = wide_dtype(next(self.model.parameters()).dtype)
        return wrapper(self.data_collator, self._signature_columns, float_dtype)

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
        dispatches = self.accelerator.dispatch_batches
        dispatches = isinstance(dataset, IterableDataset) if dispatches is None else dispatches
        is_dispatched = dispatches and self.accelerator.num_processes > 1
        wrapper = DispatchedColumnsCollator if is_dispatched else ExtraColumnsCollator
        collator, self.data_collator = self.data_collator, self._with_extra_columns(wrapper)
        self.args.remove_unused_columns = False
        try:
            return super()._get_dataloader(dataset, description, *args, **kwargs)
        finally:
            self.data_collator, self.args.remove_unused_columns = collator, True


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
