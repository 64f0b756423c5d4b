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
from benchmarks.problems.training import Result, measure_and_repair, run_ours
from benchmarks.problems.tuning import run_tuned

RULES, SEED = ("soft", "tracked"), 0


class Comparison(NamedTuple):
    """Each method's result on one problem: all after the repair, or all before it."""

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


def run(name: str, method: str, folder: Path | None) -> tuple[Result, Result]:
    if method in PEERS:
        return run_tuned(BY_NAME[name], method, SEED, folder, measure_and_repair)
    return run_ours(BY_NAME[name], method, SEED, folder, measure_and_repair)


def solved_table(
    name: str,
    families: dict[str, list[Comparison]],
    unrepaired: list[Comparison],
    methods: list[str],
) -> Table:
    everything = [each for family in families.values() for each in family]
    rows = [
        [label, len(family), *(sum(each.is_solved(m) for each in family) for m in methods)]
        for label, family in {
            **families,
            "all": everything,
            "all, without the repair": unrepaired,
        }.items()
    ]
    rows[-2] = [f"**{cell}**" for cell in rows[-2]]
    return Table(name, ["family", "problems", *methods], rows)


def unsolved_table(found: list[Comparison]) -> Table:
    def cell(each: Comparison, rule: str) -> str:
        result = each.results[rule]
        if each.is_solved(rule):
            return "solved"
        if result.cost == math.inf:
            return "the repair fails"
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
    before, found = ({p.name: Comparison(p, {}) for p in problems} for _ in range(2))
    jobs = [(name, rule, runner.data) for name in found for rule in RULES]
    jobs += [(p.name, peer, runner.data) for p in WITH_PEERS if p.name in found for peer in PEERS]
    for (name, method, _), pair in zip(jobs, runner.map(run, jobs), strict=True):
        before[name].results[method], found[name].results[method] = (Result(*own) for own in pair)

    def measured(problems: list[Problem], stage: dict[str, Comparison] = found) -> list[Comparison]:
        return [stage[problem.name] for problem in problems if problem.name in found]

    families = {label: measured(family) for label, family in FAMILIES.items()}
    yield solved_table("solved", families, measured(WITH_PEERS, before), [*RULES, *PEERS])
    by_optimizer = {
        f"Convex, with {inner}": measured([p for p in GENERATED if p.inner == inner])
        for inner in dict.fromkeys(problem.inner for problem in GENERATED)
    }
    yield solved_table("generated", by_optimizer, measured(GENERATED, before), list(RULES))
    yield unsolved_table(list(found.values()))
    header = ["problem", "reference cost", "method", "cost", "violation", "solved"]
    rows = [
        [name, each.reference, method, result.cost, result.violation, int(each.is_solved(method))]
        for name, each in found.items()
        for method, result in each.results.items()
    ]
    yield DataFile("problems", header, rows)
