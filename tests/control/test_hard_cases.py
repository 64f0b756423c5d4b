"""Schedules, late limits, saturated gradients, and limits that cannot be met."""

import math
import warnings

import pytest
import torch
from torch.optim import lr_scheduler

from benchmarks.fine_tuning.jobs.job import ROWS, true_sides
from benchmarks.fine_tuning.jobs.policies import near_the_start
from tests.helpers import loss_of, network, people, scalar, swapped, take_step
from torchcsa import Constraint, CSAOptimizer
from torchcsa import constraints as C

pytestmark = pytest.mark.parametrize("rule", ["tracked", "soft"])

SCHEDULES = {
    "steps": lambda opt: lr_scheduler.StepLR(opt, 101, 0.1),
    "cosine": lambda opt: lr_scheduler.CosineAnnealingLR(opt, 300),
    "exponential": lambda opt: lr_scheduler.ExponentialLR(opt, 0.98),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.Adam])
def test_a_decaying_rate_leaves_the_multiplier_true(rule, inner, schedule):
    """The optimum is x = 1/2 in each of four coordinates, where the multiplier is 1."""
    x = scalar([0.0] * 4)
    opt = CSAOptimizer(inner([x], 0.05), switch=rule)
    scheduler = SCHEDULES[schedule](opt)
    for _ in range(300):
        take_step(opt, (x - 1).square().sum(), x @ x - 1)
        scheduler.step()
    assert opt.multipliers()["constraint"].item() == pytest.approx(1, rel=0.1)


def test_a_drop_in_the_rate_changes_the_gain_at_most_fourfold(rule):
    x, gains = scalar(), []
    opt = CSAOptimizer([x], 0.01, switch=rule)
    scheduler = lr_scheduler.MultiStepLR(opt, [300, 400], 0.1)
    for noise in torch.randn(500):
        take_step(opt, -x, x - 1 + 0.1 * noise)
        scheduler.step()
        pid = opt._run.strategy.parts["constraint"].pid
        gains.append((pid.proportional_gain * pid.error_scale).item())
    assert gains[299] < max(gains[300:]) <= 4.01 * gains[299]


@pytest.mark.slow
def test_a_limit_that_is_reached_late_under_noise_ends_within_a_tenth(rule):
    """REINFORCE for 200 steps, with the KL that plain Adam has reached after 165 as the limit."""

    def run(seed, steps, limit):
        torch.manual_seed(seed)
        params, sides = near_the_start()
        opt = CSAOptimizer(torch.optim.Adam(params, 1e-3), switch=rule)
        for rows in torch.randint(ROWS, (200, 32))[:steps]:
            batch = sides(rows)
            take_step(opt, batch.cost, batch.quantity - limit)
        with swapped(opt):
            return true_sides(sides)[1]

    for seed in range(3):
        limit = run(seed, 165, 1e3)
        assert run(seed, 200, limit) < 1.1 * limit


@pytest.mark.slow
def test_saturated_gates_keep_the_most_important_units(rule):
    """Hard-concrete gates, of which each layer must keep exactly half."""
    worth = torch.rand(4, 32) * torch.tensor([[1], [3], [10], [0.3]])
    odds = torch.full(worth.shape, 3.0, requires_grad=True)
    opt = CSAOptimizer(torch.optim.Adam([odds], 0.1), switch=rule)
    for _ in range(1000):
        gates = (((torch.rand_like(odds).logit(1e-6) + odds) * 1.5).sigmoid() * 1.2 - 0.1).clamp(
            0, 1
        )
        density = (odds + 2 / 3 * math.log(11)).sigmoid().T
        take_step(opt, (worth * (1 - gates) ** 2).sum(), C.equal_to(density, 0.5))
    with swapped(opt):
        lost = worth.gather(1, odds.argsort(1)[:, :16]).sum()
    assert lost < 1.1 * worth.sort(1).values[:, :16].sum()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_an_equality_whose_gradient_vanishes_is_met_or_gets_the_remedy(rule, sign, recwarn):
    """Regress each column on the others, with no cycle among the weights."""
    data, identity = torch.randn(500, 5).cumsum(1), torch.eye(5)
    w = torch.zeros(5, 5, requires_grad=True)
    opt = CSAOptimizer(torch.optim.Adam([w], 0.01), switch=rule)

    def evaluate():
        edges = w * (1 - identity)
        cycles = Constraint(sign * ((edges * edges).matrix_exp().trace() - 5), equality=True)
        return (data - data @ edges).square().mean(), cycles

    for _ in range(1500):
        take_step(opt, *evaluate())
    was_advised = any("state it as an inequality" in str(each.message) for each in recwarn)
    assert was_advised or opt.verify(evaluate).holds


@pytest.mark.parametrize(("limit", "is_possible"), [(0.02, False), (0.2, True)])
@pytest.mark.slow
def test_only_an_impossible_error_rate_is_called_out_of_reach(rule, limit, is_possible):
    """The labels are noisy, so the least error is about 0.11."""
    model = network()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.01), switch=rule)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for k in range(600):
            x, y, _ = people(256, k)
            logits = model(x)
            take_step(opt, loss_of(logits, y), C.error_rate(logits, y, limit))
    assert ["out of reach" in str(each.message) for each in caught] == [True] * (not is_possible)
    assert ("violated" in str(opt.report())) != is_possible
