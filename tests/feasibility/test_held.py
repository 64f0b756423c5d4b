"""Coordinates that a mask or a clamp holds keep their values through a repair."""

import cvxpy
import numpy as np
import pytest
import torch
from torch import nn

import torchcsa
from tests.helpers import flat, network, people, problem
from torchcsa import NoFeasibleIterateError
from torchcsa.domains import Box, Simplex
from torchcsa.feasibility.margins import Margin
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.objective import Objective
from torchcsa.feasibility.repair import repair

START = np.array([0.0, 0.3, 0.0, 0.1, 0.2, 0.25, 0.15])
HELD = np.array([True, False, True, False, True, False, False])
# The held coordinates are the ones that a repair would most like to move.
COSTS = np.array([-3.0, 2.0, -1.0, 0.5, 4.0, 1.0, -0.5])
LIMIT = COSTS @ START - 0.25
DOMAINS = {
    "none": (None, lambda v: []),
    "box": (Box(0.0, 0.3), lambda v: [v >= 0, v <= 0.3]),
    "simplex": (Simplex(), lambda v: [v >= 0, cvxpy.sum(v) == 1]),
}


def repaired(domain, loss=None):
    w = torch.tensor(START, requires_grad=True)
    costs, margin = torch.tensor(COSTS), Margin(0.0, None, None)
    data = Measurement(lambda: costs @ w - LIMIT, margin, None, [], [w], {}, {})
    objective = loss and Objective(lambda: loss(w), data)
    repair(data, [{"params": [w], "domain": domain}], [w], {}, objective, {w: torch.tensor(HELD)})
    found = w.detach().numpy()
    assert (found[HELD] == START[HELD]).all() and COSTS @ found <= LIMIT + 1e-12
    return found


def least(scales, in_domain):
    v = cvxpy.Variable(len(START))
    limits = [COSTS @ v <= LIMIT, v[HELD] == START[HELD], *in_domain(v)]
    cost = cvxpy.sum_squares(cvxpy.multiply(scales, v - START))
    return cvxpy.Problem(cvxpy.Minimize(cost), limits).solve()


@pytest.mark.parametrize("name", DOMAINS)
def test_the_free_coordinates_make_the_shortest_move_that_cvxpy_finds(name):
    domain, in_domain = DOMAINS[name]
    found = repaired(domain)
    assert np.square(found - START).sum() == pytest.approx(least(1.0, in_domain), rel=0.05)
    if domain is not None:
        np.testing.assert_allclose(domain.project(torch.tensor(found)), found, atol=1e-9)


def test_the_descent_on_an_objective_holds_them_too():
    scales = np.geomspace(3, 0.1, len(START))

    def loss(w):
        return (torch.as_tensor(scales * START) - torch.as_tensor(scales) * w).square().sum()

    best = least(scales, lambda v: [])
    shortest, cheap = (loss(torch.tensor(repaired(None, each))) for each in (None, loss))
    assert cheap - best < (shortest - best) / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_make_feasible_keeps_the_zeros_of_a_pruned_matrix(dtype):
    model, rows = network(dtype), people(500, dtype=dtype)
    pruned = torch.rand(8, 4) < 0.5
    model[0].weight.data[pruned] = 0
    before = model[0].weight.clone()
    report = torchcsa.make_feasible(model, lambda: problem(model, rows)[0] - 0.5)
    assert report.holds and not torch.equal(model[0].weight, before)
    assert torch.equal(model[0].weight == 0, pruned)


@pytest.mark.filterwarnings("error")
def test_a_matrix_that_starts_at_zero_is_not_taken_for_pruned():
    model = nn.ParameterList([torch.zeros(2, 2)])
    assert torchcsa.make_feasible(model, lambda: 1 - model[0].sum()).holds


def test_zeros_that_must_move_do_so_with_a_warning():
    model = nn.ParameterList([torch.eye(2)])
    with pytest.raises(NoFeasibleIterateError):
        torchcsa.make_feasible(model, lambda: model[0].square().sum() + 1)
    assert torch.equal(flat(model), torch.eye(2).flatten())
    with pytest.warns(UserWarning, match="looks pruned"):
        torchcsa.make_feasible(model, lambda: 1 - model[0][0, 1])
    assert model[0][0, 1] >= 1
