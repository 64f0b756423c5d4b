"""Against fairlearn's exponentiated gradient, on the Adult tasks that it covers.

Its result is a random choice between classifiers, which has no log loss, so this compares error
rates. Each of its calls trains the same network for the same number of steps as one of our runs.
It bounds each group against the overall rate, so five bounds are tried on the first seed.
"""

import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from fairlearn.reductions import DemographicParity, EqualizedOdds, ExponentiatedGradient
from sklearn.base import BaseEstimator
from torch import Tensor

from benchmarks import trials
from benchmarks.common import in_workers, print_table, table_options
from benchmarks.tasks import TASKS, adam_for, batches, load, network
from examples.tables import Table

MOMENTS = {
    "Adult, parity 0.05": (DemographicParity, 0.05),
    "Adult, equalized odds 0.02": (EqualizedOdds, 0.02),
}
BOUNDS = (0.5, 0.6, 0.66, 0.75, 0.85)
ROUNDS = 10


class Learner(BaseEstimator):
    def __init__(self, seed: int, steps: int) -> None:
        self.seed, self.steps = seed, steps

    def fit(self, features: np.ndarray, labels: np.ndarray, sample_weight: np.ndarray) -> "Learner":
        x, y, weights = (
            torch.tensor(np.asarray(a, np.float32)) for a in (features, labels, sample_weight)
        )
        table = Table(x, y, {"weight": weights / weights.mean()})
        self.model_ = network(table, self.seed)
        adam = adam_for(self.model_)
        for rows in batches(table, self.steps, self.seed):
            logits = self.model_(rows.features).flatten()
            adam.zero_grad()
            F.binary_cross_entropy_with_logits(
                logits, rows.labels, rows.groups["weight"]
            ).backward()
            adam.step()
        return self

    def predict(self, features: np.ndarray) -> np.ndarray:
        return (self.model_(torch.tensor(features)).flatten() > 0).long().numpy()


def scores(name: str, positive: Tensor, rows: Table) -> list[float]:
    """The expected error and violation of a classifier with these chances of saying yes."""
    moment, gap = MOMENTS[name]
    slices = [rows.labels, ~rows.labels] if moment is EqualizedOdds else [True]
    men = rows.groups["sex"] == 1
    widest = max((positive[men & s].mean() - positive[~men & s].mean()).abs() for s in slices)
    return [(positive - rows.labels.float()).abs().mean().item(), widest.item() - gap]


def run(name: str, method: str | float, seed: int, folder: Path | None, steps: int) -> list[float]:
    """`method` is one of our rules, or fairlearn's bound as a part of the gap."""
    (moment, gap), parts = MOMENTS[name], load("adult", folder)
    train, started = parts[0], time.process_time()
    if isinstance(method, str):
        model = network(train, seed)
        opt = trials.train_ours(TASKS[name], method, 1.0, model, train, steps, seed)
        opt.eval()
        opt.make_feasible(lambda: TASKS[name].constraint(model(train.features), train, None))
        chances = [(model(rows.features).flatten() > 0).float() for rows in parts]
    else:
        bound = moment(difference_bound=method * gap)
        mix = ExponentiatedGradient(Learner(seed, steps), bound, max_iter=ROUNDS)
        mix.fit(
            train.features.numpy(),
            train.labels.long().numpy(),
            sensitive_features=train.groups["sex"].numpy(),
        )
        members = [(weight, mix.predictors_[place]) for place, weight in mix.weights_.items()]
        chances = [
            torch.tensor(sum(w * member.predict(rows.features.numpy()) for w, member in members))
            for rows in parts
        ]
    seconds = time.process_time() - started
    return [*scores(name, chances[0], train), *scores(name, chances[1], parts[1]), seconds]


def main() -> None:
    args = table_options(__doc__)
    seeds, steps, workers = (1, 10, 1) if args.quick else (5, 1000, args.jobs)
    bounds, rows = BOUNDS[:1] if args.quick else BOUNDS, []
    for name in list(MOMENTS)[: 1 if args.quick else None]:
        grid = in_workers(run, [(name, bound, 0, args.data, steps) for bound in bounds], workers)
        best = min(range(len(bounds)), key=lambda place: (max(grid[place][1], 0), grid[place][0]))
        for method in (*trials.OURS, bounds[best]):
            runs = [] if isinstance(method, str) else [grid[best]]
            jobs = [(name, method, seed, args.data, steps) for seed in range(len(runs), seeds)]
            runs += in_workers(run, jobs, workers)
            error, violation, test_error, test_violation, seconds = np.mean(runs, 0)
            label = method if isinstance(method, str) else f"fairlearn (bound {method} × gap)"
            cells = f"{error:.2%} / {violation:+.3f}", f"{test_error:.2%} / {test_violation:+.3f}"
            rows.append([name, label, *cells, f"{seconds:.0f}"])
    header = ["task", "method", "training error / violation", "held out", "CPU s per run"]
    print_table("Against fairlearn's reductions", header, rows)


if __name__ == "__main__":
    main()
