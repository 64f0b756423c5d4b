"""Training with the Transformers `Trainer`."""

from typing import Any

from torchcsa.integrations._shared import scalars, unwrapped

try:
    from transformers import TrainerCallback
except ImportError as error:
    raise ImportError(
        'This needs Transformers. Install torchcsa with its "transformers" extra.'
    ) from error

__all__ = ["SolutionCallback"]


class SolutionCallback(TrainerCallback):
    """Makes every model that the `Trainer` saves the solution, and logs the constraints.

    The `Trainer` swaps the solution in to evaluate, and out to train, by itself. This also
    swaps it in before each checkpoint and when training ends. The constraints go to
    `trainer.state.log_history`.
    """

    def on_step_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        opt = unwrapped(parts["optimizer"])
        if control.should_save or control.should_training_stop:
            opt.eval()

    def on_epoch_end(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        unwrapped(parts["optimizer"]).eval()

    def on_log(self, args: Any, state: Any, control: Any, **parts: Any) -> None:
        if "loss" in parts["logs"]:
            numbers = scalars(unwrapped(parts["optimizer"]))
            parts["logs"].update(numbers)
            state.log_history[-1].update(numbers)
