"""The `Constraint` class, and the conversion of what users pass into named constraints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchcsa._common import Array, counting_number
from torchcsa._distributed import gathered

DEFAULT_NAME = "constraint"
# The host keeps about 100 bytes for each indexed row.
MOST_ROWS = 20_000_000


class Constraint:
    """The value of a constraint on one batch, with an optional surrogate for its gradient.

    Each element of `value` is an *entry*: one scalar limit with a multiplier of its own. The
    functions of `torchcsa.constraints` return instances of this class. Construct one directly for a
    constraint that they do not cover.

    With `index`, a row's multiplier moves only when a batch holds that row, so shuffle the rows,
    train for tens of epochs, and let the learning rate decay. Give the rows similar scales. If each
    row has its own parameters, use the `"soft"` rule. Training measures a row just before
    correcting it, so the running values overstate the violations. A row takes 100 bytes in memory
    and in a checkpoint, and up to 200 more during a save or a report.

    Args:
        value: The constrained quantity minus its limit. An entry is feasible when its expectation
            is at most 0. With a `surrogate`, the value needs no gradient, and so may be a rate of
            0/1 decisions.
        surrogate: A differentiable tensor of the same shape, which rises and falls with `value`.
            Only its gradient is used. By default, the gradient comes from `value`.
        equality: If true, an entry is feasible when its expectation equals 0.
        index: For a family of constraints with one limit per row of a data set: the row number of
            each entry in this batch. The multipliers are kept in host memory, so an index on the
            CPU saves a read from the device.
        size: The number of rows in that family, at most 20 million. It is required with `index`.
    """

    _default_name = DEFAULT_NAME
    # The tensor that carries the gradient. In a subclass, it may have a value for each row.
    _differentiable: Tensor
    _surrogate: Tensor | None = None
    # `index`, as a flat array.
    _rows: Array | None = None
    _checks: Sequence[Any] = ()
    # Whether several batches of this constraint can be pooled without being told their sizes.
    _knows_its_rows = False
    equality = False
    index: Any = None
    size: int | None = None

    def __init__(
        self,
        value: Tensor,
        surrogate: Tensor | None = None,
        *,
        equality: bool = False,
        index: Any = None,
        size: int | None = None,
    ) -> None:
        refuse_a_constraint("A constraint's value", value)
        if not isinstance(value, Tensor):
            raise TypeError(
                f"A constraint's value must be a tensor, but it is a {type(value).__name__}. "
                "Compute it with torch operations, and without .item()."
            )
        if not value.is_floating_point():
            raise TypeError(
                f"A constraint's value must be floating point, but it is {value.dtype}. Pass "
                "`quantity - limit`, which should be ≤ 0, rather than a comparison or a count."
            )
        if surrogate is not None:
            refuse_a_constraint("A surrogate", surrogate)
            if not isinstance(surrogate, Tensor):
                raise TypeError(
                    f"A surrogate must be a tensor, but it is a {type(surrogate).__name__}."
                )
            if surrogate.shape != value.shape:
                if surrogate.numel() != 1 or value.numel() != 1:
                    raise ValueError(
                        f"The surrogate has shape {tuple(surrogate.shape)} and the value "
                        f"{tuple(value.shape)}. Give one surrogate entry per value entry."
                    )
                surrogate = surrogate.reshape(value.shape)
        value, surrogate = gathered(value), None if surrogate is None else gathered(surrogate)
        self._value = value
        self._surrogate = surrogate
        self._differentiable = value if surrogate is None else surrogate
        self.equality = bool(equality)
        if index is not None or size is not None:
            self._rows = _read_index(index, size, value)
            self.index, self.size = index, counting_number("size", size)
            self._knows_its_rows = True

    @property
    def value(self) -> Tensor:
        """The entries on this batch: each quantity minus its limit, so that above 0 is violated."""
        return self._value

    @property
    def surrogate(self) -> Tensor | None:
        """The differentiable tensor that gives the gradient; None if `value` gives it."""
        return self._surrogate

    @property
    def _has_surrogate(self) -> bool:
        return self._surrogate is not None or getattr(self, "is_rate", False)

    def _among_several(self) -> "Constraint":
        """This constraint, with the default surrogate for a run that has several constraints."""
        return self

    def _run_checks(self) -> None:
        """Run the input checks that were postponed because they need a read from the device."""
        for check in self._checks:
            if check.flag:
                check.act()

    def __repr__(self) -> str:
        return f"Constraint(value={self.value.detach()})"


def refuse_a_constraint(name: str, item: Any) -> None:
    """Raise if `item`, which should be a tensor, is a `Constraint`."""
    if isinstance(item, Constraint):
        raise TypeError(
            f"{name} must be a tensor, but it is a constraint ({item._default_name}), which has a "
            "limit of its own. Pass it to select as a constraint. To make such a constraint c hold "
            "with equality, pass Constraint(c.value, c.surrogate, equality=True)."
        )


def as_loss(objective: Any) -> Tensor:
    """The user's objective, which may be a function, as a tensor without dimensions."""
    loss = objective() if callable(objective) else objective
    if not isinstance(loss, Tensor):
        refuse_a_constraint("The objective", loss)
        raise TypeError(
            f"The objective must be a tensor, but it is a {type(loss).__name__}. Pass the loss "
            "itself, without .item()."
        )
    if loss.dim():
        if loss.numel() != 1:
            raise ValueError(
                f"The objective must be a scalar, but it has shape {tuple(loss.shape)}. Take its "
                ".mean() over the batch."
            )
        loss = loss.reshape(())
    return loss if type(loss) is Tensor else gathered(loss)


