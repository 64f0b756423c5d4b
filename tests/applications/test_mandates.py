import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.portfolios.markets import table_cvar
from torchcsa import NoFeasibleIterateError
from torchcsa.applications import cvar_portfolio


def market(seed, rows, assets):
    rng = np.random.default_rng(seed)
    common = rng.normal(size=(rows, 2)) @ rng.uniform(0, 1, (2, assets))
    return 0.5 + common + rng.standard_t(4, (rows, assets)) * rng.uniform(0.5, 2, assets)


def excesses(w, lib, min_weight, max_weight, group_limits=(), previous=None, max_turnover=None):
    found = [lib.max(min_weight - w), lib.max(w - max_weight)]
    for assets, low, high in group_limits:
        found += [] if low is None else [low - lib.sum(w[assets])]
        found += [] if high is None else [lib.sum(w[assets]) - high]
    return found + ([] if previous is None else [lib.sum(lib.abs(w - previous)) - max_turnover])


def optimum(table, limit, mandate, probabilities=None, budget=1.0):
    """The best mean return, or with no limit the least CVaR."""
    w, tau = cp.Variable(table.shape[1]), cp.Variable()
    chances = np.full(len(table), 1 / len(table)) if probabilities is None else probabilities
    risk = tau + chances @ cp.pos(-table @ w - tau) / 0.05
    limits = [cp.sum(w) == budget, *(excess <= 0 for excess in excesses(w, cp, **mandate))]
    if limit is None:
        return cp.Problem(cp.Minimize(risk), limits).solve("CLARABEL")
    return cp.Problem(cp.Maximize(chances @ table @ w), [*limits, risk <= limit]).solve("CLARABEL")


