"""Runs of the length of a fine-tune, limits that move, and runs that go wrong."""

import pytest
import torch
from torch import nn

from benchmarks import fine_tuning
from tests.helpers import network, output, scalar, swapped, take_step
from torchcsa import Constraint, CSAOptimizer
from torchcsa import constraints as C

pytestmark = [
    pytest.mark.parametrize("rule", ["tracked", "soft"]),
    pytest.mark.filterwarnings("ignore:constraint .* (unknown|violated)"),
]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_eighty_steps_end_at_the_limit(rule, seed):
    model = network()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 1e-2), switch=rule)
    torch.manual_seed(seed)
    for x in torch.randn(80, 32, 4):
        z = model(x)
        take_step(opt, (z - 1).square().mean(), z.mean() - 0.3)
    with opt.solution():
        assert 0.25 < model(torch.randn(20_000, 4)).mean() < 0.3 * 1.05


@pytest.mark.parametrize(
    ("job", "steps"),
    [
        ("Unlearning: loss on the rest", 100),
        ("Policy: KL of the start", 100),
        ("Policy: KL of the start", 300),
        ("Drift: distance of the weights", 100),
        ("Autoencoder: bits of the code", 300),
    ],
)
@pytest.mark.slow
def test_a_short_job_ends_at_most_five_percent_over(rule, job, steps):
    assert fine_tuning.run(job, steps, rule, 0).over_limit <= 0.05


@pytest.mark.slow
def test_a_minimax_converges(rule):
    x = scalar([0.8, 0.6, 0.0])
    opt = CSAOptimizer(torch.optim.Adam([x], 1e-2), switch=rule)
    for _ in range(1500):
        a, b, u = x
        take_step(opt, u, torch.stack([a * a + b * b - 1 - a - u, -a - u]))
    assert output(opt, x).tolist() == pytest.approx([1, 0, -1], abs=0.02)


@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.Adam])
@pytest.mark.slow
def test_the_solution_follows_a_limit_that_moves(rule, inner):
    x = scalar()
    opt = CSAOptimizer(inner([x], lr=0.01), switch=rule)
    for k in range(2000):
        take_step(opt, (x - 2) ** 2, x - max(1 - 0.9 * k / 1800, 0.1))
    # The manual promises half of the change that one objective step makes to the value.
    one_step = 0.01 * (2 * (2 - 0.1) if inner is torch.optim.SGD else 1)
    room = one_step / 2 if rule == "tracked" else opt.report().constraints["constraint"].slack
    assert output(opt, x).item() == pytest.approx(0.1, abs=room)


@pytest.mark.slow
def test_no_expert_is_overloaded(rule):
    cluster = torch.multinomial(torch.tensor([0.55, 0.25, 0.15, 0.05]), 8000, replacement=True)
    x = 2 * torch.randn(4, 16)[cluster] + torch.randn(8000, 16)
    y = (x * torch.randn(4, 16)[cluster]).sum(1) / 4 + 0.5 * torch.randn(8000)
    router, experts = nn.Linear(16, 8), nn.Linear(16, 8)
    params = [*router.parameters(), *experts.parameters()]
    opt = CSAOptimizer(torch.optim.Adam(params, 1e-2), switch=rule)
    for rows in torch.randint(8000, (800, 256)):
        logits = router(x[rows])
        loss = ((logits.softmax(1) * experts(x[rows])).sum(1) - y[rows]).square().mean()
        take_step(opt, loss, C.positive_rate(logits, at_most=1.25 / 8))
    with swapped(opt):
        assert router(x).argmax(1).bincount().max() / 8000 < 1.25 / 8 + 0.03


def adafactor(params):
    from transformers import Adafactor

    return Adafactor(params)


def eight_bit_adam(params):
    from torchao.optim import AdamW8bit

    return AdamW8bit(params, lr=0.01)


class Lion(torch.optim.Optimizer):
    """Its state has the names of Adam's, with other meanings."""

    def __init__(self, params):
        super().__init__(params, {"lr": 0.003, "betas": (0.9, None)})

    @torch.no_grad()
    def step(self):
        for param in self.param_groups[0]["params"]:
            mean = self.state[param].setdefault("exp_avg_sq", torch.zeros_like(param))
            param -= self.param_groups[0]["lr"] * mean.lerp_(param.grad, 0.1).sign()


