"""Sets how far inside its limit training aims, from a measurement on held-out rows.

Each entry's *shift* is its margin, plus the amount by which the held-out value exceeds the running
value of training. If training meets the shifted limit, the held-out bound meets the user's limit.
The held-out rows thus set one number for each entry, and give no gradient.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from torchcsa._common import Array, padded
from torchcsa.constraints._forms import Terms
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint
from torchcsa.control.estimators.estimator import Estimator
from torchcsa.control.estimators.means import MeanEstimator
from torchcsa.optim import _reporting
from torchcsa.optim._run import Run
from torchcsa.repair.margins import room_of
from torchcsa.repair.reading import Reading

# A shift is at most this many margins. A larger one would only drive a model that overfits to fit
# its training rows harder, so the rest is left to the repair, which has held-out gradients.
MOST_MARGINS = 2.0
# A shift takes at most this fraction of the room that the limit leaves, so training can meet it.
MOST_ROOM = 0.9


def shifts_for(run: Run, held_out: Reading) -> dict[str, Array]:
    """The new shifts, for each inequality that both training and the measurement have."""
    view, shifts = _reporting.by_name(run), {}
    for name, item in held_out.pooled.items():
        if item.equality or (estimator := view.estimators.get(name)) is None:
            continue
        if name not in run.estimators or (matched := _matched(estimator, item)) is None:
            raise ValueError(
                f"Constraint {name!r} is {estimator.signature} in training, which does not match "
                "what evaluate gives. Build it with the same function of torchcsa.constraints in "
                "both places."
            )
        places, offsets = matched
        values = held_out.values[name]
        margins = np.append(held_out.margins(name), 0.0)[places]
        running = _reporting.running_state(run, view, name).mean
        gaps = np.append(values, np.nan)[places] + offsets - padded(running, len(places), np.nan)
        room = room_of(item) if isinstance(item, MeanConstraint) else np.full(1, np.inf)
        most = np.minimum(MOST_MARGINS * margins, MOST_ROOM * np.append(room, 0.0)[places])
        shifts[name] = np.clip(margins + np.where(np.isfinite(gaps), gaps, 0.0), 0.0, most)
    return shifts


def _matched(estimator: Estimator, item: Constraint) -> tuple[Array, Array | float] | None:
    """For each entry of training: its place in `item` or −1, and the difference of their limits.

    The result is None if the two are different kinds of constraint.
    """
    if not (isinstance(estimator, MeanEstimator) and isinstance(item, MeanConstraint)):
        if (
            estimator.is_indexed
            or estimator.size != item.value.numel()
            or getattr(item, "is_grouped", False)
        ):
            return None
        own = getattr(item, "limit", None), getattr(estimator, "limit", None)
        return np.arange(estimator.size), 0.0 if None in own else own[0] - own[1]  # type: ignore[operator]
    if estimator.signature != estimator.describe(item):
        return None
    if not estimator.size:
        return np.zeros(0, int), 0.0
    # The two have numbered their groups in different orders.
    known = {key: n for n, key in enumerate(_keys(item.terms, item.groups.keys, len(item.columns)))}
    wanted = _keys(estimator.terms, estimator.keys, len(estimator.columns))
    places = np.array([known.get(key, -1) for key in wanted])
    return places, estimator.terms.offset - item.terms.offset[places]


def _keys(terms: Terms, groups: Sequence[Hashable], columns: int) -> list[tuple]:
    """What identifies each entry: its two groups, its column, and the direction of its limit."""
    entries = zip(terms.first, terms.second, terms.first_factor > 0, strict=True)
    return [(groups[a // columns], groups[b // columns], a % columns, up) for a, b, up in entries]
