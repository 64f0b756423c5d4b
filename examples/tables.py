"""The three UCI tables that the examples and benchmarks use, as tensors.

Adult is by Kohavi and Becker; Bank Marketing by Moro, Cortez and Rita; Spambase by Hopkins,
Reeber, Forman and Suermondt.
"""

import codecs
import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

ADULT_COLUMNS = (
    "age workclass fnlwgt education education_num marital occupation relationship race sex "
    "capital_gain capital_loss hours country income"
)
BANK_COLUMNS = (
    "age job marital education default balance housing loan contact day month duration "
    "campaign pdays previous poutcome y"
)
PAGES = {"adult": "2/adult", "bank": "222/bank+marketing", "spambase": "94/spambase"}


class Table(NamedTuple):
    features: Tensor
    labels: Tensor
    groups: dict[str, Tensor]

    def rows(self, index: Tensor | slice) -> "Table":
        groups = {name: column[index] for name, column in self.groups.items()}
        return Table(self.features[index], self.labels[index], groups)


def adult(folder: Path) -> tuple[Table, Table]:
    """The official training and test rows. The label is income above 50K."""
    parts = [_read(folder / f"adult.{end}", ADULT_COLUMNS.split()) for end in ("data", "test")]
    frame = pd.concat(parts, ignore_index=True)
    labels = _binary(frame.pop("income").str.rstrip("."), "<=50k", ">50k")
    numbers = ["age", "education_num", "capital_gain", "capital_loss", "hours"]
    groups = {"sex": frame.sex, "sex_race": frame.sex + " " + frame.race}
    features = _encode(frame.drop(columns="fnlwgt"), numbers)
    return _split(features, labels, groups, torch.arange(len(frame)), len(parts[0]))


def bank(folder: Path) -> tuple[Table, Table]:
    """A fixed 70/30 split. `duration` is dropped, being known only after the call."""
    frame = _read(folder / "bank-full.csv", BANK_COLUMNS.split()).drop(columns="duration")
    labels = _binary(frame.pop("y"), "no", "yes")
    features = _encode(frame, ["age", "balance", "day", "campaign", "pdays", "previous"])
    return _split(features, labels, {"marital": frame.marital}, *_shuffled(len(frame)))


def spambase(folder: Path) -> tuple[Table, Table]:
    """A fixed 70/30 split. The label is spam."""
    names = [f"column {number}" for number in range(1, 59)]
    frame = _read(folder / "spambase.data", names)
    labels = _binary(frame.pop(names[-1]), "0", "1")
    return _split(
        _encode(frame, names[:-1], r"\d*\.?\d+").log1p(), labels, {}, *_shuffled(len(frame))
    )


def _read(path: Path, columns: list[str]) -> pd.DataFrame:
    """Lower-case text cells, with or without a header, split by comma, semicolon or tab."""
    if not path.is_file():
        page = PAGES[path.stem.split("-")[0]]
        raise SystemExit(
            f"{path} is missing. Download it from https://archive.ics.uci.edu/dataset/{page}, "
            "unpack it, and pass its folder as --data."
        )
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").lower().splitlines()
    delimiter = max(",;\t", key="".join(lines[:20]).count)
    rows = []
    for number, cells in enumerate(csv.reader(lines, delimiter=delimiter), 1):
        cells = [cell.strip() for cell in cells]
        if not any(cells[len(columns) :]):
            cells = cells[: len(columns)]
        # In all three tables a row of data has several numbers, and a title or header has none.
        if not any(cells) or not (rows or sum(cell.isdigit() for cell in cells) > 1):
            continue
        if not "".join(cells).isascii():
            raise SystemExit(
                f"{path}, line {number} is not plain ASCII. Use the file as published."
            )
        if len(cells) != len(columns) or not all(cells):
            raise SystemExit(
                f"{path}, line {number}: expected {len(columns)} filled cells, found "
                f"{sum(map(bool, cells))} of {len(cells)}. Use the file as published."
            )
        rows.append(cells)
    if not rows:
        raise SystemExit(f"{path} holds no rows of data. Use the file as published.")
    return pd.DataFrame(rows, columns=columns)


def _binary(column: pd.Series, no: str, yes: str) -> Tensor:
    if others := sorted(set(column) - {no, yes}):
        raise SystemExit(f"The label must be {no} or {yes}, but one row has {others[0]!r}.")
    return torch.tensor((column == yes).to_numpy())


def _encode(frame: pd.DataFrame, numbers: list[str], form: str = r"-?\d+(\.0)?") -> Tensor:
    """Numbers are whole unless `form` says otherwise, so 2.143 cannot be taken for 2,143."""
    for name in numbers:
        if len(bad := frame[name][~frame[name].str.fullmatch(form)]):
            raise SystemExit(f"Column {name} holds {bad.iloc[0]!r}. Use the file as published.")
    numeric = frame[numbers].apply(pd.to_numeric)
    words = [pd.get_dummies(frame[name]) for name in frame if name not in numbers]
    return torch.tensor(pd.concat([numeric, *words], axis=1).to_numpy(np.float32))


def _shuffled(rows: int) -> tuple[Tensor, int]:
    return torch.randperm(rows, generator=torch.Generator().manual_seed(0)), int(0.7 * rows)


def _split(
    features: Tensor, labels: Tensor, groups: dict[str, pd.Series], order: Tensor, cut: int
) -> tuple[Table, Table]:
    seen = features[order[:cut]]
    is_flag = ((seen == 0) | (seen == 1)).all(0)
    scaled = (features - seen.mean(0)) / seen.std(0).clamp(min=1e-6)
    codes = {name: torch.tensor(pd.factorize(c, sort=True)[0]) for name, c in groups.items()}
    table = Table(torch.where(is_flag, features, scaled).contiguous(), labels, codes)
    return table.rows(order[:cut]), table.rows(order[cut:])
