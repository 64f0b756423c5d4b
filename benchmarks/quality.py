"""The price of a constraint, loss − unconstrained loss, against tuned peers.

Every method trains the same network on the same batches and averages its weights in the same
way. Each peer tries all its settings on the first seed. Its best then runs on all five, as do the
three best of the rest and the two best that ended feasible unaided. The peers also get
`make_feasible`, so that every loss is that of a feasible model.
"""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks import trials
from benchmarks.common import in_workers, print_table, pyplot, save_figure, table_options
from benchmarks.peers import PEERS
from benchmarks.tasks import TASKS
from benchmarks.trials import OURS, Trial

SCALES = (0.01, 100.0)
# A run is named by its task, method, the place of its setting in PEERS, and its scale.
Key = tuple[str, str, int, float]


class Results:
    def __init__(self, folder: Path | None, steps: int | None, workers: int) -> None:
        self.folder, self.steps, self.workers = folder, steps, workers
        self.runs: dict[Key, list[Trial]] = defaultdict(list)

    def extend(self, keys: list[Key], seeds: int) -> None:
        """Run what is missing for each key to have this many seeds."""
        todo = [(key, seed) for key in keys for seed in range(len(self.runs[key]), seeds)]
        jobs = [
            (task, method, settings(method, place), seed, scale, self.folder, self.steps)
            for (task, method, place, scale), seed in todo
        ]
        for (key, _), trial in zip(todo, in_workers(trials.run, jobs, self.workers), strict=True):
            self.runs[key].append(trial)

    def mean(self, key: Key) -> Trial:
        return Trial(*np.mean(self.runs[key], axis=0))

    def feasible(self, key: Key) -> int:
        return sum(trial.violation <= 0 for trial in self.runs[key])

    def price(self, key: Key) -> float:
        """Infinite unless every seed ended feasible."""
        if self.feasible(key) < len(self.runs[key]):
            return math.inf
        return self.mean(key).loss - self.mean((key[0], "unconstrained", 0, 1.0)).loss

    def ratio(self, key: Key, peer: Key) -> str:
        """The ratio of the prices, with the standard error of their difference over the seeds."""
        gaps = [a.loss - b.loss for a, b in zip(self.runs[key], self.runs[peer], strict=True)]
        error = np.std(gaps) / math.sqrt(max(len(gaps) - 1, 1)) / abs(self.price(peer))
        return f"{self.price(key) / self.price(peer):.2f} ± {error:.2f}"

    def unaided_price(self, key: Key) -> float:
        """The price without `make_feasible`; infinite unless the seeds' mean is feasible."""
        if self.mean(key).raw_violation > 0:
            return math.inf
        return self.mean(key).raw_loss - self.mean((key[0], "unconstrained", 0, 1.0)).loss


def settings(method: str, place: int) -> dict:
    return PEERS[method][1][place] if method in PEERS else {}


def our_keys(task: str) -> list[Key]:
    return [(task, rule, 0, 1.0) for rule in OURS]


def candidates(task: str, peer: str, quick: bool) -> list[Key]:
    return [(task, peer, place, 1.0) for place in range(2 if quick else len(PEERS[peer][1]))]


def shortlist(grids: list[list[Key]], results: Results) -> list[Key]:
    ranked = [sorted(grid, key=results.price) for grid in grids]
    others = sorted((key for grid in ranked for key in grid[1:]), key=results.price)
    unaided = sorted((key for grid in grids for key in grid), key=results.unaided_price)
    return list(dict.fromkeys([grid[0] for grid in ranked] + others[:3] + unaided[:2]))


def print_task(task: str, results: Results, tuned: dict[str, Key], best: float) -> None:
    rows = []
    own = {method: (task, method, 0, 1.0) for method in ("unconstrained", *OURS)}
    for method, key in {**own, **tuned}.items():
        mean, default = results.mean(key), results.mean((task, method, 0, 1.0))
        chosen = ", ".join(f"{k}={v}" for k, v in settings(method, key[2]).items())
        ratio = results.price(key) / best
        rows.append(
            [
                f"{method} ({chosen})" if chosen else method,
                f"{default.raw_loss:.4f} / {default.raw_violation:+.3f}",
                f"{mean.raw_loss:.4f} / {mean.raw_violation:+.3f}",
                f"{mean.loss:.4f} ({results.feasible(key)}/{len(results.runs[key])})",
                f"{ratio:.2f}" if math.isfinite(ratio) else "–",
                f"{mean.test_loss:.4f} / {mean.test_violation:+.3f}",
            ]
        )
    header = ["method", "default", "tuned", "repaired (feasible)", "price ratio", "held out"]
    print_table(f"**{task}**", header, rows)


