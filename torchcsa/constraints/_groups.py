"""Converts the user's `groups` argument into distinct keys and an index for each row.

Groups may be bools, whole numbers, strings or pandas categories. With several columns, each
combination of values is a group. A *key* is the int or string that names a group in reports.
`read_groups` is the entry point.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, sent
from torchcsa.constraints import _inputs
from torchcsa.constraints._inputs import Rows, as_array, is_missing, shape_of

MOST_GROUPS = 10_000
# The indices of rows that have no group, and of rows whose group is `ignore_index`.
_MISSING, _IGNORED = -1, -2
# The distinct keys in order, and each row's index among them.
Encoded = tuple[list[Any], Array]


class Groups(NamedTuple):
    """The groups of a batch, in which row r belongs to the group `keys[indices[r]]`.

    Attributes:
        indices: None if there are no groups, so that all rows belong to the single key None.
        all_keys: Empty, unless `where` masks out all the rows of some group. Then it holds `keys`
            together with those groups, which appear as NaN in the constraint's `.value` only.
        as_rows: Set only for a list of n tuples of n strings. A DataLoader gives n columns in that
            form, which is how the list is read. This is the same list read as n rows.
    """

    keys: tuple[Hashable, ...] = (None,)
    indices: Tensor | None = None
    all_keys: tuple[Hashable, ...] = ()
    as_rows: Any = None

    def read_like(self, keys: Collection[Any]) -> "Groups":
        """The reading, as columns or as rows, that has more groups among the known `keys`."""
        if self.as_rows is None:
            return self
        known = [sum(key in keys for key in own.keys) for own in (self, self.as_rows)]
        return self.as_rows if known[1] > known[0] else self

    def on_host(self) -> "Groups":
        indices = None if self.indices is None else self.indices.cpu()
        return Groups(self.keys, indices, (), self.as_rows and self.as_rows.on_host())


class GroupsOnDevice(NamedTuple):
    """Groups that are still on the device. Reading them is avoided if training knows their keys.

    Attributes:
        codes: Whole numbers, as (rows,), or as (rows, columns) for groups of several columns.
        names: If set, `codes` are indices into this list, and it is the mask of `rows` that has not
            been read.
    """

    codes: Tensor
    rows: Rows
    names: Sequence[Any] | None = None

    def read(self) -> Groups:
        """Copy the codes to the host, and find the distinct keys there."""
        codes = self.codes.numpy(force=True)
        if self.names is not None:
            return _to_groups((list(self.names), codes), self.rows)
        return _to_groups(
            _encode_numbers(codes, None) if codes.ndim == 1 else _encode_columns(codes.T), self.rows
        )

    def matched_to(self, keys: Sequence[Any]) -> Groups | None:
        """The groups `keys` and a last group for all other rows, computed without a device read.

        Returns None if the codes cannot be matched to the keys on the device.
        """
        codes, rest = self.codes, len(keys)
        if self.names is not None:
            known = {key: i for i, key in enumerate(keys)}
            table = np.array([known.get(name, rest) for name in self.names] + [rest, rest])
            return Groups((*keys, None), sent(table, codes.device)[codes])
        if codes.dim() == 2:
            combinations = [_parse_combination(key, codes.shape[1]) for key in keys]
            if not keys or None in combinations or rest * codes.numel() > 2**24:
                return None
            matches = (codes[:, None] == sent(np.array(combinations), codes.device)).all(2)
            return Groups((*keys, None), matches.byte().argmax(1).where(matches.any(1), rest))
        if not (keys and all(isinstance(key, int) for key in keys)):
            return None
        order = np.argsort(keys)
        known, indices = sent(np.stack([np.array(keys)[order], order]), codes.device)
        nearest = torch.searchsorted(known, codes).clamp(max=rest - 1)
        return Groups((*keys, None), indices[nearest].where(known[nearest] == codes, rest))


def _parse_combination(key: Any, width: int) -> list[int] | None:
    """The column values behind a key from `_combine`; None unless they are `width` integers."""
    words = str(key).removeprefix("column ").split(" & ")
    if not all(word.lstrip("-").isdigit() for word in words):
        return None
    if str(key).startswith("column "):
        return [int(column == int(words[0])) for column in range(width)]
    return list(map(int, words)) if len(words) == width else None


def _encode_columns(columns: Any, ignore_index: int | None = None) -> Encoded:
    """Encode several columns, with one key for each combination of their values."""
    return _encode_one_hot(columns) or _combine(
        [_encode(column, ignore_index) for column in columns]
    )


def require_few(count: int) -> None:
    """Raise if there are more than `MOST_GROUPS` groups."""
    if count > MOST_GROUPS:
        raise ValueError(
            f"There are {count:,} groups, and the most is {MOST_GROUPS:,}. If these are ids, a "
            "group's rate means little: merge them, or use Constraint(index=, size=)."
        )


def read_groups(
    groups: Any, rows: Rows, ignore_index: int | None = None
) -> Groups | GroupsOnDevice:
    """Validate `groups` and assign each row its group. Ignored rows are left out of `rows`."""
    if isinstance(groups, Tensor) and not (groups.dim() > 1 and _has_columns(groups.shape, rows)):
        groups = (
            groups if groups.shape == (rows.count,) == rows.shape else rows.flat("groups", groups)
        )
        if groups.dtype is torch.bool:
            return Groups((0, 1), groups.to(rows.device, torch.long))
        if not (_inputs.is_on_host(groups) or groups.is_floating_point()):
            codes = groups.to(rows.device, torch.long).contiguous()
            if ignore_index is not None:
                rows.leave_out(codes == ignore_index)
            return GroupsOnDevice(codes, rows)
        return _consecutive_groups(groups, rows, ignore_index) or _to_groups(
            _encode(groups, ignore_index), rows
        )
    if (codes := _columns_on_device(groups, rows)) is not None:
        if ignore_index is not None:
            rows.leave_out((codes == ignore_index).any(1))
        return GroupsOnDevice(codes, rows)
    if _is_square_table_of_text(groups, rows):
        table = np.array(groups, object)
        encoded = (_encode_columns(columns) for columns in (table, table.T))
        first, second = (_to_groups((k, rows.flat("groups", i)), rows) for k, i in encoded)
        return first._replace(as_rows=second)
    columns = _columns(groups, rows)
    if columns is None:
        keys, indices = _encode(groups, ignore_index)
    else:
        keys, indices = _encode_columns(columns, ignore_index)
    indices = rows.flat("groups", indices)
    if rows.keep is None or _inputs.is_on_host(rows.keep):
        return _to_groups((keys, indices), rows)
    rows.leave_out(indices == _IGNORED)
    return GroupsOnDevice(sent(indices, rows.device), rows, keys)


def _columns_on_device(groups: Any, rows: Rows) -> Tensor | None:
    """The groups as (rows, columns) if they are columns of integers on a device, else None."""
    if isinstance(groups, Tensor):
        columns: Any = groups.unbind(-1)
    elif _is_list_of_columns(groups, rows) and len(groups) > 1:
        columns = groups
    else:
        return None
    for column in columns:
        if (
            not isinstance(column, Tensor)
            or _inputs.is_on_host(column)
            or column.is_floating_point()
        ):
            return None
    return torch.stack([rows.flat("groups", c).to(rows.device, torch.long) for c in columns], 1)


def _consecutive_groups(groups: Tensor, rows: Rows, ignore_index: int | None) -> Groups | None:
    """A shortcut for groups 0, 1, … that all occur, with no mask; None for any other input."""
    if groups.dtype is not torch.long or rows.keep is not None or not rows.count:
        return None
    indices = groups.numpy().copy()
    # Viewed as unsigned, a negative number is the largest, so one pass finds both faults.
    count = int(indices[indices.view(np.uint64).argmax()]) + 1
    if not 0 < count <= MOST_GROUPS or (ignore_index is not None and 0 <= ignore_index < count):
        return None
    if np.count_nonzero(np.bincount(indices)) < count:
        return None
    on_host = rows.device.type == "cpu"
    return Groups(
        tuple(range(count)), torch.from_numpy(indices) if on_host else sent(indices, rows.device)
    )


def _has_columns(shape: Sequence[int], rows: Rows) -> bool:
    """Whether `shape` has several values for each row or sequence, along its last axis."""
    lead = tuple(shape[:-1])
    return not rows.fits(tuple(shape)) and lead in (rows.shape, rows.shape[:1]) and shape[-1] > 1


def _is_list_of_columns(groups: Any, rows: Rows) -> bool:
    """Whether `groups` is a list of columns, as a DataLoader makes from each row's tuple."""
    if not (isinstance(groups, list | tuple) and groups):
        return False
    if (count := len(groups)) == rows.shape[0]:
        # The items could be rows as well. They are columns only if one is an array of that length,
        # and the list does not have the shape of a batch of sequences.
        shapes = {tuple(getattr(item, "shape", ())) for item in groups}
        if not any(shape[:1] == (count,) and (count, *shape) != rows.shape for shape in shapes):
            return False
    return all(map(shape_of, groups))


