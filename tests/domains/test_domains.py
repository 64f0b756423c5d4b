import math
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import output, take_step
from torchcsa import CSAOptimizer
from torchcsa.domains import Box, Domain, L1Ball, L2Ball, NuclearBall, PSDTraceBall, Simplex

LOW, CAPS = torch.tensor([-1.0, 0.0, 0.5, -2.0]), torch.tensor([0.1, 0.5, 0.0, 0.75])


class NonNegative(Domain):
    def project(self, x):
        return x.clamp(min=0)


SETS = {
    "box": (Box(-0.5, 0.25), lambda z: [z >= -0.5, z <= 0.25]),
    "one-sided box": (Box(LOW), lambda z: [z >= np.tile(LOW, (4, 1))]),
    "simplex": (Simplex(), lambda z: [z >= 0, cp.sum(z, axis=1) == 1]),
    "whole simplex": (Simplex(dim=None), lambda z: [z >= 0, cp.sum(z) == 1]),
    "entropic": (Simplex(0.4, entropic=True), lambda z: [z >= 0, z <= 0.4, cp.sum(z, axis=1) == 1]),
    "capped columns": (
        Simplex(CAPS, dim=0),
        lambda z: [z >= 0, np.tile(CAPS, (4, 1)) >= z.T, cp.sum(z, axis=0) == 1],
    ),
    "tight caps": (Simplex(0.25), lambda z: [z == 0.25]),
    "l2": (L2Ball(1.5), lambda z: [cp.norm(z, "fro") <= 1.5]),
    "l2 rows": (L2Ball(1.5, dim=1), lambda z: [cp.norm(z, axis=1) <= 1.5]),
    "l1": (L1Ball(2.0), lambda z: [cp.sum(cp.abs(z)) <= 2]),
    "l1 columns": (L1Ball(2.0, dim=0), lambda z: [cp.sum(cp.abs(z), axis=0) <= 2]),
    "nuclear": (NuclearBall(2.0), lambda z: [cp.normNuc(z) <= 2]),
    "psd": (PSDTraceBall(2.0), lambda z: [z == z.T, z >> 0, cp.trace(z) <= 2]),
    "user's": (NonNegative(), lambda z: [z >= 0]),
}
every_set = pytest.mark.parametrize("name", SETS)


@every_set
@pytest.mark.parametrize(("scale", "shift"), [(0.05, 0), (1, 0), (10, 0), (0.05, 0.7)])
def test_projections_agree_with_cvxpy(name, scale, shift, device):
    domain, limits = SETS[name]
    x = scale * torch.randn(4, 4, dtype=torch.float64) + shift * torch.eye(4)
    z = cp.Variable((4, 4))
    cp.Problem(cp.Minimize(cp.sum_squares(z - x.numpy())), limits(z)).solve("CLARABEL")
    ours = domain.project(x.to(device)).cpu().numpy()
    np.testing.assert_allclose(ours, z.value, atol=2e-3)
    assert np.square(ours - x.numpy()).sum() <= np.square(z.value - x.numpy()).sum() + 1e-5 * scale
    assert domain.contains(x.to(device)) == np.allclose(ours, x, atol=1e-12)


