"""Saving, loading and validating the optimizer's own state for checkpoints."""

import base64
import json
import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Arrays with more elements than this are saved as tensors, separately from the JSON text.
MOST_INLINE = 4096


class Vector(NamedTuple):
    """The schema of a saved one-dimensional NumPy array.

    Attributes:
        length: The name of the attribute that holds the array's expected length.
        finite: Whether NaN and infinity are refused.
        may_be_one: Whether an array of length 1 is accepted too.
    """

    length: str = "size"
    finite: bool = True
    may_be_one: bool = False


class DamagedStateError(ValueError):
    """A checkpoint's contents do not match their schema."""


class Stateful:
    """The base class of objects that a checkpoint saves.

    `SCHEMA` maps each saved attribute to a `Vector`, a type or a union of types. Its keys are part
    of the checkpoint format, so changing one needs a new format version and a migration.
    """

    SCHEMA: ClassVar[dict[str, Any]] = {}

    def state(self) -> dict[str, Any]:
        """The attributes in `SCHEMA`, without copying them."""
        return {key: getattr(self, key) for key in self.SCHEMA}

    def load(self, state: dict[str, Any]) -> Any:
        """Set the attributes from `state`, and return this object.

        An invalid value raises `DamagedStateError`, after which the object must be discarded.
        """
        part = type(self).__name__
        for key in self.SCHEMA:
            setattr(self, key, state[key])
        for key, kind in self.SCHEMA.items():
            if fault := self._fault(state[key], kind):
                raise DamagedStateError(f"{key!r} of {part} {fault}")
        return self

    def _fault(self, value: Any, kind: Any) -> str | None:
        """What is wrong with `value` for the schema `kind`; None if nothing is."""
        if isinstance(kind, Vector):
            shape = (getattr(self, kind.length),)
            shapes = [shape, (1,)] if kind.may_be_one else [shape]
            if not isinstance(value, np.ndarray) or value.shape not in shapes:
                return f"should have the shape {shape}"
            return "holds NaN or infinity" if kind.finite and not np.isfinite(value).all() else None
        if not isinstance(value, int | float if kind is float else kind):
            return f"is a {type(value).__name__}"
        return "is not finite" if isinstance(value, float) and not math.isfinite(value) else None


def fields(names: str) -> list[str]:
    """A list of attribute names, from a string in which spaces separate them."""
    return names.split()


def to_json(state: Any) -> str | tuple:
    """`state` as JSON text, or as a tuple of the text and tensors if it holds large arrays."""
    tensors: list[Tensor] = []
    text = json.dumps(state, default=partial(_encode, tensors))
    return (text, *tensors) if tensors else text


def from_json(saved: str | tuple) -> Any:
    """The inverse of `to_json`."""
    text, tensors = (saved, []) if isinstance(saved, str) else (saved[0], list(saved[1:]))
    return json.loads(text, object_hook=partial(_decode, tensors))


def _encode(tensors: list[Tensor], value: Any) -> Any:
    """The JSON form of a NumPy value. A large array is appended to `tensors` instead."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.size > MOST_INLINE and not value.dtype.hasobject:
        # As bytes, which no trainer casts to another dtype.
        tensors.append(torch.from_numpy(value.flatten().view(np.uint8)))
        return {"array": len(tensors) - 1, "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, np.ndarray):
        data = value.ravel().tolist() if value.dtype.hasobject else _base64(value)
        return {"array": data, "dtype": value.dtype.str, "shape": value.shape}
    raise TypeError(
        f"A switch rule's state holds a {type(value).__name__}. Override its state_dict to "
        "return only numbers, strings, NumPy arrays, lists and dicts."
    )


def _base64(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _decode(tensors: list[Tensor], fields: dict[str, Any]) -> Any:
    """The array that `_encode` turned into `fields`. Any other dict is returned as it is."""
    if fields.keys() != {"array", "dtype", "shape"}:
        return fields
    data = fields["array"]
    try:
        if isinstance(data, str):
            data = np.frombuffer(base64.b64decode(data), fields["dtype"])
        elif isinstance(data, int):
            data = tensors[data].numpy(force=True).view(fields["dtype"])
        return np.array(data, dtype=fields["dtype"]).reshape(fields["shape"])
    except ValueError as error:
        raise DamagedStateError(f"an array does not fit its shape {fields['shape']}") from error
