import io
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from skfolio.datasets import load_sp500_dataset

from benchmarks.portfolios.markets import FactorMarket, table_cvar
from torchcsa import NoFeasibleIterateError
from torchcsa.applications import cvar_portfolio, saa_portfolio
from torchcsa.applications.saa import threshold_range

PRICES = load_sp500_dataset()
DAILY = PRICES.pct_change().dropna().iloc[-1500:]
MONTHLY = 100 * PRICES.resample("ME").last().pct_change().dropna()


def linear_program(table, limit=None, caps=1.0):
    """The best mean return, or with no limit the least CVaR."""
    x, tau = cp.Variable(table.shape[1], nonneg=True), cp.Variable()
    risk = tau + cp.sum(cp.pos(-table @ x - tau)) / (0.05 * len(table))
    limits = [cp.sum(x) == 1, x <= caps]
    if limit is None:
        return cp.Problem(cp.Minimize(risk), limits).solve("CLARABEL")
    return cp.Problem(cp.Maximize(table.mean(0) @ x), [*limits, risk <= limit]).solve("CLARABEL")


def check(result, table, limit, caps=1.0, accuracy=1e-4):
    weights = np.asarray(result.weights)
    assert (weights >= 0).all() and (weights <= caps + 1e-12).all()
    assert weights.sum() == pytest.approx(1, abs=1e-9)
    assert result.cvar == pytest.approx(table_cvar(table, weights)) and result.cvar <= limit
    best = linear_program(table, limit, caps)
    assert table.mean(0) @ weights == pytest.approx(best, rel=accuracy)


@pytest.mark.parametrize(("frame", "limit"), [(DAILY, 0.03), (DAILY, 0.2), (MONTHLY, 8.0)])
def test_real_returns_in_any_units(frame, limit):
    result = cvar_portfolio(frame, limit)
    check(result, frame.to_numpy(), limit)
    assert list(result.weights.index) == list(frame.columns)


@pytest.mark.slow
def test_csa_alone_comes_close():
    check(cvar_portfolio(MONTHLY, 8.0, exact=False), MONTHLY.to_numpy(), 8.0, accuracy=0.005)


@settings(max_examples=12)
@given(st.integers(0, 999), st.integers(20, 400), st.integers(2, 60), st.floats(0.001, 0.5))
def test_random_tables_reach_the_optimum_from_any_start(seed, rows, assets, room):
    rng = np.random.default_rng(seed)
    table = 1 + rng.standard_t(3, (rows, assets)) * rng.uniform(0.5, 3, assets)
    caps = min(1.0, 4 / assets)
    limit = linear_program(table, caps=caps) + room
    check(cvar_portfolio(table, limit, max_weight=caps, steps=1 + seed % 40), table, limit, caps)


def test_tensors_caps_and_no_grad(device):
    table = torch.tensor(MONTHLY.to_numpy(), dtype=torch.float32, device=device)
    with torch.no_grad():
        result = cvar_portfolio(table, 8.0, max_weight=0.1)
    check(result, table.double().cpu().numpy(), 8.0, caps=0.1)
    capped = cvar_portfolio(MONTHLY, 8.0, max_weight={"UNH": 0.01, "PG": 0.02}).weights
    assert pytest.approx((0.01, 0.02)) == (capped.UNH, capped.PG)


def test_cash_meets_a_limit_of_zero():
    assert cvar_portfolio(MONTHLY.assign(cash=0.0), 0.0).weights.cash == 1


@pytest.mark.slow
def test_a_sampler_against_the_cone_program():
    market = FactorMarket(60)
    weights = torch.tensor(cvar_portfolio(market.sample, 0.0).weights)
    assert market.true_cvar(weights) < 0.15
    assert float(market.mean @ weights) == pytest.approx(market.best_mean(0.0), rel=0.01)


def test_an_unreachable_limit_reports_the_lowest_cvar():
    lowest = linear_program(MONTHLY.to_numpy())
    with pytest.raises(NoFeasibleIterateError, match=f"lowest CVaR found is {str(lowest)[:5]}"):
        cvar_portfolio(MONTHLY, 1.0)


