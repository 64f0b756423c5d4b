"""Judges a run's solution, from what training saw or by measuring the solution, and repairs it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcsa._common import Array, padded
from torchcsa._distributed import active_group
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility import batchnorm
from torchcsa.feasibility.checks import require_module
from torchcsa.feasibility.findings import measured_findings
from torchcsa.feasibility.margins import Margin
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.modules import Stamp, Surroundings, mode_dependent, share_buffers
from torchcsa.feasibility.objective import Objective
from torchcsa.feasibility.pruning import repair_keeping_zeros
from torchcsa.feasibility.report import Report
from torchcsa.feasibility.trained_groups import announce
from torchcsa.feasibility.unstacking import ByName, unstacked
from torchcsa.feasibility.verdicts import (
    FINISH,
    NOT_EVALUATED,
    OUT_OF_REACH,
    REPAIR,
    Finding,
    SolutionFacts,
    describe,
    warn_of_doubts,
)
from torchcsa.optim._average import Average
from torchcsa.optim._inner import params_of
from torchcsa.optim._run import Run
from torchcsa.optim._step import read_pending

Evaluate = Callable[[], Any]


def swap_in(run: Run) -> None:
    """Put the solution into the model, and tell `certify` which groups it was trained on."""
    read_pending(run)
    run.solution.swap_in()
    announce(run.estimators_while_swapped)


@contextmanager
def swapped_in(run: Run) -> Iterator[None]:
    """`swap_in` for the length of a `with` block."""
    read_pending(run)
    with run.solution.swapped_in():
        announce(run.estimators_while_swapped)
        yield


def findings(run: Run, is_after_step: bool = False) -> dict[str, Finding]:
    """Each constraint's verdict: from a check if one still stands, and otherwise from training.

    Straight after a step the user cannot have loaded other weights, which saves a device read.
    """
    solution, view = run.solution, _by_name(run)
    params, evidence = params_of(run.inner), view.evidence
    share = run.window.newest_share if run.uses_window else 0.0
    facts = SolutionFacts(
        newest_share=share if isinstance(solution.output, Average) else 1.0,
        window=run.window.length,
        is_selected=run.strategy.reads_current_batch and bool(solution.output.tensors),
        blind_spot=_blind_spot(run),
        is_deep=sum(param.dim() > 1 for param in params) > 2,
    )
    loaded = None if is_after_step else solution.loaded_fingerprint()
    found = evidence.findings(view.estimators, loaded is not None, facts)
    troubles = run.strategy.troubles(run.estimators)
    for name, trouble in troubles.items():
        # Several constraints can stall each other although their limits are feasible.
        if len(troubles) == 1 and trouble.has_stalled and found[name].verdict == "violated":
            found[name] = found[name]._replace(advice=OUT_OF_REACH)
    lapsed = Finding("unknown", f"the weights have changed since it was checked; {FINISH}")
    found |= {name: lapsed for name in evidence.checks if name not in found}
    if checked := evidence.checks_of(loaded, params, solution.models()):
        for name in found.keys() - checked.keys():
            # The user has just made the call that the advice would suggest.
            advice = found[name].advice.replace(FINISH, NOT_EVALUATED)
            found[name] = found[name]._replace(advice=advice.replace(REPAIR, NOT_EVALUATED))
    return found | checked


def report(run: Run, is_after_step: bool = False) -> Report:
    view = _by_name(run)
    result = view.evidence.report(
        findings(run, is_after_step), view.estimators, view.multipliers.get
    )
    return replace(result, switch=run.strategy.name)


def multipliers(run: Run) -> dict[str, Tensor]:
    if not run.strategy.keeps_multipliers:
        raise RuntimeError(
            f"The switch rule {run.strategy.name!r} keeps no multipliers. Leave switch unset."
        )
    view, first, result = _by_name(run), params_of(run.inner)[0], {}
    dtype = torch.promote_types(first.dtype.to_real(), torch.float32)
    for name, estimator in view.estimators.items():
        values = padded(np.asarray(view.multipliers[name]), estimator.size)
        result[name] = torch.from_numpy(values.reshape(estimator.shape)).to(dtype).to(first.device)
    return result


def require_feasible(run: Run) -> None:
    """Raise if a constraint is clearly violated, and warn of any other that does not hold."""
    found = findings(run)
    steps, checks = run.evidence.steps, run.evidence.checks
    troubles = {} if checks else run.strategy.troubles(run.estimators)
    hopeless = {n for n, t in troubles.items() if t.is_hopeless and found[n].verdict == "violated"}
    if failed := [name for name, item in found.items() if item.clear or name in hopeless]:
        raise NoFeasibleIterateError(
            f"After {steps} steps, {'; '.join(describe(name, found[name]) for name in failed)}. "
            "Train longer, loosen the limit, or try opt.finish. opt.eval() gives the weights "
            "regardless.",
            report(run),
        )
    if not run.solution.output.tensors and not (found and checks.keys() >= found.keys()):
        start = run.settings.average_from or 1
        raise NoFeasibleIterateError(
            f"There is no output yet: of {steps} steps, none from step {start} on met the "
            f"constraints {list(found)}. Train longer."
        )
    warn_of_doubts(found, stacklevel=5)


def verify(run: Run, evaluate: Evaluate, models: Iterable[nn.Module] = ()) -> Report:
    """Measure the solution. `models` take part besides those that hold the parameters."""
    data = _measurement(run, evaluate, Margin(0.0, None, None), models)
    with swapped_in(run):
        data.measure()
        return _record_check(run, data, run.evidence.tolerance, has_moved=False)


def make_feasible(
    run: Run,
    evaluate: Evaluate,
    objective: Evaluate | None,
    margin: Margin,
    models: Iterable[nn.Module] = (),
) -> Report:
    """Repair the solution, within the domains and within the user's own masks and clamps."""
    solution, data = run.solution, _measurement(run, evaluate, margin, models)
    loss = None if objective is None else Objective(objective, data)
    with swapped_in(run):
        is_loaded = solution.loaded_fingerprint() is not None
        # Weights that were loaded over the swapped-in solution may lie outside the clamps.
        clamps = {p: box for p, box in solution.clamps.items() if box.contains(p)}
        groups = [
            {"params": [param], "domain": group.get("domain") or clamps.get(param)}
            for optimizer in run.inner.sides[0]
            for group in optimizer.param_groups
            for param in group["params"]
        ]
        # The repair starts from this copy where it can, to save making another.
        stored: Any = solution.training_weights if is_loaded else solution.output.tensors
        params, masks = params_of(run.inner), solution.masks
        has_moved = repair_keeping_zeros(data, groups, params, stored, loss, masks)
        solution.adopt_model_weights()
        return _record_check(run, data, 0.0, has_moved or is_loaded, loss)


