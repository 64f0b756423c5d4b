import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import stats
from sklearn.linear_model import LogisticRegression

from tests.helpers import loss_of, network, output, people, same, scalar, take_step
from torchcsa import CSAOptimizer
from torchcsa import constraints as C

pytestmark = pytest.mark.filterwarnings("error", "ignore:constraint .* (unknown|violated)")

LIMITS = {
    "false positives": lambda z, y, g: C.false_positive_rate(z, y, 0.03),
    "recall of a slice": lambda z, y, g: C.recall(z, y, 0.9, where=g == 0),
    "precision": lambda z, y, g: C.precision(z, y, 0.96),
    "churn": lambda z, y, g: C.churn(z, g > 0, 0.2),
    "four fifths": lambda z, y, g: C.demographic_parity(z, g, ratio=0.8),
    "equalized odds": lambda z, y, g: C.equalized_odds(z, y, g, 0.05),
    "equality": lambda z, y, g: C.equal_to(z.sigmoid(), 0.3, 0.01),
    "chance": lambda z, y, g: C.chance(1e-3 * z, 0.3),
}


def least_error_by_thresholds(limit, x, y, group):
    """The true logits, with the best shift of each group that meets the limit."""
    logits, shifts = (1.5 * x[:, 0] + x[:, 1]) * 2.4, torch.linspace(-4, 4, 17)
    candidates = [a + b * (group - 1) for a in shifts for b in shifts]
    errors = [(((logits + shift) > 0) != y).float().mean() for shift in candidates]
    ranked = (place for place in np.argsort(errors))
    feasible = (p for p in ranked if limit(logits + candidates[p], y, group).value.max() < 0.01)
    return errors[next(feasible)]


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.slow
def test_each_kind_trains_to_its_limit(name):
    model, (x, y, group) = network(), people(20_000, groups=3)
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=0.01))
    for rows in torch.randint(20_000, (900, 256)):
        z = model(x[rows])
        take_step(opt, loss_of(z, y[rows]), LIMITS[name](z, y[rows], group[rows]))
    assert opt.report().objective_share < 0.97
    with opt.solution():
        assert abs(LIMITS[name](model(x), y, group).value.max()) < 0.025
        ours = ((model(x).flatten() > 0) != y).float().mean()
    assert ours < least_error_by_thresholds(LIMITS[name], x, y, group) + 0.015


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_a_group_of_one_percent_at_batch_size_128(rule):
    rare = torch.rand(100_000) < 0.01
    x = torch.stack([torch.randn(100_000), rare.float()], 1)
    y = (x[:, 0] - 1.5 * x[:, 1] + torch.randn(100_000) > 0).float()
    model = torch.nn.Linear(2, 1)
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), lr=0.01), switch=rule)
    for rows in torch.randint(100_000, (3000, 128)):
        z = model(x[rows])
        take_step(opt, loss_of(z, y[rows]), C.demographic_parity(z, rare[rows].long(), 0.1))
    with opt.solution():
        assert abs(C.demographic_parity(model(x), rare, 0.1).value.max()) < 0.03
    assert opt.report().skipped == 0


@pytest.mark.slow
def test_groups_come_and_go(switch):
    x = scalar([0.0] * 12)
    opt = CSAOptimizer([x], lr=0.02, switch=switch)
    rng = np.random.default_rng(0)
    for k in range(1500):
        groups = rng.choice(min(12, 1 + k // 10), size=40 if k % 7 else 1)
        limits = {"each": C.group_loss(x[groups], 100 - groups, 0.5), "first": x[0] - 0.2}
        take_step(opt, (x - 1).square().sum() / 24, limits)
    np.testing.assert_allclose(output(opt, x), [0.2] + [0.5] * 11, atol=0.06)


@pytest.mark.slow
def test_a_missing_class_gives_no_evidence_and_the_rest_trains(switch):
    x = scalar([1.0, 1.0])
    opt = CSAOptimizer([x], lr=0.02, switch=switch)
    for k in range(600):
        absent = C.at_most(x[:1], 5.0, where=[k % 5 == 0])
        take_step(opt, -x[1], {"seldom": absent, "always": x[1]})
    assert output(opt, x).tolist() == pytest.approx([1, 0], abs=0.03)
    assert opt.report().constraints["seldom"].estimate == pytest.approx(-4)


@pytest.mark.slow
def test_weighted_ratios_of_few_rows_are_unbiased():
    """The heavy rows hold the high values, so the mean of the batches' ratios is far too low."""
    x = scalar()
    opt = CSAOptimizer([x], lr=0.01)
    for heavy in torch.rand(6000, 2) < 0.2:
        take_step(opt, -x, C.at_most(x + heavy, 0.0, weights=1 + 9 * heavy))
    assert output(opt, x).item() == pytest.approx(-2 / 2.8, abs=0.04)


@pytest.mark.parametrize(("rows", "unit"), [(8, 1.0), (256, 1e-3)])
@pytest.mark.slow
def test_small_batches_do_not_bias_cvar(rows, unit):
    """The CVaR of x·N(0, 1) is 2.06·x. A batch of 8, with its own τ, would see only 1.42·x."""
    x = scalar(0.1)
    opt = CSAOptimizer([x], lr=0.003)
    for noise in torch.randn(4000, rows):
        take_step(opt, -x, C.cvar(unit * x * noise, unit))
    assert output(opt, x).item() == pytest.approx(
        0.05 / stats.norm.pdf(stats.norm.isf(0.05)), rel=0.05
    )


def overlapping_classes():
    torch.manual_seed(2)
    y = torch.randint(6, (4000,))
    x = torch.randn(4000, 30) + 0.55 * torch.randn(6, 30)[y] + 1
    return x, y, torch.nn.Linear(30, 6), torch.randint(4000, (800, 128))


def floors(logits, y):
    return C.recall(logits, y, 0.95, classes=[0, 1, 2])


def fit(model, opt, x, y, batches):
    for rows in batches:
        logits = model(x[rows])
        take_step(opt, F.cross_entropy(logits, y[rows]), floors(logits, y[rows]))


def test_floors_on_rival_classes_do_not_bid_each_other_up():
    x, y, model, batches = overlapping_classes()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.05))
    fit(model, opt, x, y, batches)
    shifted = torch.tensor(LogisticRegression().fit(x, y).decision_function(x))
    for _ in range(300):
        shifted[:, :3] += 5 * floors(shifted, y).value
    assert floors(shifted, y).value.max() < 0.005
    least = (shifted.argmax(1) != y).float().mean()
    # Training may end a little over, and `solution()` raises at twice the slack of 0.01.
    with opt.solution():
        assert floors(model(x), y).value.max() < 0.02
        assert (model(x).argmax(1) != y).float().mean() < 1.1 * least


def test_floors_on_rival_classes_resume_bit_for_bit():
    x, y, model, batches = overlapping_classes()
    twin, opt = copy.deepcopy(model), CSAOptimizer(torch.optim.Adam(model.parameters(), 0.05))
    resumed = CSAOptimizer(torch.optim.Adam(twin.parameters(), 0.05))
    for batch in batches[:120].split(1):
        twin.load_state_dict(model.state_dict())
        resumed.load_state_dict(copy.deepcopy(opt.state_dict()))
        fit(model, opt, x, y, batch)
        fit(twin, resumed, x, y, batch)
        assert same(resumed.state_dict(), opt.state_dict())
