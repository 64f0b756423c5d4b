"""Reading groups: bools, whole numbers, strings, categories, or several columns of them."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsa._common import Array, sent
from torchcsa.constraints import _inputs as reading
from torchcsa.constraints._inputs import Rows, as_array, is_missing, shape_of

MOST_GROUPS = 10_000
# The places of rows that have no group, and of rows whose group is `ignore_index`.
_MISSING, _IGNORED = -1, -2
Coded = tuple[list[Any], Array]


class Groups(NamedTuple):
    """Row r belongs to the group `keys[places[r]]`. Without places there is one group.

    Attributes:
        listed: If `where` leaves some groups no row, `keys` together with those. They keep
            their places in `.value`, as NaN, and count nowhere else.
    """

    keys: tuple[Hashable, ...] = (None,)
    places: Tensor | None = None
    listed: tuple[Hashable, ...] = ()


class GroupsOnDevice(NamedTuple):
    """Groups that have not been read, since the optimizer may know them all already.

    Attributes:
        codes: Whole numbers, as (rows,) or, for crossed groups, (rows, columns).
        names: If the codes are places in a list, that list. Then it is `where` that is unread.
    """

    codes: Tensor
    rows: Rows
    names: Sequence[Any] | None = None

    def read(self) -> Groups:
        codes = self.codes.numpy(force=True)
        if self.names is not None:
            return _finished((list(self.names), codes), self.rows)
        return _finished(
            _coded_numbers(codes, None) if codes.ndim == 1 else _crossed(codes.T), self.rows
        )

    def among(self, keys: Sequence[Any]) -> Groups | None:
        """With one more group at the end, for the rows of any that is not in `keys`.

        None if the keys cannot be told from the codes.
        """
        codes, rest = self.codes, len(keys)
        if self.names is not None:
            known = {key: place for place, key in enumerate(keys)}
            table = np.array([known.get(name, rest) for name in self.names] + [rest, rest])
            return Groups((*keys, None), sent(table, codes.device)[codes])
        if codes.dim() == 2:
            combinations = [_combination(key, codes.shape[1]) for key in keys]
            if not keys or None in combinations or rest * codes.numel() > 2**24:
                return None
            matches = (codes[:, None] == sent(np.array(combinations), codes.device)).all(2)
            return Groups((*keys, None), matches.byte().argmax(1).where(matches.any(1), rest))
        if not (keys and all(isinstance(key, int) for key in keys)):
            return None
        order = np.argsort(keys)
        known, places = sent(np.stack([np.array(keys)[order], order]), codes.device)
        nearest = torch.searchsorted(known, codes).clamp(max=rest - 1)
        return Groups((*keys, None), places[nearest].where(known[nearest] == codes, rest))


def _combination(key: Any, width: int) -> list[int] | None:
    """The inverse of the names that `_combined` gives."""
    words = str(key).removeprefix("column ").split(" & ")
    if not all(word.lstrip("-").isdigit() for word in words):
        return None
    if str(key).startswith("column "):
        return [int(place == int(words[0])) for place in range(width)]
    return list(map(int, words)) if len(words) == width else None


def _crossed(columns: Any, ignore_index: int | None = None) -> Coded:
    return _one_hot(columns) or _combined([_coded(column, ignore_index) for column in columns])


def require_few(count: int) -> None:
    if count > MOST_GROUPS:
        raise ValueError(
            f"There are {count:,} groups, and the most is {MOST_GROUPS:,}. If these are ids, a "
            "group's rate means little: merge them, or use Constraint(index=, size=)."
        )


def read_groups(
    groups: Any, rows: Rows, ignore_index: int | None = None
) -> Groups | GroupsOnDevice:
    if isinstance(groups, Tensor) and not (groups.dim() > 1 and _has_columns(groups.shape, rows)):
        groups = (
            groups if groups.shape == (rows.count,) == rows.shape else rows.flat("groups", groups)
        )
        if groups.dtype is torch.bool:
            return Groups((0, 1), groups.to(rows.device, torch.long))
        if not (reading.is_on_host(groups) or groups.is_floating_point()):
            codes = groups.to(rows.device, torch.long).contiguous()
            if ignore_index is not None:
                rows.leave_out(codes == ignore_index)
            return GroupsOnDevice(codes, rows)
        return _numbered(groups, rows, ignore_index) or _finished(
            _coded(groups, ignore_index), rows
        )
    if (codes := _crossed_on_device(groups, rows)) is not None:
        if ignore_index is not None:
            rows.leave_out((codes == ignore_index).any(1))
        return GroupsOnDevice(codes, rows)
    columns = _columns(groups, rows)
    if columns is None:
        keys, places = _coded(groups, ignore_index)
    else:
        keys, places = _crossed(columns, ignore_index)
    places = rows.flat("groups", places)
    if rows.keep is None or reading.is_on_host(rows.keep):
        return _finished((keys, places), rows)
    rows.leave_out(places == _IGNORED)
    return GroupsOnDevice(sent(places, rows.device), rows, keys)


def _crossed_on_device(groups: Any, rows: Rows) -> Tensor | None:
    """(rows, columns), if the groups are columns of whole numbers on a device."""
    if isinstance(groups, Tensor):
        columns: Any = groups.unbind(-1)
    elif isinstance(groups, list | tuple) and len(groups) not in (0, 1, rows.shape[0]):
        columns = groups
    else:
        return None
    for column in columns:
        if (
            not isinstance(column, Tensor)
            or reading.is_on_host(column)
            or column.is_floating_point()
        ):
            return None
    return torch.stack([rows.flat("groups", c).to(rows.device, torch.long) for c in columns], 1)


def _numbered(groups: Tensor, rows: Rows, ignore_index: int | None) -> Groups | None:
    """The usual case in less time: every row counts, and each of the groups 0, 1, … has one."""
    if groups.dtype is not torch.long or rows.keep is not None or not rows.count:
        return None
    places = groups.numpy().copy()
    # As unsigned, a negative number is the largest.
    count = int(places[places.view(np.uint64).argmax()]) + 1
    if not 0 < count <= MOST_GROUPS or (ignore_index is not None and 0 <= ignore_index < count):
        return None
    if np.count_nonzero(np.bincount(places)) < count:
        return None
    on_host = rows.device.type == "cpu"
    return Groups(
        tuple(range(count)), torch.from_numpy(places) if on_host else sent(places, rows.device)
    )


def _has_columns(shape: Sequence[int], rows: Rows) -> bool:
    lead = tuple(shape[:-1])
    return not rows.fits(tuple(shape)) and lead in (rows.shape, rows.shape[:1]) and shape[-1] > 1


def _columns(groups: Any, rows: Rows) -> Any:
    """The columns, along the first axis; None if there is only one."""
    if isinstance(groups, list | tuple) and len(groups) not in (0, rows.shape[0]):
        # A DataLoader collates each row's tuple into a list of columns.
        return list(groups) if all(shape_of(column) for column in groups) else None
    if not _has_columns(shape_of(groups), rows):
        return None
    if hasattr(groups, "iloc"):
        return [groups.iloc[:, place] for place in range(groups.shape[1])]
    table = as_array(groups)
    return np.moveaxis(_on_host(table) if isinstance(table, Tensor) else table, -1, 0)


def _on_host(tensor: Tensor) -> Array:
    tensor = tensor.cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy(force=True)


def _coded(column: Any, ignore_index: int | None) -> Coded:
    """The keys in order, and each item's place among them."""
    categorical = getattr(column, "cat", column)
    if hasattr(categorical, "categories"):
        keys = [_key(name) for name in categorical.categories]
        return keys, np.array(categorical.codes, dtype=np.int64)
    array = as_array(column)
    if isinstance(array, Tensor):
        return _coded_numbers(_on_host(array), ignore_index)
    names = {name for name in set(array.flat) if not is_missing(name)}
    try:
        place_of = {name: place for place, name in enumerate(sorted(names))}
    except TypeError:
        raise ValueError("groups mixes names with other values. Name every row's group.") from None
    places = np.array([place_of.get(name, _MISSING) for name in array.flat], dtype=np.int64)
    return [_key(name) for name in place_of], places.reshape(array.shape)


