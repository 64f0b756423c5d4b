"""The tables of docs/benchmarks/verdicts.md."""

from collections.abc import Iterator

from benchmarks.common.pages import Block
from benchmarks.common.runner import Runner
from benchmarks.verdicts.confidence import population_table
from benchmarks.verdicts.honesty import verdicts_table
from benchmarks.verdicts.repair_cost import repair_tables
from benchmarks.verdicts.unseen_rows import unseen_rows_table


def measure(runner: Runner) -> Iterator[Block]:
    yield from repair_tables(runner)
    yield verdicts_table(runner)
    yield population_table(runner)
    yield unseen_rows_table(runner)
