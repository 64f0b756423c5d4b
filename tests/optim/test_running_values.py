"""Training shows running values, and never says that a limit holds."""

import pytest
import torch
from fairlearn.metrics import MetricFrame, selection_rate
from sklearn.metrics import recall_score

from tests.helpers import (
    both_weights,
    loss_of,
    network,
    output,
    people,
    problem,
    scalar,
    swapped,
    take_step,
)
from torchcsa import CSAOptimizer, NoFeasibleIterateError, certify
from torchcsa import constraints as C

X, Y, GROUP = people(6000, 999, groups=3)


def trained(limits, steps, order=None, rule="tracked", decays=False, batch=256):
    """`limits` takes logits, labels, groups and the step."""
    model = network()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.02), switch=rule)
    for k in range(steps):
        opt.param_groups[0]["lr"] = 0.02 * (1 - decays * k / steps)
        rows = torch.randint(6000, (batch,)) if order is None else order[k % len(order)]
        logits = model(X[rows])
        take_step(opt, loss_of(logits, Y[rows]), limits(logits, Y[rows], GROUP[rows], k))
    return model, opt


def only(report):
    (item,) = report.constraints.values()
    return item


def parity(z, y, g, k=0):
    return C.demographic_parity(z, g, 0.1)


def floor(z, y, g, k=0):
    return C.recall(z, y, 0.95)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_a_running_value_is_in_the_users_units(rule):
    model, opt = trained(floor, 700, rule=rule)
    item = only(opt.report())
    with opt.solution():
        true = recall_score(Y, model(X) > 0)
    assert (item.verdict, item.relation, item.limit) == ("unknown", "at least", 0.95)
    assert item.quantity == pytest.approx(true, abs=0.01) and not item.holds
    assert item.estimate == pytest.approx(0.95 - item.quantity)
    assert item.multiplier == pytest.approx(opt.multipliers()["recall"].item()) and item.multiplier
    assert f"recall {item.quantity:.4g}, at least 0.95, unknown" in str(opt.report())


def test_verify_measures_the_solution_over_a_loader_and_changes_no_weight():
    model, opt = trained(parity, 60)
    before = both_weights(model, opt)
    batches = GROUP.argsort().split(700)
    item = only(opt.verify(lambda: (parity(model(X[r]), None, GROUP[r]) for r in batches)))
    assert torch.equal(both_weights(model, opt), before)
    with swapped(opt):
        decisions = (model(X) > 0).flatten()
    frame = MetricFrame(
        metrics=selection_rate, y_true=Y, y_pred=decisions, sensitive_features=GROUP
    )
    assert item.quantity == pytest.approx(frame.difference())
    assert list(item.groups.values()) == pytest.approx(list(frame.by_group))
    assert item.verdict == ("verified" if frame.difference() <= 0.1 else "violated")


@pytest.mark.parametrize("late", [3, 25])
def test_the_report_follows_a_limit_that_moves(late):
    _, opt = trained(lambda z, y, g, k: C.recall(z, y, 0.6 if k < 200 - late else 0.995), 200)
    assert only(opt.report()).estimate > 0 and only(opt.report()).limit == 0.995


def test_an_impossible_rate_raises_after_a_short_run():
    _, opt = trained(lambda z, y, g, k: C.error_rate(z, y, 0.0), 30)
    with pytest.raises(NoFeasibleIterateError, match="'error_rate' is 0.*at most 0, violated"):
        opt.solution().__enter__()


@pytest.mark.parametrize("squash", [torch.sigmoid, lambda z: (z.tanh() + 1) / 2])
def test_training_warns_once_of_probabilities_passed_as_logits(squash):
    with pytest.warns(UserWarning, match="look like probabilities") as caught:
        trained(lambda z, y, g, k=0: parity(squash(z), y, g), 60)
    assert len(caught) == 1


TROUBLES = {
    "'rare' has had no evidence": lambda x: {"rare": C.at_most(x[None], 1.0, where=[False])},
    "stalled on constraint 'flat'": lambda x: {"flat": 0 * x + 1},
}


@pytest.mark.parametrize("message", TROUBLES)
@pytest.mark.slow
def test_trouble_is_named_once_during_training(message):
    x = scalar()
    opt = CSAOptimizer(torch.optim.Adam([x], 0.01))
    with pytest.warns(UserWarning, match=message) as caught:
        for _ in range(400):
            take_step(opt, (x - 3) ** 2, TROUBLES[message](x))
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_group_seen_only_on_a_skipped_step_is_not_required_of_evaluate():
    model = network()
    opt = CSAOptimizer(model.parameters(), lr=0.01)
    for k in range(30):
        take_step(opt, *problem(model, people(256, k), gap=0.9))
    loss, parity = problem(model, people(256, groups=3), gap=0.9)
    take_step(opt, loss * torch.nan, parity)
    assert opt.report().constraints["demographic_parity"].verdict == "unknown"
    assert opt.verify(lambda: problem(model, people(256), gap=0.9)).holds


@pytest.mark.filterwarnings("error")
def test_the_optimizer_stores_no_verdict_and_the_solution_is_silent():
    x = scalar()
    opt = CSAOptimizer([x], 0.5)
    take_step(opt, -x, x - 1)
    for measure in (opt.verify, opt.make_feasible):
        assert measure(lambda: x - 1).holds and only(opt.report()).verdict == "unknown"
        assert output(opt, x) == 0.5


def test_a_certificate_depends_on_its_arguments_alone():
    model, opt = trained(lambda z, y, g, k: C.demographic_parity(z, g, 0.6), 10)
    lacking = C.demographic_parity(model(X[GROUP < 2]), GROUP[GROUP < 2], 0.6)
    outside = str(certify(lacking))
    with swapped(opt):
        assert str(certify(lacking)) == outside and "covers these groups: 0" in outside
    assert certify(lacking).holds and not certify(lacking, groups=[0, 1, 2]).holds
