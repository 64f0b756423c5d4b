"""Both rules, untuned, under three to six limits at once, beside tuned Cooper and Optuna.

The *price* of the limits is the loss after the repair, less that of an unconstrained run.
"""

import math
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.common import print_table, pyplot, remembered, save_figure, table_options
from benchmarks.problems.duals import Unconstrained
from benchmarks.several import BY_NAME, peers
from benchmarks.several.job import Job
from benchmarks.several.training import Result, loss_on_all_rows, run_ours, train_peer

RULES = ("tracked", "soft")
SEEDS, OPTUNA_RUNS = (0, 1, 2), 40


def _job(name: str, folder: Path | None) -> Job:
    """Without the tables, this is a smoke test."""
    return BY_NAME[name] if folder else replace(BY_NAME[name], steps=150)


def ours(name: str, rule: str, pace: float, seed: int, folder: Path | None) -> Result:
    return run_ours(_job(name, folder), rule, pace, seed, folder)


def our_losses(name: str, rule: str, pace: float, seeds: tuple[int, ...], args: Any) -> list[float]:
    """The loss on each seed. A run that warned or found no feasible model is printed."""
    work = [(name, rule, pace, seed, args.data) for seed in seeds]
    results = remembered(ours, work, args, "several_limits")
    for job, (loss, said) in zip(work, results, strict=True):
        if said or math.isinf(loss):
            print(f"{job[:-1]} ended at a loss of {loss:.3g}, with the warnings {said}")
    return [loss for loss, _ in results]


def references(name: str, seeds: tuple[int, ...], folder: Path | None) -> dict[str, Any]:
    """The unconstrained run gets the better of the two learning rates that Cooper may use."""
    job = _job(name, folder)
    setting = peers.tune_cooper(job, folder) if folder else peers.CooperSetting(0.1)
    free = [
        min(
            loss_on_all_rows(train_peer(job, Unconstrained(), pace, None, seed, folder))
            for pace in (1.0, 2.0)
        )
        for seed in seeds
    ]
    runs = OPTUNA_RUNS if folder else 1
    return {
        "free": free,
        "setting": setting._asdict(),
        "cooper": [peers.run_cooper(job, setting, seed, folder) for seed in seeds],
        "optuna": peers.search_weights(job, setting.surrogate, runs, folder),
    }


def price(losses: list[float], peer: dict[str, Any]) -> float:
    """The median over the seeds."""
    return median(loss - free for loss, free in zip(losses, peer["free"], strict=True))


def runs_to_match(loss: float, optuna: list[float]) -> str:
    numbers = (number for number, theirs in enumerate(optuna, 1) if theirs <= loss)
    return str(next(numbers, f"over {len(optuna)}"))


def draw(name: str, losses: dict[str, float], peer: dict[str, Any], folder: Path) -> None:
    figure, axes = pyplot().subplots(figsize=(7, 3.4))
    runs, free = range(1, len(peer["optuna"]) + 1), peer["free"][0]
    prices = [loss - free for loss in peer["optuna"]]
    axes.plot(runs, prices, ".", color="grey", label="a run with fixed weights")
    axes.step(runs, list(accumulate(prices, min)), "k", where="post", label="Optuna's best so far")
    lines = {f"one run of {rule}": loss for rule, loss in losses.items()}
    for number, (label, loss) in enumerate({**lines, "Cooper, tuned": peer["cooper"][0]}.items()):
        axes.axhline(loss - free, color=f"C{number}", label=label)
    axes.set(xlabel="run", ylabel="loss over an unconstrained run's", yscale="log", title=name)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save_figure(figure, folder, "five_limits.png")


def main() -> None:
    args = table_options(__doc__)
    names, seeds = (
        (["Digits: three auxiliary losses"], SEEDS[:1]) if args.quick else (BY_NAME, SEEDS)
    )
    work = [(name, seeds, args.data) for name in names]
    found = dict(zip(names, remembered(references, work, args, "several_peers"), strict=True))

    rows, ratios = [], []
    for name, peer in found.items():
        cooper = price(peer["cooper"], peer)
        # Untuned, and then at the learning rate that Cooper's tuning chose.
        paces = 1.0, peer["setting"]["pace"]
        losses = [our_losses(name, rule, pace, seeds, args) for pace in paces for rule in RULES]
        ratios.append([price(own, peer) / cooper for own in losses])
        first = {rule: own[0] for rule, own in zip(RULES, losses[: len(RULES)], strict=True)}
        rows.append([name, f"{median(peer['free']):.3g}", f"{cooper:.3g}"])
        rows[-1] += [f"{ratio:.2f}" for ratio in ratios[-1]]
        rows[-1] += [runs_to_match(loss, peer["optuna"]) for loss in first.values()]
        if len(rows) == 1 and not args.quick:
            draw(name, first, peer, args.out)
    medians = [f"**{median(column):.2f}**" for column in zip(*ratios, strict=True)]
    rows.append(["**median**", "", "", *medians, "", ""])
    header = ["job", "unconstrained loss", "Cooper's price"]
    for title in ("{} ÷ Cooper", "{} ÷ Cooper, same rate", "Optuna's runs, {}"):
        header += map(title.format, RULES)
    print_table("The price of the limits", header, rows)


if __name__ == "__main__":
    main()