def _key(name: Any) -> int | str:
    is_whole = isinstance(name, int | np.integer) or (isinstance(name, float) and name.is_integer())
    return int(name) if is_whole else str(name)


def _coded_numbers(array: Array, ignore_index: int | None) -> Coded:
    if array.dtype.kind == "f":
        whole = np.isfinite(array) & (array == np.floor(array))
        keys, places = _coded_numbers(np.where(whole, array, 0).astype(np.int64), ignore_index)
        places = np.where(whole, places, _MISSING)
        return _in_use(keys, places, places >= 0) if not whole.all() else (keys, places)
    array = array.astype(np.int64, copy=False)
    if array.size and array.min() >= 0 and array.max() < 4 * array.size + 64:
        present = np.bincount(array.ravel()).nonzero()[0]
        is_dense = present[-1] == len(present) - 1
        keys, places = present.tolist(), array.copy() if is_dense else present.searchsorted(array)
    else:
        present, places = np.unique(array, return_inverse=True)
        keys, places = present.tolist(), places.reshape(array.shape)
    if ignore_index in keys:
        places = np.where(array == ignore_index, _IGNORED, places)
        return _in_use(keys, places, places >= 0)
    return keys, places


def _in_use(keys: list[Any], places: Array, counted: Array) -> Coded:
    """Without the keys that no counted row has. Their rows become `_MISSING`."""
    used = np.bincount(places[counted], minlength=len(keys)) > 0
    renumbered = np.append(np.where(used, used.cumsum() - 1, _MISSING), [_IGNORED, _MISSING])
    return [key for key, is_used in zip(keys, used, strict=True) if is_used], renumbered[places]


