"""With the paper's switch, both optimizers equal plain transcriptions of its algorithms."""

import collections
import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import output, scalar, take_step
from torchcsa import CSAOptimizer, CSPAOptimizer, NoFeasibleIterateError, schedules, two_phase_cspa
from torchcsa.domains import Box, Simplex

N = 200
ZETA, XI = np.random.default_rng(0).normal(1, 1, size=(2, N, 3))
D, M_F, M_G, MU_F, MU_G, C_E = 1.5, 2.0, 3.0, 2.0, 4.0, 0.01


def algorithm_1(gamma, eta, s, convexity=(0, 0)):
    x, total, weighted, product, path = np.zeros(3), 0.0, 0.0, 1.0, []
    for k in range(1, N + 1):
        passed = XI[k - 1] @ x - 1 <= eta(k)
        step = gamma(k, passed)
        product *= 1 - convexity[not passed] * step if k > 1 else 1
        if passed and k >= s:
            total, weighted = total + step / product, weighted + step / product * x
        x = np.clip(x - step * (x - ZETA[k - 1] if passed else XI[k - 1]), -0.5, 0.6)
        path.append(x)
    return path, weighted / total


def corollary_11(scale):
    worst = max(M_F / MU_F, M_G / MU_G) ** 2
    return (
        schedules.Corollary11(N, D, M_F, M_G, MU_F, MU_G, step_scale=scale, tolerance_scale=C_E),
        lambda k, passed: scale * 2 / ((MU_F if passed else MU_G) * (k + 1)),
        lambda k: C_E * 2 * MU_G / k * (2 * D * D / k + worst),
        N // 2,
        (MU_F, MU_G),
    )


POLICIES = {
    "5": (
        schedules.Corollary5(N, D, M_F, M_G, step_scale=2.0, tolerance_scale=C_E),
        lambda k, _: 2 * D / (N**0.5 * (M_F + M_G)),
        lambda k: C_E * 4 * (M_F + M_G) * D / N**0.5,
        1,
    ),
    "6": (
        schedules.Corollary6(N, D, M_F, M_G, tolerance_scale=C_E),
        lambda k, _: D / (k**0.5 * (M_F + M_G)),
        lambda k: C_E * 4 * (M_F + M_G) * D / k**0.5,
        N // 2,
    ),
    "11": corollary_11(1.0),
    "11, scaled": corollary_11(1.3),
    "by hand": (None, lambda k, _: 0.3 / k**0.5, lambda k: 1 / k, 17),
}


@pytest.mark.parametrize("name", POLICIES)
def test_csa_is_algorithm_1(name, device):
    policy, gamma, eta, s, *convexity = POLICIES[name]
    path, average = algorithm_1(gamma, eta, s, *convexity)
    x = scalar([0.0] * 3, device)
    options = {"policy": policy} if policy else {"lr": 1.0, "tolerance": eta, "average_from": s}
    opt = CSAOptimizer([{"params": [x], "domain": Box(-0.5, 0.6)}], switch="sampled", **options)
    for k, (zeta, xi) in enumerate(torch.tensor(np.stack([ZETA, XI], 1), device=device)):
        if policy is None:
            opt.param_groups[0]["lr"] = gamma(k + 1, True)
        take_step(opt, (x - zeta).square().sum() / 2, xi @ x - 1)
        np.testing.assert_allclose(x.detach().cpu(), path[k], atol=1e-10, rtol=0)
    np.testing.assert_allclose(output(opt, x).cpu(), average, atol=1e-10, rtol=0)


def test_entropic_steps_are_exponentiated_gradient():
    x, expected = scalar([1 / 3] * 3), np.full(3, 1 / 3)
    opt = CSAOptimizer([{"params": [x], "domain": Simplex(entropic=True)}], 0.1, switch="sampled")
    for zeta, xi in zip(ZETA, XI, strict=True):
        expected = expected * np.exp(-0.1 * (zeta if xi @ expected <= 1 else xi))
        expected /= expected.sum()
        take_step(opt, x @ torch.tensor(zeta), x @ torch.tensor(xi) - 1)
    np.testing.assert_allclose(x.detach(), expected, atol=1e-10, rtol=0)


def test_weights_that_would_overflow():
    x = scalar()
    policy = schedules.Corollary11(400, 1.0, 1.0, 1.0, 100.0, 100.0, step_scale=100.0)
    opt = CSAOptimizer([x], policy=policy, switch="sampled")
    for _ in range(400):
        take_step(opt, (x - 1) ** 2 / 2, x - 5)
    assert output(opt, x).item() == pytest.approx(1, abs=1e-3)


