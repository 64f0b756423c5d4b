"""Indexed rows against closed forms: equalities, shared weights, and the timing of visits."""

import warnings

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from tests.helpers import output, same, scalar, snapshot, stalled_names, take_step
from torchcsa import Constraint, CSAOptimizer
from torchcsa.control.estimators.indexed import Visits

pytestmark = pytest.mark.filterwarnings("ignore:constraint 'constraint':UserWarning")

INNERS = {
    "Adam": lambda params: torch.optim.Adam(params, lr=0.01),
    "SGD": lambda params: torch.optim.SGD(params, lr=0.01),
    "momentum": lambda params: torch.optim.SGD(params, lr=0.002, momentum=0.9),
}


@pytest.fixture(params=["tracked", "soft"])
def rule(request):
    return request.param


def train(opt, cost, residuals, size, batch, epochs):
    for _ in range(epochs):
        for rows in torch.randperm(size).split(batch):
            limit = Constraint(residuals(rows), equality=True, index=rows, size=size)
            take_step(opt, cost(rows), limit)


@pytest.mark.slow
def test_equalities_on_a_rows_own_weight_settle_under_adam(rule):
    x, wanted = scalar([0.0] * 50), torch.linspace(-1, 1, 50).double()
    opt = CSAOptimizer(INNERS["Adam"]([x]), switch=rule)
    train(opt, lambda r: (x[r] - 2).square().mean(), lambda r: (x - wanted)[r], 50, 10, 400)
    torch.testing.assert_close(output(opt, x), wanted, atol=0.04, rtol=0)
    prices = 2 * (2 - wanted) / 50
    # Under the default rule, the manual promises an indexed row 2/√visits.
    room = 0.02 if rule == "soft" else 2 / 400**0.5
    assert (opt.multipliers()["constraint"] - prices).norm() < room * prices.norm()


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.slow
def test_equalities_on_shared_weights_reach_the_least_norm(rule, inner):
    matrix, wanted = torch.randn(30, 90).double() / 9, torch.randn(30).double() / 2
    x, best = scalar([0.0] * 90), torch.linalg.pinv(matrix) @ wanted
    opt = CSAOptimizer(INNERS[inner]([x]), switch=rule)
    train(opt, lambda _: x @ x, lambda r: matrix[r] @ x - wanted[r], 30, 6, 400)
    # Taking turns lets half of a row's visits pass, which leaves more noise.
    assert (output(opt, x) - best).norm() < (0.03 if rule == "soft" else 0.06) * best.norm()
    duals = -2 * torch.linalg.solve(matrix @ matrix.T, wanted)
    assert (opt.multipliers()["constraint"] - duals).norm() < 0.05 * duals.norm()


@pytest.mark.slow
def test_a_network_leaves_the_saddle_at_zero_and_interpolates(rule):
    points = torch.randn(64, 8)
    wanted = (points[:, 0] * points[:, 1]).tanh() + points[:, 2] / 2
    model = torch.nn.Sequential(torch.nn.Linear(8, 64), torch.nn.Tanh(), torch.nn.Linear(64, 1))
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=3e-3), switch=rule)

    def residuals(rows):
        return model(points[rows]).flatten() - wanted[rows]

    train(opt, lambda _: sum(p.square().sum() for p in model.parameters()), residuals, 64, 16, 750)
    opt.eval()
    assert residuals(slice(None)).abs().max() < 0.1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_multipliers_unwind_once_an_impossible_limit_is_lifted(rule):
    x = scalar([0.0] * 20)
    opt = CSAOptimizer(torch.optim.Adam([x], lr=0.05), switch=rule)
    train(opt, lambda _: x @ x, lambda r: x[r].sin() - 3, 20, 10, 300)
    train(opt, lambda _: x @ x, lambda r: x[r] - 1, 20, 10, 800)
    torch.testing.assert_close(x.detach(), torch.ones(20).double(), atol=0.2, rtol=0)