def test_bad_tables():
    with pytest.raises(ValueError, match="'AAPL'.*row 0"):
        cvar_portfolio(PRICES.pct_change(), 0.03)
    with pytest.raises(ValueError, match="'b'.*row 1"):
        cvar_portfolio(pd.DataFrame({"a": [0.1, 0.2], "b": [0.1, None]}, dtype="Float64"), 0.03)
    with pytest.raises(TypeError, match="'Date'"):
        cvar_portfolio(DAILY.reset_index(names="Date"), 0.03)
    with pytest.raises(ValueError, match="at least 20 rows"):
        cvar_portfolio(DAILY[:19], 0.03)
    with pytest.raises(ValueError, match="cannot sum to 1"):
        cvar_portfolio(DAILY, 0.03, max_weight=0.01)
    with pytest.raises(ValueError, match="'AAPL'.*looks like prices"):
        cvar_portfolio(PRICES[-100:], 0.03)


def test_saa_approaches_the_linear_program():
    table = MONTHLY.to_numpy()
    check(saa_portfolio(table, 8.0, steps=3000), table, 8.0, accuracy=0.02)


def test_the_threshold_range_reaches_below_the_mean():
    """A rare large loss puts the 95% quantile under the mean loss."""
    losses = stats.bernoulli(0.049)
    low, high = threshold_range(torch.tensor([-losses.mean()]), losses.std(), 0.05)
    assert low <= losses.ppf(0.95) < losses.mean() < high
    assert low == pytest.approx(0, abs=0.001)


def with_date(dates):
    return DAILY.assign(Date=dates)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (MONTHLY.assign(Date=MONTHLY.index.strftime("%Y%m").astype(int)), "'Date'.*dates"),
        (with_date(DAILY.index.strftime("%Y%m%d").astype(int)).sample(frac=1), "'Date'.*dates"),
        (with_date(DAILY.index.year)[::-1].to_numpy(np.float32), "Column 20 .*dates"),
        (DAILY.reset_index(drop=True).reset_index(), "'index'.*row numbers"),
        (DAILY.assign(PG=PRICES.PG), "'PG'.*prices"),
        (MONTHLY.assign(UNH=PRICES.UNH.resample("ME").last()), "'UNH'.*prices"),
        (MONTHLY.assign(PG=MONTHLY.PG.mask(MONTHLY.PG > 9, -99.99)), "'PG'.* -99.99"),
        (DAILY.assign(KO=DAILY.KO.mask(DAILY.KO > 0.04, -999)).astype("float32"), "'KO'.* -999,"),
        (MONTHLY.assign(PG=MONTHLY.PG.mask(MONTHLY.PG > 9, -99.99)) / 100, "'PG'.* -0.9999"),
        (DAILY.assign(KO=DAILY.KO.map("{:.2%}".format)), "'KO'.*percent"),
        ([["1.5%", "2%"]] * 30, "Column 0 .*percent"),
    ],
)
def test_columns_that_are_not_returns_are_named(table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cvar_portfolio(table, 8.0)


@pytest.mark.filterwarnings("error")
def test_bills_and_true_losses_are_not_mistaken_for_faults():
    table = MONTHLY.assign(bills=np.linspace(0.5, 0.1, len(MONTHLY)))
    table["PG"] = table.PG.clip(lower=-9.99)
    check(cvar_portfolio(table, 4.0), table.to_numpy(), 4.0)


@pytest.mark.parametrize("solve", [cvar_portfolio, saa_portfolio])
def test_a_confidence_level_is_not_taken_for_the_tail(solve):
    with pytest.raises(ValueError, match="pass tail=0.05"):
        solve(MONTHLY, 4.0, tail=0.95)
    with pytest.warns(UserWarning, match="pass tail=0.4"):
        assert solve(MONTHLY, 4.0, tail=0.6).cvar <= 4.0


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_progress_bar_is_drawn_only_on_a_terminal(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    cvar_portfolio(MONTHLY, 8.0, steps=5, progress=True)
    assert bool(stream.getvalue()) == is_terminal


def test_the_baseline_returns_no_portfolio_that_is_over_its_limit():
    table = np.random.default_rng(0).normal(0.001, 0.02, (200, 4))
    with pytest.raises(NoFeasibleIterateError, match="None of 20 iterates") as caught:
        saa_portfolio(table, 0.001, steps=20)
    assert caught.value.result.cvar > 0.001
