"""Two-phase CSPA: Algorithm 3 of Lan and Zhou."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsa._common import counting_number
from torchcsa._distributed import gather
from torchcsa.constraints._data_set import joined, on_host
from torchcsa.constraints.constraint import Constraints, by_name
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility.verdicts import EXACT_SLACK
from torchcsa.optim._inner import params_of
from torchcsa.optim._solution import write
from torchcsa.optim.cspa import CSPAOptimizer

Sample = Callable[[], tuple[Any, Constraints]]


class Candidate(NamedTuple):
    """A run's output, by its largest constraint entry and its objective on fresh samples."""

    run: int
    constraint: float
    objective: float


class TwoPhaseResult(NamedTuple):
    """The candidate now in the parameters, and all of them."""

    chosen: Candidate
    candidates: list[Candidate]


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

    From each round of T runs it keeps the output with the least constraint value, and from
    those the feasible one with the least objective. If none is feasible, it warns and keeps the
    nearest. Scores are pooled over the ranks. It holds two candidates' weights at a time.

    Args:
        make_optimizer: Builds a new optimizer over the same parameters for the run with this
            number. Pass the number on as `seed`.
        sample: Returns the arguments of `select` on a fresh sample.
        rounds: T.
        steps: N, the steps of each run.
        samples: S, the number of calls that score each candidate.
        evaluate: Scores in place of `sample`, on larger batches for instance.

    Raises:
        NoFeasibleIterateError: If no run has an output. The parameters are put back.
    """
    for name, count in (("rounds", rounds), ("steps", steps), ("samples", samples)):
        counting_number(name, count)
    opt = make_optimizer(0)
    params, group = params_of(opt), opt._run.group()
    final, best = _snapshot(params), None
    candidates: list[Candidate] = []
    failure = None
    try:
        for first in range(0, rounds * rounds, rounds):
            leader, weights = None, final
            for run in range(first, first + rounds):
                opt = make_optimizer(run) if run else opt
                for _ in range(steps):
                    opt.zero_grad()
                    opt.select(*sample()).backward()
                    opt.step()
                try:
                    # The scores below say more than a warning about the estimate could.
                    with warnings.catch_warnings():
                        warnings.simplefilter("ignore")
                        with opt.solution():
                            output = _snapshot(params)
                except NoFeasibleIterateError as error:
                    failure = error
                    continue
                write(output)
                candidates.append(Candidate(run, *_score(evaluate or sample, samples, group)))
                if leader is None or candidates[-1].constraint < leader.constraint:
                    leader, weights = candidates[-1], output
            if leader is not None and (best is None or _rank(leader) < _rank(best)):
                best, final = leader, weights
    finally:
        write(final)
    if best is None:
        raise NoFeasibleIterateError(f"None of the runs had an output. The last one: {failure}")
    if best.constraint > 0:
        warnings.warn(
            f"No candidate met the constraints on its samples: the nearest is "
            f"{best.constraint:.4g} over. Take more steps, or loosen the limit.",
            stacklevel=2,
        )
    return TwoPhaseResult(best, candidates)


def _rank(candidate: Candidate) -> tuple[float, float]:
    return max(candidate.constraint, 0.0), candidate.objective


def _snapshot(params: list[Tensor]) -> dict[Tensor, Tensor]:
    return {param: param.detach().clone() for param in params}


@torch.no_grad()
def _score(sample: Sample, samples: int, group: Any) -> tuple[float, float]:
    scored = []
    for _ in range(samples):
        objective, constraints = sample()
        loss = float(objective() if callable(objective) else objective)
        scored.append((loss, on_host(by_name(constraints))))
    losses, batches = zip(*gather(scored, group), strict=True)
    excesses = [
        (item.value.abs() - EXACT_SLACK if item.equality else item.value).reshape(-1)
        for item in joined([(named, 1.0) for named in batches]).values()
    ]
    scores = float(torch.cat(excesses).max()), sum(losses) / len(losses)
    constraint, mean = (score if math.isfinite(score) else math.inf for score in scores)
    return constraint, mean