CSPA_POLICIES = {
    "17": (
        lambda steps: schedules.Corollary17(steps, D, M_G, step_scale=0.2, tolerance_scale=C_E),
        lambda k, passed, position: 0.2 * D / (M_G * k**0.5),
        lambda k: C_E * 8 * M_G * D / k**0.5,
    ),
    "21": (
        lambda steps: schedules.Corollary21(M_G, MU_F, MU_G, tolerance_scale=C_E),
        lambda k, passed, position: 2 / ((MU_F if passed else MU_G) * (position + 1)),
        lambda k: C_E * 8 * M_G**2 / (k * MU_G),
    ),
}


def algorithm_2(name, steps):
    """The last iterate, and each candidate for the output with its weight."""
    _, gamma, eta = CSPA_POLICIES[name]
    x, y, counts, candidates = np.ones(3), np.zeros(3), [0, 0], []
    for k in range(1, steps + 1):
        passed = bool(XI[k - 1] @ x - 1 <= eta(k))
        counts[passed] += 1
        step = gamma(k, passed, counts[passed])
        if not passed:
            x = x - step * XI[k - 1]
            continue
        if name == "21" or k >= steps // 2 + 1:
            candidates.append((np.append(x, y), counts[True] if name == "21" else step))
        y = y - step * (y - x * ZETA[k - 1])
    return np.append(x, y), candidates


def run_cspa(name, steps, seed):
    x, y = scalar([1.0] * 3), scalar([0.0] * 3)
    opt = CSPAOptimizer([x], [y], switch="sampled", policy=CSPA_POLICIES[name][0](steps), seed=seed)
    for zeta, xi in zip(torch.tensor(ZETA[:steps]), torch.tensor(XI), strict=False):
        take_step(opt, (y - x * zeta).square().sum() / 2, xi @ x - 1)
    return torch.cat([x, y]).detach(), torch.cat([output(opt, x), output(opt, y)]).numpy()


@pytest.mark.parametrize("name", CSPA_POLICIES)
def test_cspa_is_algorithm_2(name):
    last, candidates = algorithm_2(name, N)
    ours, drawn = run_cspa(name, N, seed=0)
    np.testing.assert_allclose(ours, last, atol=1e-10, rtol=0)
    assert min(np.abs(point - drawn).max() for point, _ in candidates) < 1e-10


@pytest.mark.slow
def test_the_draw_follows_3_16():
    points, weights = map(np.array, zip(*algorithm_2("21", 8)[1], strict=True))
    draws = [np.abs(points - run_cspa("21", 8, seed)[1]).sum(1).argmin() for seed in range(500)]
    counts = np.bincount(draws, minlength=len(points))
    assert stats.chisquare(counts, 500 * weights / weights.sum()).pvalue > 0.01
    assert stats.chisquare(counts).pvalue < 1e-6


def test_the_draw_follows_3_3_and_leaves_torchs_generator_alone():
    rates, counts, before = [9.0, 1.0, 2.0, 5.0], collections.Counter(), torch.get_rng_state()
    for seed in range(500):
        x, y = scalar(), scalar()
        opt = CSPAOptimizer([x], [y], 1.0, switch="sampled", average_from=2, seed=seed)
        for rate in rates:
            opt.param_groups[1]["lr"] = rate
            take_step(opt, -y, x - 1)
        counts[output(opt, y).item()] += 1
    assert stats.chisquare([counts[y] for y in (9, 10, 12)], [62.5, 125, 312.5]).pvalue > 0.01
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.slow
def test_cspa_moves_exactly_one_side(switch, device):
    x, y = scalar([2.0, 2.0], device), scalar([1.0, 1.0], device)
    opt = CSPAOptimizer(
        torch.optim.AdamW([x], lr=0.02, weight_decay=0.1),
        torch.optim.SGD([y], lr=0.02, momentum=0.9, weight_decay=1e-3),
        switch=switch,
    )
    for _ in range(600):
        before = x.detach().clone(), y.detach().clone()
        opt.zero_grad(set_to_none=False)
        opt.select((y - x).square().sum(), x.sum() + 0 * y.sum() - 1).backward()
        branch = opt.next_branch
        opt.step()
        assert torch.equal(x, before[0]) == (branch == "objective")
        assert torch.equal(y, before[1]) or branch == "objective"
    with opt.solution():
        assert x.sum() <= 1
        torch.testing.assert_close(y, x, atol=0.02, rtol=0)


