"""Judging the solution, by what training saw or by measuring it; and repairing it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcsa._common import padded
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility import batchnorm
from torchcsa.feasibility.checks import require_module
from torchcsa.feasibility.margins import Margin
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.modules import Stamp, Surroundings, mode_dependent, share_buffers
from torchcsa.feasibility.objective import Objective
from torchcsa.feasibility.repair import repair
from torchcsa.feasibility.report import Report
from torchcsa.feasibility.verdicts import (
    FINISH,
    OUT_OF_REACH,
    Finding,
    Vantage,
    describe,
    warn_of_doubts,
)
from torchcsa.optim.output.iterates import Average
from torchcsa.optim.output.solution import Solution

Evaluate = Callable[[], Any]


def findings(solution: Solution) -> dict[str, Finding]:
    learner = solution.learner
    run = learner.by_name()
    share = learner.window.fraction if learner.uses_window else 0.0
    vantage = Vantage(
        latest_share=share if isinstance(solution.output, Average) else 1.0,
        age=learner.window.age,
        selected=learner.strategy.reads_current_batch and bool(solution.output.tensors),
        blind_spot=_blind_spot(solution),
        is_deep=sum(param.dim() > 1 for param in solution.params) > 2,
    )
    evidence = run.evidence
    checks = evidence.checks_of(weights := solution.foreign(), solution.params, solution.models())
    found = evidence.findings(run.estimators, run.unlearned, weights, vantage)
    for name, trouble in learner.strategy.troubles(learner.estimators).items():
        if trouble.has_stalled and found[name].verdict == "violated":
            found[name] = found[name]._replace(advice=OUT_OF_REACH)
    lapsed = Finding("unknown", f"the weights have changed since it was checked; {FINISH}")
    return found | {name: lapsed for name in evidence.checks if name not in found} | checks


def report(solution: Solution) -> Report:
    run = solution.learner.by_name()
    result = run.evidence.report(findings(solution), run.estimators, run.multipliers.get)
    return replace(result, _takes_turns=solution.learner.strategy.name != "soft")


def multipliers(solution: Solution) -> dict[str, Tensor]:
    learner, first, result = solution.learner, solution.params[0], {}
    if not learner.strategy.keeps_multipliers:
        raise RuntimeError(
            f'The switch rule {learner.strategy.name!r} keeps no multipliers. Use "tracked" or '
            '"soft".'
        )
    run = learner.by_name()
    dtype = torch.promote_types(first.dtype.to_real(), torch.float32)
    for name, estimator in run.estimators.items():
        values = padded(np.asarray(run.multipliers[name]), estimator.size)
        result[name] = torch.from_numpy(values.reshape(estimator.shape)).to(first.device, dtype)
    return result


def vouch(solution: Solution) -> None:
    """Raise on a clear violation, and warn of whatever else does not hold."""
    found, learner = findings(solution), solution.learner
    steps, checks = learner.evidence.steps, learner.evidence.checks
    troubles = {} if checks else learner.strategy.troubles(learner.estimators)
    hopeless = {n for n, t in troubles.items() if t.is_hopeless and found[n].verdict == "violated"}
    if failed := [name for name, item in found.items() if item.clear or name in hopeless]:
        raise NoFeasibleIterateError(
            f"After {steps} steps, {'; '.join(describe(name, found[name]) for name in failed)}. "
            "Train longer, loosen the limit, or try opt.finish. opt.eval() gives the weights "
            "regardless.",
            report(solution),
        )
    if not solution.output.tensors and not (found and checks.keys() >= found.keys()):
        start = learner.settings.average_from or 1
        raise NoFeasibleIterateError(
            f"There is no output yet: of {steps} steps, none from step {start} on met the "
            f"constraints {list(found)}. Train longer."
        )
    warn_of_doubts(found, stacklevel=5)


def verify(solution: Solution, evaluate: Evaluate, models: Iterable[nn.Module] = ()) -> Report:
    data = _measurement(solution, evaluate, Margin(0.0, None, None), models)
    with solution.swapped_in():
        data.measure()
        return _recorded(solution, data, solution.learner.evidence.tolerance, moved=False)


def make_feasible(
    solution: Solution,
    evaluate: Evaluate,
    objective: Evaluate | None,
    margin: Margin,
    models: Iterable[nn.Module] = (),
) -> Report:
    data = _measurement(solution, evaluate, margin, models)
    loss = None if objective is None else Objective(objective, data)
    groups = [group for optimizer in solution.inner.sides[0] for group in optimizer.param_groups]
    with solution.swapped_in():
        is_foreign = solution.foreign() is not None
        stored: Any = solution.swap.iterate if is_foreign else solution.output.tensors
        moved = repair(data, groups, solution.params, stored, loss)
        solution.adopt()
        return _recorded(solution, data, 0.0, moved or is_foreign, loss)


def finish(
    solution: Solution,
    model: nn.Module,
    evaluate: Evaluate,
    objective: Evaluate | None,
    batches: Any,
    margin: Margin,
) -> Report:
    require_module(model)
    owners = [module for owner in solution.models() for module in owner.modules()]
    if not any(module in owners for module in model.modules()):
        raise ValueError(
            "The model holds none of the optimizer's parameters. Pass the one that was trained, "
            "or repair a copy with torchcsa.make_feasible(copy, evaluate)."
        )
    was_training, before = solution.swap.iterate is None, Surroundings().keep(model)
    try:
        solution.enter()
        if batches is not None:
            batchnorm.refresh(model, batches, solution.group)
        share_buffers(model, solution.group)
        result = make_feasible(solution, evaluate, objective, margin, [model])
    except BaseException:
        before.restore()
        if was_training:
            solution.leave()
        raise
    model.eval()
    solution.swap.surroundings = solution.swap.surroundings or before
    warn_of_doubts(findings(solution), stacklevel=4)
    return result


def _blind_spot(solution: Solution) -> str:
    if module := mode_dependent(solution.models()):
        return f"the model's {module} acts differently in eval mode"
    # Its steps stay long in every direction, so the iterates lie far from their average.
    if any("Muon" in type(optimizer).__name__ for optimizer in solution.inner):
        return "an average of Muon's iterates may decide differently"
    return ""


def _measurement(
    solution: Solution, evaluate: Evaluate, margin: Margin, models: Iterable[nn.Module]
) -> Measurement:
    run = solution.learner.by_name()
    scales = {
        name: (float(track.largest.max()), float(track.noise.min()))
        for name, track in run.evidence.tracks.items()
        if track.largest.any()
    }
    models = [*solution.models(), *models]
    shapes = {name: own.shape for name, own in run.estimators.items() if own.kind == "plain"}
    return Measurement(evaluate, margin, solution.group, models, solution.params, scales, shapes)


def _recorded(
    solution: Solution, data: Measurement, eta: float, moved: bool, loss: Objective | None = None
) -> Report:
    learner, params = solution.learner, solution.params
    found, weights = data.findings(learner.estimators, eta), solution.foreign()
    earlier = {} if moved else learner.evidence.checks_of(weights, params, solution.models())
    learner.evidence.record(earlier | found, weights, Stamp(data.taking_part, params), moved)
    result = report(solution) if loss is None else loss.added_to(report(solution))
    for listener in solution.listeners:
        listener(result)
    return result
