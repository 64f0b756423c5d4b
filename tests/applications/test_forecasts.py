"""`expected_returns` sets the objective, and the scenarios still set the CVaR."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from torchcsa.applications import cvar_portfolio


def problem(assets, rows=200):
    """Scenarios, forecasts that are unrelated to their means, and a limit that binds."""
    rng = np.random.default_rng(assets)
    table = rng.normal(rng.uniform(0, 1, assets), rng.uniform(1, 3, assets), (rows, assets))
    equal_weights_loss = np.sort(-table.mean(1))[-rows // 20 :].mean()
    return table, rng.uniform(1, 2, assets), equal_weights_loss + 0.3


def optimum(table, forecasts, limit, probabilities=None, min_weight=0, max_weight=1, **mandate):
    w, tau = cp.Variable(table.shape[1]), cp.Variable()
    chances = np.full(len(table), 1 / len(table)) if probabilities is None else probabilities
    risk = tau + chances @ cp.pos(-table @ w - tau) / 0.05
    limits = [cp.sum(w) == 1, w >= min_weight, w <= max_weight, risk <= limit]
    if mandate:
        [(members, _, cap)] = mandate["group_limits"]
        turnover = cp.norm1(w - mandate["previous"])
        limits += [cp.sum(w[members]) <= cap, turnover <= mandate["max_turnover"]]
    return cp.Problem(cp.Maximize(forecasts @ w), limits).solve("CLARABEL")


@pytest.mark.parametrize("assets", [8, 70])
@pytest.mark.parametrize("extra", ["nothing", "probabilities", "mandate"])
def test_the_optimum_is_that_of_cvxpy(assets, extra):
    table, forecasts, limit = problem(assets)
    options = {
        "nothing": {},
        "probabilities": {"probabilities": np.linspace(1, 3, 200) / 400},
        "mandate": {
            "min_weight": -1 / assets,
            "max_weight": 3 / assets,
            "group_limits": [(slice(assets // 2), None, 0.45)],
            "previous": np.full(assets, 1 / assets),
            "max_turnover": 0.6,
        },
    }[extra]
    result = cvar_portfolio(table, limit, expected_returns=forecasts, **options)
    assert result.mean_return == pytest.approx(forecasts @ result.weights) and result.cvar <= limit
    assert result.mean_return == pytest.approx(optimum(table, forecasts, limit, **options), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["table", "sampler"])
def test_csa_alone_comes_close_to_cvxpy(source):
    table, forecasts, limit = problem(8, rows=1000)
    rng = np.random.default_rng(0)
    returns = table if source == "table" else lambda rows: rng.choice(table, rows)
    result = cvar_portfolio(returns, limit, expected_returns=forecasts, exact=False)
    assert result.mean_return == pytest.approx(forecasts @ result.weights) and result.cvar <= limit
    assert result.mean_return == pytest.approx(optimum(table, forecasts, limit), rel=0.02)


TABLE, FORECASTS, LIMIT = problem(4)
FRAME, SERIES = pd.DataFrame(TABLE, columns=list("abcd")), pd.Series(FORECASTS, list("abcd"))


def test_a_sampler_leaves_the_forecasts_in_place():
    rng = np.random.default_rng(0)
    result = cvar_portfolio(lambda n: rng.choice(TABLE, n), 4, expected_returns=FORECASTS, steps=9)
    assert result.mean_return == pytest.approx(FORECASTS @ result.weights, rel=1e-12)


@pytest.mark.parametrize(
    "given",
    [
        list(FORECASTS),
        torch.tensor(FORECASTS, requires_grad=True),
        SERIES[::-1],
        dict(SERIES[::-1]),
    ],
)
def test_forecasts_go_by_position_or_by_label(given):
    result = cvar_portfolio(FRAME, LIMIT, expected_returns=given)
    assert result.mean_return == pytest.approx(optimum(TABLE, FORECASTS, LIMIT), rel=1e-6)
    assert result.mean_return == pytest.approx(SERIES @ result.weights)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (SERIES.drop("c"), "missing or NaN for 'c'"),
        ({**SERIES, "z": 1.0}, r"\['z'\].*remove"),
        (pd.concat([SERIES, SERIES[["b"]]]), "'b' more than once"),
        ([1, np.nan, 1, 1], "NaN for 'b'"),
        ([1, 1, 1, -np.inf], "infinite for 'd'"),
        ([1, 2, 3], "per asset: 4"),
        (0.01, "per asset: 4"),
        ({**SERIES, "a": "2%"}, "must be numbers.*2%"),
    ],
)
def test_bad_forecasts_are_named(given, message):
    with pytest.raises((ValueError, TypeError), match=f"expected_returns .*{message}"):
        cvar_portfolio(FRAME, LIMIT, expected_returns=given)
