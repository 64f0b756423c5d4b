"""Which weights are the solution, putting them into the model, and keeping track of both."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from torchcsa._common import fingerprint
from torchcsa._distributed import active_group, any_sharded, gather
from torchcsa.estimators.pooling import Estimators
from torchcsa.feasibility.modules import Owners
from torchcsa.feasibility.report import Report
from torchcsa.feasibility.trained_groups import announce
from torchcsa.optim.inner.optimizers import Inner, params_of
from torchcsa.optim.inner.projection import bounded_params, enter_domains
from torchcsa.optim.output.iterates import Output
from torchcsa.optim.output.overwrite import Overwrites
from torchcsa.optim.output.swap import Swap, holds
from torchcsa.optim.step.learner import Learner


class Solution:
    """It is the output, unless the user has loaded other weights: then it is those.

    Attributes:
        listeners: Each is given the report of every check.
    """

    def __init__(self, inner: Inner, output: Output, learner: Learner, ranks: Any) -> None:
        self.inner, self.output, self.learner = inner, output, learner
        self.process_group = ranks
        self.swap, self.overwrites, self.owners = Swap(), Overwrites(), Owners()
        self.listeners: list[Callable[[Report], None]] = []
        self._pending: list[int] = []

    @property
    def params(self) -> list[Tensor]:
        return params_of(self.inner)

    @property
    def group(self) -> Any:
        return active_group(self.process_group, self.params)

    def models(self) -> list[nn.Module]:
        return self.owners.of(self.params)

    def wrappers(self) -> list[nn.Module]:
        """The models and their children, which is where a DDP wrapper is found."""
        return [module for model in self.models() for module in (model, *model.children())]

    def foreign(self) -> bytes | None:
        """The fingerprint of the model's weights, if they were loaded over the run's own."""
        if self.swap.iterate is not None:
            return self.swap.foreign()
        if not self._is_overwritten():
            return None
        return fingerprint([p for p in self.params if p.requires_grad or p in self.output.tensors])

    def before_step(self, params: list[Tensor]) -> None:
        if self.overwrites.close_gap(params):
            self._start_afresh()

    def after_step(self, params: list[Tensor]) -> None:
        self.overwrites.seal(params)

    def enter(self) -> None:
        self.learner.settle()
        if self.swap.iterate is None:
            is_ours, output = not self._is_overwritten(), self.output.tensors
            if not is_ours:
                self.swap.loaded = None
            self._pending = self.overwrites.pending(self.params)
            self.swap.enter(self.params, output if is_ours else {})
            if is_ours:
                # Rounding can carry a long average a hair outside its domain.
                bounded = bounded_params(self.inner.param_groups)
                enter_domains([pair for pair in bounded if pair[0] in output])
                self.swap.seal()
        announce(self.estimators_while_swapped)

    def leave(self) -> None:
        if self.swap.iterate is None:
            self._pending = self.overwrites.pending(self.params)
        self.swap.leave()
        self.overwrites.excuse(self.params, self._pending)

    @contextmanager
    def swapped_in(self) -> Iterator[None]:
        was_training = self.swap.iterate is None
        try:
            self.enter()
            yield
        finally:
            if was_training and self.swap.iterate is not None:
                self.leave()

    def resume(self, warn: bool = True) -> None:
        """Bring the training weights back, unless others have been loaded in the meantime."""
        if self.swap.iterate is not None and self._was_loaded_over():
            if warn:
                warnings.warn(
                    "The weights were changed while the solution was swapped in, so training goes "
                    "on from them. To undo a change, make it inside `with opt.solution():`.",
                    stacklevel=3,
                )
            self.swap = Swap()
            self._start_afresh()
            self.overwrites.seal(self.params)
        elif self.swap.iterate is not None or self.swap.loaded is not None:
            self.leave()

    def adopt(self) -> None:
        """The weights in the model, which is swapped in, become the output."""
        was_foreign = self.swap.foreign() is not None
        self.output.replace(self.params)
        self.learner.has_output = True
        self.swap.seal()
        if was_foreign and self.swap.iterate is not None:
            self.overwrites.seal([self.swap.iterate.get(p, p) for p in self.params])
            self._pending = [0] * len(self.params)

    def estimators_while_swapped(self) -> Estimators:
        return Estimators() if self.swap.iterate is None else self.learner.estimators

    def _is_overwritten(self) -> bool:
        if not self.overwrites.found(self.params):
            return False
        # The model's own file may well hold the solution.
        return not (self.output.tensors and holds(self.output.tensors))

    def _was_loaded_over(self) -> bool:
        changed = self.swap.foreign() is not None and not holds(self.swap.iterate or {})
        # A shard may be empty, or happen to be unchanged.
        world = active_group(None) if any_sharded(self.params) else None
        return any(gather([changed], world))

    def _start_afresh(self) -> None:
        """The iterates so far say nothing about those to come."""
        learner = self.learner
        learner.window.age, learner.evidence.checks = 0.0, {}
        for track in learner.evidence.tracks.values():
            track.restart()
        if self.output.tensors and not learner.settings.average_from:
            self.output.replace(self.params)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "listeners": []}