def test_cspa_refuses_a_shared_parameter_and_a_group_with_no_side():
    x, y, extra = scalar(), scalar(), scalar()
    with pytest.raises(ValueError, match="share a parameter"):
        CSPAOptimizer([x, y], [y], 0.1)
    opt = CSPAOptimizer([x], [y], 0.1)
    with pytest.raises(ValueError, match="side"):
        opt.add_param_group({"params": [extra]})
    with pytest.raises(ValueError, match="already"):
        opt.add_param_group({"params": [y], "side": "x"})
    assert len(opt.param_groups) == 2


def test_two_phase_warm_starts_and_selects_by_constraint_then_objective():
    x, y = scalar(2.0), scalar()
    starts, scored = [], []

    def make(run):
        starts.append((x.item(), y.item()))
        return CSPAOptimizer([x], [y], 0.1, switch="sampled", seed=run)

    def evaluate():
        scored.append((x.item(), y.item()))
        return (y - 3) ** 2, torch.sin(9 * y)

    def sample():
        return (y - 3 + torch.randn(())) ** 2, x - 1 + 0.3 * torch.randn(())

    result = two_phase_cspa(make, sample, rounds=3, steps=30, samples=2, evaluate=evaluate)
    outputs = scored[::2]
    assert len(outputs) == len(result.candidates) == 9
    assert starts == [(2.0, 0.0), *outputs[:-1]]
    leaders = [min(outputs[i : i + 3], key=lambda p: math.sin(9 * p[1])) for i in (0, 3, 6)]
    assert (x.item(), y.item()) == min(
        leaders, key=lambda p: (max(math.sin(9 * p[1]), 0), (p[1] - 3) ** 2)
    )
    assert outputs[result.chosen.run] == (x.item(), y.item())


def test_two_phase_prefers_a_feasible_candidate_to_a_better_one():
    x, y, scores = scalar(), scalar(), iter([(0.0, 0.5), (0.0, 0.4), (9.0, -0.1), (9.0, 0.2)])
    result = two_phase_cspa(
        lambda run: CSPAOptimizer([x], [y], 0.1, seed=run),
        lambda: ((y - 1) ** 2, x - 1),
        2,
        10,
        1,
        evaluate=lambda: tuple(map(torch.tensor, next(scores))),
    )
    assert result.chosen.run == 2


def test_two_phase_with_no_output_puts_the_parameters_back():
    x, y = scalar(2.0), scalar()
    with pytest.raises(NoFeasibleIterateError, match="'cap'"):
        two_phase_cspa(
            lambda run: CSPAOptimizer([x], [y], 0.1), lambda: (y * y, {"cap": x * x + 1}), 2, 20, 1
        )
    assert x.item() == 2


def two_phase_scored_at(excess, noise, tolerance=0.0):
    """Training is feasible, and the scores say that every candidate is `excess` over its limit."""
    x, y = scalar(), scalar()
    errors = itertools.cycle([noise, -noise, -noise, noise, 0.0])

    def call():
        return two_phase_cspa(
            lambda run: CSPAOptimizer([x], [y], 0.1, seed=run, tolerance=tolerance),
            lambda: ((y - 1) ** 2, x - 1),
            rounds=2,
            steps=10,
            samples=10,
            evaluate=lambda: (y * 1, {"cap": torch.tensor(excess + next(errors))}),
        )

    return y, call


def test_two_phase_raises_if_every_candidate_is_over_beyond_its_sampling_error():
    y, call = two_phase_scored_at(excess=0.5, noise=0.1)
    with pytest.raises(NoFeasibleIterateError, match="'cap' is 0.5") as caught:
        call()
    error = caught.value
    assert error.report.constraints["cap"].estimate == pytest.approx(0.5)
    assert error.weights[1].item() == pytest.approx(error.result.chosen.objective)
    assert y.item() == 0 < error.weights[1].item()


@pytest.mark.parametrize(("noise", "tolerance"), [(2.0, 0.0), (0.0, 0.6)])
def test_two_phase_only_warns_within_the_sampling_error_or_the_tolerance(noise, tolerance):
    y, call = two_phase_scored_at(0.5, noise, tolerance)
    with pytest.warns(UserWarning, match="0.5 over its limit"):
        assert call().chosen.objective == pytest.approx(y.item())