def _is_square_table_of_text(groups: Any, rows: Rows) -> bool:
    """Whether `groups` is n tuples of n strings for n rows, and so may be rows or columns."""
    count = rows.shape[0]
    if not isinstance(groups, list | tuple) or rows.shape == (count, count):
        return False
    is_square = len(groups) == count > 1
    is_square = is_square and all(isinstance(own, tuple) and len(own) == count for own in groups)
    return is_square and all(isinstance(name, str) for own in groups for name in own)


def _columns(groups: Any, rows: Rows) -> Any:
    """The columns of `groups`, along the first axis; None if there is only one column."""
    if _is_list_of_columns(groups, rows):
        return list(groups)
    if not _has_columns(shape_of(groups), rows):
        return None
    if hasattr(groups, "iloc"):
        return [groups.iloc[:, column] for column in range(groups.shape[1])]
    table = as_array(groups)
    return np.moveaxis(_to_numpy(table) if isinstance(table, Tensor) else table, -1, 0)


def _to_numpy(tensor: Tensor) -> Array:
    tensor = tensor.cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy(force=True)


def _encode(column: Any, ignore_index: int | None) -> Encoded:
    """Encode one column of numbers, strings or categories."""
    categorical = getattr(column, "cat", column)
    if hasattr(categorical, "categories"):
        keys = [group_key(name) for name in categorical.categories]
        indices = np.array(categorical.codes, dtype=np.int64)
        if ignore_index in keys:
            indices[indices == keys.index(ignore_index)] = _IGNORED
        return keys, indices
    array = as_array(column)
    if isinstance(array, Tensor):
        return _encode_numbers(_to_numpy(array), ignore_index)
    names = {name for name in set(array.flat) if not is_missing(name)}
    try:
        index_of = {name: i for i, name in enumerate(sorted(names))}
    except TypeError:
        raise ValueError("groups mixes names with other values. Name every row's group.") from None
    indices = np.array([index_of.get(name, _MISSING) for name in array.flat], dtype=np.int64)
    return [group_key(name) for name in index_of], indices.reshape(array.shape)