@pytest.mark.parametrize("shuffled", [True, False])
def test_the_lead_of_a_sawtooth_is_found(shuffled):
    """Rows climb at their own rates, and a visit takes off a period's climb and half the rest."""
    generator, visits = np.random.default_rng(0), Visits(40)
    climb, value = np.linspace(-1, 1, 40) / 8, np.zeros(40)
    over_time, raw, corrected, seen = np.zeros((4, 40))
    for epoch in range(600):
        for rows in generator.permutation(40).reshape(8, 5):
            rows = rows if shuffled else generator.choice(40, 5, replace=False)
            if epoch >= 100:
                seen[rows] += 1
                raw[rows] += value[rows]
                corrected[rows] += value[rows] - visits.bias(rows)
            visits.observe(rows, value[rows])
            value[rows] -= 8 * climb[rows] + value[rows] / 2
            over_time += (epoch >= 100) * (value + climb / 2) / 4000
            value += climb
    if shuffled:
        assert np.abs(raw / seen - over_time).max() > 0.35
    assert np.abs(corrected / seen - over_time).max() < 0.12


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_one_violated_row_in_a_fixed_order_is_found(rule):
    """No probe ever falls on the batch that holds the row."""
    x = torch.zeros((), dtype=torch.float64, requires_grad=True)
    opt, caps = CSAOptimizer([x], lr=0.01, switch=rule), torch.tensor([9.0] * 19 + [0.5])
    for k in range(1500):
        index = torch.arange(4 * k, 4 * k + 4) % 20
        take_step(opt, (x - 2) ** 2, Constraint(x - caps[index], index=index, size=20))
    opt.eval()
    # It rises for five steps between visits, and Adam's momentum lasts ten.
    assert 0.5 - 10 * 0.01 < x.item() < 0.51


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.parametrize("saver", ["torch.save", "distributed"])
def test_many_rows_are_saved_in_a_hundred_bytes_each_and_resume(rule, saver, tmp_path):
    size = 200_000

    def start():
        model = torch.nn.Linear(1, 1)
        return model, CSAOptimizer(torch.optim.Adam(model.parameters(), 0.1), switch=rule)

    def run(model, opt):
        for k in range(12):
            index = torch.arange(64) * 3000 + k % 3
            scores = model(index[:, None] / size).flatten()
            take_step(opt, -scores.mean(), Constraint(scores + 1, index=index, size=size))

    (model, opt), (twin_model, twin) = start(), start()
    run(model, opt)
    twin_model.load_state_dict(model.state_dict())
    if saver == "torch.save":
        torch.save(opt.state_dict(), tmp_path / "opt.pt")
        twin.load_state_dict(torch.load(tmp_path / "opt.pt", weights_only=True))
    else:
        dcp.save({"opt": get_optimizer_state_dict(model, opt)}, checkpoint_id=tmp_path)
        state = {"opt": get_optimizer_state_dict(twin_model, twin)}
        dcp.load(state, checkpoint_id=tmp_path)
        set_optimizer_state_dict(twin_model, twin, state["opt"])
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 100 * size + 50_000
    run(model, opt)
    run(twin_model, twin)
    assert same(snapshot(opt), snapshot(twin)) and opt.multipliers()["constraint"].any()


@pytest.mark.slow
@pytest.mark.parametrize("ceiling", [-1.0, 1.5])
def test_indexed_limits_are_called_stalled_only_if_they_conflict(rule, ceiling):
    x = scalar([0.0] * 12)
    opt = CSAOptimizer(torch.optim.Adam([x], lr=0.02), switch=rule)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for rows in torch.cat([torch.randperm(12) for _ in range(750)]).split(6):
            floors, caps = (Constraint(v[rows], index=rows, size=12) for v in (1 - x, x - ceiling))
            take_step(opt, (x - 0.2).square().sum(), {"floors": floors, "caps": caps})
    assert stalled_names(caught) == ["caps", "floors"] * (ceiling < 1)
