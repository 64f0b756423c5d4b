"""Tables that are not what they seem are refused, and ordinary ones pass in silence."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from skfolio.datasets import load_sp500_dataset

from tests.applications.tables import GOOD, PERIODS, WRONG, Market
from torchcsa.applications import cvar_portfolio
from torchcsa.applications.returns import Returns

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
    "daily percent": (DAILY.assign(KO=100 * DAILY.KO), "'KO'.*percent"),
    "monthly percent": (MONTHLY.div(100).assign(PG=MONTHLY.PG), "'PG'.*percent"),
    "totals": (pd.concat([DAILY, DAILY.sum().to_frame("All").T]), "Row 600 .All.*totals"),
    "compounded totals": (
        pd.concat([DAILY, (DAILY.add(1).prod() - 1).to_frame("Total").T]),
        "Row 600 .Total.*totals",
    ),
    "a trailing separator": (read_back(lineterminator=",\n"), "'Unnamed: 6'.*Drop that column"),
    "an empty column and a gap": (PRICES.pct_change().assign(new=np.nan), "'new'.*empty"),
    "zero-filled prices": (PRICES.mask(PRICES.quantile(0.1) > PRICES, 0), "'AAPL'.*prices"),
    "growth since the start": (PRICES / PRICES.iloc[0] - 1, "'AAPL'.*cumulative"),
    "one cumulative column": (DAILY.assign(XOM=DAILY.XOM.cumsum()), "'XOM'.*cumulative"),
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
        (np.tile(DAILY, 20), {"max_weight": 2}, "max_weight.*0.02"),
    ],
)
def test_a_cap_in_percent_is_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        cvar_portfolio(table, 0.03, **options)


@pytest.mark.parametrize(
    ("options", "message"), [({"limit": 2.5}, "limit=0.025"), ({"max_weight": 2}, "pass 0.02")]
)
def test_a_sweep_may_reach_limits_that_do_not_bind(options, message):
    with pytest.warns(UserWarning, match=message):
        result = cvar_portfolio(DAILY, **{"limit": 0.1, **options})
    assert result.weights[DAILY.mean().idxmax()] == 1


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
    "factor names": (DAILY.rename(columns={"KO": "High Volume", "PG": "Low Volume"}), 0.04),
    "one field": (QUOTES[["Close"]], 0.04),
    "numbers as text": (DAILY.astype(str), 0.04),
    "a named stress scenario": (pd.concat([DAILY, DAILY.min().to_frame("crash").T]), 0.04),
    "cash alone": (pd.DataFrame({"bills": np.linspace(0, 0.004, 120), "idle": 0.0}), 0.0),
    "rolling years": (PRICES.pct_change(252).iloc[-3000:], 0.5),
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


def passes(table):
    try:
        Returns(table).validate(limit=0.0, tail=0.1)
    except ValueError:
        return False
    return True


@pytest.mark.parametrize("kind", GOOD)
def test_random_good_tables_pass_in_fractions_and_in_percent(kind):
    # Crypto in percent beside quiet bonds has the same numbers as percent among fractions.
    units = [1] if kind == "crypto beside bonds" else [1, 100]
    markets = [Market(seed, PERIODS[:2]) for seed in range(20)]
    tables = [unit * GOOD[kind](market) for market in markets for unit in units]
    assert [number for number, table in enumerate(tables) if not passes(table)] == []


@pytest.mark.parametrize("kind", WRONG)
@pytest.mark.parametrize("form", [np.array, pd.DataFrame, lambda x: torch.tensor(x.copy()).float()])
def test_random_wrong_tables_are_refused_with_the_cause(kind, form):
    make, cause = WRONG[kind]
    for seed in range(5):
        with pytest.raises(ValueError, match=rf"(Column|Row) \d+ .*{cause}"):
            cvar_portfolio(form(make(Market(seed, PERIODS[:1]))), 0.03)


def test_the_remedies_for_an_ambiguous_table_give_the_right_portfolio():
    expected = cvar_portfolio(DAILY, 0.03).weights
    np.testing.assert_allclose(cvar_portfolio(1 + DAILY, 0.03 - 1).weights, expected, atol=1e-6)
    for table, remedy in [
        (DAILY.assign(KO=100 * DAILY.KO), lambda table: 1000 * table),
        (DAILY.cumsum(), lambda table: table.sample(frac=1, random_state=0)),
    ]:
        assert not passes(table) and passes(remedy(table))


def test_a_small_example_needs_no_loss():
    result = cvar_portfolio([[0, 2], [3, 1], [9, 2], [4, 4]], limit=0, tail=0.25)
    assert result.weights.tolist() == [1, 0]


@pytest.mark.parametrize(("unit", "limit"), [(1, 0.0), (1, 0.01), (100, 0.0), (100, 1.0)])
@pytest.mark.filterwarnings("ignore:Every entry is positive")
def test_cash_rates_alone_pass_in_fractions_and_in_percent(unit, limit):
    for seed in range(12):
        market = Market(seed)
        rates = unit * np.column_stack([market.rate(0.04, 1e-4), market.rate(0.05, 1e-4)])
        assert cvar_portfolio(rates, limit).weights[rates.mean(0).argmax()] == 1


def test_cash_rates_alone_get_advice_and_the_higher_rate():
    rates = np.linspace([0.001, 0.002], [0.003, 0.004], 120)
    with pytest.warns(UserWarning, match="Every entry is positive"):
        assert cvar_portfolio(rates, 0.01).weights.tolist() == [0, 1]