def group_key(name: Any) -> int | str:
    """A group's name as an int if it is a whole number, and otherwise as a string.

    A tuple names a combination of several columns' values.
    """
    if isinstance(name, tuple):
        return " & ".join(str(group_key(own)) for own in name)
    name = name.item() if isinstance(name, np.generic | Tensor) else name
    is_whole = isinstance(name, int) or (isinstance(name, float) and name.is_integer())
    return int(name) if is_whole else str(name)


def _encode_numbers(array: Array, ignore_index: int | None) -> Encoded:
    """Encode one numeric column. A fraction or NaN gets the index `_MISSING`."""
    if array.dtype.kind == "f":
        whole = np.isfinite(array) & (array == np.floor(array))
        keys, indices = _encode_numbers(np.where(whole, array, 0).astype(np.int64), ignore_index)
        indices = np.where(whole, indices, _MISSING)
        return (
            _drop_unused_keys(keys, indices, indices >= 0) if not whole.all() else (keys, indices)
        )
    array = array.astype(np.int64, copy=False)
    if array.size and array.min() >= 0 and array.max() < 4 * array.size + 64:
        # For small numbers, counting is several times as fast as the sort in `np.unique`.
        present = np.bincount(array.ravel()).nonzero()[0]
        is_dense = present[-1] == len(present) - 1
        keys, indices = present.tolist(), array.copy() if is_dense else present.searchsorted(array)
    else:
        present, indices = np.unique(array, return_inverse=True)
        keys, indices = present.tolist(), indices.reshape(array.shape)
    if ignore_index in keys:
        indices = np.where(array == ignore_index, _IGNORED, indices)
        return _drop_unused_keys(keys, indices, indices >= 0)
    return keys, indices


