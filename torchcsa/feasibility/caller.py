"""Runs the user's `evaluate` or `objective` under the conditions of inference."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from torchcsa.feasibility.modules import as_shipped


class Caller:
    """Calls functions in eval mode and under a fixed seed, and counts the calls.

    Attributes:
        modules: The given models, and any other that the latest call used.
        on_pass: A callback that runs after each call, for a progress bar.
    """

    def __init__(self, models: list[nn.Module], group: Any) -> None:
        self.models = self.modules = models
        self.group, self.passes = group, 0
        self.on_pass: Callable[[], Any] = lambda: None
        self._needs_gradients = False

    def __call__(self, function: Callable[[], Any], with_gradients: bool, seed: int = 0) -> Any:
        wanted = with_gradients or self._needs_gradients
        self.passes += 1
        try:
            with (
                as_shipped(self.models, self.group) as self.modules,
                _with_gradients(wanted),
                _seeded(seed),
            ):
                result = function()
        except RuntimeError as error:
            # The function calls autograd itself, as a physics-informed loss does, so retry.
            if wanted or "require grad" not in str(error).replace("requires", "require"):
                raise
            self._needs_gradients = True
            return self(function, True, seed)
        self.on_pass()
        return result


@contextmanager
def _with_gradients(wanted: bool) -> Iterator[None]:
    """Turn gradients on or off, even within a trainer's inference mode.

    Autocast's cache is cleared too, since it may hold casts of weights that have since changed.
    """
    torch.clear_autocast_cache()
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            yield
    finally:
        torch.clear_autocast_cache()


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Fix torch's random numbers within the block, and leave the user's streams as they were."""
    generators = [torch.default_generator, *torch.cuda.default_generators]
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            # The offset keeps these streams apart from the small seeds that users pick.
            generator.manual_seed(0x5EED + seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
