"""How far a run on a benchmark problem ends from its limit and from its reference cost."""

from benchmarks.common.peers import PEERS
from benchmarks.problems import BY_NAME
from benchmarks.problems.training import run_ours
from benchmarks.problems.tuning import run_tuned


def misses(name, rule, seed=0):
    """The violation and the excess cost, each in units of the problem's tolerance."""
    problem = BY_NAME[name]
    cost, violation, optimum, *_ = run_ours(problem, rule, seed, None)
    tolerance = problem.over_cost
    if optimum is None:
        runs = [run_tuned(problem, peer, seed, None)[:2] for peer in PEERS]
        optimum = min((cost for cost, over in runs if over <= problem.over_limit), default=cost)
        tolerance *= abs(optimum)
    return violation / problem.over_limit, (cost - optimum) / tolerance
