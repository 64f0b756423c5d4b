"""Keeps infeasible models out of the ranking of Lightning's `ModelCheckpoint` callbacks.

This uses only their public attributes. A callback ranks nothing while its `save_top_k` is 0.
"""

import os
from itertools import count
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint


class Keepers:
    """The trainer's `ModelCheckpoint` callbacks that keep a best model.

    Attributes:
        ranking: Those that rank by a metric. One that monitors the step only keeps the latest.
    """

    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self._paused = trainer, dict[Any, tuple[int, Any]]()
        self.all = [c for c in trainer.callbacks if isinstance(c, ModelCheckpoint) and c.save_top_k]
        self.ranking = [
            c for c in self.all if c.monitor not in (None, "step", "epoch", "global_step")
        ]

    def pause(self, saves: bool) -> None:
        """Stop the ranking until `resume`. With `saves`, save the model for resuming instead."""
        self.resume()
        for own in self.ranking:
            if saves and own.save_last:
                path = own.last_model_path = own.last_model_path or self._free(
                    own, own.CHECKPOINT_NAME_LAST
                )
                if self.trainer.is_global_zero and os.path.islink(path):
                    os.remove(path)
                self.trainer.save_checkpoint(path, own.save_weights_only)
            if saves and (own.save_top_k == -1 or not own.save_last):
                over_limit = own.format_checkpoint_name({}, "over-limit")
                path = self._free(own, None) if own.save_top_k == -1 else over_limit
                self.trainer.save_checkpoint(path, own.save_weights_only)
            self._paused[own] = own.save_top_k, own.save_last
            own.save_top_k, own.save_last = 0, False

    def resume(self) -> None:
        while self._paused:
            own, settings = self._paused.popitem()
            own.save_top_k, own.save_last = settings

    def save_as_best(self) -> None:
        """Make the present model the best of each callback that has ranked no model as its best."""
        for own in self.all:
            if own not in self.ranking or not own.best_k_models:
                own.best_model_path = self._free(own, "finished")
                self.trainer.save_checkpoint(own.best_model_path, own.save_weights_only)

    def _free(self, own: ModelCheckpoint, name: str | None) -> str:
        """An unused path for `name`, or for the callback's usual name."""
        trainer = self.trainer
        metrics: Any = {
            **trainer.callback_metrics,
            "epoch": trainer.current_epoch,
            "step": trainer.global_step,
        }
        paths = (own.format_checkpoint_name(metrics, name, version or None) for version in count())
        return next(path for path in paths if not own.file_exists(path, trainer))
