"""How far a run on a benchmark problem ends from its limit and from its reference cost."""

import json
from contextlib import ExitStack
from unittest import mock

from benchmarks.common.peers import PEERS
from benchmarks.problems import BY_NAME
from benchmarks.problems.training import run_ours
from benchmarks.problems.tuning import PATH
from torchcsa.switching import constants


def misses(case, changed_constants, folder):
    """The violation and the excess cost, each in units of the problem's tolerance."""
    name, _, rule, seed = case
    problem = BY_NAME[name]
    with ExitStack() as stack:
        for constant, value in changed_constants.items():
            stack.enter_context(mock.patch.object(constants, constant, value))
        cost, violation, optimum, *_ = run_ours(problem, rule, 1.0, seed, folder)
    tolerance = problem.over_cost
    if optimum is None:
        stored = json.loads(PATH.read_text())[name]
        runs = [stored[peer]["runs"][seed] for peer in PEERS]
        optimum = min((cost for cost, over in runs if over <= problem.over_limit), default=cost)
        tolerance *= abs(optimum)
    return violation / problem.over_limit, (cost - optimum) / tolerance
