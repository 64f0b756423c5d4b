"""A report never vouches for weights that are over their limit."""

import warnings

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
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError, certify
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
def test_a_converged_run_is_estimated_in_the_users_units(rule):
    model, opt = trained(floor, 700, rule=rule)
    item = only(opt.report())
    with opt.solution():
        true = recall_score(Y, model(X) > 0)
    assert (item.verdict, item.relation, item.limit) == ("estimated", "at least", 0.95)
    assert item.quantity == pytest.approx(true, abs=0.01) and item.holds
    assert item.estimate == pytest.approx(0.95 - item.quantity)
    assert item.multiplier == pytest.approx(opt.multipliers()["recall"].item()) and item.multiplier
    assert f"recall {item.quantity:.4g}, at least 0.95, estimated" in str(opt.report())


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


def test_a_rate_that_holds_on_average_over_wide_oscillations_is_not_estimated():
    """Φ is concave here, so the rate at the mean of the iterates exceeds the mean of the rates."""
    x, scores = scalar(), torch.special.ndtri(torch.linspace(0.0005, 0.9995, 1000))
    opt = CSAOptimizer([x], lr=1e-9)
    for phase in torch.arange(600).div(3).sin():
        x.data.fill_(0.93 + 0.7 * phase)
        take_step(opt, -x, C.positive_rate(x + scores, 0.8))
    item = only(opt.report())
    with swapped(opt):
        assert item.quantity < 0.803 and torch.special.ndtr(x) > 0.815
    assert item.verdict == "unknown"


def test_a_check_lapses_when_training_goes_on():
    x = scalar()
    opt = CSAOptimizer([x], 0.5)
    take_step(opt, -x, x - 1)
    assert only(opt.verify(lambda: x - 1)).verdict == only(opt.report()).verdict == "verified"
    take_step(opt, -3 * x, x - 1)
    assert not only(opt.report()).holds


@pytest.mark.parametrize("period", [2, 7, 40])
def test_movement_is_not_noise(period):
    x = scalar()
    opt = CSAOptimizer([x], 0.0)
    for k in range(400):
        take_step(opt, -x, x + 0.1 + torch.cos(torch.tensor(2 * torch.pi * k / period)))
    assert not only(opt.report()).holds


