"""Two-phase CSPA: Algorithm 3 of Lan and Zhou."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsa._common import counting_number
from torchcsa.constraints.constraint import Constraints, by_name
from torchcsa.constraints.pooling import joined, on_host
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.optim.cspa import CSPAOptimizer
from torchcsa.optim.inner import params_of
from torchcsa.optim.swap import write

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
    those the one with the least objective. It holds two candidates' weights at a time.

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
    params = params_of(opt)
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
                    with opt.solution():
                        output = _snapshot(params)
                except NoFeasibleIterateError as error:
                    failure = error
                    continue
                write(output)
                candidates.append(Candidate(run, *_score(evaluate or sample, samples)))
                if leader is None or candidates[-1].constraint < leader.constraint:
                    leader, weights = candidates[-1], output
            if leader is not None and (best is None or leader.objective < best.objective):
                best, final = leader, weights
    finally:
        write(final)
    if best is None:
        raise NoFeasibleIterateError(f"None of the runs had an output. The last one: {failure}")
    return TwoPhaseResult(best, candidates)


def _snapshot(params: list[Tensor]) -> dict[Tensor, Tensor]:
    return {param: param.detach().clone() for param in params}


@torch.no_grad()
def _score(sample: Sample, samples: int) -> tuple[float, float]:
    total, batches = 0.0, []
    for _ in range(samples):
        objective, constraints = sample()
        total += float(objective() if callable(objective) else objective)
        batches.append((on_host(by_name(constraints)), 1.0))
    values = torch.cat([item.value.reshape(-1) for item in joined(batches).values()])
    scores = float(values.max()), total / samples
    constraint, mean = (score if math.isfinite(score) else math.inf for score in scores)
    return constraint, mean
