"""Two-phase CSPA: Algorithm 3 of Lan and Zhou."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import counting_number
from torchcsa._distributed import gather
from torchcsa.constraints._logit_checks import refuse_probabilities
from torchcsa.constraints.constraint import Constraint, Constraints, as_loss, by_name
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.optim._inner import params_of
from torchcsa.optim._solution import write
from torchcsa.optim.cspa import CSPAOptimizer
from torchcsa.repair.evaluation import Batch, Named, joined, mean_loss, on_host
from torchcsa.repair.report import Report, describe_violations
from torchcsa.repair.verdicts import excesses, verdict_on

Sample = Callable[[], tuple[Any, Constraints]]
# A score's sampling error comes from the spread over this many equal parts of its samples.
PARTS = 10
# The probability that a feasible candidate's sampling error is larger than the one allowed for.
FALSE_ALARM = 0.001


class Candidate(NamedTuple):
    """A run's output, by its largest constraint entry and its objective on fresh samples."""

    run: int
    constraint: float
    objective: float


class TwoPhaseResult(NamedTuple):
    """The candidate now in the parameters, and all of them."""

    chosen: Candidate
    candidates: list[Candidate]


class _Scored(NamedTuple):
    """A candidate with its weights, and what its samples show.

    Attributes:
        report: The worst entry of each constraint.
        least_excess: A lower confidence bound on the candidate's `constraint`.
    """

    candidate: Candidate
    weights: dict[Tensor, Tensor]
    report: Report
    least_excess: float


def two_phase_cspa(
    make_optimizer: Callable[[int], CSPAOptimizer],
    sample: Sample,
    rounds: int,
    steps: int,
    samples: int,
    *,
    evaluate: Sample | None = None,
) -> TwoPhaseResult:
    """Make T² warm-started CSPA runs, and leave the best output in the parameters.

    From each round of T runs the function keeps the output with the least constraint value, and
    from those the feasible one with the least objective. If none is feasible but sampling error can
    explain the excess, it keeps the nearest and warns. Scores are pooled over the ranks. Memory
    holds the starting weights and those of up to three candidates.

    Args:
        make_optimizer: Builds a new optimizer over the same parameters for the run with this
            number. Pass the number on as `seed`.
        sample: Returns the arguments of `select` on a fresh sample.
        rounds: T.
        steps: N, the steps of each run.
        samples: S, the number of calls that score each candidate.
        evaluate: Scores in place of `sample`, on larger batches for instance.

    Raises:
        NoFeasibleIterateError: If no run has an output, or if the nearest candidate exceeds the
            optimizer's `tolerance` by more than sampling error. The parameters are put back. In the
            second case the error's `report` describes that candidate, its `result` is the
            `TwoPhaseResult`, and its `weights` lists the candidate's value of each parameter.
    """
    for name, count in (("rounds", rounds), ("steps", steps), ("samples", samples)):
        counting_number(name, count)
    opt = make_optimizer(0)
    params, group = params_of(opt), opt._run.group()
    final = start = _snapshot(params)
    best: _Scored | None = None
    candidates: list[Candidate] = []
    failure = None
    try:
        for first in range(0, rounds * rounds, rounds):
            leader: _Scored | None = None
            for run in range(first, first + rounds):
                opt = make_optimizer(run) if run else opt
                for _ in range(steps):
                    opt.zero_grad()
                    opt.select(*sample()).backward()
                    opt.step()
                try:
                    with opt.solution():
                        output = _snapshot(params)
                except NoFeasibleIterateError as error:
                    failure = error
                    continue
                write(output)
                scored = _score(run, output, evaluate or sample, samples, group)
                candidates.append(scored.candidate)
                if leader is None or scored.candidate.constraint < leader.candidate.constraint:
                    leader = scored
            if leader is not None and (best is None or _rank(leader) < _rank(best)):
                best, final = leader, leader.weights
    finally:
        write(final)
    if best is None:
        raise NoFeasibleIterateError(f"None of the runs had an output. The last one: {failure}")
    result = TwoPhaseResult(best.candidate, candidates)
    if best.least_excess > opt.report().tolerance:
        write(start)
        raise _infeasible(best, result)
    if best.candidate.constraint > 0:
        warnings.warn(
            f"The nearest candidate is {best.candidate.constraint:.4g} over its limit on its "
            "samples, which is within the tolerance and the sampling error. To be sure, score on "
            "more samples.",
            stacklevel=2,
        )
    return result


def _infeasible(nearest: _Scored, result: TwoPhaseResult) -> NoFeasibleIterateError:
    violated = [name for name, item in nearest.report.constraints.items() if not item.holds]
    error = NoFeasibleIterateError(
        "No candidate met the constraints on its samples. For the nearest, "
        f"{describe_violations(nearest.report, violated)}. Take more steps, "
        "or loosen the limit. The error's attribute `weights` holds that candidate.",
        nearest.report,
    )
    vars(error).update(result=result, weights=list(nearest.weights.values()))
    return error


def _rank(scored: _Scored) -> tuple[float, float]:
    return max(scored.candidate.constraint, 0.0), scored.candidate.objective


def _snapshot(params: list[Tensor]) -> dict[Tensor, Tensor]:
    return {param: param.detach().clone() for param in params}


@torch.no_grad()
def _score(
    run: int, weights: dict[Tensor, Tensor], sample: Sample, samples: int, group: Any
) -> _Scored:
    """Score the candidate that is in the parameters."""
    own = []
    for _ in range(samples):
        objective, constraints = sample()
        own.append(on_host(Batch(by_name(constraints), 1.0, as_loss(objective))))
    batches = gather(own, group)
    pooled, loss = joined(batches), mean_loss(batches)
    parts = [joined(batches[k::PARTS]) for k in range(min(PARTS, len(batches)))]
    for name, item in pooled.items():
        refuse_probabilities(name, item)
    excess = {name: _excess(item) for name, item in pooled.items()}
    return _Scored(
        Candidate(run, max(excess.values()), loss if math.isfinite(loss) else math.inf),
        weights,
        Report(0, 0, loss, 1.0, 0.0, {name: verdict_on(item) for name, item in pooled.items()}),
        max(excess[name] - _sampling_error(name, parts) for name in pooled),
    )


def _excess(item: Constraint) -> float:
    return float(excesses(item).max(initial=-math.inf))


def _sampling_error(name: str, parts: list[Named]) -> float:
    """The half-width of a Student's t interval around a constraint's excess; 0 for one sample."""
    # SciPy's distributions are slow to import, and training does not need them.
    from scipy.stats import t

    found = np.array([_excess(part[name]) for part in parts if name in part])
    found = found[np.isfinite(found)]
    if (count := len(found)) < 2:
        return 0.0
    return float(t.isf(FALSE_ALARM, count - 1) * found.std(ddof=1) / math.sqrt(count))
