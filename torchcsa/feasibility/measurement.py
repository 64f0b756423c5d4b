"""The values and gradients of constraints on a whole data set."""

import copy
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchcsa._common import Array, to_device, to_host
from torchcsa._distributed import Touch, gather
from torchcsa.constraints import _forms as forms
from torchcsa.constraints._data_set import Named, NoBatchesError, batches_of, joined, on_host
from torchcsa.constraints._logit_checks import warn_of_probabilities
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints._surrogates import Surrogate
from torchcsa.constraints.constraint import Constraint
from torchcsa.constraints.risk import TailConstraint
from torchcsa.estimators.estimator import Estimator
from torchcsa.feasibility import verdicts
from torchcsa.feasibility.caller import Caller
from torchcsa.feasibility.margins import Margin, ways_to_fail
from torchcsa.feasibility.noise import WITHIN_THE_NOISE, Noise, Sides
from torchcsa.feasibility.trust import UNKNOWN_WEIGHTS, Usage, is_plain, require_trained_shapes
from torchcsa.feasibility.verdicts import Finding

# With `confidence`, this share of the rows gives the direction and the rest only the length.
GRADIENT_SHARE = 1 / 3
# `make_feasible` brings an equality within this share of what counts as met.
EQUALITY_AIM = 0.1


