from functools import partial

import cvxpy
import numpy as np
import pytest
import torch

from benchmarks import fine_tuning
from tests.helpers import flat, loss_of, network, output, people, scalar, take_step
from torchcsa import Constraint, CSAOptimizer
from torchcsa.control.controller import Controller
from torchcsa.switching import Choice, SwitchRule

adaptive = pytest.mark.parametrize("rule", ["tracked", "soft"])
NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "rare": lambda rng, n: 10 * ((rng.random(n) < 0.01) - 0.01),
}


def one_variable(rule, c, noise, steps=20_000):
    """min −c·x subject to E[x − 1 + ξ] ≤ 0, whose optimum is 1."""
    x = scalar()
    opt = CSAOptimizer([x], lr=steps**-0.5, switch=rule)
    for sample in NOISES[noise](np.random.default_rng(0), steps).tolist():
        take_step(opt, -c * x, x + (sample - 1))
    return output(opt, x).item()


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("c", [0.1, 10])
def test_tracked_is_unbiased(c, noise):
    assert one_variable("tracked", c, noise) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_soft_is_unbiased():
    assert one_variable("soft", 0.1, "rare") == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("c", "side"), [(0.1, -1), (10, 1)])
@pytest.mark.slow
def test_sampled_misses(c, side):
    assert side * (one_variable("sampled", c, "normal", steps=5000) - 1) > 1


def train_with_scales(rule, scales, surrogate_scale=1.0):
    model, everyone = network(), people(4000)
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=0.01), switch=rule)
    for rows in torch.randint(4000, (600, 128)):
        x, y, group = (column[rows] for column in everyone)
        logits = model(x).flatten()
        scores = logits.sigmoid()
        gap = scores[group == 1].mean() - scores[group == 0].mean()
        entries = torch.stack([gap - 0.1, scores.mean() - 0.4]) * torch.tensor(scales)
        take_step(opt, loss_of(logits, y), Constraint(entries, surrogate_scale * entries))
    with opt.solution():
        return loss_of(model(everyone[0]), everyone[1]).item()


@adaptive
@pytest.mark.slow
def test_units_do_not_matter(rule):
    loss = train_with_scales(rule, [1.0, 1.0])
    for scales in ([1e3, 1e3], [1e-3, 1e-3], [1e3, 1e-3]):
        assert train_with_scales(rule, scales) == pytest.approx(loss, rel=0.01)
    assert train_with_scales(rule, [1.0, 1.0], 1e3) == pytest.approx(loss, rel=0.01)


@adaptive
def test_a_slack_constraint_leaves_the_run_as_it_was(rule):
    ours, plain = network(), network()
    opt = CSAOptimizer(torch.optim.AdamW(ours.parameters()), switch=rule)
    adamw = torch.optim.AdamW(plain.parameters())
    for k in range(200):
        x, y, _ = people(16, k)
        take_step(opt, loss_of(ours(x), y), ours(x).sigmoid().mean() - 0.7)
        adamw.zero_grad()
        loss_of(plain(x), y).backward()
        adamw.step()
    assert torch.equal(flat(ours), flat(plain))


@adaptive
@pytest.mark.parametrize(("noise", "overshoot"), [(0.0, 0.03), (0.05, 0.12)])
@pytest.mark.slow
def test_a_late_constraint_is_caught_promptly(rule, noise, overshoot):
    x = scalar(-4.0)
    opt = CSAOptimizer([x], lr=0.002, switch=rule)
    path = []
    for sample in (noise * torch.randn(2600)).tolist():
        take_step(opt, -x, x + sample)
        path.append(x.item())
    assert 0 < max(path) < overshoot


@pytest.mark.parametrize("start", [0.0, 3.0])
@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.Adam])
@adaptive
@pytest.mark.slow
def test_exact_constraints_reach_the_optimum_of_cvxpy(rule, inner, start, device):
    rng = np.random.default_rng(1)
    target, matrix = 2 + rng.normal(size=5), np.abs(rng.normal(size=(3, 5)))
    best = cvxpy.Variable(5)
    limits = [matrix @ best <= 2, cvxpy.sum_squares(best) <= 3]
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(best - target)), limits).solve()

    target, matrix = (torch.tensor(array, device=device) for array in (target, matrix))
    x = torch.full_like(target, start).requires_grad_()
    opt = CSAOptimizer(inner([x], lr=0.004), switch=rule)
    for _ in range(2500):
        take_step(opt, (x - target).square().sum(), {"rows": matrix @ x - 2, "ball": x @ x - 3})
    np.testing.assert_allclose(output(opt, x).cpu(), best.value, atol=0.03)


@adaptive
@pytest.mark.parametrize("start", [0.0, 1e-9])
@pytest.mark.slow
def test_an_infeasible_start_at_the_objectives_minimum(rule, start):
    x = scalar(start)
    opt = CSAOptimizer([x], lr=0.01, switch=rule)
    for _ in range(1500):
        take_step(opt, x * x, 1 - x)
    assert output(opt, x).item() == pytest.approx(1, abs=0.02)