def print_scales(results: Results, winners: dict[str, Key], seeds: int) -> None:
    rows = []
    for task, winner in winners.items():
        keys = [*our_keys(task), winner]
        scaled = [[(*key[:3], scale) for scale in SCALES] for key in keys]
        results.extend([key for pair in scaled for key in pair], seeds)
        means = [map(results.mean, pair) for pair in scaled]
        cells = ["; ".join(f"{m.raw_loss:.3f} / {m.raw_violation:+.3f}" for m in p) for p in means]
        rows.append([task, *cells])
    print_table("Constraint × 0.01; × 100, as trained", ["task", *OURS, "best peer"], rows)


def print_pace(results: Results, winners: dict[str, Key], seeds: int) -> None:
    """Our rules stretch the step up to twofold, so see what that alone does for a peer."""
    rows = []
    for task, winner in winners.items():
        faster = {**settings(*winner[1:3]), "pace": 2.0}
        jobs = [
            (task, winner[1], faster, seed, 1.0, results.folder, results.steps)
            for seed in range(seeds)
        ]
        means = [results.mean(key) for key in [*our_keys(task), winner]]
        means.append(Trial(*np.mean(in_workers(trials.run, jobs, results.workers), axis=0)))
        rows.append([task, *(f"{m.loss:.4f} / {m.test_loss:.4f}" for m in means)])
    header = ["task", *OURS, "best peer", "the same at twice the learning rate"]
    print_table("Loss after repair, in training / held out", header, rows)


def plot(ratios: dict[str, list[float]], folder: Path) -> None:
    figure, axes = pyplot().subplots(figsize=(8, 4))
    places = np.arange(len(ratios))
    for column, label in enumerate([*OURS, "Cooper, tuned"]):
        axes.barh(
            places + 0.27 * column, [row[column] for row in ratios.values()], 0.25, label=label
        )
    axes.axvline(1, color="black", linewidth=1)
    axes.set_yticks(places + 0.27, list(ratios))
    axes.invert_yaxis()
    axes.set_xlabel("price of the constraint ÷ the best tuned peer's (lower is better)")
    axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    save_figure(figure, folder, "quality.png")


def main() -> None:
    args = table_options(__doc__)
    tasks, seeds = (list(TASKS)[1:3], 1) if args.quick else (list(TASKS), 5)
    results = Results(args.data, 20 if args.quick else None, 1 if args.quick else args.jobs)

    results.extend([(t, m, 0, 1.0) for t in tasks for m in ("unconstrained", *OURS)], seeds)
    grids = {(t, peer): candidates(t, peer, args.quick) for t in tasks for peer in PEERS}
    results.extend([key for grid in grids.values() for key in grid], 1)
    finalists = [key for t in tasks for key in shortlist([grids[t, p] for p in PEERS], results)]
    results.extend(finalists, seeds)
    tuned = {
        t: {p: min((k for k in finalists if k in grids[t, p]), key=results.price) for p in PEERS}
        for t in tasks
    }
    winners = {task: min(tuned[task].values(), key=results.price) for task in tasks}

    rows, ratios = [], {}
    for task, winner in winners.items():
        best = results.price(winner)
        print_task(task, results, tuned[task], best)
        ours = our_keys(task)
        cooper = min(results.price(key) for peer, key in tuned[task].items() if "Cooper" in peer)
        ratios[task] = [price / best for price in (*map(results.price, ours), cooper)]
        unaided = min(results.unaided_price(key) for key in finalists if key[0] == task)
        tuning = sum(results.runs[key][0].train_seconds for key in grids[task, winner[1]])
        seconds = [results.mean(key).seconds for key in ours] + [tuning]
        rows.append(
            [
                task,
                winner[1],
                *(results.ratio(key, winner) for key in ours),
                f"{ratios[task][-1]:.2f}",
                " / ".join(f"{results.price(key) / unaided:.2f}" for key in ours),
                " / ".join(f"{s:.1f}" for s in seconds),
            ]
        )
    print_scales(results, winners, min(seeds, 2))
    print_pace(results, winners, seeds)
    header = ["task", "best peer", *OURS, "Cooper, tuned", "ours, to unaided peers"]
    header.append("CPU s: tracked / soft / peer's grid")
    print_table("Price ratio to the best tuned peer", header, rows)
    plot(ratios, args.out)


if __name__ == "__main__":
    main()
