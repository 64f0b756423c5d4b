"""The time of CSPA's steps on a PSD metric, against a naive loop and GeoTorch.

All three follow the same fixed pattern of steps on the same batches. The naive loop calls `eigh`
for the projection on each metric step, and for the square root on every step. GeoTorch
parametrises the cone instead, without the trace bound, and is spared the square root.
"""

import itertools
from collections.abc import Callable, Iterator

import geotorch
import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.common import parser, print_table, seconds_per_step
from torchcsa.applications import MetricSVM
from torchcsa.domains.simplex import within_total
from torchcsa.switching import Choice, SwitchRule

# True for a metric step. Most of a run's metric steps come first, back to back.
PATTERNS = {"metric steps": [True], "alternating": [True, False]}
Batches = Iterator[tuple[Tensor, Tensor, Tensor]]


class Pattern(SwitchRule):
    def __init__(self, pattern: list[bool]) -> None:
        self.pattern, self.count = pattern, 0

    def choose(self, excess: np.ndarray | None) -> Choice:
        on_metric = self.count and self.pattern[self.count % len(self.pattern)]
        return Choice(0.0, np.ones(1)) if on_metric else Choice()

    def observe(self, excess: np.ndarray, choice: Choice, gradient_norm: float) -> bool:
        self.count += 1
        return bool(choice.objective)


def batches(size: int, rank: int) -> Batches:
    torch.manual_seed(0)
    pairs = torch.randn(16, 2, 32, size)
    return itertools.cycle([(u, v, (u - v)[:, :rank].square().mean(1)) for u, v in pairs])


def misfit(metric: Tensor, first: Tensor, second: Tensor, distances: Tensor) -> Tensor:
    gaps = first - second
    return ((gaps @ metric * gaps).sum(1) - distances).abs().mean()


def ours(size: int, data: Batches, pattern: list[bool], lr: float) -> Callable[[], None]:
    svm = MetricSVM(size, max_trace=1.0, level=1e-3)
    opt = svm.optimizer(0.01, lr, switch=Pattern(pattern))

    def step() -> None:
        pairs = next(data)
        svm.partial_fit(opt, (pairs[0], pairs[0][:, 0] > 0), pairs)

    return step


def naive(size: int, data: Batches, pattern: list[bool], lr: float) -> Callable[[], None]:
    metric, weight = nn.Parameter(torch.eye(size) / size), nn.Parameter(torch.zeros(size))
    turns = itertools.cycle(pattern)

    def step() -> None:
        first, second, distances = next(data)
        values, vectors = torch.linalg.eigh(metric.detach())
        root = (vectors * values.clamp(min=0).sqrt()) @ vectors.T
        if next(turns):
            (gradient,) = torch.autograd.grad(misfit(metric, first, second, distances), metric)
            values, vectors = torch.linalg.eigh(metric.detach() - lr * gradient)
            metric.data = (vectors * within_total(values, 1.0)) @ vectors.T
        else:
            hinge = (1 - first[:, 0].sign() * (first @ (root @ weight))).relu().mean()
            weight.data -= 0.01 * torch.autograd.grad(hinge, weight)[0]

    return step


def parametrised(size: int, data: Batches, pattern: list[bool], lr: float) -> Callable[[], None]:
    layer = nn.Linear(size, size, bias=False)
    geotorch.positive_semidefinite(layer, "weight")
    layer.weight = torch.eye(size) / size
    sgd, turns = torch.optim.SGD(layer.parameters(), lr), itertools.cycle(pattern)

    def step() -> None:
        if next(turns):
            sgd.zero_grad()
            misfit(layer.weight, *next(data)).backward()
            sgd.step()

    return step


def main() -> None:
    args = parser(__doc__).parse_args()
    torch.set_num_threads(1)
    rows = []
    for size in (20,) if args.quick else (100, 200, 1000):
        # Long steps towards a metric of rank 5 clip eigenvalues; short ones at full rank do not.
        for regime, rank, lr in (("singular", 5, 0.1 / size), ("definite", size, 1e-3 / size**1.5)):
            for name, pattern in PATTERNS.items():
                methods = (ours, naive, parametrised)
                steppers = [method(size, batches(size, rank), pattern, lr) for method in methods]
                steps, rounds = (2, 3) if size > 200 or args.quick else (20, 9)
                times = seconds_per_step(steppers, steps, rounds, 1, torch.device("cpu"))
                own, *others = np.median(times, axis=0)
                rows.append(
                    [
                        size,
                        regime,
                        name,
                        f"{own * 1e3:.2f} ms",
                        *(f"{t / own:.1f}×" for t in others),
                    ]
                )
    print_table("Time per step", ["d", "metric", "pattern", "ours", "naive", "GeoTorch"], rows)


if __name__ == "__main__":
    main()
