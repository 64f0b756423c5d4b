"""Many named limits converge like one vector of them, and are still reported by name."""

import pytest
import torch

from tests.helpers import output, same, scalar, snapshot, swapped, take_step
from torchcsa import Constraint, CSAOptimizer, CSPAOptimizer
from torchcsa import constraints as C

pytestmark = pytest.mark.parametrize("rule", ["tracked", "soft"])
COUNT = 20
# The first limit never binds.
TARGET = torch.tensor([0.5, *torch.linspace(2, 3, COUNT - 1)], dtype=torch.float64)
OPTIMUM = TARGET.clamp(max=1)


def by_name(w, k=0):
    return {f"w{i}": w[i] - 1 for i in range(COUNT)}


def start(rule):
    w = scalar([0.0] * COUNT)
    return w, CSAOptimizer(torch.optim.Adam([w], 0.05), switch=rule)


def train(w, opt, limits, steps):
    for k in steps:
        take_step(opt, (w - TARGET).square().sum(), limits(w, k))
    return w, opt


def test_names_take_the_steps_of_one_vector(rule):
    w, opt = train(*start(rule), by_name, range(300))
    vector, twin = train(*start(rule), lambda w, k: w - 1, range(300))
    torch.testing.assert_close(w, vector)
    torch.testing.assert_close(output(opt, w), OPTIMUM, atol=0.01, rtol=0)
    assert list(opt.multipliers()) == list(opt.report().constraints) == list(by_name(w))
    multipliers = torch.stack(list(opt.multipliers().values()))
    torch.testing.assert_close(multipliers, twin.multipliers()["constraint"])
    torch.testing.assert_close(multipliers, 2 * (TARGET - OPTIMUM), atol=0.1, rtol=0.05)
    first = opt.report().constraints["w0"]
    assert first.estimate == pytest.approx(-0.5, abs=0.01)


FORMS = {
    "units": lambda w, k: {f"w{i}": 1e3 ** (i % 3 - 1) * (w[i] - 1) for i in range(COUNT)},
    "ready-made": lambda w, k: {f"w{i}": C.at_most(w[i], 1.0) for i in range(COUNT)},
    "shapes": lambda w, k: {"both": w[-2:] - 1, **dict(list(by_name(w).items())[:-2])},
    "one function": lambda w, k: lambda: by_name(w),
    "one is seldom": lambda w, k: {n: v for n, v in by_name(w).items() if n != "w9" or k % 3 == 0},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_names_of_any_form_reach_the_optimum(rule, form):
    w, opt = train(*start(rule), FORMS[form], range(400))
    with swapped(opt):
        torch.testing.assert_close(w, OPTIMUM, atol=0.05, rtol=0)


@pytest.mark.parametrize("options", [{"equality": True}, {}])
def test_equalities_and_surrogates_take_the_steps_of_one_vector(rule, options):
    def limit(value):
        return Constraint(value.detach(), value.tanh(), **options)

    def names(w, k):
        return {name: limit(value) for name, value in by_name(w).items()}

    vector, _ = train(*start(rule), lambda w, k: limit(w - 1), range(60))
    torch.testing.assert_close(train(*start(rule), names, range(60))[0], vector)


def test_a_name_that_goes_away_is_no_longer_enforced(rule):
    w, opt = train(*start(rule), by_name, range(100))
    train(w, opt, lambda w, k: dict(list(by_name(w).items())[:-1]), range(100))
    assert w[-1] > 1.5 and w[:-1].max() < 1.1


def test_names_resume_bit_for_bit_and_are_repaired_by_name(rule):
    w, opt = train(*start(rule), by_name, range(37))
    twin_w, twin = start(rule)
    twin_w.data.copy_(w)
    twin.load_state_dict(opt.state_dict())
    for pair in ((w, opt), (twin_w, twin)):
        train(*pair, by_name, range(30))
    assert same(snapshot(opt), snapshot(twin))
    report = opt.make_feasible(lambda: by_name(w))
    assert [item.verdict for item in report.constraints.values()] == ["verified"] * COUNT


@pytest.mark.parametrize(
    ("bad", "message"),
    [(lambda w: w[:2], "'w3' is a tensor"), (lambda w: w[0].detach(), "'w3' has")],
)
@pytest.mark.parametrize("steps", [1, 5])
def test_an_error_gives_the_users_own_name(rule, bad, message, steps):
    w, opt = train(*start(rule), by_name, range(steps))
    with pytest.raises(ValueError, match=message):
        opt.select(w.sum(), by_name(w) | {"w3": bad(w)})


def test_cspa_meets_many_names(rule):
    w, y = scalar([2.0] * COUNT), scalar()
    opt = CSPAOptimizer([w], [y], 0.2, switch=rule)
    for _ in range(300):
        take_step(opt, (y - 1) ** 2, by_name(w))
    assert output(opt, w).max() <= 1.01
