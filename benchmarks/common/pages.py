"""The blocks that a topic produces, and how they are written into the documentation.

A table or a text replaces what lies between `<!-- begin NAME -->` and `<!-- end NAME -->` on the
topic's page. If the page lacks those markers, the block is appended with them.
"""

import csv
import platform
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats


@dataclass
class Table:
    """A Markdown table on the topic's page."""

    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def __str__(self) -> str:
        lines = (self.header, ["---"] * len(self.header), *self.rows)
        return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


@dataclass
class Text:
    """A sentence with measured figures on the topic's page."""

    name: str
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass
class DataFile:
    """A long table, which is written to docs/benchmarks/data/NAME.csv."""

    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def __str__(self) -> str:
        return f"A data file of {len(self.rows)} rows."


@dataclass
class Picture:
    """A Matplotlib figure, which is written to docs/images/NAME.png."""

    name: str
    figure: Any

    def __str__(self) -> str:
        return "A picture."


Block = Table | Text | DataFile | Picture


def interval(samples: Any) -> str:
    """The mean over the seeds, with half of its 95% confidence interval."""
    if not np.isfinite(samples).all():
        return "–"
    count = len(samples)
    half = stats.t.ppf(0.975, count - 1) * stats.sem(samples) if count > 1 else np.nan
    return f"{np.mean(samples):.3f} ± {half:.3f}"


def publish(docs: Path, topic: str, blocks: Iterable[Block]) -> None:
    for block in blocks:
        if isinstance(block, Picture):
            block.figure.savefig(docs / f"images/{block.name}.png", dpi=110, bbox_inches="tight")
        elif isinstance(block, DataFile):
            _write_csv(docs / f"benchmarks/data/{block.name}.csv", [block.header, *block.rows])
        else:
            _replace(docs / f"benchmarks/{topic.replace('_', '-')}.md", block)


def stamp(docs: Path, topic: str, commit: str, cpu_seconds: float) -> None:
    """Record a topic's commit and CPU time, and restate the totals in docs/benchmarks.md."""
    path = docs / "benchmarks/data/topics.csv"
    earlier = path.read_text(encoding="utf-8").splitlines()[1:] if path.exists() else []
    rows = [row for row in csv.reader(earlier) if row[0] != topic]
    rows = sorted([*rows, [topic, commit, f"{cpu_seconds / 60:.1f}"]])
    _write_csv(path, [["topic", "commit", "CPU minutes"], *rows])

    usual = max((row[1] for row in rows), key=[row[1] for row in rows].count)
    others = ", ".join(f"`{name}` at {own}" for name, own, _ in rows if own != usual)
    text = (
        f"Measured at commit {usual}{f' ({others})' if others else ''}, with Python "
        f"{platform.python_version()} and torch {torch.__version__.partition('+')[0]}, in "
        f"[{sum(float(row[2]) for row in rows):.0f} CPU-minutes](benchmarks/data/topics.csv)."
    )
    _replace(docs / "benchmarks.md", Text("commit", text))


def _replace(page: Path, block: Table | Text) -> None:
    begin, end = f"<!-- begin {block.name} -->", f"<!-- end {block.name} -->"
    old, marked = page.read_text(encoding="utf-8"), f"{begin}\n\n{block}\n\n{end}"
    pattern = f"{re.escape(begin)}.*?{re.escape(end)}"
    new, count = re.subn(pattern, lambda _: marked, old, flags=re.DOTALL)
    page.write_text(new if count else f"{old}\n{marked}\n", encoding="utf-8")


def _write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    path.parent.mkdir(exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        cells = ([f"{x:.6g}" if isinstance(x, float) else x for x in row] for row in rows)
        csv.writer(file, lineterminator="\n").writerows(cells)
