"""Making Lightning's `ModelCheckpoint` rank only feasible models, while it still saves others."""

import os
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

_OVER_LIMIT_NAME = "over-limit"


class FeasibleRanking(ModelCheckpoint):
    """A `ModelCheckpoint` that saves an infeasible model without counting it among the best.

    With `save_top_k=-1`, an infeasible model is saved under its usual name. Otherwise it is saved
    as `last.ckpt` under `save_last=True`, or else as `over-limit.ckpt`, which the next replaces.
    """

    _original: ModelCheckpoint
    _is_feasible: Callable[[], bool]

    @property
    def state_key(self) -> str:
        return self._original.state_key

    def _update_best_and_save(self, current: Any, trainer: Trainer, metrics: Any) -> None:
        if self._is_feasible():
            super()._update_best_and_save(current, trainer, metrics)
            return
        path = self._get_metric_interpolated_filepath_name(metrics, trainer)
        if self.save_top_k == -1 and path not in self.best_k_models:
            self._save_checkpoint(trainer, path)
        elif self.save_last is True:
            # Lightning goes on to write last.ckpt only if this step counts as saved.
            self._last_global_step_saved = trainer.global_step
        else:
            name = _OVER_LIMIT_NAME + self.FILE_EXTENSION
            self._save_checkpoint(trainer, os.path.join(self.dirpath, name))


def ranks_by_metric(callback: Any) -> bool:
    """Whether this callback keeps the best models. Monitoring the step only keeps the latest."""
    return (
        isinstance(callback, ModelCheckpoint)
        and callback.monitor not in (None, "step", "epoch", "global_step")
        and callback.save_top_k != 0
    )


def install_feasible_ranking(trainer: Trainer, is_feasible: Callable[[], bool]) -> None:
    """Replace each ranking `ModelCheckpoint` of the trainer by an instance of a subclass.

    Subclassing is the only way in which Lightning lets the ranking change. The replacement shares
    its attributes with the original, so the user's own handle still shows `best_model_path`.
    """
    remove_feasible_ranking(trainer)
    for place, original in enumerate(trainer.callbacks):
        if ranks_by_metric(original):
            members = {"_original": original, "_is_feasible": staticmethod(is_feasible)}
            kind: Any = type(type(original).__name__, (FeasibleRanking, type(original)), members)
            trainer.callbacks[place] = kind.__new__(kind)
            trainer.callbacks[place].__dict__ = vars(original)


def remove_feasible_ranking(trainer: Trainer) -> None:
    """Put the user's own `ModelCheckpoint` callbacks back."""
    for place, callback in enumerate(trainer.callbacks):
        if isinstance(callback, FeasibleRanking):
            trainer.callbacks[place] = callback._original