@pytest.mark.parametrize("key", [GROUP, 2 * GROUP + Y])
def test_groups_that_never_share_a_batch_are_not_met_by_default(key):
    order = [rows for rows in key.argsort().split(100) if len(GROUP[rows].unique()) == 1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, opt = trained(parity, 200, order)
    with swapped(opt):
        assert parity(model(X), Y, GROUP).value.max() <= 0.01 or not only(opt.report()).holds


@pytest.mark.parametrize("late", [3, 25])
def test_evidence_lapses_when_a_limit_moves(late):
    _, opt = trained(lambda z, y, g, k: C.recall(z, y, 0.6 if k < 200 - late else 0.995), 200)
    assert not only(opt.report()).holds and only(opt.report()).limit == 0.995


def test_an_impossible_rate_raises_after_a_short_run():
    _, opt = trained(lambda z, y, g, k: C.error_rate(z, y, 0.0), 30)
    with pytest.raises(NoFeasibleIterateError, match="'error_rate' is 0.*at most 0, violated"):
        opt.solution().__enter__()


def test_too_little_evidence_warns_with_the_next_thing_to_do():
    x = scalar()
    opt = CSAOptimizer([x], 0.01)
    take_step(opt, -x, x - 1)
    with pytest.warns(UserWarning, match="unknown.*opt.verify"):
        output(opt, x)


def test_other_weights_are_not_vouched_for():
    x = scalar()
    opt = CSAOptimizer([x], 0.01)
    for _ in range(500):
        take_step(opt, -x, x - 1)
    opt.eval()
    assert only(opt.report()).holds
    x.data.fill_(1.5)
    with pytest.warns(UserWarning, match="other weights"):
        assert output(opt, x) == 1.5
    assert only(opt.verify(lambda: x - 1)).verdict == "violated"


def test_repairing_one_constraint_does_not_clear_another():
    x = scalar([3.0, 3.0])
    opt = CSAOptimizer([x], 1e-4)
    for _ in range(30):
        take_step(opt, -x.sum(), {"first": x[0] - 1, "second": x[1] - 1})
    opt.make_feasible(lambda: {"first": x[0] - 1})
    assert [item.verdict for item in opt.report().constraints.values()] == ["verified", "violated"]


@pytest.mark.parametrize(("residual", "verdict"), [(-0.003, "verified"), (-0.006, "violated")])
def test_an_equality_is_met_within_its_stated_slack(residual, verdict):
    x = scalar(residual)
    item = only(CSAOptimizer([x], 0.1).verify(lambda: Constraint(x * 1, equality=True)))
    assert item.verdict == verdict and "equal to 0 within 0.004" in str(item)


def test_rows_that_lack_a_trained_group_settle_nothing():
    model, opt = trained(lambda z, y, g, k: C.demographic_parity(z, g, 0.6), 10)

    def lacking():
        return C.demographic_parity(model(X[GROUP < 2]), GROUP[GROUP < 2], 0.6)

    assert "lacks the group" in only(opt.verify(lacking)).advice
    assert certify(lacking()).holds and not certify(lacking(), groups=[0, 1, 2]).holds
    with swapped(opt):
        assert "no rows for the group" in str(certify(lacking()))


@pytest.mark.parametrize("squash", [torch.sigmoid, lambda z: (z.tanh() + 1) / 2])
def test_training_warns_once_of_probabilities_passed_as_logits(squash):
    with pytest.warns(UserWarning, match="look like probabilities") as caught:
        trained(lambda z, y, g, k=0: parity(squash(z), y, g), 60)
    assert len(caught) == 1


TROUBLES = {
    "'rare' has had no evidence": lambda x: {"rare": C.at_most(x[None], 1.0, where=[False])},
    "'flat' is violated but has no gradient": lambda x: {"flat": 0 * x + 1},
    "'below', 'above'.* conflict": lambda x: {"below": x + 1, "above": 1 - x},
}


@pytest.mark.parametrize("message", TROUBLES)
@pytest.mark.slow
def test_trouble_is_named_once_during_training(message):
    x = scalar()
    opt = CSAOptimizer(torch.optim.Adam([x], 0.01))
    with pytest.warns(UserWarning, match=message) as caught:
        for _ in range(1500 if "conflict" in message else 400):
            take_step(opt, (x - 3) ** 2, TROUBLES[message](x))
    assert len(caught) == 1


@pytest.mark.slow
def test_confidence_holds_for_a_model_of_many_features():
    from benchmarks.verdicts import confidence

    repairs = [row for seed in (0, 1) for row in confidence.run("100 features", seed, 15)]
    assert sum(row[2] <= confidence.CAP for row in repairs) >= 26
    assert max(row[3] for row in repairs) < 0.8


@pytest.mark.filterwarnings("ignore:Skipped")
def test_a_group_seen_only_on_a_skipped_step_is_unknown():
    model = network()
    opt = CSAOptimizer(model.parameters(), lr=0.01)
    for k in range(30):
        take_step(opt, *problem(model, people(256, k), gap=0.9))
    assert opt.report().constraints["demographic_parity"].verdict == "estimated"
    loss, parity = problem(model, people(256, groups=3), gap=0.9)
    take_step(opt, loss * torch.nan, parity)
    assert opt.report().constraints["demographic_parity"].verdict == "unknown"


@pytest.mark.slow
def test_nine_in_ten_converged_runs_of_a_plain_model_get_a_true_verdict():
    """The manual promises a verdict once the rate has decayed and two standard errors are small.

    A gap between groups of 680 rows has a noise of 0.027. The mean is worth about 200 steps, so
    two standard errors are 0.004, against a slack of 0.01.
    """

    def alarms(z, y, g, k=0):
        return C.false_positive_rate(z, y, 0.05)

    def size(z, y, g, k=0):
        return C.at_most(z.square(), 2.0)

    def mean(z, y, g, k=0):
        return C.at_least(z, 1.0)

    estimated = 0
    for limit in (parity, floor, alarms, size, mean):
        for rule in ("tracked", "soft"):
            model, opt = trained(limit, 900, rule=rule, decays=True, batch=2048)
            item = only(opt.report())
            estimated += item.holds
            with swapped(opt):
                over = limit(model(X), Y, GROUP).value.max()
            assert over <= item.slack or not item.holds
    assert estimated >= 9


def test_a_slice_of_the_model_that_evaluate_makes_does_not_void_the_verdict():
    model, opt = trained(parity, 10)
    report = opt.finish(model, lambda: C.at_most(model[:2](X).mean(1), 2.0))
    assert report.constraints["at_most"].verdict == "verified"


def test_a_tolerance_does_not_hide_the_jensen_gap():
    """The iterates circle at radius 1, so their average lies inside, where the limit is broken."""

    def jensen_gap(tolerance):
        x = scalar([1.0, 0.0])
        opt = CSAOptimizer([x], 0.02, switch="soft", tolerance=tolerance)
        for _ in range(300):
            turning = x @ x.detach().flip(0).mul(torch.tensor([1.0, -1.0]))
            take_step(opt, x @ x + turning, 1 - x @ x + tolerance)
        return opt._run.evidence.filters["constraint"].jensen_gap[0]

    assert jensen_gap(1.0) == pytest.approx(jensen_gap(0.0), rel=0.01) and jensen_gap(0.0) > 0.01
