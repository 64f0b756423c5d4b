"""The tables and the picture of docs/benchmarks/paper.md."""

from collections.abc import Iterator

from benchmarks.common.pages import Block
from benchmarks.common.runner import Runner
from benchmarks.paper.convergence import convergence_rates
from benchmarks.paper.metric_svm import metric_svm_table
from benchmarks.paper.portfolios import portfolio_table


def measure(runner: Runner) -> Iterator[Block]:
    yield from convergence_rates(runner)
    yield metric_svm_table(runner)
    yield portfolio_table(runner)
