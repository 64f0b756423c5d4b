"""The running estimate of the value and the noise of each entry of a constraint.

The controller reads the level and the slope. The report reads the weighted mean, in
which each step has about the weight that its iterate has in the averaged parameters.

An *indexed* constraint has an entry for each example, or row, and a batch measures only its own
rows. Each such measurement is a *visit* to the row.
"""

import numpy as np

from torchcsa._common import Array
from torchcsa._state import fields
from torchcsa.control import constants as c
from torchcsa.control.estimators.estimator import Reading
from torchcsa.control.per_entry import EXTREME, SIGN, PerEntry, vector_schema

# The sums behind the weighted mean, which `restart` clears.
WEIGHTED_SUMS = fields("total_weight weighted_sum weighted_squares squared_weights")


class FilterState(PerEntry):
    """An alpha-beta filter on one constraint's samples, with a weighted mean of those samples.

    For a sample g that is the mean of n = `steps` steps, and comes `elapsed` steps after the last,

        error = g − (level + slope·elapsed)
        z = innovation / (INNOVATION_THRESHOLD·σ)
        level ← g − error·(1 − FILTER_GAIN)ⁿ / (1 + z⁴)
        slope ← (new level − old level) / elapsed

    So noise is smoothed, while an error that keeps one sign moves the level at once.

    Attributes with one item per entry:
        seen: 1 once the entry has had a sample. `latest` is its last sample.
        level, slope: The filtered value, and its change per step.
        variance: σ², the noise of one step's sample.
        innovation: The moving average of the filter's errors.
        moving_average, double_average: The samples' moving average, and its own moving average.
        difference: The change between the last two samples.
        total_weight, weighted_sum, weighted_squares: Σw, Σw·g and Σw·g², where w is a sample's
            weight in the mean. Σw is at most 1.
        squared_weights: Σw²/n.
        largest: The largest |g| so far.

    Other attributes:
        count: The number of steps that measured the constraint. `last_step` is the latest.
        mean_interval: The usual number of steps between two of those.
        steps: The number of measured steps in the latest sample.
        elapsed: The steps since the sample before. For indexed rows, the steps between visits.
        visits: About how many times each entry has been measured.
        repeats: How many of the latest steps repeated one value, as reused rollouts do.
        new_share: The usual fraction of the steps whose value is no repeat.
        variance_factor: The mean of 1/`steps` over the samples in the weighted mean.
        share: For the report, the fraction of the run's steps that went to this constraint.
    """

    VECTORS = [
        *fields("seen latest level slope variance innovation moving_average double_average"),
        *fields("difference largest"),
        *WEIGHTED_SUMS,
    ]
    ROW_TYPES = {
        "seen": SIGN,
        "largest": EXTREME,
        **dict.fromkeys(("total_weight", "squared_weights"), np.float16),
    }
    SCHEMA = {
        **dict.fromkeys(fields("size count last_step repeats steps"), int),
        **dict.fromkeys(fields("mean_interval visits new_share elapsed share"), float),
        "variance_factor": float,
        **vector_schema(VECTORS, ROW_TYPES),
    }
    count = last_step = repeats = steps = 0
    mean_interval = new_share = elapsed = variance_factor = 1.0
    visits = share = 0.0
    seen = latest = level = slope = variance = innovation = difference = np.zeros(0)
    moving_average = double_average = largest = np.zeros(0)
    total_weight = weighted_sum = weighted_squares = squared_weights = np.zeros(0)

    def observe(self, reading: Reading, size: int, now: int, steps: int, weight: float) -> None:
        """Add the mean of `steps` steps up to step `now`, which has `weight` in `mean`."""
        # `known` marks the entries that had examples, and `rows` numbers an indexed batch's rows.
        samples, known, rows = reading
        may_be_new, coverage = size > self.size or rows is not None, len(samples) / max(size, 1)
        if size > self.size:
            self.grow(size, is_indexed=rows is not None)
        elapsed = now - self.last_step if self.count else steps
        intervals = min(max(self.count, 1), c.MIN_SAMPLES)
        self.mean_interval += (elapsed / steps - self.mean_interval) / intervals
        self.count, self.last_step, self.steps = self.count + steps, now, steps
        if not len(samples):
            return
        self.elapsed = elapsed if rows is None else self.mean_interval / coverage
        self.visits += steps * coverage
        self.variance_factor += min(weight, 1.0) * (1 / steps - self.variance_factor)
        part = self if rows is None else self.take(rows)
        if may_be_new:
            part._start_new_entries(samples)
        part._update_variance(samples)
        part._update_level(samples)
        part._update_sums(samples, known, min(weight / coverage, 1.0))
        if rows is not None:
            self.put(rows, part)

    def restart(self) -> None:
        """Forget the weighted mean, and keep the level and the noise."""
        self.count = 0
        for name in WEIGHTED_SUMS:
            setattr(self, name, np.zeros_like(getattr(self, name)))

    @property
    def rate(self) -> float:
        """The latest sample's weight in the moving average, which spans several samples."""
        return min(self.elapsed / c.SHORT_WINDOW, self.steps / c.MIN_SAMPLES, 1.0)

    @property
    def trend(self) -> Array:
        """The moving average's change per step. It lags `slope`, and is far less noisy."""
        return (self.moving_average - self.double_average) * (self.rate / self.elapsed)

    @property
    def mean(self) -> Array:
        """The samples' weighted mean; NaN without any sample."""
        return self.weighted_sum / np.where(self.total_weight > 0, self.total_weight, np.nan)

    @property
    def effective_samples(self) -> Array:
        """The number of independent, equally weighted samples that `mean` is worth."""
        return self.new_share * self.total_weight**2 / (self.squared_weights + c.TINY)

    @property
    def noise_for_mean(self) -> Array:
        """σ for the standard error of `mean`.

        `variance` is too high after long update intervals, and where the samples alternate up and
        down. Once there are many samples, their standard deviation bounds σ.
        """
        noise = np.sqrt(self.variance)
        if self.variance_factor == 1 and self.count < c.LONG_WINDOW:
            return noise
        return np.minimum(noise, self.spread() / self.variance_factor**0.5)

    def spread(self) -> Array:
        """The samples' standard deviation."""
        squares = self.weighted_squares / (self.total_weight + c.TINY)
        return np.sqrt(np.maximum(squares - np.nan_to_num(self.mean) ** 2, 0.0))

    def _start_new_entries(self, samples: Array) -> None:
        is_new = self.seen == 0
        for name in ("latest", "level", "moving_average", "double_average"):
            setattr(self, name, np.where(is_new, samples, getattr(self, name)))
        self.seen = np.ones(len(samples))

    def _update_variance(self, samples: Array) -> None:
        """Estimate σ² from second differences, to which a steady rise or fall adds nothing."""
        # The weight of this sample in `variance` and `new_share`, however many steps it averages.
        weight = c.MIN_SAMPLES / min(self.visits + c.MIN_SAMPLES - 1, c.LONG_WINDOW)
        # A value that is passed again tells nothing about the noise.
        is_repeat = bool(
            abs(samples[0] - self.latest[0]) <= 1e-9 * abs(samples[0])
            and self.repeats <= c.LONG_WINDOW
            and self.visits > 1
            and np.allclose(samples, self.latest, rtol=1e-9, atol=0.0)
        )
        steps = self.steps
        share_weight = min(steps * weight, 1.0)
        self.new_share += share_weight * (1 - is_repeat - self.new_share) / c.MIN_SAMPLES
        if not is_repeat:
            before, self.difference = self.difference, samples - self.latest
            # A second difference of means of n steps has the variance 6σ²/n.
            change = (self.difference - before) ** 2 * (steps / 6) - self.variance
            self.variance = self.variance + min(weight * (1 + self.repeats), 1.0) * change
        self.repeats = (self.repeats + steps) * is_repeat

    def _update_level(self, samples: Array) -> None:
        error = samples - self.level - self.slope * self.elapsed
        kept, rate = (1 - c.FILTER_GAIN) ** self.steps, self.rate
        self.innovation = error + kept * (self.innovation - error)
        threshold = c.INNOVATION_THRESHOLD**2 * self.variance + c.TINY
        z_squared = np.minimum(self.innovation**2 / threshold, 1e50)
        level = samples - error * kept / (1 + z_squared * z_squared)
        self.level, self.slope, self.latest = level, (level - self.level) / self.elapsed, samples
        average = self.moving_average = self.moving_average + rate * (samples - self.moving_average)
        self.double_average = self.double_average + rate * (average - self.double_average)

    def _update_sums(self, samples: Array, known: Array | None, share: float) -> None:
        """Give `samples` this share of the weighted mean."""
        kept, weight = 1 - share, share if known is None else share * known
        weighted = weight * samples
        self.total_weight = kept * self.total_weight + weight
        self.weighted_sum = kept * self.weighted_sum + weighted
        self.weighted_squares = kept * self.weighted_squares + weighted * samples
        self.squared_weights = kept * kept * self.squared_weights + weight * (share / self.steps)
        self.largest = np.maximum(self.largest, np.abs(samples))