def finish(
    run: Run,
    model: nn.Module,
    evaluate: Evaluate,
    objective: Evaluate | None,
    batches: Any,
    margin: Margin,
) -> Report:
    """Swap the solution in, refresh BatchNorm and repair. On any failure, undo all of that."""
    require_module(model)
    solution = run.solution
    owners = [module for owner in solution.models() for module in owner.modules()]
    if not any(module in owners for module in model.modules()):
        raise ValueError(
            "The model holds none of the optimizer's parameters. Pass the one that was trained, "
            "or repair a copy with torchcsa.make_feasible(copy, evaluate)."
        )
    was_swapped_in, before = solution.is_swapped_in, Surroundings().keep(model)
    try:
        swap_in(run)
        group = _data_group(run, [*solution.models(), model])
        if batches is not None:
            batchnorm.refresh(model, batches, group)
        share_buffers(model, group)
        result = make_feasible(run, evaluate, objective, margin, [model])
    except BaseException:
        before.restore()
        if solution.is_swapped_in and not was_swapped_in:
            solution.swap_out()
        raise
    model.eval()
    solution.surroundings = solution.surroundings or before
    warn_of_doubts(findings(run), stacklevel=4)
    return result


def _by_name(run: Run) -> ByName:
    read_pending(run)

    def corrected_for_clipping(name: str) -> Array | None:
        weights = run.strategy.multipliers(name)
        return None if weights is None else weights * run.clipping.correction

    return unstacked(run.estimators, run.evidence, corrected_for_clipping)


def _blind_spot(run: Run) -> str:
    """Why the training steps say too little about the solution; empty if there is no reason."""
    if module := mode_dependent(run.solution.models()):
        return f"the model's {module} acts differently in eval mode"
    # Muon's steps stay long in every direction, so its iterates lie far from their average.
    if any("Muon" in type(optimizer).__name__ for optimizer in run.inner):
        return "an average of Muon's iterates may decide differently"
    return ""


def _data_group(run: Run, models: list[nn.Module]) -> Any:
    """The ranks that hold different rows. Frozen parameters, too, may show tensor parallelism."""
    others = [param for model in models for param in model.parameters()]
    return active_group(run.process_group, params_of(run.inner) + others)


def _measurement(
    run: Run, evaluate: Evaluate, margin: Margin, models: Iterable[nn.Module]
) -> Measurement:
    view, models = _by_name(run), [*run.solution.models(), *models]
    scales = {
        name: (float(state.largest.max()), float(state.variance.min()) ** 0.5)
        for name, state in view.evidence.filters.items()
        if state.largest.any()
    }
    shapes = {name: own.shape for name, own in view.estimators.items() if own.kind == "plain"}
    group = _data_group(run, models)
    return Measurement(evaluate, margin, group, models, params_of(run.inner), scales, shapes)


def _record_check(
    run: Run, data: Measurement, tolerance: float, has_moved: bool, loss: Objective | None = None
) -> Report:
    """Store the verdicts of a measurement, which stand until the weights change."""
    params, loaded = params_of(run.inner), run.solution.loaded_fingerprint()
    found = measured_findings(data, run.estimators, tolerance)
    earlier = {} if has_moved else run.evidence.checks_of(loaded, params, run.solution.models())
    run.evidence.record_checks(earlier | found, loaded, Stamp(data.modules, params), has_moved)
    result = report(run) if loss is None else loss.added_to(report(run))
    for hook in run.check_hooks:
        hook(result)
    return result
