"""The callback that connects a torchcsa optimizer to the Transformers `Trainer`."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import nn
from transformers import TrainerCallback
from transformers.integrations.integration_utils import TensorBoardCallback

from torchcsa._distributed import unsupported
from torchcsa.integrations._shared import (
    NO_FEASIBLE_CHECKPOINT,
    Checker,
    require_feasible,
    scalars,
    unwrapped,
)
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.repair.report import Report


class SolutionCallback(TrainerCallback):
    """Makes the `Trainer` save the solution instead of the training weights, and logs constraints.

    Use it with a `Trainer` of your own that calls `select`; `ConstrainedTrainer` does not need it.
    The constraints go to `trainer.state.log_history`, and to TensorBoard under `report_to`. Only
    a feasible solution can become the best checkpoint. When training ends, a model that
    `evaluate` finds over its limits raises `NoFeasibleIterateError`. Without `evaluate`, a running
    value that is clearly over its limit does.

    A callback cannot cancel an upload. With `push_to_hub=True` it therefore needs
    `hub_strategy="end"`, since any other strategy would upload models that are over their limits.

    Args:
        evaluate: Takes the model, and returns or yields its constraints on held-out rows. It is
            called for each candidate for the best checkpoint, for each upload, and when training
            ends. If None, the running values from training are used.
        finish: Call `opt.finish` with `evaluate` when training ends, and print its report. Pass a
            dict for its keywords.

    Attributes:
        report: After training, the `Report` that `finish` returned, or without `finish` that of
            `verify`. It is None without `evaluate`.
    """

    _is_standalone = True

    def __init__(
        self,
        *,
        evaluate: Callable[[Any], Any] | None = None,
        finish: bool | Mapping[str, Any] = False,
    ) -> None:
        self._checker, self._is_training = Checker(evaluate, finish), False
        self.report: Report | None = None
        self._tensorboard: Any = None
        self._previous_best: _PreviousBest | None = None

    def on_init_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        refuse_flat_shards(args)

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if self._is_standalone and args.push_to_hub and args.hub_strategy != "end":
            raise ValueError(
                "The Trainer would upload models during training, even those that are over their "
                'limits. Pass hub_strategy="end", or use ConstrainedTrainer, which uploads only '
                "feasible models."
            )
        self._restore_best()
        self.report, self._is_training = None, True
        unwrapped(parts["optimizer"]).train()
        # The Trainer's own reporters run before this callback, so they miss what it logs.
        if "tensorboard" in args.report_to and self._is_standalone:
            self._tensorboard = TensorBoardCallback()
            self._tensorboard.on_train_begin(args, state, control)

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._restore_best()
        if control.should_save or control.should_training_stop:
            unwrapped(parts["optimizer"]).eval()

    def on_epoch_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._restore_best()
        unwrapped(parts["optimizer"]).eval()

    def on_evaluate(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        """If an infeasible model is about to become the best, arrange to undo that choice."""
        key, metrics = args.metric_for_best_model or "", parts["metrics"]
        key = key if key.startswith("eval_") else f"eval_{key}"
        if not (self._is_training and key in metrics):
            return
        self._restore_best()
        sign = 1 if args.greater_is_better else -1
        if state.best_metric is None or sign * metrics[key] > sign * state.best_metric:
            opt, model = unwrapped(parts["optimizer"]), parts["model"]
            if not self._checker.is_feasible(opt, model):
                self._previous_best = _PreviousBest(state, model, opt)

    def on_save(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._restore_best()

    def on_log(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if "loss" in parts["logs"] and "share/objective" not in parts["logs"]:
            numbers = scalars(unwrapped(parts["optimizer"]))
            parts["logs"].update(numbers)
            state.log_history[-1].update(numbers)
            if self._tensorboard is not None:
                self._tensorboard.on_log(args, state, control, numbers)

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._restore_best()
        opt, self._is_training = unwrapped(parts["optimizer"]), False
        if self._tensorboard is not None:
            self._tensorboard.on_train_end(args, state, control)
        if args.load_best_model_at_end and state.best_model_checkpoint is None:
            warnings.warn(NO_FEASIBLE_CHECKPOINT, stacklevel=2)
        # A run that is resumed at its end takes no step, so nothing has swapped the solution in.
        opt.eval()
        self.report = self._checker.finish(opt, parts["model"], state.is_world_process_zero)
        if self._is_standalone:
            require_feasible(opt, self.report)

    def on_push_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        is_from_checkpoint = self._is_training and control.should_save
        if self._is_standalone and not is_from_checkpoint and parts.get("optimizer") is not None:
            opt = unwrapped(parts["optimizer"])
            require_feasible(opt, self.report)
            opt.eval()

    def _restore_best(self) -> None:
        if self._previous_best is not None:
            self._previous_best.restore()
            self._previous_best = None


class BuiltInCallback(SolutionCallback):
    """The callback of `ConstrainedTrainer`, which itself logs and checks before it saves."""

    _is_standalone = False


class _PreviousBest:
    """The `Trainer`'s record of its best checkpoint, from before an infeasible model replaced it.

    The `Trainer` ranks the model, saves a checkpoint and deletes old ones with no callback event
    in between. The `state_dict` calls of that save therefore restore the record, so that the saved
    state is right and the feasible best is not deleted.
    """

    def __init__(self, state: Any, model: nn.Module, opt: CooperativeOptimizer) -> None:
        names = ("best_metric", "best_global_step", "best_model_checkpoint")
        self._write = partial(_set_fields, state, {name: getattr(state, name) for name in names})
        self._hooks = [opt.register_state_dict_pre_hook(self._write)]
        # `save_only_model` saves no optimizer. The model is saved before a barrier that a rank
        # joins only if it has a best step, so the hook must not clear that step on rank 0 alone.
        if state.best_global_step:
            self._hooks.append(model.register_state_dict_pre_hook(self._write))

    def restore(self) -> None:
        self._write()
        for hook in self._hooks:
            hook.remove()


def _set_fields(state: Any, fields: dict[str, Any], *_: Any) -> None:
    vars(state).update(fields)


def refuse_flat_shards(args: Any) -> None:
    """Raise if the `TrainingArguments` ask for DeepSpeed or FSDP1."""
    if args.deepspeed:
        raise unsupported("DeepSpeed")
    config = args.fsdp_config if isinstance(args.fsdp_config, Mapping) else {}
    if args.fsdp and int(config.get("version", config.get("fsdp_version", 2))) == 1:
        raise unsupported("FullyShardedDataParallel (FSDP1)")
