"""Tunes the peers on the problems that peers.json lacks.

Run it as python -m benchmarks.problems.tuning.

The search walks the dual rate over five decades, then tries the best one's neighbours, two other
penalties and twice the learning rate. Every run offers its last iterate and its average. Where
the optimum is known, the search ends at the first setting that solves all three seeds.
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.common import stored
from benchmarks.common.peers import PEERS
from benchmarks.common.runner import in_workers
from benchmarks.problems import BY_NAME, WITH_PEERS
from benchmarks.problems.problem import Problem
from benchmarks.problems.training import Judge, Result, measure, run_peer

PATH = Path(__file__).with_name("peers.json")
SEEDS = (0, 1, 2)
RATES = (0.1, 0.01, 1.0, 0.001, 10.0)

# The dual rate, the penalty in dual rates, and the multiple of the problem's learning rate.
Setting = tuple[float, float, float]


def shortfall(problem: Problem, result: Result) -> tuple[float, float]:
    """Orders the results of one problem, best first. With an optimum, (0, …) means solved."""
    misses = [result.violation / problem.over_limit]
    if result.optimum is not None:
        misses.append((result.cost - result.optimum) / problem.over_cost)
    return (max(misses) if max(misses) > 1 else 0.0), result.cost


def run_setting(
    problem: Problem,
    peer: str,
    setting: Setting,
    seed: int,
    folder: Path | None,
    judge: Judge = measure,
) -> dict[str, Any]:
    rate, ratio, lr_factor = setting
    rate /= problem.unit**2
    options = {"rate": rate, "gain": ratio * rate, "lr_factor": lr_factor}
    return run_peer(problem, peer, options, seed, folder, judge)


def run_tuned(problem: Problem, peer: str, seed: int, folder: Path | None, judge: Judge) -> Any:
    """One run of `peer` at the best setting that the search found."""
    best = stored.read(PATH)[problem.name][peer]
    return run_setting(problem, peer, best["setting"], seed, folder, judge)[best["output"]]


def tune(problem: Problem, peer: str, folder: Path | None) -> dict[str, Any]:
    @cache
    def results(setting: Setting, seed: int) -> dict[str, Result]:
        return run_setting(problem, peer, setting, seed, folder)

    def rank(choice: tuple[Setting, str]) -> tuple[float, float]:
        return shortfall(problem, results(choice[0], 0)[choice[1]])

    def solved(choice: tuple[Setting, str]) -> int:
        return sum(not shortfall(problem, results(choice[0], s)[choice[1]])[0] for s in SEEDS)

    tried: list[tuple[Setting, str]] = []

    def settings() -> Iterator[Setting]:
        yield from ((rate, 10.0, 1.0) for rate in RATES)
        for change in ((1, 10, 1), (0.1, 10, 1), (1, 0.1, 1), (3, 1, 1), (1, 1, 2)):
            best = min(tried, key=rank)[0]
            yield tuple(float(f"{a * b:.3g}") for a, b in zip(best, change, strict=True))

    confirmed = []
    for setting in settings():
        fresh = [(setting, output) for output in ("last", "average")]
        tried += fresh
        if results(setting, 0)["last"].optimum is not None:
            confirmed += [choice for choice in fresh if not rank(choice)[0]]
            if any(solved(choice) == len(SEEDS) for choice in confirmed):
                break
    setting, output = max(confirmed, key=solved) if confirmed else min(tried, key=rank)
    return {"setting": setting, "output": output}


def tune_peers(name: str, folder: Path | None) -> dict[str, Any]:
    return {name: {peer: tune(BY_NAME[name], peer, folder) for peer in PEERS}}


def main() -> None:
    args, table = stored.tuning_options(__doc__), stored.read(PATH)
    waiting = [(problem.name, args.data) for problem in WITH_PEERS if problem.name not in table]
    for entry in in_workers(tune_peers, waiting, args.workers):
        table |= entry
        stored.write(PATH, table)
        print(entry, flush=True)


if __name__ == "__main__":
    main()