@adaptive
@pytest.mark.slow
def test_a_constraint_that_is_never_negative_does_not_starve_the_objective(rule):
    x = scalar([3.0, 0.0])
    opt = CSAOptimizer([x], lr=0.01, switch=rule)
    for _ in range(2000):
        take_step(opt, (x - 2).square().sum(), (x[0] - 1).relu())
    np.testing.assert_allclose(output(opt, x), [1, 2], atol=0.05)


@adaptive
def test_tracked_follows_one_gradient_and_soft_blends(rule):
    x = scalar([0.0, 0.0])
    opt = CSAOptimizer([x], lr=0.01, switch=rule)
    seen = []
    for _ in range(200):
        seen.append(opt.next_branch)
        take_step(opt, x[0], x[1] + 0.3 + torch.randn(()))
        used = tuple((x.grad != 0).tolist())
        assert used == {"objective": (1, 0), "constraint": (0, 1), "blend": (1, 1)}[seen[-1]]
    assert "constraint" in seen
    assert ("blend" in seen) == (rule == "soft")


@adaptive
@pytest.mark.slow
def test_a_thousand_constraints(rule):
    x = scalar([0.0] * 1000)
    limits = torch.linspace(0.2, 1.8, 1000).double()
    opt = CSAOptimizer([x], lr=0.01, switch=rule)
    for _ in range(1500):
        take_step(opt, (x - 1).square().sum(), x - limits + 0.05 * torch.randn(1000))
    torch.testing.assert_close(output(opt, x), limits.clamp(max=1), atol=0.03, rtol=0)


class EveryThird(SwitchRule):
    def __init__(self):
        self.count = 0

    def choose(self, excess):
        return Choice(0.0, np.ones(1)) if self.count % 3 == 2 else Choice()

    def observe(self, excess, choice, gradient_norm):
        self.count += 1
        return True


def test_a_users_own_rule_steps_and_is_saved():
    x = scalar()
    opt = CSAOptimizer([x], lr=1.0, switch=EveryThird())
    for _ in range(5):
        take_step(opt, -x, 10 * x)
    assert x.item() == 4 - 10
    resumed = CSAOptimizer([x], lr=1.0, switch=EveryThird())
    resumed.load_state_dict(opt.state_dict())
    assert resumed.next_branch == "constraint"


def test_under_adam_a_weight_of_several_gradient_norm_ratios_holds_its_limit():
    """The constraint's gradient is mostly noise, so its multiplier of 3 is about 3·P."""
    x = scalar([0.0] * 2)
    opt = CSAOptimizer(torch.optim.Adam([x], 0.01))
    for noise in torch.randn(500).tolist():
        take_step(opt, -x[0], x[0] / 3 - 0.1 + noise * (x[1] - x[1].detach()))
    assert output(opt, x)[0].item() == pytest.approx(0.3, abs=0.015)


def test_a_blend_keeps_measuring_a_limit_that_binds_while_its_weight_is_off():
    x, measured, weightless = scalar(), set(), set()
    opt = CSAOptimizer([x], lr=0.02, switch="soft")

    def limit(k):
        measured.add(k)
        return x - 1 + 0.3 * torch.randn(())

    for k in range(400):
        part = opt._run.strategy.parts.get("constraint")
        if part and part.pid.multiplier.any() and not part.pid.weight.any():
            weightless.add(k)
        take_step(opt, (x - 1.05) ** 2 + 0.5 * torch.randn(()) * x, partial(limit, k))
    assert weightless and weightless <= measured


@pytest.mark.slow
def test_steps_are_shortened_when_their_own_jitter_breaks_the_limit(monkeypatch):
    job = "Editing: change of other answers", 1000, "tracked", 0
    shortened = fine_tuning.run(*job)
    monkeypatch.setattr(Controller, "_jitter_excess", property(lambda _: 0.0, lambda *_: None))
    assert shortened.over_limit <= 0.03 and shortened.over_cost < fine_tuning.run(*job).over_cost


@pytest.mark.slow
def test_a_long_constraint_step_is_split_and_keeps_its_multiplier():
    """Two nearly opposite limits need weights far above P: 1/(2 × 0.1) each."""
    x, branches = scalar([0.0, 0.0]), []
    opt = CSAOptimizer(torch.optim.Adam([x], 0.01), switch="tracked")
    for _ in range(2000):
        branches.append(opt.next_branch[0])
        take_step(opt, -x[0], torch.stack([0.1 * x[0] + x[1], 0.1 * x[0] - x[1]]) - 0.02)
    assert "".join(branches[-300:]).count("cc") > 50
    assert opt.multipliers()["constraint"].tolist() == pytest.approx([5, 5], rel=0.1)
