"""Equalities, indexed rows, names that come and go, and the multipliers of them all."""

import cvxpy
import numpy as np
import pytest
import torch

from tests.helpers import (
    both_weights,
    flat,
    loss_of,
    network,
    output,
    people,
    same,
    scalar,
    snapshot,
    swapped,
    take_step,
)
from torchcsa import Constraint, CSAOptimizer
from torchcsa import constraints as C
from torchcsa.domains import Box

pytestmark = pytest.mark.parametrize("rule", ["tracked", "soft"])


@pytest.mark.parametrize(("inner", "unit"), [(torch.optim.SGD, 1e3), (torch.optim.Adam, 1.0)])
@pytest.mark.slow
def test_multipliers_are_the_duals_of_cvxpy(rule, inner, unit):
    rng = np.random.default_rng(1)
    target, matrix = 2 + rng.normal(size=5), np.abs(rng.normal(size=(3, 5)))
    best = cvxpy.Variable(5)
    limits = {"rows": unit * (matrix @ best - 2) <= 0, "tie": best[0] - best[1] - 1 == 0}
    cost = cvxpy.Minimize(cvxpy.sum_squares(best - target))
    cvxpy.Problem(cost, list(limits.values())).solve("CLARABEL")

    target, matrix, x = torch.tensor(target), torch.tensor(matrix), scalar([0.0] * 5)
    opt = CSAOptimizer(inner([x], lr=0.01), switch=rule)
    for _ in range(2000):
        tie = Constraint(x[0] - x[1] - 1, equality=True)
        take_step(opt, (x - target).square().sum(), {"rows": unit * (matrix @ x - 2), "tie": tie})
    np.testing.assert_allclose(output(opt, x), best.value, atol=0.02)
    for name, found in opt.multipliers().items():
        duals = limits[name].dual_value
        assert found.shape == limits[name].shape
        np.testing.assert_allclose(found, duals, rtol=0.05, atol=0.005 * np.abs(duals).max())


@pytest.mark.parametrize("target", [-1.0, 3.0])
@pytest.mark.slow
def test_a_noisy_equality_is_enforced_from_either_side(rule, target):
    x = scalar()
    opt = CSAOptimizer([x], lr=0.01, switch=rule)
    for noise in torch.randn(1500, 16):
        take_step(opt, (x - 1) ** 2, C.equal_to(x + noise, target))
    assert output(opt, x).item() == pytest.approx(target, abs=0.04)
    assert opt.multipliers()["equal_to"].item() == pytest.approx(2 * (1 - target), rel=0.05)


@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.Adam])
def test_probes_do_not_kick_a_settled_constraint(rule, inner):
    x, target, values = scalar([0.0, 0.0]), torch.tensor([3.0, 1.0]), []
    opt = CSAOptimizer(inner([x], lr=0.01 if inner is torch.optim.SGD else 0.05), switch=rule)
    for _ in range(400):
        values.append((x @ x - 1).item())
        take_step(opt, (x - target).square().sum(), x @ x - 1)
    # Under SGD, one step of the objective alone adds 0.09, and alternating oscillates about that.
    assert np.abs(values[-100:]).max() < (0.01 if rule == "soft" else 0.07)
    np.testing.assert_allclose(output(opt, x), target / target.norm(), atol=0.005)


def test_a_multiplier_keeps_up_with_a_growing_objective_gradient_under_noise(rule):
    torch.manual_seed(1)
    x, noise = scalar(), torch.randn(1200)
    opt = CSAOptimizer([x], lr=0.01, switch=rule)
    for k in range(1200):
        take_step(opt, (x - 2 - k / 150) ** 2, x - 1 + noise[k])
    with swapped(opt):
        assert abs(x.item() - 1) < 0.1