def _drop_unused_keys(keys: list[Any], indices: Array, counted: Array) -> Encoded:
    """Remove the keys that no `counted` row has. Rows with those keys become `_MISSING`."""
    used = np.bincount(indices[counted], minlength=len(keys)) > 0
    renumbered = np.append(np.where(used, used.cumsum() - 1, _MISSING), [_IGNORED, _MISSING])
    return [key for key, is_used in zip(keys, used, strict=True) if is_used], renumbered[indices]


def _encode_one_hot(columns: Any) -> Encoded | None:
    """A shortcut for `_combine` on three or more one-hot columns; None for any other input."""
    if not isinstance(columns, np.ndarray) or columns.dtype.hasobject or len(columns) <= 2:
        return None
    if not ((np.count_nonzero(columns, axis=0) == 1) & (columns.sum(0) == 1)).all():
        return None
    keys, indices = _encode_numbers(columns.argmax(0), None)
    return [f"column {key}" for key in keys], indices


def _combine(columns: list[Encoded]) -> Encoded:
    """Merge encoded columns into keys such as "a & 1", or "column 2" for a one-hot row."""
    if len({indices.shape for _, indices in columns}) > 1:
        raise ValueError("The columns of groups differ in length. Give each one item per row.")
    table = np.stack([indices.ravel() for _, indices in columns], 1)
    # This is 0 for a complete row, and otherwise `_MISSING` or `_IGNORED`.
    result = table.min(1, initial=0)
    combinations, indices = np.unique(table[result == 0], axis=0, return_inverse=True)
    values = [[keys[p] for (keys, _), p in zip(columns, row, strict=True)] for row in combinations]
    one_hot = [row.count(1) == 1 and row.count(0) == len(row) - 1 for row in values]
    names = [
        f"column {row.index(1)}" if is_one_hot and len(row) > 2 else " & ".join(map(str, row))
        for row, is_one_hot in zip(values, one_hot, strict=True)
    ]
    if all(one_hot):
        # `np.unique` sorts one-hot rows by descending column.
        names, indices = names[::-1], len(names) - 1 - indices
    result[result == 0] = indices.ravel()
    return names, result.reshape(columns[0][1].shape)


def _to_groups(encoded: Encoded, rows: Rows) -> Groups:
    """The `Groups` of the rows that count. Raises if such a row has no valid group."""
    keys, indices = encoded
    all_keys: list[Any] = []
    if (
        rows.keep is not None
        or not len(indices)
        or indices.min() < 0
        or _has_unused_keys(keys, indices)
    ):
        rows.leave_out(indices == _IGNORED)
        kept = np.ones(len(indices), bool) if rows.keep is None else rows.keep.numpy(force=True)
        if (indices[kept] < 0).any():
            raise ValueError(
                "groups must be bools, whole numbers, strings or categories, but some rows hold "
                "NaN, None or a fraction. Leave those rows out with where=, and bin a "
                "continuous attribute first."
            )
        # A negative number in rows that do not count is padding.
        occurring = _drop_unused_keys(keys, indices, indices >= 0)[0]
        keys, indices = _drop_unused_keys(keys, indices, kept)
        counted, indices = set(keys), indices.clip(min=0)
        all_keys = [k for k in occurring if k in counted or not (isinstance(k, int) and k < 0)]
    require_few(len(keys))
    index = sent(indices, rows.device)
    return Groups(tuple(keys), index, tuple(all_keys) if len(all_keys) > len(keys) else ())


def _has_unused_keys(keys: list[Any], indices: Array) -> bool:
    """Whether some key has no row, as happens with pandas categories."""
    return bool(np.count_nonzero(np.bincount(indices)) < len(keys))
