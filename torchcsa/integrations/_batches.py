"""The batches that a constraint gets, with the extra columns that the `Trainer` would drop."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import IterableDataset

_EXTRA_COLUMNS = "csa_columns"


class ExtraColumnsCollator:
    """Wraps a collator, and adds the columns that the model does not take under one key.

    Args:
        collator: Collates the model's own columns.
        model_columns: The names of those columns.
        float_dtype: The dtype for float64 columns. The `Trainer` moves every tensor of a batch to
            the device, and some devices have no float64.
    """

    def __init__(
        self,
        collator: Callable[[Any], Any],
        model_columns: Collection[str],
        float_dtype: torch.dtype,
    ) -> None:
        self.collator, self.model_columns = collator, set(model_columns)
        self.float_dtype = float_dtype

    def __call__(self, rows: list[Any]) -> Any:
        if not all(isinstance(row, Mapping) for row in rows):
            return self.collator(rows)
        wanted = self.model_columns
        batch = self.collator([{k: v for k, v in row.items() if k in wanted} for row in rows])
        names = [name for name in rows[0] if name not in wanted and name not in batch]
        if extra := self._collate_extra(rows, names):
            batch[_EXTRA_COLUMNS] = extra
        return batch

    def _collate_extra(self, rows: list[Any], names: list[str]) -> dict[str, Any]:
        return {name: self._column([row.get(name) for row in rows]) for name in names}

    def _column(self, items: list[Any]) -> Any:
        """A tensor if the items are numbers or arrays of one shape, and otherwise the list."""
        try:
            if isinstance(items[0], Tensor):
                column = torch.stack(items)
            else:
                column = torch.as_tensor(np.array(items))
        except (TypeError, ValueError, RuntimeError):
            return [self._narrowed(item) for item in items]
        return self._narrowed(column)

    def _narrowed(self, item: Any) -> Any:
        is_double = isinstance(item, Tensor) and item.dtype is torch.float64
        return item.to(self.float_dtype) if is_double else item


class DispatchedColumnsCollator(ExtraColumnsCollator):
    """The collator for batches that accelerate reads on rank 0 and dispatches to the other ranks.

    accelerate concatenates these batches, so they must hold only tensors, under the same keys and
    with the same trailing shapes. The first batch therefore decides which columns are sent. Each
    is sent with a mask, which is false for a later batch that does not have the same shape.
    """

    _shapes: dict[str, torch.Size] | None = None

    def _collate_extra(self, rows: list[Any], names: list[str]) -> dict[str, Any]:
        columns = super()._collate_extra(rows, names)
        tensors = {name: column for name, column in columns.items() if isinstance(column, Tensor)}
        if self._shapes is None:
            self._shapes = {name: column.shape[1:] for name, column in tensors.items()}
        extra = {}
        for name, shape in self._shapes.items():
            fits = name in tensors and tensors[name].shape[1:] == shape
            values = tensors[name] if fits else torch.zeros(len(rows), *shape, dtype=torch.bool)
            extra[name] = {"values": values, "valid": torch.full((len(rows),), fits)}
        return extra


class _Columns(dict):
    """A batch with its extra columns, which explains why a column may be missing."""

    def __missing__(self, name: str) -> Any:
        raise KeyError(
            f"The batch has no column {name!r}, only {list(self)}. Add it to the training and "
            "the evaluation data. When ranks share a streaming data set, accelerate sends them "
            "only numeric columns of a fixed shape. To get the others, pass "
            'accelerator_config={"dispatch_batches": False} to TrainingArguments.'
        )


def split_columns(inputs: Any) -> tuple[Any, Any]:
    """The batch that the model takes, and the batch with the extra columns for the constraint."""
    if not isinstance(inputs, Mapping):
        return inputs, inputs
    if _EXTRA_COLUMNS not in inputs:
        return inputs, _Columns(inputs) if type(inputs) is dict else inputs
    model_inputs = {key: value for key, value in inputs.items() if key != _EXTRA_COLUMNS}
    columns = _Columns()
    for name, column in inputs[_EXTRA_COLUMNS].items():
        if not isinstance(column, Mapping):
            columns[name] = column
        elif column["valid"].all():
            columns[name] = column["values"]
    columns.update(model_inputs)
    return model_inputs, columns


def own_batches(dataset: Any, size: int, group: Any) -> Iterator[list[Any]]:
    """This rank's share of the rows, in batches of about `size`. No row is repeated or dropped.

    If the data set has a length, every rank gets equally many batches, as FSDP2 and TRL need.
    """
    rank, ranks = (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))
    if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
        rows = islice(dataset, rank, None, ranks)
        yield from iter(lambda: list(islice(rows, size)), [])
        return
    count = max(min(math.ceil(len(dataset) / (size * ranks)), len(dataset) // ranks), 1)
    for places in np.array_split(np.arange(rank, len(dataset), ranks), count):
        yield [dataset[place] for place in places.tolist()]  # type: ignore[index]
