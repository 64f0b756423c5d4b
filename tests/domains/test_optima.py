"""Adaptive optimizers reach CVXPY's optimum on every domain."""

import cvxpy
import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris

from tests.helpers import output, same, scalar, snapshot, swapped, take_step
from torchcsa import CSAOptimizer
from torchcsa.constraints import at_most
from torchcsa.domains import Box, L1Ball, L2Ball, NuclearBall, PSDTraceBall, Simplex

SETS = {
    "box": (Box(-0.3, 0.3), lambda v: [cvxpy.abs(v) <= 0.3]),
    "simplex": (Simplex(dim=None), lambda v: [v >= 0, cvxpy.sum(v) == 1]),
    "capped rows": (Simplex(0.6), lambda v: [v >= 0, v <= 0.6, cvxpy.sum(v, 1) == 1]),
    "entropic": (Simplex(entropic=True), lambda v: [v >= 0, cvxpy.sum(v, 1) == 1]),
    "l1": (L1Ball(1.5), lambda v: [cvxpy.sum(cvxpy.abs(v)) <= 1.5]),
    "l2": (L2Ball(1.0), lambda v: [cvxpy.norm(v, "fro") <= 1]),
    "nuclear": (NuclearBall(1.5), lambda v: [cvxpy.normNuc(v) <= 1.5]),
    "psd": (PSDTraceBall(2.0), lambda v: [v >> 0, v == v.T, cvxpy.trace(v) <= 2]),
}
RNG = np.random.default_rng(7)
# The columns differ in scale and share a component, which is what misleads Adam's projection.
TABLE = (RNG.normal(size=(200, 9)) + RNG.normal(size=(200, 1))) * np.exp(RNG.normal(size=9) / 2)
TARGET = TABLE @ RNG.normal(size=9) + RNG.normal(size=200)


def loss(x, rows=slice(None)):
    return (torch.tensor(TABLE)[rows] @ x.flatten() - torch.tensor(TARGET)[rows]).square().mean()


def start(name, inner=torch.optim.Adam, rule="tracked"):
    x, domain = scalar(np.zeros((3, 3))), SETS[name][0]
    # A multiplicative step is relative, so it takes a larger rate.
    groups = [{"params": [x], "domain": domain, "lr": 0.01 if domain.euclidean else 0.05}]
    return x, CSAOptimizer(inner(groups), switch=rule)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("batch", [None, 64])
@pytest.mark.parametrize(
    ("inner", "rule"), [(torch.optim.Adam, "tracked"), (torch.optim.RMSprop, "soft")]
)
@pytest.mark.slow
def test_least_squares_under_a_limit_ends_within_one_percent(name, batch, inner, rule):
    v = cvxpy.Variable((3, 3))
    cost = cvxpy.Minimize(cvxpy.sum_squares(TABLE @ cvxpy.vec(v, "C") - TARGET) / 200)
    cvxpy.Problem(cost, SETS[name][1](v)).solve()
    place = np.unravel_index(v.value.argmax(), (3, 3))
    cap = 0.8 * v.value[place]
    best = cvxpy.Problem(cost, [*SETS[name][1](v), v[place] <= cap]).solve()

    x, opt = start(name, inner, rule)
    for _ in range(1000):
        rows = slice(None) if batch is None else torch.randint(200, (batch,))
        take_step(opt, loss(x, rows), x[place] - cap)
    opt.make_feasible(lambda: x[place] - cap)
    solution = output(opt, x)
    assert SETS[name][0].contains(solution) and loss(solution) <= 1.01 * best


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_adam_learns_a_metric_of_low_rank(rule):
    features, labels = load_iris(return_X_y=True)
    i, j = np.random.default_rng(1).integers(150, size=(2, 400))
    like, unlike = ((features[i] - features[j])[(labels[i] == labels[j]) == b] for b in (1, 0))
    v = cvxpy.Variable((4, 4), PSD=True)
    spread = cvxpy.mean(cvxpy.sqrt(cvxpy.sum(cvxpy.multiply(unlike @ v, unlike), 1)))
    best = cvxpy.Problem(cvxpy.Maximize(spread), [cvxpy.trace(like.T @ like @ v) <= len(like)])

    def squares(pairs):
        return (torch.tensor(pairs) @ metric * torch.tensor(pairs)).sum(1)

    metric = scalar(np.eye(4))
    adam = torch.optim.Adam([{"params": [metric], "domain": PSDTraceBall(100.0)}], 0.03)
    opt = CSAOptimizer(adam, switch=rule)
    for _ in range(1500):
        take_step(opt, -(squares(unlike) + 1e-6).sqrt().mean(), at_most(squares(like), 1.0))
    opt.make_feasible(lambda: at_most(squares(like), 1.0))
    with swapped(opt):
        assert squares(unlike).sqrt().mean() >= 0.99 * best.solve()


def test_inside_the_domain_the_steps_are_adams_own():
    x, plain = scalar(np.zeros((3, 3))), scalar(np.zeros((3, 3)))
    opt = CSAOptimizer(torch.optim.Adam([{"params": [x], "domain": L2Ball(100.0)}], 0.01))
    adam = torch.optim.Adam([plain], 0.01)
    for _ in range(30):
        take_step(opt, loss(x), None)
        adam.zero_grad()
        loss(plain).backward()
        adam.step()
    assert torch.equal(x, plain)


def test_the_correction_resumes_bit_for_bit_and_leaves_the_gradient_alone():
    (x, opt), (twin_x, twin) = start("psd"), start("psd")
    for _ in range(20):
        take_step(opt, loss(x), None)
    twin_x.data.copy_(x)
    twin.load_state_dict(opt.state_dict())
    for _ in range(20):
        (gradient,) = torch.autograd.grad(loss(x), x)
        take_step(opt, loss(x), None)
        take_step(twin, loss(twin_x), None)
        assert torch.equal(x.grad, gradient)
    assert same(snapshot(opt), snapshot(twin))