class Measurement:
    """Calls `evaluate` at the model's present weights, and pools its batches and ranks.

    Args:
        models: Modules known to take part. `taking_part` adds those that `evaluate` has called.
        params: The weights that the verdicts are about.
        scales: For each name that training has seen, the size of its values and their noise.
        shapes: The shape that each plain tensor had in training.
    """

    def __init__(
        self,
        evaluate: Callable[[], Any],
        margin: Margin,
        group: Any,
        models: list[nn.Module],
        params: list[Tensor],
        scales: dict[str, tuple[float, float]],
        shapes: dict[str, tuple[int, ...]],
    ) -> None:
        if not callable(evaluate):
            raise TypeError(
                "evaluate must be a function that computes the constraints afresh, such as "
                "lambda: demographic_parity(model(x), groups, gap=0.05)."
            )
        self.evaluate, self.margin, self.group, self.scales = evaluate, margin, group, scales
        self.call, self.usage, self.noise = Caller(models, group), Usage(params), Noise()
        self.taking_part, self.shapes = models, shapes
        self.whole: Named = {}
        self.values: dict[str, Array] = {}
        self.suspects: list[str] | None = None
        self.split = False
        self.smooth: Surrogate | None = None
        self.has_unknown_weights = False

    def spare_rows_for_gradients(self, parameters: int) -> None:
        """A move along their own gradient fits the rows, which would then vouch for too much."""
        if self.margin.confidence is None or parameters <= 2:
            return
        self.measure()
        self.split = True
        if not np.allclose(self.measure(), self.measure(), rtol=1e-3, atol=1e-6):
            self.split = False
            warnings.warn(
                "evaluate gives its rows in another order on each call, so none can be set aside "
                "and confidence is overstated. Turn shuffling off.",
                stacklevel=5,
            )

    def measure(self) -> Array:
        """Every side plus its margins: inf if not finite, −inf if the data has no rows for it."""
        if not self.whole:
            return self.measure_with_noise()
        return self.noise.added_to(self._measure())

    def measure_with_noise(self) -> Array:
        """`measure`, with a fresh estimate of how much the calls differ at these weights."""
        sides = self._measure()
        sizes = {name: size for name, (size, _) in self.scales.items()}
        self.noise.estimate(sides, lambda seed: copy.copy(self)._measure(seed), sizes)
        return self.noise.added_to(sides)

    def _measure(self, seed: int = 0) -> Sides:
        batches = self._batches(seed)
        self.batches = gather(batches, self.group)
        self.whole = self.judged = self.steering = joined(self.batches)
        if self.split:
            parts = [
                (_masked(named, number, False), _masked(named, number, True), rows)
                for number, (named, rows) in enumerate(batches)
            ]
            parts = gather(parts, self.group)
            self.judged = joined([(judged, rows) for judged, _, rows in parts])
            self.steering = joined([(steering, rows) for _, steering, rows in parts])
        self.values = {name: _entries(item) for name, item in self.whole.items()}
        if self.suspects is None:
            self._check_first_call()
            self.suspects = [n for n, item in self.whole.items() if warn_of_probabilities(n, item)]
            sizes = {name: (_size(values), 0.0) for name, values in self.values.items()}
            self.scales = sizes | self.scales
        risks = sum(map(ways_to_fail, self.whole.values()))
        self.sides = {name: self._sides(name, risks) for name in self.whole}
        return self.sides

    def _check_first_call(self) -> None:
        self.usage.require_use(self.group)
        require_trained_shapes(self.whole, self.shapes)
        is_even = self.usage.shows_even_batches(len(self.batches), self.group)
        self.has_unknown_weights = not is_even and all(rows == 1 for _, rows in self.batches)

    def _depends_on_unknown_weights(self, name: str, eta: float) -> bool:
        """Whether a plain mean over batches of unequal sizes could be over, rightly weighted."""
        item = self.whole[name]
        if not (self.has_unknown_weights and is_plain(item)):
            return False
        parts = [named[name].value for named, _ in self.batches if name in named]
        slack = self._slack(name, 0.0) if item.equality else 0.0
        return any(bool(((p.abs() if item.equality else p) > eta + slack).any()) for p in parts)

    def findings(self, estimators: dict[str, Estimator], eta: float) -> dict[str, Finding]:
        """The verdicts of the latest measurement."""
        found = {}
        for name, item in self.whole.items():
            finding, size = self._bare_finding(name), self.scales[name][0]
            is_rate = getattr(item, "is_rate", False)
            slack = verdicts.RATE_SLACK if is_rate else self._slack(name, finding.limit)
            excess = finding.estimate - eta
            if excess == np.inf:
                finding = finding._replace(advice="it has no finite value on this data")
            elif excess > slack * item.equality:
                clear = excess > verdicts.clear_excess(slack, size, is_rate, item.size is not None)
                finding = finding._replace(
                    verdict="violated", advice=verdicts.REPAIR, clear=bool(clear)
                )
            elif lacking := _lacking(item, estimators.get(name)):
                finding = finding._replace(advice=f"the data lacks {lacking}; check on more rows")
            elif name in (self.suspects or ()):
                finding = finding._replace(advice="its logits look like probabilities")
            elif self._depends_on_unknown_weights(name, eta):
                finding = finding._replace(advice=UNKNOWN_WEIGHTS)
            elif self._is_within_the_noise(name, excess - slack * item.equality):
                finding = finding._replace(advice=WITHIN_THE_NOISE)
            else:
                finding = finding._replace(verdict="verified")
            found[name] = finding._replace(slack=slack * item.equality)
        return found

    def _is_within_the_noise(self, name: str, excess: float) -> bool:
        margins = self.noise.margins.get(name)
        if margins is None:
            return False
        if self.whole[name].equality:
            return excess + margins.max(initial=0.0) > 0
        return bool((self.values[name] + margins > 0).any())

    def minority_shares(self) -> dict[str, float]:
        """For each comparison of groups' rates, how many decisions differ from the usual one."""
        shares = {}
        for name, item in self.whole.items():
            if (
                isinstance(item, MeanConstraint)
                and item.is_rate
                and isinstance(item.form, forms.Pairs)
            ):
                yeses = item.samples.mean(0)
                shares[name] = float(yeses.minimum(1 - yeses).max())
        return shares

    def by_name(self, vector: Array) -> dict[str, Array]:
        ends = np.cumsum([len(sides) for sides in self.sides.values()])
        return dict(zip(self.sides, np.split(vector, ends[:-1]), strict=True))

    def backward(self, weights: Array, half: int | None = None) -> None:
        """Accumulate the gradient of weights·sides, at the point of the latest measurement.

        Where rows are set aside for gradients, `half` picks the first or second half of them.
        """
        own = {
            name: part[::2] - part[1::2] if self.whole[name].equality else part
            for name, part in self.by_name(weights).items()
            if part.any()
        }
        # Gradients are averaged over the ranks, but each rank's rows are a part of one sum.
        ranks = 1 if self.group is None else dist.get_world_size(self.group)

        def run() -> int:
            number = -1
            for number, (named, rows) in enumerate(batches_of(self.evaluate())):
                terms = [
                    self._weighted(name, named[name], own[name] * ranks, (number, half), rows)
                    for name in own
                    if name in named
                ]
                others = [item._differentiable for item in named.values()]
                if terms or self.group is not None:
                    # FSDP2 waits for every rank's gradient.
                    start = terms[0] if terms else others[0].new_zeros(())
                    Touch.apply(sum(terms[1:], start), *others).backward()
            return number + 1

        if not self.call(run, with_gradients=True) and self.group is None:
            raise NoBatchesError

    def _batches(self, seed: int) -> list[tuple[Named, float]]:
        def run() -> list[tuple[Named, float]]:
            with nullcontext() if self.whole else self.usage.watching(self.call.models):
                return [(on_host(named), rows) for named, rows in batches_of(self.evaluate())]

        batches = self.call(run, with_gradients=False, seed=seed)
        self.taking_part = self.call.modules
        return batches

    def _weighted(self, name: str, part: Any, weights: Array, place: tuple, rows: float) -> Tensor:
        """One batch's part of weights·entries."""
        if not part._differentiable.requires_grad:
            raise ValueError(
                f"Constraint {name!r} has no gradient path to the parameters. Give it a "
                "surrogate, and do not turn gradients off inside evaluate."
            )
        whole, part = self.steering[name], part._among_several() if len(self.whole) > 1 else part
        if isinstance(whole, MeanConstraint | TailConstraint):
            mask = _steering_rows(part.rows, *place) if self.split else None
        if isinstance(whole, MeanConstraint):
            masses = to_host(whole.by_group(whole.mass))
            factors = whole.terms.cell_factors(weights, masses.size).reshape(masses.shape)
            factors = factors / np.where(masses > 0, masses, 1.0)
            return part.weighted_sum(factors, whole.groups.keys, mask, self.smooth)
        if isinstance(whole, TailConstraint):
            excess = part.excess(float(whole.threshold()), mask)
            return excess * (weights.item() / float(whole.mass.sum()))
        if whole._rows is not None:
            weights = weights[np.searchsorted(whole._rows, part._rows)]
        else:
            weights = weights * rows / sum(n for named, n in self.batches if name in named)
        entries = part._differentiable.reshape(-1)
        return (entries * to_device(weights, entries)).sum()

    def _sides(self, name: str, risks: int) -> Array:
        item, values = self.judged[name], self.values[name]
        if item.equality:
            sides = np.stack([values, np.where(np.isfinite(values), -values, values)], 1)
            slack = self._slack(name, self._bare_finding(name).limit, noisy=False)
            return sides.ravel() - EQUALITY_AIM * slack
        margins = np.nan_to_num(self.margin.of(name, item, risks))
        return np.maximum(_entries(item) + margins, values) if self.split else values + margins

    def _slack(self, name: str, limit: float, noisy: bool = True) -> float:
        size, noise = self.scales[name]
        slack = float(verdicts.usual_slack(size, noise * noisy))
        return min(slack, verdicts.LIMIT_SHARE * abs(limit)) if limit else slack

    def _bare_finding(self, name: str) -> Finding:
        item, values = self.whole[name], self.values[name]
        if not len(values):
            return Finding("unknown", "", estimate=-np.inf)
        excess = np.where(values > -np.inf, np.abs(values), values) if item.equality else values
        place = int(excess.argmax())
        value, groups = float(values[place]), {}
        label = f"entry {place}" if len(values) > 1 else ""
        statement = forms.bare_statement(value, item.equality, getattr(item, "limit", 0.0))
        if isinstance(item, MeanConstraint):
            means, label = item.cell_means(), item.label(place)
            statement = forms.entry_statement(item.form, item.terms, place, value, means)
            groups = forms.group_means(means, item.groups.keys, item.columns)
        estimate = float(excess[place])
        if item._rows is not None:
            place = int(item._rows[place])
            label = f"row {place}"
        return Finding("unknown", "", False, estimate, place, label, *statement, 0.0, groups)


