"""The metric-learning SVM of the paper's section 4.2."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from sklearn.svm import LinearSVC
from torch import Tensor

from benchmarks.common.pages import Table
from benchmarks.common.runner import Runner
from torchcsa import NoFeasibleIterateError, two_phase_cspa
from torchcsa.applications import MetricSVM

BATCH = 32


class Rows(NamedTuple):
    inputs: Tensor
    labels: Tensor
    partners: Tensor
    distances: Tensor

    def draw(self) -> "Rows":
        # The metric has d² entries to learn, so a large one needs more pairs per step.
        count = max(BATCH, BATCH * self.inputs.shape[1] ** 2 // 100**2)
        index = torch.randint(len(self.labels), (count,))
        return Rows(*(column[index] for column in self))

    def problem(self, svm: MetricSVM) -> tuple[Callable[[], Tensor], object]:
        fit = svm.constraint(self.inputs, self.partners, self.distances)
        return lambda: svm.loss(self.inputs, self.labels), fit


class Instance(NamedTuple):
    train: Rows
    test: Rows
    max_trace: float
    level: float
    lr: float
    metric_lr: float

    def svm(self) -> MetricSVM:
        classes = int(self.train.labels.max()) + 1
        return MetricSVM(self.train.inputs.shape[1], self.max_trace, self.level, classes=classes)


def synthetic(size: int, rank: int = 5) -> Instance:
    """Gaussian rows. The labels and the distances depend on `rank` hidden directions only."""
    torch.manual_seed(0)
    hidden = torch.linalg.qr(torch.randn(size, rank)).Q

    def rows(count: int) -> Rows:
        inputs, partners = torch.randn(2, count, size)
        labels = (inputs @ hidden).sum(1) + 0.5 * torch.randn(count) > 0
        distances = ((inputs - partners) @ hidden).square().sum(1) + 0.5 * torch.randn(count)
        return Rows(inputs, labels.long(), partners, distances)

    return Instance(rows(20_000), rows(10_000), 1.2 * rank, 2.0, 0.03, 0.3 / size)


def digits() -> Instance:
    """Images of one digit should be at distance 0, and others at distance 1."""
    torch.manual_seed(0)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = (images - images.mean(0)).float() / 16

    def rows(index: Tensor) -> Rows:
        first, second = index.repeat(10), index[torch.randint(len(index), (10 * len(index),))]
        distances = (labels[first] != labels[second]).float()
        return Rows(images[first], labels[first], images[second], distances)

    return Instance(*map(rows, torch.randperm(len(labels)).split(1300)), 32.0, 0.22, 0.3, 0.02)


def online(instance: Instance, steps: int, switch: str) -> MetricSVM:
    svm = instance.svm()
    opt = svm.optimizer(instance.lr, instance.metric_lr, switch=switch)
    for _ in range(steps):
        opt.zero_grad()
        opt.select(*instance.train.draw().problem(svm)).backward()
        opt.step()
    opt.eval()
    return svm


def two_phase(instance: Instance, steps: int) -> MetricSVM:
    svm = instance.svm()
    try:
        two_phase_cspa(
            lambda run: svm.optimizer(instance.lr, instance.metric_lr, seed=run),
            lambda: instance.train.draw().problem(svm),
            rounds=2,
            steps=steps // 4,
            samples=100,
        )
    except NoFeasibleIterateError as error:
        print(error)
    return svm


def metric_first(instance: Instance, steps: int) -> MetricSVM:
    """Projected gradient steps on the metric, and then an exact SVM in that metric."""
    svm = instance.svm()
    domain = svm.optimizer(1.0).param_groups[0]["domain"]
    for k in range(1, steps + 1):
        (gradient,) = torch.autograd.grad(
            instance.train.draw().problem(svm)[1].surrogate, svm.metric
        )
        svm.metric.data = domain.project(
            svm.metric - instance.metric_lr / math.sqrt(1 + k / 100) * gradient
        )
    return fit_classifier(svm, instance.train)


def plain_svm(instance: Instance) -> MetricSVM:
    svm = instance.svm()
    svm.metric.data, svm._domain.max_trace = torch.eye(len(svm.metric)), math.inf
    return fit_classifier(svm, instance.train)


def fit_classifier(svm: MetricSVM, train: Rows) -> MetricSVM:
    values, vectors = torch.linalg.eigh(svm.metric.detach())
    mapped = train.inputs @ (vectors * values.clamp(min=0).sqrt()) @ vectors.T
    strength = 1 / (svm.regularization * len(mapped))
    fitted = LinearSVC(C=strength, loss="hinge", max_iter=100_000).fit(mapped, train.labels)
    svm.weight.data = torch.tensor(fitted.coef_, dtype=torch.float32)
    svm.bias.data = torch.tensor(fitted.intercept_, dtype=torch.float32)
    return svm


@torch.no_grad()
def cells(svm: MetricSVM, instance: Instance) -> list[str]:
    pairs = [rows.problem(svm) for rows in (instance.train, instance.test)]
    scores = svm(instance.test.inputs)
    right = (scores > 0 if scores.dim() == 1 else scores.argmax(1)) == instance.test.labels
    return [
        *(f"{loss():.3f} / {fit.value:+.3f}" for loss, fit in pairs),
        f"{right.float().mean():.1%}",
    ]


def run(size: int | None, horizons: tuple[int, ...]) -> list[list[str]]:
    """The rows for the Gaussian instance with `size` features, or for the digits if it is None."""
    instance, label = (synthetic(size), f"Gaussian, d = {size}") if size else (digits(), "digits")
    most = horizons[-1]
    models = {f"CSPA, N = {steps}": online(instance, steps, "tracked") for steps in horizons}
    models[f"CSPA with the paper's switch, N = {most}"] = online(instance, most, "sampled")
    models[f"two-phase CSPA, 4 runs of {most // 4}"] = two_phase(instance, most)
    models[f"metric first, {most // 4} steps"] = metric_first(instance, most // 4)
    models["plain SVM"] = plain_svm(instance)
    return [[label, method, *cells(svm, instance)] for method, svm in models.items()]


def metric_svm_table(runner: Runner) -> Table:
    jobs = [(10, (400,))] if runner.quick else [(size, (200, 2000, 6000)) for size in (100, None)]
    header = ["data", "method", "training objective / constraint", "test", "test accuracy"]
    return Table("metric SVM", header, [row for rows in runner.map(run, jobs) for row in rows])