@pytest.mark.parametrize("inner", [adafactor, eight_bit_adam, Lion])
@pytest.mark.slow
def test_any_optimizer_will_do(rule, inner):
    model = nn.Sequential(nn.Linear(32, 128), nn.Tanh(), nn.Linear(128, 1))
    opt = CSAOptimizer(inner(list(model.parameters())), switch=rule)
    with torch.compiler.set_stance("force_eager"):
        for x in torch.randn(300, 64, 32):
            z = model(x + 0.5)
            take_step(opt, (z - 1).square().mean(), z.mean() - 0.3)
    with swapped(opt):
        assert model(torch.randn(9999, 32) + 0.5).mean().item() == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize(
    ("cost", "lr"), [(lambda x: x * x, 1.2), (lambda x: -(x**4), 0.01), (lambda x: x**4, 1.0)]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_run_that_blows_up_stops_with_the_remedy(rule, cost, lr, dtype):
    x = torch.tensor([1.5, 0.0], dtype=dtype, requires_grad=True)
    opt = CSAOptimizer([x], lr=lr, switch=rule)
    with pytest.raises(RuntimeError, match="blowing up.*lower learning rate"):
        for _ in range(2000):
            take_step(opt, cost(x[0]), x[1] - 1)
    assert x.isfinite().all()


def test_one_wild_batch_is_no_blow_up(rule):
    x = scalar()
    opt = CSAOptimizer(torch.optim.Adam([x], 0.01), switch=rule)
    for k in range(60):
        take_step(opt, (x - 2) ** 2 + 1e20 * (k % 20 == 9), x - 1)
    assert opt.report().steps == 60


def test_an_arrival_from_outside_is_braked(rule):
    """The objective is all noise, so the gradient-norm ratio far exceeds the weight needed."""
    odds, densities = torch.full((2000,), 3.0, requires_grad=True), []
    opt = CSAOptimizer(torch.optim.Adam([odds], 0.2), switch=rule)
    for noise in torch.randn(100, 2000) ** 3:
        take_step(opt, odds @ noise, odds.sigmoid().mean() - 0.8)
        densities.append(odds.sigmoid().mean().item())
    # Adam's momentum alone coasts on for ten steps.
    assert (torch.tensor(0.8).logit() - 10 * 0.2).sigmoid() < min(densities) < 0.8


@pytest.mark.slow
def test_slow_oscillations_of_several_equalities_die_away(rule):
    """Problem 79 of Hock and Schittkowski."""
    x = scalar([2.0] * 5)
    opt = CSAOptimizer(torch.optim.Adam([x], 1e-2), switch=rule)

    def sides():
        a, b, c, d, e = x
        cost = (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4
        curves = a + b * b + c**3 - 2 - 3 * 2**0.5, b - c * c + d + 2 - 2 * 2**0.5, a * e - 2
        return cost, Constraint(torch.stack(curves), equality=True)

    for _ in range(2000):
        take_step(opt, *sides())
    with swapped(opt):
        cost, curves = sides()
    assert curves.value.abs().max() < 0.005 and cost.item() == pytest.approx(0.07878, abs=0.01)


def rates_under(rule, sides, lr, steps):
    """The learning rate of each step, over the user's."""
    x, rates = scalar([0.0] * 50), []
    adam = torch.optim.Adam([x], lr)
    adam.register_step_pre_hook(lambda *_: rates.append(adam.param_groups[0]["lr"] / lr))
    opt = CSAOptimizer(adam, switch=rule)
    for _ in range(steps):
        take_step(opt, *sides(x))
    assert adam.param_groups[0]["lr"] == lr
    return rates


def test_the_learning_rate_factor_ends_when_the_limit_stops_binding(rule):
    x, rates = scalar(), []
    adam = torch.optim.Adam([x], 0.05)
    adam.register_step_pre_hook(lambda *_: rates.append(adam.param_groups[0]["lr"]))
    opt = CSAOptimizer(adam, switch=rule)
    for k in range(130):
        take_step(opt, (x - 2) ** 2, x - (1 if k < 100 else 50))
    assert 0.05 < max(rates[:100]) <= 0.1 and rates[-1] == 0.05


def test_a_young_run_keeps_near_its_own_rate(rule):
    rates = rates_under(rule, lambda x: ((x - 2).square().sum(), x.mean() - 1), 0.2, 400)
    assert max(rates[:20]) < 1.25 and max(rates[-20:]) > 1.3


@pytest.mark.parametrize("wild", [-1e3, 1e3])
def test_one_wild_value_moves_the_multiplier_by_a_few_gradient_norm_ratios_at_most(rule, wild):
    x, path = scalar(), []
    opt = CSAOptimizer(torch.optim.Adam([x], 0.02), switch=rule)
    for k in range(260):
        take_step(opt, (x - 2) ** 2, x - 1 + wild * (k == 200))
        path.append(opt._run.strategy.parts["constraint"].pid.multiplier[0])
    assert path[199] == pytest.approx(2, rel=0.1) and max(path[200:]) < 10 * 2
