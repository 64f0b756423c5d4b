"""`opt.calibrate`, and what a report says about the rows behind its verdicts."""

import copy
import math
import re
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchcsa
from tests.helpers import build, loss_of, network, people, same, snapshot, take_step
from torchcsa import CSAOptimizer, NoFeasibleIterateError
from torchcsa import constraints as C
from torchcsa.repair.held_out import unbiased_entries

HELD_OUT = people(3000, 999)


def floors(model, rows, floor=0.9):
    x, y, group = rows
    logits = model(x)
    return loss_of(logits, y), C.recall(logits, y, floor, groups=group)


def calibrated(model, opt, steps, every, sides=floors):
    report = None
    for step in steps:
        take_step(opt, *sides(model, people(128, step)))
        if every and (step + 1) % every == 0:
            report = opt.calibrate(model, lambda: sides(model, HELD_OUT))
    return report


@pytest.mark.slow
@pytest.mark.parametrize("dropout", [0.0, 0.1])
@pytest.mark.parametrize("calls", [3, 300])
@pytest.mark.parametrize("rule", ["soft", "tracked"])
def test_training_brings_the_held_out_bound_to_its_limit(rule, calls, dropout):
    """Without `calibrate`, the bound ends about one margin beyond the limit."""
    model = network()
    model.insert(2, nn.Dropout(dropout))
    report = calibrated(model, build("csa", rule, model), range(900), 900 // calls)
    item = report.constraints["recall"]
    assert item.quantity - item.margin >= 0.9 - item.margin / 2
    assert dropout or item.quantity - item.margin <= 0.9 + item.margin / 2


@pytest.mark.parametrize("rule", ["soft", "tracked", "sampled"])
def test_each_entry_aims_at_its_limit_less_its_own_margin(rule):
    """The rows are the same in both places, so the shift is the margin, which has a closed form."""
    means, group = nn.ParameterList([torch.zeros(2)]), torch.tensor([1] * 100 + [0] * 400)
    noise = torch.tensor([1.0, -1.0]).repeat(250)
    opt = CSAOptimizer(torch.optim.SGD(means.parameters(), 0.01), switch=rule)

    def limit(rows=slice(None)):
        return C.at_most(means[0][group[rows]] + noise[rows], 0.5, groups=group[rows])

    for step in range(1200):
        # Training meets group 1 first, so it numbers the groups in the other order.
        take_step(opt, (means[0] - 1).square().sum(), limit(slice(None if step else 100)))
        if step % 100 == 99:
            opt.calibrate(means, limit)
    opt.eval()
    margins = stats.norm.isf(0.05 / 2) / np.sqrt([400, 100])
    assert means[0].tolist() == pytest.approx(0.5 - margins, abs=0.03)


def test_the_shift_is_at_most_twice_the_margin_and_never_loosens():
    noise = torch.tensor([1.0, -1.0]).repeat(200)
    for offset, margins in ((5.0, 2), (-5.0, 0)):
        mean = nn.ParameterList([torch.zeros(())])
        opt = CSAOptimizer(torch.optim.SGD(mean.parameters(), 0.02))
        for step in range(600):
            take_step(opt, (mean[0] - 1) ** 2, C.at_most(mean[0] + noise, 0.5))
            if step % 50 == 49:
                opt.calibrate(mean, lambda m=mean, o=offset: C.at_most(m[0] + noise + o, 0.5))
        opt.eval()
        assert mean[0].item() == pytest.approx(0.5 - margins * stats.norm.isf(0.05) / 20, abs=0.01)


def test_it_changes_no_weight_buffer_mode_or_random_stream_and_restarts_no_average():
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    opt = build("csa", "soft", model)
    calibrated(model, opt, range(150), 0)
    twin_model, twin = copy.deepcopy((model, opt))
    before, stream = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    opt.calibrate(model, lambda: floors(model, HELD_OUT))
    assert same(dict(model.state_dict()), dict(before)) and model.training
    assert torch.equal(torch.get_rng_state(), stream)
    for own_model, own in ((model, opt), (twin_model, twin)):
        calibrated(own_model, own, range(150, 160), 0)
    assert opt._run.solution.window.length >= 0.9 * twin._run.solution.window.length > 20


@pytest.mark.parametrize("rule", ["soft", "tracked"])
def test_a_run_resumes_exactly_between_two_calls(rule, tmp_path):
    model, other = network(), network()
    opt, resumed = build("csa", rule, model), build("csa", rule, other)
    calibrated(model, opt, range(60), 25)
    torch.save([model.state_dict(), opt.state_dict()], tmp_path / "run.pt")
    weights, state = torch.load(tmp_path / "run.pt", weights_only=True)
    other.load_state_dict(weights)
    resumed.load_state_dict(state)
    calibrated(model, opt, range(60, 120), 25)
    calibrated(other, resumed, range(60, 120), 25)
    assert same(snapshot(opt), snapshot(resumed))


@pytest.mark.parametrize(
    "limit",
    [
        lambda z, y, g: C.demographic_parity(z, g, 0.15),
        lambda z, y, g: C.cvar(z, 1.0, 0.2),
        lambda z, y, g: C.ratio(z.sigmoid() * (1 - y[:, None]), z.sigmoid(), at_most=0.15),
        lambda z, y, g: C.within(z, 0.3, 0.8),
    ],
    ids=["parity", "cvar", "ratio", "band"],
)
@pytest.mark.slow
def test_other_kinds_of_limit_end_further_inside_with_it_than_without(limit):
    def sides(model, rows):
        z = model(rows[0])
        return loss_of(z, rows[1]), limit(z, *rows[1:])

    found = []
    for every in (50, 0):
        model = network()
        calibrated(model, opt := build("csa", "soft", model), range(600), every, sides)
        (item,) = opt.calibrate(model, lambda m=model: sides(m, HELD_OUT)).constraints.values()
        found.append(item.estimate + item.margin)
    assert found[0] <= min(item.margin / 2, max(found[1], 0.0) + item.margin / 5)


def test_too_few_rows_for_a_rate_raise_at_the_first_call_with_the_rows_that_would_do():
    model = network()
    opt = build("csa", "soft", model)
    x, y, _ = HELD_OUT

    def evaluate(rows):
        return C.recall(model(x), torch.ones_like(y), 0.95, groups=torch.arange(len(x)) < rows)

    take_step(opt, loss_of(model(x), y), evaluate(20))
    before = snapshot(opt)
    with pytest.raises(NoFeasibleIterateError, match=r"group 1.* has 20 rows") as caught:
        opt.calibrate(model, lambda: evaluate(20))
    assert same(snapshot(opt), before)
    needed = int(re.search(r"needs about (\d+) rows", str(caught.value))[1])
    # Even a perfect model passes an exact test only on this many rows.
    assert 1 <= needed / (math.log(0.05 / 2) / math.log(0.95)) <= 2
    opt.calibrate(model, lambda: evaluate(needed + 1))


def test_a_band_without_room_is_refused_at_once_by_finish_and_named_by_calibrate():
    shift, calls = nn.ParameterList([torch.zeros(())]), []
    opt, names = CSAOptimizer(shift.parameters(), 0.1), ["small"] * 126 + ["large"] * 4000

    def band():
        calls.append(None)
        return C.within(torch.tensor([1.0, -1]).repeat(2063) + shift[0], -0.1, 0.1, groups=names)

    with pytest.raises(NoFeasibleIterateError, match="group small.*margin of 0.2,") as caught:
        opt.finish(shift, band, confidence=0.95)
    needed = (stats.norm.isf(0.05 / 4) / 0.1) ** 2
    assert len(calls) == 1 and f"needs about {math.ceil(needed)} rows" in str(caught.value)
    with pytest.warns(UserWarning, match="group small.*needs about"):
        opt.calibrate(shift, band)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        opt.calibrate(shift, band)


@pytest.mark.parametrize(
    ("evaluate", "message"),
    [
        (lambda z, y, g: {"limit": z.mean()}, "plain value"),
        (lambda z, y, g: {"limit": C.at_most(z.mean(), 1.0)}, "plain value"),
        (lambda z, y, g: {"limit": C.within(z, -9, 9)}, "does not match"),
        (lambda z, y, g: {"other": C.at_most(z, 1.0)}, "leaves out"),
    ],
)
def test_an_evaluate_that_does_not_fit_changes_nothing(evaluate, message):
    model = network()
    opt, (x, y, group) = build("csa", "soft", model), HELD_OUT
    take_step(opt, loss_of(model(x), y), {"limit": C.at_most(model(x), 1.0)})
    before = snapshot(opt)
    with pytest.raises(ValueError, match=message):
        opt.calibrate(model, lambda: evaluate(model(x), y, group))
    assert same(snapshot(opt), before)


def test_a_report_gives_the_rows_the_confidence_and_the_margin_behind_each_verdict():
    model, (_, y, group) = network(), HELD_OUT
    positives = {str(key): int(y[group == key].sum()) for key in (0, 1)}
    plain = torchcsa.verify(model, lambda: floors(model, HELD_OUT, 0.01))
    assert (plain.rows, plain.confidence) == (3000, None) and "these 3,000 rows only" in str(plain)
    item = plain.constraints["recall"]
    assert item.group_rows == positives and item.margin == 0 and "standard error" in str(plain)

    report = torchcsa.make_feasible(model, lambda: floors(model, HELD_OUT), confidence=0.9)
    item = report.constraints["recall"]
    rows = positives[item.entry.removeprefix("group ")]
    assert item.standard_error == pytest.approx(math.sqrt(0.9 * 0.1 / rows))
    assert item.quantity - item.margin >= 0.9 and item.margin >= 1.6 * item.standard_error
    for words in ("90% confidence", "3,000 rows", f"margin {item.margin:.2g}", f"({rows:,} rows)"):
        assert words in str(report)


def test_a_limit_that_holds_by_less_than_its_margin_is_not_verified():
    model, values = nn.ParameterList([torch.zeros(())]), torch.tensor([1.0, -1.0]).repeat(50)
    opt = CSAOptimizer(model.parameters(), 0.1)
    verdicts = [
        opt.calibrate(model, lambda c=cap: C.at_most(values + model[0], c)).constraints["at_most"]
        for cap in (-0.1, 0.1, 0.2)
    ]
    assert [item.verdict for item in verdicts] == ["violated", "unknown", "verified"]


def test_a_two_sided_limit_prints_once():
    model, values = nn.ParameterList([torch.zeros(())]), torch.rand(100)
    band = C.within(values + model[0], 0.25, 0.75)
    take_step(opt := CSAOptimizer(model.parameters(), 0.001), model[0] ** 2, band)
    measured = opt.verify(lambda: C.within(values + model[0], 0.25, 0.75))
    for text in map(str, (measured, opt.report(), torchcsa.certify(band))):
        assert text.count("between 0.25 and 0.75") == 1 and "at most" not in text


@pytest.mark.parametrize("change", [0.0, 0.5, 3.0])
def test_the_estimate_after_a_repair_is_unbiased_and_has_the_stated_variance(change):
    """The rows that gave gradients are left out of `now`, as if the repair had fitted them."""
    estimates, variances, kept = [], [], torch.arange(300) >= 100
    for before in torch.randn(600, 300).double():
        now = before + change * torch.randn(300)
        parts = [C.at_most(*own, where=kept).on_host() for own in ((now, 0.0), (before, 0.0))]
        estimate, factor = unbiased_entries(*parts, C.at_most(before, 0.0).on_host())
        estimates.append(estimate)
        variances.append(factor * (1 + change**2) / 300)
    assert abs(np.mean(estimates)) < 3 * np.sqrt(np.mean(variances) / 600)
    assert np.var(estimates) == pytest.approx(np.mean(variances), rel=0.2)


@pytest.mark.slow
def test_the_limit_holds_in_the_population_although_the_rows_were_used_in_every_epoch():
    """Scores are standard normal, so a threshold t flags the share Φ(−t) of the population."""
    held = 0
    for train, held_out in torch.randn(60, 2, 600):
        model = nn.ParameterList([torch.tensor([1.0, 1.3, 0.0])])

        def sides(rows, model=model):
            threshold = model[0][1] + model[0][2] / 2
            return threshold, C.chance(rows - threshold, 0.1)

        opt = CSAOptimizer(torch.optim.SGD(model.parameters(), 0.02))
        for step in range(120):
            take_step(opt, *sides(train))
            if step % 20 == 19:
                opt.calibrate(model, lambda: sides(held_out), confidence=0.9)  # noqa: B023
        threshold = opt.finish(model, lambda: sides(held_out), confidence=0.9).objective  # noqa: B023
        held += stats.norm.sf(threshold) <= 0.1
    assert held >= stats.binom.ppf(0.01, 60, 0.9)


def test_a_report_without_a_verified_limit_promises_nothing():
    model = nn.ParameterList([torch.zeros(())])
    opt = CSAOptimizer(model.parameters(), 0.1)
    text = str(opt.calibrate(model, lambda: C.at_most(torch.randn(400) + model[0], -1.0)))
    assert "No limit is verified" in text and "all hold" not in text
