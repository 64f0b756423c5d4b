"""The tables of docs/benchmarks/problems.md. The peers run at the settings in peers.json."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.common.pages import Block, DataFile, Table
from benchmarks.common.peers import PEERS
from benchmarks.common.runner import Runner
from benchmarks.problems import BY_NAME, FAMILIES, GENERATED, WITH_PEERS
from benchmarks.problems.problem import Problem
from benchmarks.problems.training import Result, run_ours
from benchmarks.problems.tuning import run_tuned

RULES, SEED = ("tracked", "soft"), 0


class Comparison(NamedTuple):
    """The result of each method on one problem."""

    problem: Problem
    results: dict[str, Result]

    @property
    def reference(self) -> float:
        """The optimum; or else the least feasible cost of the peers; or else that of our rules."""
        if (optimum := self.results[RULES[0]].optimum) is not None:
            return optimum
        feasible = {m: own.cost for m, own in self.results.items() if self.is_feasible(m)}
        peers = [cost for method, cost in feasible.items() if method in PEERS]
        return min(peers or feasible.values(), default=math.nan)

    def is_feasible(self, method: str) -> bool:
        return self.results[method].violation <= self.problem.over_limit

    def is_solved(self, method: str) -> bool:
        unit = abs(self.reference) if self.results[RULES[0]].optimum is None else 1
        highest = self.reference + self.problem.over_cost * unit
        return self.is_feasible(method) and self.results[method].cost <= highest


def run(name: str, method: str, folder: Path | None) -> Result:
    if method in PEERS:
        return run_tuned(BY_NAME[name], method, SEED, folder)
    return run_ours(BY_NAME[name], method, 1.0, SEED, folder)


def solved_table(name: str, families: dict[str, list[Comparison]], methods: list[str]) -> Table:
    everything = [each for family in families.values() for each in family]
    rows = [
        [label, len(family), *(sum(each.is_solved(m) for each in family) for m in methods)]
        for label, family in {**families, "all": everything}.items()
    ]
    rows[-1] = [f"**{cell}**" for cell in rows[-1]]
    return Table(name, ["family", "problems", *methods], rows)


def unsolved_table(found: list[Comparison]) -> Table:
    def cell(each: Comparison, rule: str) -> str:
        result = each.results[rule]
        if each.is_solved(rule):
            return "solved"
        if each.is_feasible(rule):
            return f"cost {result.cost:.4g}"
        return f"violation {result.violation:.2g}, where {each.problem.over_limit:g} passes"

    rows = [
        [each.problem.name, f"{each.reference:.4g}", *(cell(each, rule) for rule in RULES)]
        for each in found
        if not all(map(each.is_solved, RULES))
    ]
    return Table("unsolved", ["problem", "reference cost", *RULES], rows)


def measure(runner: Runner) -> Iterator[Block]:
    problems = [WITH_PEERS[0], GENERATED[0]] if runner.quick else BY_NAME.values()
    found = {problem.name: Comparison(problem, {}) for problem in problems}
    jobs = [(name, rule, runner.data) for name in found for rule in RULES]
    jobs += [(p.name, peer, runner.data) for p in WITH_PEERS if p.name in found for peer in PEERS]
    for (name, method, _), result in zip(jobs, runner.map(run, jobs), strict=True):
        found[name].results[method] = Result(*result)

    def measured(problems: list[Problem]) -> list[Comparison]:
        return [found[problem.name] for problem in problems if problem.name in found]

    families = {label: measured(family) for label, family in FAMILIES.items()}
    yield solved_table("solved", families, [*RULES, *PEERS])
    by_optimizer = {
        f"Convex, with {inner}": measured([p for p in GENERATED if p.inner == inner])
        for inner in dict.fromkeys(problem.inner for problem in GENERATED)
    }
    yield solved_table("generated", by_optimizer, list(RULES))
    yield unsolved_table(list(found.values()))
    header = ["problem", "reference cost", "method", "cost", "violation", "solved"]
    rows = [
        [name, each.reference, method, result.cost, result.violation, int(each.is_solved(method))]
        for name, each in found.items()
        for method, result in each.results.items()
    ]
    yield DataFile("problems", header, rows)