def _read_index(index: Any, size: Any, value: Tensor) -> Array:
    """The row numbers in `index`, validated, as a flat int64 array."""
    if index is None or size is None:
        raise ValueError("index and size go together: the batch's rows, and how many there are.")
    if counting_number("size", size) > MOST_ROWS:
        raise ValueError(
            f"size is {size:,}, and the most is {MOST_ROWS:,}, since each row has a multiplier in "
            "host memory. Number the rows from 0 without gaps, or limit the means of groups."
        )
    rows = np.array(index.numpy(force=True) if isinstance(index, Tensor) else index)
    if rows.dtype.kind not in "iu" and rows.size:
        raise TypeError(
            f"index must hold whole row numbers, but it is {rows.dtype}. For a mask, pass "
            "mask.nonzero().flatten()."
        )
    if rows.size != value.numel() or rows.squeeze().shape != value.squeeze().shape:
        raise ValueError(
            f"index has shape {rows.shape} and the value {tuple(value.shape)}. Give one row "
            "number per entry, and do not average the entries."
        )
    if rows.size and not 0 <= rows.min() <= rows.max() < size:
        raise ValueError(
            f"index runs from {rows.min()} to {rows.max()}, but size is {size}. Number the rows "
            "from 0 to size − 1."
        )
    return rows.astype(np.int64, copy=False).ravel()


Constraints = Tensor | Constraint | Mapping[str, Tensor | Constraint]


def by_name(constraints: Any, allow_none: bool = False) -> dict[str, Constraint]:
    """Convert a tensor, a `Constraint` or a dict of either into a dict of names to `Constraint`."""
    if constraints is None and allow_none:
        return {}
    if isinstance(constraints, Constraint):
        return {constraints._default_name: constraints}
    if isinstance(constraints, Tensor):
        return {DEFAULT_NAME: Constraint(constraints)}
    if not isinstance(constraints, Mapping):
        raise TypeError(
            "Constraints must be a tensor, a Constraint, or a dict of names to either, but "
            f"they are a {type(constraints).__name__}."
        )
    if not constraints and not allow_none:
        raise ValueError("The dict of constraints is empty. Pass at least one constraint.")
    named = {}
    for name, item in constraints.items():
        if not isinstance(name, str):
            raise TypeError(f"A constraint's name must be a string, but one is {name!r}.")
        try:
            named[name] = item if isinstance(item, Constraint) else Constraint(item)
        except TypeError as error:
            raise TypeError(f"Constraint {name!r}: {error}") from None
    return named
