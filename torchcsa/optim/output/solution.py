"""Getting the result out of a run, and judging it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import padded
from torchcsa._distributed import active_group
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility.margins import Margin
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.repair import repair
from torchcsa.feasibility.report import Report
from torchcsa.feasibility.trained_groups import announce
from torchcsa.feasibility.verdicts import Finding
from torchcsa.optim.inner.optimizers import params_of
from torchcsa.optim.inner.projection import bounded_params, enter_domains
from torchcsa.optim.output.iterates import Average
from torchcsa.optim.run import Run


def swap_in(run: Run) -> None:
    run.settle()
    if run.swap.iterate is None:
        run.swap.enter(params_of(run.inner), run.output.tensors)
        # Rounding can carry a long average a hair outside its domain.
        bounded = bounded_params(run.inner.param_groups)
        enter_domains([pair for pair in bounded if pair[0] in run.output.tensors])
        run.swap.seal()
    announce(run.estimators_while_swapped)


@contextmanager
def swapped_in(run: Run) -> Iterator[None]:
    was_training = run.swap.iterate is None
    try:
        swap_in(run)
        yield
    finally:
        if was_training:
            run.swap.leave()


def findings(run: Run) -> dict[str, Finding]:
    run.settle()
    one_iterate = not isinstance(run.output, Average) or (run.uses_window and run.window.age < 20)
    selected = run.strategy.reads_current_batch and bool(run.output.tensors)
    return run.evidence.findings(run.estimators, run.swap.foreign(), one_iterate, selected)


def report(run: Run) -> Report:
    return run.evidence.report(findings(run), run.estimators, run.strategy.multipliers)


def multipliers(run: Run) -> dict[str, Tensor]:
    if not run.strategy.keeps_multipliers:
        raise RuntimeError(
            f'The switch rule {run.strategy.name!r} keeps no multipliers. Use "tracked" or "soft".'
        )
    run.settle()
    first, result = params_of(run.inner)[0], {}
    dtype = torch.promote_types(first.dtype, torch.float32)
    for name, estimator in run.estimators.items():
        values = padded(np.asarray(run.strategy.multipliers(name)), estimator.size)
        result[name] = torch.from_numpy(values.reshape(estimator.shape)).to(first.device, dtype)
    return result


def vouch(run: Run) -> None:
    """Raise on a clear violation, and warn of whatever else does not hold."""
    found, steps, troubles = findings(run), run.evidence.steps, run.strategy.troubles()
    hopeless = {n for n in troubles if found[n].verdict == "violated" and not run.evidence.checks}
    if failed := [name for name, item in found.items() if item.clear or name in hopeless]:
        raise NoFeasibleIterateError(
            f"After {steps} steps, {'; '.join(_describe(name, found[name]) for name in failed)}. "
            "Train longer, loosen the limit, or try opt.make_feasible. opt.eval() gives the "
            "weights regardless."
        )
    if not run.output.tensors and not (found and run.evidence.checks.keys() >= found.keys()):
        start = run.settings.average_from or 1
        raise NoFeasibleIterateError(
            f"There is no output yet: of {steps} steps, none from step {start} on met the "
            f"constraints {list(run.estimators)}. Train longer."
        )
    for name, item in found.items():
        if not item.holds:
            warnings.warn(f"{_describe(name, item)}: {item.advice}.", stacklevel=4)


def verify(run: Run, evaluate: Callable[[], Any]) -> Report:
    data = _measurement(run, evaluate, Margin(0.0, None, None))
    with swapped_in(run):
        data.measure()
        found = data.findings(run.estimators, run.evidence.tolerance)
        run.evidence.record(found, run.swap.foreign(), moved=False)
        return report(run)


def make_feasible(run: Run, evaluate: Callable[[], Any], margin: Margin) -> None:
    data, params = _measurement(run, evaluate, margin), params_of(run.inner)
    groups = [group for optimizer in run.inner.sides[0] for group in optimizer.param_groups]
    with swapped_in(run):
        foreign = run.swap.foreign() is not None
        moved = repair(data, groups, params, run.output.tensors)
        run.output.replace(params)
        run.swap.seal()
        run.evidence.record(data.findings(run.estimators, 0.0), None, moved or foreign)


def _measurement(run: Run, evaluate: Callable[[], Any], margin: Margin) -> Measurement:
    run.settle()
    pasts = {name: past.settled() for name, past in run.evidence.histories.items() if past.size}
    scales = {
        name: (float(past.peak.max()), float(past.noise.min()))
        for name, past in pasts.items()
        if past.peak.any()
    }
    return Measurement(evaluate, margin, active_group(run.process_group), scales)


def _describe(name: str, item: Finding) -> str:
    entry = f" ({item.entry})" if item.entry else ""
    numbers = f"{item.quantity:.4g}, {item.relation} {item.limit:.4g}, " * (
        item.quantity == item.quantity
    )
    return f"constraint {name!r}{entry} is {numbers}{item.verdict}"
