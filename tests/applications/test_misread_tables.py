"""Tables that are not what they seem are refused or doubted, and ordinary ones pass in silence."""

import io

import numpy as np
import pandas as pd
import pytest
from skfolio.datasets import load_sp500_dataset

from torchcsa.applications import cvar_portfolio

PRICES = load_sp500_dataset()[["AAPL", "JPM", "KO", "PG", "XOM"]]
DAILY = PRICES.pct_change().iloc[-600:]
MONTHLY = 100 * PRICES.resample("ME").last().pct_change().dropna()
YEARLY = 100 * PRICES.resample("YE").last().pct_change().dropna()


def coded(frame, form, kind=int):
    return frame.set_axis(frame.index.strftime(form).astype(kind))


def read_back(index_col=0, **options):
    return pd.read_csv(io.StringIO(DAILY.to_csv(**options)), index_col=index_col)


def with_cell(text):
    frame = DAILY.astype(object)
    frame.iloc[17, 2] = text
    return frame


QUOTES = pd.concat(dict.fromkeys(["Open", "High", "Low", "Close", "Volume"], DAILY), axis=1)
FIRST_YEAR = f"row {len(MONTHLY)} .*1991"
REFUSED = {
    "a year": (DAILY.assign(Year=2024), "'Year'.* 2024 in every row"),
    "a rate in percent": (DAILY.assign(RF=5.25), "'RF'.* 5.25 in every row"),
    "a yearly rate": (DAILY.assign(RF=0.0525), "'RF'.*for their period"),
    "a moving rate": (DAILY.assign(RF=0.05 + DAILY.KO.abs() / 9), "'RF'.*units"),
    "a constant, unlabelled": (DAILY.assign(one=1.0).to_numpy(), "Column 5"),
    "quotes": (QUOTES, "Pick one field"),
    "quotes by ticker": (QUOTES.swaplevel(axis=1), "Pick one field"),
    "flat quotes": (QUOTES.set_axis([f"{t}_{f}" for f, t in QUOTES], axis=1), "Pick one field"),
    "two closes": (DAILY.iloc[:, :2].set_axis(["Close", "Adj Close"], axis=1), "Pick one field"),
    "years under months": (pd.concat([coded(MONTHLY, "%Y%m"), coded(YEARLY, "%Y")]), FIRST_YEAR),
    "the same as text": (
        pd.concat([coded(MONTHLY, "%Y%m", str), coded(YEARLY, "  %Y", str)]),
        FIRST_YEAR,
    ),
    "the same as dates": (pd.concat([MONTHLY, YEARLY]), FIRST_YEAR),
    "transposed": (coded(MONTHLY, "%Y%m", str).T, "transposed"),
    "transposed dates": (DAILY.T, "transposed"),
    "transposed years": (coded(YEARLY, "%Y").T, "transposed"),
    "semicolons": (read_back(sep=";"), "sep=';'"),
    "semicolons, no index": (read_back(None, sep=";"), "sep=';'"),
    "tabs": (read_back(sep="\t"), r"sep='\\t'"),
    "spaces": (read_back(sep=" "), "spaces"),
    "semicolons and commas": (read_back(None, sep=";", decimal=","), "sep=';'"),
    "decimal commas": (read_back(decimal=","), 'decimal=","'),
    "one cell of text": (with_cell("halted"), f"'KO'.*'halted' in row 17 .{DAILY.index[17].year}"),
    "the same, unlabelled": (with_cell("-").to_numpy(), "Column 2 .*row 17"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_the_fault_is_named(case):
    table, message = REFUSED[case]
    with pytest.raises((ValueError, TypeError), match=message):
        cvar_portfolio(table, 9.0)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (DAILY, {"max_weight": 25}, "max_weight.*0.25"),
        (DAILY, {"max_weight": {"KO": 10}, "min_weight": -0.1}, "max_weight.*0.1"),
        (DAILY, {"group_limits": [(["KO", "PG"], None, 50)]}, r"group_limits\[0\].*0.5"),
        (DAILY, {"previous": {"KO": 1.0}, "max_turnover": 20}, "max_turnover.*0.2"),
        (DAILY, {"limit": 2.5}, "limit=0.025"),
        (DAILY.assign(KO=100 * DAILY.KO), {}, "'KO'.*percent"),
        (MONTHLY.div(100).assign(PG=MONTHLY.PG), {"limit": 0.1}, "'PG'.*percent"),
    ],
)
def test_percent_among_fractions_is_doubted(table, options, message):
    with pytest.warns(UserWarning, match=message):
        cvar_portfolio(table, **{"limit": 0.03, **options})


COIN = np.random.default_rng(0).standard_t(3, len(DAILY)).clip(-9, 30) * 0.06 + 0.004
ORDINARY = {
    "cash": (DAILY.assign(cash=0.0002, idle=0.0), 0.02),
    "cash in percent": (MONTHLY.assign(RF=0.44), 6.0),
    "yearly cash beside bonds": ((YEARLY / 900).assign(cash=0.03), 0.01),
    "percent throughout": (100 * DAILY.assign(bonds=DAILY.KO / 8, coin=COIN), 3.0),
    "leverage": (DAILY.assign(triple=3 * DAILY.AAPL, inverse=-3 * DAILY.XOM), 0.04),
    "crypto beside bills": ((DAILY / 50).assign(coin=COIN), 0.02),
    "no labels": (pd.DataFrame(np.random.default_rng(0).normal(0, 0.02, (2500, 4))), 0.03),
    "resampled days": (DAILY.sample(600, replace=True, random_state=0), 0.04),
    "a slice of numbered rows": (DAILY.set_axis(range(1950, 2550)), 0.04),
    "tickers that are words": (
        DAILY.set_axis(["LOW", "OPEN", "High", "Lo 30", "HI"], axis=1),
        0.04,
    ),
    "tickers that are numbers": (DAILY.set_axis([1925, 1928, 1963, 2002, 2053], axis=1), 0.04),
    "one field": (QUOTES[["Close"]], 0.04),
    "numbers as text": (DAILY.astype(str), 0.04),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_tables_pass_in_silence(case):
    table, limit = ORDINARY[case]
    assert cvar_portfolio(table, limit, max_weight=1).cvar <= limit


@pytest.mark.filterwarnings("error")
def test_large_caps_suit_a_large_budget():
    result = cvar_portfolio(DAILY, 3.0, budget=100, max_weight=25)
    assert result.weights.max() == pytest.approx(25)