def row_run(rule, steps, parts=1):
    x, caps = scalar([0.0] * 24), torch.linspace(0, 2, 24).double()
    opt, generator = CSAOptimizer([x], lr=0.008, switch=rule), torch.Generator().manual_seed(0)
    order = torch.cat([torch.randperm(24, generator=generator) for _ in range(steps // 3)])
    for batch in order.split(8):
        opt.zero_grad()
        for rows in batch.chunk(parts):
            limit = Constraint(x[rows] - caps[rows], index=rows, size=24)
            (opt.select((x - 1).square().sum(), limit) / parts).backward()
        opt.step()
    return x, caps, opt


@pytest.mark.slow
def test_each_row_has_its_own_multiplier(rule):
    x, caps, opt = row_run(rule, 1500)
    torch.testing.assert_close(output(opt, x), caps.clamp(max=1), atol=0.02, rtol=0)
    prices = 2 * (1 - caps).relu()
    torch.testing.assert_close(opt.multipliers()["constraint"], prices, atol=0.03, rtol=0.05)
    report = opt.make_feasible(
        lambda: (Constraint((x - caps)[r], index=r, size=24) for r in torch.arange(24).split(5))
    )
    assert (output(opt, x) <= caps).all()
    assert report.holds


def test_indexed_rows_accumulate(rule):
    torch.testing.assert_close(row_run(rule, 90, 2)[0], row_run(rule, 90)[0])


@pytest.mark.parametrize(
    ("index", "size", "message"),
    [
        ([0, 24], 24, "from 0 to 24"),
        ([-1, 2], 24, "from -1"),
        ([0.0, 1.0], 24, "whole row numbers"),
        ([True, False], 24, "nonzero"),
        ([0, 1, 2], 24, "one row number per entry"),
        ([0, 1], None, "go together"),
        ([0, 1], 30, "was limits on 24 rows"),
    ],
)
def test_a_bad_index_changes_nothing(rule, index, size, message):
    x, _, opt = row_run(rule, 9)
    before = snapshot(opt)
    with pytest.raises((ValueError, TypeError), match=message):
        opt.select(x.sum(), Constraint(x[:2], index=torch.tensor(index), size=size))
    assert same(snapshot(opt), before)


@pytest.mark.slow
def test_a_name_may_be_seldom_measured_or_come_late(rule):
    x = scalar([0.0, 0.0])
    opt = CSAOptimizer([x], lr=0.005, switch=rule)
    for k in range(2500):
        limits = {} if k % 10 else {"seldom": x[0] - 1}
        take_step(opt, (x - 2).square().sum(), limits | ({"late": x[1]} if k > 500 else {}) or None)
    with swapped(opt):
        # It is seen at the top of a sawtooth, which ten steps of 0.005 × 2 raise by 0.1.
        assert 1 - 0.1 < x[0] < 1 and abs(x[1]) < 0.05
    assert opt.multipliers()["late"].item() == pytest.approx(4, rel=0.05)


@pytest.mark.filterwarnings("error")
def test_domains_need_no_constraint(rule):
    x = scalar()
    opt = CSAOptimizer([{"params": [x], "domain": Box(0, 1)}], lr=0.1, switch=rule)
    for _ in range(20):
        opt.zero_grad()
        opt.select(-x).backward()
        opt.step()
    assert output(opt, x).item() == 1 and opt.multipliers() == {}


@pytest.mark.parametrize("decay", [1.0, 0.97])
def test_a_constraint_that_never_binds_leaves_the_inner_optimizers_result(rule, decay):
    ours, plain = network(), network()
    opt = CSAOptimizer(torch.optim.Adam(ours.parameters(), 0.01), switch=rule)
    adam = torch.optim.Adam(plain.parameters(), 0.01)
    for k in range(100):
        x, y, _ = people(64, k)
        opt.param_groups[0]["lr"] = adam.param_groups[0]["lr"] = 0.01 * decay**k
        take_step(opt, loss_of(ours(x), y), C.at_most(ours(x).square(), 50.0))
        adam.zero_grad()
        loss_of(plain(x), y).backward()
        adam.step()
    assert torch.equal(both_weights(ours, opt)[1], flat(plain))
    assert opt.multipliers()["at_most"] == 0


@pytest.mark.slow
def test_a_warm_up_does_not_wind_the_multiplier_up(rule):
    x, path = scalar(3.0), []
    opt = CSAOptimizer(torch.optim.Adam([x]), switch=rule)
    for k in range(1500):
        opt.param_groups[0]["lr"] = 0.01 * min(1e-3 + (k / 600) ** 2, 1)
        take_step(opt, (x - 4) ** 2, x - 1)
        path.append(x.item())
    assert min(path) > 0.85 and output(opt, x).item() == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_clipping_sees_ordinary_gradients_when_a_constraint_needs_long_steps(rule):
    x, norms = scalar([0.0, 0.0]), []
    opt = CSAOptimizer(torch.optim.Adam([x], 0.01), switch=rule)
    for _ in range(1200):
        opt.zero_grad()
        opt.select(50 * (x - 2).square().sum(), 1e-3 * (x[0] - 1)).backward()
        norms.append(torch.nn.utils.clip_grad_norm_([x], 1.0))
        opt.step()
    assert max(norms) < 1000
    assert output(opt, x).tolist() == pytest.approx([1, 2], abs=0.03)


def test_every_kind_resumes_bit_for_bit(rule):
    from tests.fixtures import format_2

    (model, opt), (twin_model, twin) = (format_2.make(f"csa {rule}") for _ in "ab")
    format_2.train(model, opt, range(37))
    twin_model.load_state_dict(model.state_dict())
    twin.load_state_dict(opt.state_dict())
    for pair in ((model, opt), (twin_model, twin)):
        format_2.train(*pair, range(37, 70))
    assert same(snapshot(opt), snapshot(twin))