@settings(max_examples=16)
@given(st.integers(0, 999), st.sampled_from([6, 30, 70]), *[st.booleans()] * 3)
@pytest.mark.slow
def test_any_mandate_reaches_the_optimum_of_cvxpy(seed, assets, shorts, sectors, turnover):
    table = market(seed, 120, assets)
    mandate = {"min_weight": (-1.5 if shorts else 0.2) / assets, "max_weight": 4 / assets}
    if sectors:
        first, second = list(range(assets // 3)), list(range(0, assets, 2))
        mandate["group_limits"] = [
            (first, 0.3, 0.3),
            (second, None, 0.48),
            ([1], 0.9 / assets, None),
        ]
    if turnover:
        previous = np.random.default_rng(seed).dirichlet(np.full(assets, 20.0))
        mandate |= {"previous": previous, "max_turnover": 0.5}
    limit = optimum(table, None, mandate) + 0.2
    result = cvar_portfolio(table, limit, **mandate)
    assert result.mean_return == pytest.approx(optimum(table, limit, mandate), rel=1e-5)
    assert max(excesses(result.weights, np, **mandate)) < 1e-8
    assert result.weights.sum() == pytest.approx(1) and table_cvar(table, result.weights) <= limit


@settings(max_examples=16)
@given(
    st.integers(0, 999),
    st.sampled_from([(9, 4), (120, 30), (300, 70)]),
    st.sampled_from([0.0, 1.0, 0.4, 2.5, -0.2]),
    st.booleans(),
)
@pytest.mark.slow
def test_probabilities_and_a_budget_reach_the_optimum_of_cvxpy(seed, shape, budget, limited):
    (rows, assets), rng = shape, np.random.default_rng(seed)
    table, chances = market(seed, *shape), rng.exponential(size=rows) ** 2 * (np.arange(rows) % 7)
    given = {"probabilities": chances / chances.sum(), "budget": budget}
    mandate = {"min_weight": -1 / assets, "max_weight": 3.5 / assets}
    if limited:
        mandate["group_limits"] = [(list(range(assets // 2)), budget / 2 - 0.1, budget / 2)]
        mandate |= {"previous": np.full(assets, budget / assets), "max_turnover": 0.5}
    limit = optimum(table, None, mandate, **given) + 0.1
    result = cvar_portfolio(table, limit, **mandate, **given)
    assert result.mean_return == pytest.approx(optimum(table, limit, mandate, **given), rel=1e-5)
    assert max(excesses(result.weights, np, **mandate)) < 1e-8 and result.cvar <= limit
    assert result.weights.sum() == pytest.approx(budget, abs=1e-9)


@pytest.mark.slow
def test_csa_alone_follows_the_probabilities():
    table, counts = market(1, 400, 8), np.arange(400) % 4
    repeated = cvar_portfolio(table.repeat(counts, 0), 3.0, budget=0.8)
    found = cvar_portfolio(table, 3.0, probabilities=counts / 600, budget=0.8, exact=False)
    assert found.mean_return == pytest.approx(repeated.mean_return, rel=0.01)
    assert table_cvar(table.repeat(counts, 0), found.weights) <= 3.0


FRAME = pd.DataFrame(market(0, 200, 5), columns=list("abcde"))


def test_labels_positions_and_masks_agree():
    previous = pd.Series({"e": 0.5, "a": 0.5})
    by_label = {"min_weight": {"c": -0.1}, "previous": previous, "max_turnover": 0.8}
    by_place = {
        "min_weight": [0, 0, -0.1, 0, 0],
        "previous": [0.5, 0, 0, 0, 0.5],
        "max_turnover": 0.8,
    }
    expected = cvar_portfolio(FRAME.to_numpy(), 4.0, group_limits=[([1, 3], 0.3, None)], **by_place)
    mask = pd.Series([True, False, True], list("dab"))
    for assets in (["b", "d"], [1, 3], FRAME.columns.isin(["b", "d"]), mask):
        found = cvar_portfolio(FRAME, 4.0, group_limits=[(assets, 0.3, None)], **by_label)
        np.testing.assert_allclose(found.weights, expected.weights, atol=1e-9)


@pytest.mark.parametrize(
    ("mandate", "named", "innocent"),
    [
        (
            {"group_limits": [(["a"], 0.6, None), (["e"], None, 0.9), (["b", "c"], 0.5, None)]},
            ["group_limits[0] (a) at least 0.6", "group_limits[2]", "min_weight"],
            "group_limits[1]",
        ),
        (
            {"group_limits": [(["a", "b"], 0.7, None)], "max_weight": 0.3},
            ["group_limits[0]", "max_weight"],
            "min_weight",
        ),
        (
            {"previous": {"a": 1.0}, "max_turnover": 0.2, "max_weight": 0.5},
            ["max_turnover", "max_weight"],
            "min_weight",
        ),
        ({"min_weight": 0.3}, ["min_weight"], "max_weight"),
    ],
)
def test_an_impossible_mandate_names_the_limits_that_conflict(mandate, named, innocent):
    with pytest.raises(NoFeasibleIterateError) as error:
        cvar_portfolio(FRAME, 9.0, **mandate)
    assert all(name in str(error.value) for name in named) and innocent not in str(error.value)


def test_a_limit_that_the_mandate_puts_out_of_reach_names_it():
    with pytest.raises(NoFeasibleIterateError, match="lowest CVaR.*max_turnover"):
        cvar_portfolio(FRAME, 0.1, previous={"a": 1.0}, max_turnover=0.1)


@pytest.mark.parametrize(
    ("mandate", "message"),
    [
        ({"max_turnover": 0.1}, "go together"),
        ({"budget": 0}, "needs short positions"),
        ({"budget": np.nan}, "budget must be finite"),
        ({"budget": 2, "max_weight": 0.3}, "cannot sum to 2"),
        ({"probabilities": np.ones(200)}, "sum to 200"),
        ({"probabilities": np.ones(4) / 4}, "one per row"),
        ({"probabilities": np.r_[0.5, -0.5, 1, np.zeros(197)]}, "row 1 has -0.5"),
        ({"probabilities": pd.Series(0.005, range(1, 201))}, "same index"),
        ({"group_limits": [(["z"], 0, 1)]}, r"\['z'\]"),
        ({"group_limits": [(["a"], 0.5)]}, "assets, low, high"),
        ({"min_weight": [0.1, 0.1]}, "shape"),
        ({"min_weight": {"b": np.nan}}, "NaN for 'b'"),
    ],
)
def test_bad_mandates(mandate, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cvar_portfolio(FRAME, 9.0, **mandate)


def test_a_series_of_probabilities_goes_by_its_labels():
    chances = pd.Series(np.arange(200.0) / 19900)
    ordered, turned = (
        cvar_portfolio(FRAME, 4.0, probabilities=p) for p in (chances, chances[::-1])
    )
    assert ordered.weights.equals(turned.weights)


@pytest.mark.parametrize("failures", [1, 2, 10**6])
def test_a_solve_with_no_answer_is_tried_again_and_never_taken_for_infeasible(
    failures, monkeypatch
):
    expected, status, calls = cvar_portfolio(FRAME, 4.0), highspy.Highs.getModelStatus, []

    def unreliable(solver):
        calls.append(solver)
        is_limited = np.isfinite(solver.getLp().row_upper_[1])
        unknown = is_limited and len(calls) <= failures
        return highspy.HighsModelStatus.kUnknown if unknown else status(solver)

    monkeypatch.setattr(highspy.Highs, "getModelStatus", unreliable)
    if failures < 3:
        assert cvar_portfolio(FRAME, 4.0).mean_return == pytest.approx(expected.mean_return)
    else:
        with pytest.raises(RuntimeError, match="kUnknown.*nothing about the limit"):
            cvar_portfolio(FRAME, 4.0)
