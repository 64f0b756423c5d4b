"""Detects and prevents a repair that meets a limit by making a classifier constant."""

import copy
from typing import Any

import numpy as np

from torchcsa.constraints._forms import Limits, Pairs
from torchcsa.constraints._groups import Groups
from torchcsa.repair.evaluation import Batch
from torchcsa.repair.rates import rates_among
from torchcsa.repair.reading import Reading

# A classifier has become nearly constant if the share of its rarer decision has fallen this much.
NEARLY_CONSTANT = 0.1


class Constancy:
    """Tells whether a repair has made a classifier constant, and so met its limit trivially.

    Args:
        start: The reading before the repair.
    """

    def __init__(self, start: Reading) -> None:
        self._start, self._shares = start, _rarer_shares(start)
        # A cap or a floor can be a reason to make a decision rare. A comparison of groups cannot.
        violated = (
            c for n, (c, _) in rates_among(start.pooled).items() if start.sides[n].max() > 0
        )
        self._only_compares = all(isinstance(item.form, Pairs) for item in violated)

    def is_nearly_constant(self, reading: Reading) -> bool:
        return bool(self._fallen(reading, NEARLY_CONSTANT))

    def constant_names(self, reading: Reading) -> list[str]:
        """The constraints whose classifier has become useless."""
        return self._fallen(reading, NEARLY_CONSTANT if self._only_compares else 1e-30)

    def with_overall_rates(self, batch: Batch) -> Batch:
        """`batch`, with a further limit on the overall rate behind each comparison of groups.

        The limit keeps the rate and its complement at half of their first values, or more.
        """
        named = dict(batch.named)
        for name, (first, _) in rates_among(self._start.pooled).items():
            if isinstance(first.form, Pairs) and (part := batch.named.get(name)) is not None:
                rates = ((first.samples * first.mass).sum(0) / first.mass.sum(0)).numpy()
                overall: Any = copy.copy(getattr(part, "_general", part))
                overall.form = Limits(tuple(rates / 2), tuple((1 + rates) / 2))
                overall.given_groups, overall.is_grouped = Groups(), False
                named[f"overall rate of {name}"] = overall
        return batch._replace(named=named)

    def _fallen(self, reading: Reading, factor: float) -> list[str]:
        shares = _rarer_shares(reading)
        return [n for n, share in self._shares.items() if shares.get(n, 1.0) < factor * share]


def _rarer_shares(reading: Reading) -> dict[str, float]:
    """For each rate, the share of the rows that get the rarer decision.

    A cap or a floor that counts every row is left out, since it may ask for one decision on all.
    """
    shares = {}
    for name, (item, scores) in rates_among(reading.pooled).items():
        # A row that `where` leaves out has neither mass nor score.
        counts, is_given = item.mass.numpy() > 0, (scores != 0) | (item.mass.numpy() > 0)
        if isinstance(item.form, Pairs) or (is_given & ~counts).any() or not counts.any():
            positive = (scores > 0).sum(0) / np.maximum(is_given.sum(0), 1)
            shares[name] = float(np.minimum(positive, 1 - positive).max())
    return shares
