"""The callback that connects a torchcsa optimizer to the Transformers `Trainer`."""

import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from huggingface_hub import HfApi
from transformers import TrainerCallback
from transformers.integrations.integration_utils import TensorBoardCallback

from torchcsa._distributed import unsupported
from torchcsa.integrations._policy import Finish, Policy
from torchcsa.integrations._shared import gathered_state, scalars, unwrapped
from torchcsa.repair.report import Report

_BEST = ("best_metric", "best_global_step", "best_model_checkpoint")


class SolutionCallback(TrainerCallback):
    """Makes the `Trainer` save the solution, and deliver a model that meets its limits.

    Use it with a `Trainer` of your own that calls `select`; `ConstrainedTrainer` does not need it.
    With `evaluate`, the model after `train`, the best checkpoint and the final upload meet the
    limits on its rows, or the call raises. The constraints go to `trainer.state.log_history`, and
    to TensorBoard under `report_to`. With `push_to_hub=True` it needs `hub_strategy="end"`,
    since a callback cannot cancel an upload. Nor can it ask for a last checkpoint, so after a
    failed repair under `save_strategy="no"` it saves only the weights. The logged `loss` is the
    result of `select`, and your own loss is logged as `objective`.

    Args:
        evaluate, finish: As for Lightning's `SolutionCallback`, as functions of the model.
    """

    # The `ConstrainedTrainer` that owns this callback, if any.
    _trainer: Any = None

    def __init__(
        self, *, evaluate: Callable[[Any], Any] | None = None, finish: Finish = None
    ) -> None:
        self._policy, self._is_training = Policy(evaluate, finish), False
        self._tensorboard: Any = None
        # The record of the best checkpoint while an infeasible model is being kept out of it.
        self._best: dict[str, Any] = {}
        self._withholds_upload = False

    @property
    def report(self) -> Report | None:
        """After `train`, the report on the final model; None if nothing measures the limits."""
        return self._policy.report

    def on_init_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        refuse_flat_shards(args)

    def on_train_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._best, self._is_training = {}, True
        self._restore(args, state)
        if self._trainer is None and args.push_to_hub and args.hub_strategy != "end":
            raise ValueError(
                "The Trainer would upload models during training, even those that are over their "
                'limits. Pass hub_strategy="end", or use ConstrainedTrainer, which uploads only '
                "feasible models."
            )
        also = ", or an eval_dataset with constraints that take a batch" * (
            self._trainer is not None
        )
        self._policy.start(f"Pass evaluate{also}")
        unwrapped(parts["optimizer"]).train()
        # The Trainer's own reporters run before this callback, so they miss what it logs.
        if "tensorboard" in args.report_to and self._trainer is None:
            self._tensorboard = TensorBoardCallback()
            self._tensorboard.on_train_begin(args, state, control)

    def on_step_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._restore(args, state)

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if control.should_save or control.should_training_stop:
            unwrapped(parts["optimizer"]).eval()
        self._gate_upload(args, control, parts)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        self._restore(args, state)
        unwrapped(parts["optimizer"]).eval()
        self._gate_upload(args, control, parts)

    def on_evaluate(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        """Calibrate, and keep an infeasible model from becoming the best."""
        if not (self._is_training and state.global_step):
            return
        opt, key = unwrapped(parts["optimizer"]), args.metric_for_best_model or ""
        self._policy.validate(opt, parts["model"])
        metric = parts["metrics"].get(key if key.startswith("eval_") else f"eval_{key}")
        sign = 1 if args.greater_is_better else -1
        is_better = metric is not None and (
            state.best_metric is None or sign * metric > sign * state.best_metric
        )
        if is_better and not self._policy.is_feasible(opt, parts["model"]):
            self._best = {name: getattr(state, name) for name in _BEST}
            # The metric then only ties with the best. Under "best", a tie would also stop the save.
            if args.save_strategy != "best" or args.save_total_limit:
                state.best_metric = metric

    def on_save(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        folder, had_best = _checkpoint_folder(args, state), bool(self._best)
        uploads = self._withholds_upload and args.hub_strategy in ("checkpoint", "all_checkpoints")
        if self._withholds_upload and state.is_world_process_zero:
            warnings.warn(
                f"The model of step {state.global_step} is over its limits, so it was not uploaded "
                "as the repository's model. Its checkpoint can still be resumed.",
                stacklevel=2,
            )
        self._restore(args, state)
        if had_best and args.should_save and os.path.isdir(folder):
            state.save_to_json(os.path.join(folder, "trainer_state.json"))
        if uploads and state.is_world_process_zero:
            HfApi(token=args.hub_token).upload_folder(
                repo_id=self._trainer.hub_model_id,
                folder_path=folder,
                path_in_repo="last-checkpoint"
                if args.hub_strategy == "checkpoint"
                else os.path.basename(folder),
                commit_message=f"Training in progress, step {state.global_step}, checkpoint",
                revision=args.hub_revision,
            )

    def on_log(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if "train_runtime" in parts["logs"]:
            # The Trainer loads its best checkpoint right after this event.
            self._restore(args, state)
        if "loss" in parts["logs"] and "share/objective" not in parts["logs"]:
            numbers = scalars(unwrapped(parts["optimizer"]))
            parts["logs"].update(numbers)
            state.log_history[-1].update(numbers)
            if self._tensorboard is not None:
                self._tensorboard.on_log(args, state, control, numbers)

    def on_train_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        opt, model, self._is_training = unwrapped(parts["optimizer"]), parts["model"], False
        if self._tensorboard is not None:
            self._tensorboard.on_train_end(args, state, control)
        self._policy.finish(
            opt, model, lambda: None, partial(self._save_for_retry, args, state, model)
        )
        if self._policy.repairs and state.is_world_process_zero:
            print(self.report)
        if self._trainer is None:
            self._policy.require_feasible(opt, model)

    def on_push_begin(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if self._trainer is None and parts.get("optimizer") is not None:
            self._policy.require_feasible(opt := unwrapped(parts["optimizer"]), parts["model"])
            opt.eval()

    def _gate_upload(self, args: Any, control: Any, parts: dict[str, Any]) -> None:
        """Turn the upload off for the coming save, if the model is infeasible."""
        saves = control.should_save or (control.should_evaluate and args.save_strategy == "best")
        if saves and args.push_to_hub and args.hub_strategy != "end":
            args.push_to_hub = self._policy.is_feasible(
                unwrapped(parts["optimizer"]), parts["model"]
            )
            self._withholds_upload = not args.push_to_hub

    def _save_for_retry(self, args: Any, state: Any, model: Any) -> str:
        """Name the last step's checkpoint, after saving it if the `Trainer` has not."""
        folder = _checkpoint_folder(args, state)
        if not os.path.isdir(folder) and self._trainer is None:
            # A callback cannot ask for a checkpoint once training has ended.
            weights = gathered_state(model.state_dict())
            if args.should_save:
                torch.save(weights, f"{folder}.pt")
            return f"Load the state_dict in {folder}.pt, and call torchcsa.make_feasible on it."
        if not os.path.isdir(folder):
            self._withholds_upload, args.push_to_hub = args.push_to_hub, False
            self._trainer._save_checkpoint(model, None)
            self._restore(args, state)
        return (
            "To finish it under other limits without training, call train(resume_from_checkpoint="
            f"{folder!r}) on a trainer with max_steps={state.global_step}."
        )

    def _restore(self, args: Any, state: Any) -> None:
        vars(state).update(self._best)
        args.push_to_hub |= self._withholds_upload
        self._best, self._withholds_upload = {}, False


def _checkpoint_folder(args: Any, state: Any) -> str:
    return os.path.join(args.output_dir, f"checkpoint-{state.global_step}")


def refuse_flat_shards(args: Any) -> None:
    """Raise if the `TrainingArguments` ask for DeepSpeed or FSDP1."""
    if args.deepspeed:
        raise unsupported("DeepSpeed")
    config = args.fsdp_config if isinstance(args.fsdp_config, Mapping) else {}
    if args.fsdp and int(config.get("version", config.get("fsdp_version", 2))) == 1:
        raise unsupported("FullyShardedDataParallel (FSDP1)")