def _entries(constraint: Constraint) -> Array:
    values = to_host(constraint.value).reshape(-1)
    if isinstance(constraint, MeanConstraint) and constraint.totals().isfinite().all():
        absent = np.isnan(values)
        if not absent.all():
            return np.where(absent, -np.inf, values)
    return np.where(np.isfinite(values), values, np.inf)


def _size(values: Array) -> float:
    """Without training's history, small values are taken for small errors and not small units."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=1.0))


def _lacking(item: Constraint, estimator: Any) -> str:
    """What training saw and this data does not show."""
    if item.size is not None and item.value.numel() < item.size:
        return f"{item.size - item.value.numel()} of its {item.size} rows"
    if not isinstance(item, MeanConstraint):
        return ""
    if not len(item.terms.first):
        return "a second group"
    here = forms.group_means(item.cell_means(), item.groups.keys, item.columns)
    trained = {} if estimator is None or not here else estimator.groups()
    missing = [n for n, mean in trained.items() if mean == mean and np.isnan(here.get(n, np.nan))]
    return f"the group(s) {missing[:5]}" if missing else ""


def _steering_rows(rows: int, batch_number: int, half: int | None = None) -> Tensor:
    draws = np.random.default_rng(batch_number).random(rows) / GRADIENT_SHARE
    return torch.from_numpy(draws < 1 if half is None else (2 * draws).astype(int) == half)


def _masked(named: Named, batch_number: int, steering: bool) -> Named:
    masked = dict(named)
    for name, item in named.items():
        if isinstance(item, MeanConstraint | TailConstraint):
            kept = _steering_rows(len(item.mass), batch_number) == steering
            twin = masked[name] = copy.copy(item)
            twin.mass = item.mass * kept.reshape(-1, *[1] * (item.mass.dim() - 1))
    return masked