@every_set
@given(
    st.integers(0, 999),
    st.sampled_from([torch.float64, torch.float32, torch.bfloat16, torch.float16]),
    st.sampled_from([0, 1e-30, 1e-6, 1, 1e3, 1e8, 1e30]),
    st.sampled_from(["full", "rank one", "ties"]),
)
def test_projections_are_inside_idempotent_and_pure(name, seed, dtype, scale, form):
    x = torch.randn(4, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    x = {"full": x, "rank one": x[0].outer(x[0]), "ties": x.round()}[form]
    x = (x * min(scale, torch.finfo(dtype).max / 20)).to(dtype)
    domain, before = SETS[name][0], x.clone()
    once = domain.project(x)
    assert once.dtype == dtype and once.data_ptr() != x.data_ptr() and torch.equal(x, before)
    assert domain.contains(once)
    slack = 16 * torch.finfo(dtype).eps * once.abs().max().item() + torch.finfo(dtype).tiny
    torch.testing.assert_close(domain.project(once), once, atol=slack, rtol=0)
    assert not domain.contains(once * math.nan)


@every_set
@pytest.mark.slow
def test_training_stays_inside_and_finds_the_projection(name, device):
    domain, target = SETS[name][0], torch.randn(4, 4, device=device)
    x = torch.full_like(target, 9.0).requires_grad_()
    opt = CSAOptimizer([{"params": [x], "domain": domain}], lr=0.5)
    for _ in range(150):
        assert domain.contains(x.detach())
        take_step(opt, (x - target).square().sum() / 2, x.sum() - 1000)
    torch.testing.assert_close(output(opt, x), domain.project(target), atol=0.02, rtol=0)


@pytest.mark.parametrize("domain", [NuclearBall(2.0), PSDTraceBall(2.0)])
def test_leading_axes_are_a_batch(domain):
    x = torch.stack([torch.randn(3, 3), 0.1 * torch.eye(3)])
    torch.testing.assert_close(domain.project(x), torch.stack([domain.project(m) for m in x]))


@pytest.mark.parametrize("name", ["box", "simplex", "l2", "l2 rows", "l1", "nuclear", "psd"])
def test_the_diameter_is_reached_and_not_exceeded(name):
    domain = SETS[name][0]
    far = [1e4 * torch.randn(4, 4, dtype=torch.float64) for _ in range(100)]
    widest = max((domain.project(x) - domain.project(-x)).norm() for x in far) / math.sqrt(2)
    assert widest == pytest.approx(domain.diameter((4, 4)))


def test_other_diameters():
    assert Simplex(entropic=True).diameter([50]) == pytest.approx(math.sqrt(math.log(50)))
    assert Box(0).diameter([2]) == NonNegative().diameter([2]) == math.inf


def test_the_capped_entropic_prox_agrees_with_cvxpy():
    x, step = np.array([0.1, 0.2, 0.3, 0.2, 0.2]), np.array([-3.0, 1.0, -0.5, 0.0, 2.0])
    z = cp.Variable(5)
    cost = step @ z + cp.sum(cp.rel_entr(z, x))
    cp.Problem(cp.Minimize(cost), [cp.sum(z) == 1, z <= 0.35]).solve("CLARABEL")
    ours = Simplex(0.35, entropic=True).prox(torch.tensor(x), torch.tensor(step))
    np.testing.assert_allclose(ours, z.value, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_entropic_weights_come_back_from_underflow(dtype):
    simplex, push = Simplex(entropic=True), torch.tensor([1.0, 0.0], dtype=dtype)
    x = simplex.prox(torch.full((2,), 0.5, dtype=dtype), 1e4 * push)
    assert x[0] > 0 and simplex.contains(x)
    for _ in range(80):
        x = simplex.prox(x, -push)
    assert x[0] > 0.9


def test_psd_retries_in_float64():
    x, eigh = torch.randn(5, 5), torch.linalg.eigh
    expected = PSDTraceBall(1).project(x)

    def fragile(matrix):
        if matrix.dtype is torch.float32:
            raise torch.linalg.LinAlgError("did not converge")
        return eigh(matrix)

    with mock.patch("torch.linalg.eigh", fragile):
        torch.testing.assert_close(PSDTraceBall(1).project(x), expected)


def test_a_large_psd_projection_passes_contains():
    ball = PSDTraceBall(5.0)
    for x in (torch.randn(300, 300), torch.ones(300, 300), torch.randn(300, 300).bfloat16()):
        assert ball.contains(ball.project(x))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Box(1, 0), "low ≤ high"),
        (lambda: Box(math.nan), "NaN"),
        (lambda: Box(torch.zeros(3, 1)).project(torch.ones(3)), r"shape \(3,\)"),
        (lambda: Simplex(0.1).project(torch.ones(3)), "cannot sum to 1"),
        (lambda: Simplex(CAPS).project(torch.ones(3)), "4 caps for 3"),
        (lambda: Simplex(dim=2).project(torch.ones(3)), r"shape \(3,\)"),
        (lambda: L1Ball(0), "radius"),
        (lambda: PSDTraceBall(1).project(torch.ones(2, 3)), r"shape \(2, 3\)"),
        (lambda: PSDTraceBall(1).project(torch.full((2, 2), math.nan)), "NaN"),
    ],
)
def test_bad_sets(action, message):
    with pytest.raises(ValueError, match=message):
        action()


def test_a_box_around_a_scalar_has_the_diameter_of_one_number():
    assert Box(0, 2).diameter(()) == Box(0, 2).diameter((1,)) > 0


def test_entropic_steps_leave_a_start_with_zeros():
    x = torch.tensor([1.0, 0.0, 0.0], requires_grad=True)
    opt = CSAOptimizer([{"params": [x], "domain": Simplex(entropic=True)}], 1.0)
    for _ in range(200):
        take_step(opt, -x[2], None)
    assert x[2] > 0.99
