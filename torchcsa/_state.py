"""How a part of a run declares, saves and checks what a checkpoint keeps of it."""

import base64
import json
import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Longer arrays are saved as tensors, beside the JSON text and not in it.
MOST_INLINE = 4096


class Vector(NamedTuple):
    """A vector as long as the part's attribute `length` says, or with `may_be_one` of one item."""

    length: str = "size"
    finite: bool = True
    may_be_one: bool = False


class DamagedStateError(ValueError):
    pass


class Stateful:
    """`SCHEMA` maps each saved key to a `Vector`, a type, or a union of types.

    The keys are the format. To rename an attribute, keep its key and list it in `RENAMED`.
    """

    SCHEMA: ClassVar[dict[str, Any]] = {}
    RENAMED: ClassVar[dict[str, str]] = {}

    def state(self) -> dict[str, Any]:
        return {key: getattr(self, self.RENAMED.get(key, key)) for key in self.SCHEMA}

    def load(self, state: dict[str, Any]) -> Any:
        """Take the state in and return the part. After an error, discard the part."""
        part = type(self).__name__
        for key in self.SCHEMA:
            setattr(self, self.RENAMED.get(key, key), state[key])
        for key, kind in self.SCHEMA.items():
            if fault := self._fault(state[key], kind):
                raise DamagedStateError(f"{key!r} of {part} {fault}")
        return self

    def _fault(self, value: Any, kind: Any) -> str | None:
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
    return names.split()


def to_json(state: Any) -> str | tuple:
    """The JSON text. If `state` holds large arrays, a tuple of the text and those, as tensors."""
    tensors: list[Tensor] = []
    text = json.dumps(state, default=partial(_encode, tensors))
    return (text, *tensors) if tensors else text


def from_json(saved: str | tuple) -> Any:
    text, tensors = (saved, []) if isinstance(saved, str) else (saved[0], list(saved[1:]))
    return json.loads(text, object_hook=partial(_decode, tensors))


def _encode(tensors: list[Tensor], value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.size > MOST_INLINE and not value.dtype.hasobject:
        # As bytes, which no trainer casts to another dtype.
        tensors.append(torch.from_numpy(value.flatten().view(np.uint8)))
        return {"array": len(tensors) - 1, "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, np.ndarray):
        data = value.ravel().tolist() if value.dtype.hasobject else _packed(value)
        return {"array": data, "dtype": value.dtype.str, "shape": value.shape}
    raise TypeError(
        f"A switch rule's state holds a {type(value).__name__}. Override its state_dict to "
        "return only numbers, strings, NumPy arrays, lists and dicts."
    )


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _decode(tensors: list[Tensor], fields: dict[str, Any]) -> Any:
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
