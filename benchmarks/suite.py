"""Both rules, untuned, on every problem of the suite, beside peers that were tuned on each."""

import json
import math
from pathlib import Path
from typing import Any

from benchmarks.common import print_table, remembered, table_options
from benchmarks.problems import BY_NAME, DEVELOPMENT, FURTHER, GENERATED, HARD_EQUALITIES, SET_ASIDE
from benchmarks.problems.duals import PEERS
from benchmarks.problems.problem import Problem
from benchmarks.problems.training import Result, run_ours
from benchmarks.problems.tuning import PATH, SEEDS

RULES = ("tracked", "soft")
Runs = dict[str, list[Result]]


def run(name: str, rule: str, seed: int, folder: Path | None) -> Result:
    return run_ours(BY_NAME[name], rule, 1.0, seed, folder)


def references(problem: Problem, runs: Runs) -> list[float]:
    """For each seed, the optimum; or the least feasible cost of the peers, or else of anyone."""
    found = []
    for seed, ours in enumerate(runs["tracked"]):
        feasible = {
            m: own[seed].cost
            for m, own in runs.items()
            if own[seed].violation <= problem.over_limit
        }
        peers = [cost for method, cost in feasible.items() if method in PEERS]
        best = min(peers or feasible.values(), default=math.nan)
        found.append(best if ours.optimum is None else ours.optimum)
    return found


def is_solved(problem: Problem, result: Result, reference: float, is_known: bool) -> bool:
    room = problem.over_cost * (1 if is_known else abs(reference))
    return result.violation <= problem.over_limit and result.cost <= reference + room


def solved_seeds(problem: Problem, runs: Runs) -> dict[str, int]:
    costs, is_known = references(problem, runs), runs["tracked"][0].optimum is not None
    return {
        method: sum(is_solved(problem, *pair, is_known) for pair in zip(own, costs, strict=False))
        for method, own in runs.items()
    }


def collapses(problem: Problem, runs: Runs, free: float) -> list[str]:
    """Runs that ended, with no warning, over twice as far from the free cost as the reference."""
    costs, is_known = references(problem, runs), runs["tracked"][0].optimum is not None
    return [
        f"{problem.name}, {method}"
        for method in RULES
        for result, reference in zip(runs[method], costs, strict=True)
        if not (result.warned or is_solved(problem, result, reference, is_known))
        and result.cost - free > 2 * abs(reference - free)
    ]


def show(title: str, problems: list[Problem], runs: dict[str, Runs], peers: dict[str, Any]) -> None:
    methods, rows, collapsed = list(runs[problems[0].name]), [], []
    counts = [solved_seeds(problem, runs[problem.name]) for problem in problems]
    for problem, count in zip(problems, counts, strict=True):
        own = runs[problem.name]
        if problem.name in peers:
            collapsed += collapses(problem, own, peers[problem.name]["unconstrained"])
        cells = [
            f"{count[rule]} ({_median(own[rule], 0):.4g}; {_median(own[rule], 1):+.1g})"
            for rule in RULES
        ]
        reference = sorted(references(problem, own))[len(own["tracked"]) // 2]
        rows.append([problem.name, f"{reference:.4g}", *cells, *(count[m] for m in methods[2:])])
    total = sum(len(runs[problem.name]["tracked"]) for problem in problems)
    sums = [sum(count[method] for count in counts) for method in methods]
    rows.append([f"**all, of {total}**", "", *(f"**{n} ({n / total:.0%})**" for n in sums)])
    print_table(title, ["problem", "reference", *methods], rows)
    if problems[0].name in peers:
        best = sum(max(count[peer] for peer in PEERS) for count in counts)
        print(f"\nThe best peer of each problem: {best} of {total}. Silent collapses: {collapsed}.")
    ours = [(p, result) for p in problems for rule in RULES for result in runs[p.name][rule]]
    feasible = [result.holds for problem, result in ours if result.violation <= problem.over_limit]
    wrong = sum(result.holds and result.violation > p.over_limit for p, result in ours)
    print(
        f"The report held on {sum(feasible)} of {len(feasible)} feasible runs, and {wrong} others."
    )


def _median(results: list[Result], field: int) -> float:
    return sorted(result[field] for result in results)[len(results) // 2]


def main() -> None:
    args = table_options(__doc__, len(SEEDS))
    parts = {
        "Development": DEVELOPMENT,
        "Further families": FURTHER,
        "Hard equalities": HARD_EQUALITIES,
        "Generated": GENERATED,
        "Generated and set aside": SET_ASIDE,
    }
    parts, seeds = ({"Development": DEVELOPMENT[:1]}, SEEDS[:1]) if args.quick else (parts, SEEDS)
    seeds = seeds[: args.seeds]
    names = [problem.name for problems in parts.values() for problem in problems]
    jobs = [(name, rule, seed, args.data) for seed in seeds for name in names for rule in RULES]
    results = remembered(run, jobs, args, "suite")
    peers = json.loads(PATH.read_text())
    runs: dict[str, Runs] = {name: {rule: [] for rule in RULES} for name in names}
    for (name, rule, *_), result in zip(jobs, results, strict=True):
        runs[name][rule].append(Result(*result))
    for name in peers.keys() & names:
        runs[name] |= {p: [Result(*run, None) for run in peers[name][p]["runs"]] for p in PEERS}
    for title, problems in parts.items():
        show(title, problems, runs, peers)


if __name__ == "__main__":
    main()
