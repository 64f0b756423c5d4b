"""Repairs that keep a loss low, and the reports of repairs that succeed or fail."""

import copy
import math
import pickle
import re

import cvxpy
import numpy as np
import pytest
import torch
from torch import nn

import torchcsa
from tests.helpers import flat, loss_of, network, people, problem, same, train
from torchcsa import CSAOptimizer, NoFeasibleIterateError
from torchcsa import constraints as C
from torchcsa.domains import Box

ROWS = X, Y, GROUP = people(1500, 999, dtype=torch.float64)


def unconstrained():
    model = network(torch.float64)
    adam = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(150):
        adam.zero_grad()
        loss_of(model(X), Y).backward()
        adam.step()
    return model


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("box", [None, 1.0])
def test_most_of_the_way_to_the_optimum_of_cvxpy_is_saved(seed, box):
    rng = np.random.default_rng(seed)
    scales, target, rows = np.geomspace(0.1, 3, 6), rng.uniform(0.5, 1, 6), rng.random((2, 6))
    v = cvxpy.Variable(6)
    limits = [rows @ v <= 0.7 * rows @ target] + ([cvxpy.abs(v) <= box] if box else [])
    cost = cvxpy.sum_squares(cvxpy.multiply(scales, v - target))
    best = cvxpy.Problem(cvxpy.Minimize(cost), limits).solve()
    scales, target, rows = map(torch.tensor, (scales, target, rows))

    def repaired(with_objective):
        model = nn.ParameterList([target.clone()])
        opt = CSAOptimizer([{"params": model.parameters(), "domain": box and Box(-box, box)}], 0.1)

        def loss():
            return (scales * (model[0] - target)).square().sum()

        objective = loss if with_objective else None
        opt.finish(model, lambda: rows @ (model[0] - 0.7 * target), objective=objective)
        assert (rows @ (model[0] - 0.7 * target) <= 0).all() and model[0].abs().max() <= (box or 9)
        return loss().item()

    assert repaired(True) - best < (repaired(False) - best) / 2


@pytest.mark.slow
def test_a_rate_is_repaired_cheaply_in_100_passes_and_the_report_tells_the_cost():
    model, calls = unconstrained(), []
    shortest, before = copy.deepcopy(model), loss_of(model(X), Y).item()
    plain = torchcsa.make_feasible(shortest, lambda: problem(shortest, ROWS, 0.02)[1])
    assert math.isnan(plain.objective_before_repair)

    def sides():
        calls.append(None)
        return problem(model, ROWS, 0.02)

    report = torchcsa.make_feasible(model, lambda: sides()[1], objective=lambda: sides()[0])
    assert report.holds and len(calls) <= 100 and sides()[1].value.max() <= 0
    assert report.objective_before_repair == pytest.approx(before)
    assert report.objective == pytest.approx(sides()[0].item())
    assert report.objective < loss_of(shortest(X), Y) and f"loss {before:.4g} before" in str(report)


def test_a_feasible_model_does_not_move_and_batches_are_weighted_by_their_rows():
    model = network(torch.float64)
    before, batches = flat(model), list(zip(X.split(700), Y.split(700), strict=True))
    report = torchcsa.make_feasible(
        model,
        lambda: model(X).mean() - 9,
        objective=lambda: ((loss_of(model(x), y), len(y)) for x, y in batches),
    )
    assert torch.equal(flat(model), before)
    whole = pytest.approx(loss_of(model(X), Y).item())
    assert report.objective == report.objective_before_repair == whole


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda m: loss_of(m(X), Y), "must be a function"),
        (lambda m: lambda: loss_of(m(X), Y).item(), "gave a float"),
        (lambda m: lambda: m(X), r"shape \(1500, 1\)"),
        (lambda m: lambda: m(X).square().mean().detach(), "no gradient path"),
    ],
)
def test_a_bad_objective_changes_nothing(objective, message):
    model = network(torch.float64)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises((TypeError, ValueError), match=message):
        torchcsa.make_feasible(model, lambda: model(X).mean() + 3, objective=objective(model))
    assert same(dict(model.state_dict()), dict(before))


@pytest.mark.slow
def test_a_failure_describes_one_model_and_says_what_to_loosen():
    model = nn.ParameterList([torch.zeros((), dtype=torch.float64)])

    def limits(recall=0.95, queue=0.3):
        z = X[:, 0] + model[0]
        return {"recall": C.recall(z, Y, recall), "queue": C.positive_rate(z, queue)}

    with pytest.raises(NoFeasibleIterateError, match="margin of 0.02") as caught:
        torchcsa.make_feasible(model, limits, margin=0.02)
    report = pickle.loads(pickle.dumps(caught.value)).report
    found = {name: item.quantity for name, item in report.constraints.items()}
    # One threshold gives both rates.
    threshold = X[:, 0].quantile(1 - found["queue"])
    assert abs(found["recall"] - (X[Y == 1, 0] > threshold).double().mean()) < 0.005
    assert not report.holds

    advice = re.findall(r"'(\w+)' was .* loosen it to about ([\d.]+)", str(caught.value))
    loosened = {name: float(x) + (0.003 if name == "queue" else -0.003) for name, x in advice}
    assert torchcsa.make_feasible(model, lambda: limits(**loosened), margin=0.02).holds


@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_a_report_gives_flat_metrics_and_plain_words(rule):
    model = network()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.02), switch=rule)
    train(model, opt, range(30))
    report = opt.report()
    metrics, item = report.metrics(), report.constraints["demographic_parity"]
    assert all(type(value) is float and math.isfinite(value) for value in metrics.values())
    assert metrics["constraints/demographic_parity/quantity"] == item.quantity
    assert re.search(r"largest gap: group \d minus group \d", str(report))
    assert ("on the objective" in str(report)) == (rule == "tracked")


@pytest.mark.slow
def test_confidence_holds_for_a_model_of_many_features():
    from benchmarks.verdicts import confidence

    repairs = [row for seed in (0, 1) for row in confidence.run("100 features", seed, 15)]
    assert sum(row[2] <= confidence.CAP for row in repairs) >= 26
    assert max(row[3] for row in repairs) < 0.8
