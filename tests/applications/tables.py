"""Seeded random tables of known kind: good ones that hold returns, and wrong ones that do not."""

import numpy as np
from scipy.signal import lfilter

# The number of periods in a year, and the range of a history's length in rows.
PERIODS = [(252, 250, 2500), (12, 100, 480), (1, 25, 90)]


class Market:
    """Correlated, heavy-tailed stock returns in fractions, and other columns to go with them."""

    def __init__(self, seed, periods=PERIODS):
        self.rng = np.random.default_rng(seed)
        self.per_year, *lengths = periods[seed % len(periods)]
        self.rows, self.assets = int(self.rng.integers(*lengths)), int(self.rng.integers(3, 12))
        self.stocks = self.draw(self.rows)

    def draw(self, rows, volatility=0.25, mean=0.08):
        noise = self.rng.standard_t(5, (rows, self.assets + 1)) / 1.29
        noise = (0.6 * noise[:, :1] + 0.8 * noise[:, 1:]) * self.rng.uniform(0.6, 1.5, self.assets)
        return (mean / self.per_year + noise * volatility / self.per_year**0.5).clip(min=-0.9)

    def rate(self, level=0.03, floor=0.0):
        """A T-bill rate, which moves by about a percentage point a year."""
        shocks = self.rng.normal(0, 0.01 / self.per_year**0.5, self.rows)
        path = level + lfilter([1], [1, 0.1 / self.per_year - 1], shocks)
        return path.clip(min=floor) / self.per_year

    def smoothed(self, memory):
        return lfilter([1 - memory], [1, -memory], self.draw(self.rows + 50), axis=0)[50:]

    def rolling(self, window):
        growth = (1 + self.draw(self.rows + window)).cumprod(0)
        return growth[window:] / growth[:-window] - 1

    def prices(self, low=5.0, high=300.0):
        return (1 + self.stocks).cumprod(0) * self.rng.uniform(low, high, self.assets)

    def unlisted(self, table):
        """`table` with 0 before each column's listing."""
        listed = self.rng.integers(1, len(table) // 2, table.shape[1])
        return table * (np.arange(len(table))[:, None] >= listed)

    def beside(self, *columns):
        return np.column_stack([self.stocks, *columns])

    def bonds_and(self, *columns):
        return np.column_stack([self.draw(self.rows, 0.015, 0.03), *columns])


GOOD = {
    "stocks": lambda m: m.stocks,
    "constant and idle cash": lambda m: m.beside(np.full((m.rows, 2), [0.04 / m.per_year, 0])),
    "bills": lambda m: m.beside(m.rate()),
    "bills that start at zero": lambda m: m.beside(m.rate(0.0)),
    "negative rates": lambda m: m.beside(m.rate(0.0, -0.007)),
    "one stock and negative rates": lambda m: m.beside(m.rate(0.0, -0.007))[:, -2:],
    "high rates beside bonds": lambda m: m.bonds_and(m.rate(0.06)),
    "negative rates beside bonds": lambda m: m.bonds_and(m.rate(0.0, -0.007)),
    "bootstrap": lambda m: m.rng.choice(m.bonds_and(m.rate(0.06)), m.rows),
    "leverage": lambda m: m.beside(3 * m.stocks[:, 0], -3 * m.stocks[:, 1]),
    "options": lambda m: m.beside((m.stocks[:, 0] / m.stocks[:, 0].std() * 3).clip(min=0) - 1),
    "crypto beside bonds": lambda m: m.bonds_and((4 * m.stocks[:, 0]).clip(min=-1)),
    "private equity": lambda m: m.smoothed(0.7),
    "private equity beside bonds": lambda m: m.bonds_and(m.smoothed(0.7)[:, 0]),
    "sorted by a stock": lambda m: m.stocks[m.stocks[:, 0].argsort()],
    "sorted by the market": lambda m: m.stocks[m.stocks.sum(1).argsort()],
    "every column sorted": lambda m: np.sort(m.stocks, 0),
    "zeros before listing": lambda m: m.unlisted(m.stocks),
    "a first row of zeros": lambda m: np.vstack([0 * m.stocks[0], m.stocks]),
    "demeaned": lambda m: m.stocks - m.stocks.mean(0),
    "profit and loss": lambda m: (m.stocks * 10 ** m.rng.uniform(3, 6, m.assets)).round(),
    "whole numbers": lambda m: m.rng.integers(-9, 12, (12, m.assets)).astype(float),
    "overlapping": lambda m: m.rolling(max(m.per_year // 12, 3)),
}

# Each kind, for daily returns, with the cause that the error must name.
WRONG = {
    "prices": (lambda m: m.prices(), "prices"),
    "shuffled prices": (lambda m: m.rng.permutation(m.prices()), "prices"),
    "zero-filled prices": (lambda m: m.unlisted(m.prices()), "prices"),
    "zero-filled and shuffled": (lambda m: m.rng.permutation(m.unlisted(m.prices())), "prices"),
    "penny stocks": (lambda m: m.unlisted(m.prices(0.2, 0.9)), "prices"),
    "one price": (lambda m: m.beside(m.prices()[:, 0]), "prices"),
    "one penny stock": (lambda m: m.beside(m.unlisted(m.prices(0.2, 0.9))[:, 0]), "prices"),
    "one shuffled, zero-filled price": (
        lambda m: m.beside(m.rng.permutation(m.unlisted(m.prices())[:, 0])),
        "prices",
    ),
    "gross returns": (lambda m: 1 + m.stocks, "gross"),
    "rising from 1": (lambda m: m.prices(1, 1), "cumulative"),
    "falling from 1": (lambda m: (0.998 + m.stocks).cumprod(0), "cumulative"),
    "rising from 0": (lambda m: (1.001 + m.stocks).cumprod(0) - 1, "cumulative"),
    "falling from 0": (lambda m: (0.998 + m.stocks).cumprod(0) - 1, "cumulative"),
    "sums": (lambda m: m.stocks.cumsum(0), "cumulative"),
    "sums in percent, newest first": (lambda m: 100 * m.stocks.cumsum(0)[::-1], "cumulative"),
    "one falling sum": (lambda m: m.beside((m.stocks[:, 0] - 0.003).cumsum()), "cumulative"),
    "one percent column": (lambda m: m.beside(100 * m.stocks[:, 0]), "percent"),
    "totals below": (lambda m: np.vstack([m.stocks, m.stocks.sum(0)]), "totals"),
    "totals above": (lambda m: np.vstack([m.stocks.sum(0), m.stocks]), "totals"),
}