def _one_hot(columns: Any) -> Coded | None:
    """What `_combined` would give, in less time."""
    if not isinstance(columns, np.ndarray) or columns.dtype.hasobject or len(columns) <= 2:
        return None
    if not ((np.count_nonzero(columns, axis=0) == 1) & (columns.sum(0) == 1)).all():
        return None
    keys, places = _coded_numbers(columns.argmax(0), None)
    return [f"column {key}" for key in keys], places


def _combined(columns: list[Coded]) -> Coded:
    if len({places.shape for _, places in columns}) > 1:
        raise ValueError("The columns of groups differ in length. Give each one item per row.")
    table = np.stack([places.ravel() for _, places in columns], 1)
    least = table.min(1, initial=0)
    combinations, places = np.unique(table[least == 0], axis=0, return_inverse=True)
    values = [[keys[p] for (keys, _), p in zip(columns, row, strict=True)] for row in combinations]
    hot = [row.count(1) == 1 and row.count(0) == len(row) - 1 for row in values]
    names = [
        f"column {row.index(1)}" if is_hot and len(row) > 2 else " & ".join(map(str, row))
        for row, is_hot in zip(values, hot, strict=True)
    ]
    if all(hot):
        names, places = names[::-1], len(names) - 1 - places
    least[least == 0] = places.ravel()
    return names, least.reshape(columns[0][1].shape)


def _finished(coded: Coded, rows: Rows) -> Groups:
    keys, places = coded
    listed: list[Any] = []
    if rows.keep is not None or not len(places) or places.min() < 0 or _has_spare(keys, places):
        rows.leave_out(places == _IGNORED)
        kept = np.ones(len(places), bool) if rows.keep is None else rows.keep.numpy(force=True)
        if (places[kept] < 0).any():
            raise ValueError(
                "groups must be bools, whole numbers, strings or categories, but some rows hold "
                "NaN, None or a fraction. Leave those rows out with where=, and bin a "
                "continuous attribute first."
            )
        # A negative number in rows that do not count is padding.
        everyone = _in_use(keys, places, places >= 0)[0]
        keys, places = _in_use(keys, places, kept)
        counted, places = set(keys), places.clip(min=0)
        listed = [k for k in everyone if k in counted or not (isinstance(k, int) and k < 0)]
    require_few(len(keys))
    index = sent(places, rows.device)
    return Groups(tuple(keys), index, tuple(listed) if len(listed) > len(keys) else ())


def _has_spare(keys: list[Any], places: Array) -> bool:
    """Categories may be listed that no row has."""
    return bool(np.count_nonzero(np.bincount(places)) < len(keys))
