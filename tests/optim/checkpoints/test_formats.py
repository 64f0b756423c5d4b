"""Checkpoints that earlier releases wrote still open, whole."""

import pytest
import torch

from tests.fixtures import (
    format_1,
    format_2,
    format_2_trend,
    format_2_visits,
    format_3,
    format_4,
    format_5,
    release_2f1b96e,
    release_1877650,
    release_acc88c5,
)
from tests.helpers import both_weights, same, swapped
from torchcsa.constraints.constraint import by_name


def opened(fixture, name):
    saved = torch.load(fixture.PATH, weights_only=True)[name]
    model, opt = fixture.make(name)
    model.load_state_dict(saved["model"])
    opt.load_state_dict(saved["optimizer"])
    return saved, model, opt


@pytest.mark.parametrize(
    ("fixture", "name"),
    [
        (fixture, name)
        for fixture in (
            format_1,
            release_1877650,
            format_2,
            format_2_trend,
            format_2_visits,
            release_acc88c5,
            format_3,
            format_4,
            format_5,
            release_2f1b96e,
        )
        for name in fixture.CASES
    ],
)
def test_the_solution_the_count_and_the_inner_state_are_kept(fixture, name):
    saved, model, opt = opened(fixture, name)
    assert torch.equal(both_weights(model, opt), saved["weights"])
    report = saved["report"]
    steps = report["steps"] if isinstance(report, dict) else int(report.split()[0])
    assert opt.report().steps == steps
    now = opt.state_dict()["state"]
    for index, entry in saved["optimizer"]["state"].items():
        inner = {key: value for key, value in entry.items() if not key.startswith("csa_")}
        assert same({key: now[index][key] for key in inner}, inner)


@pytest.mark.parametrize(
    "name", [name for name in release_1877650.CASES if name.split()[-1] not in ("own", "unstarted")]
)
@pytest.mark.slow
def test_training_goes_on_sensibly_after_a_migration(name):
    _, model, opt = opened(release_1877650, name)
    rows = release_1877650.rows(name, model, 5000, 999)

    def excess():
        limits = by_name(release_1877650.limits(name, model, rows)).values()
        return max((item.value.abs() if item.equality else item.value).max() for item in limits)

    with swapped(opt):
        before = excess()
    for first in (300, 320):
        release_1877650.train(name, model, opt, range(first, first + 20 + 2 * (first - 300)))
        with swapped(opt):
            assert excess() < max(before, 0) + 0.06


def test_a_users_own_rule_gets_its_state_back():
    _, model, opt = opened(release_1877650, "csa own")
    assert opt._run.strategy.rule.mean.any()
    release_1877650.train("csa own", model, opt, range(300, 310))
    assert opt.report().steps == 310


@pytest.mark.parametrize("fixture", [format_2, format_2_trend, format_2_visits])
def test_indexed_rows_train_on_with_or_without_saved_visits(fixture):
    _, model, opt = opened(fixture, "csa tracked")
    visits = opt._run.estimators["rows"].visits
    assert visits.count == (opt.report().steps if fixture is format_2_visits else 0)
    fixture.train(model, opt, range(10))
    assert visits.wait == pytest.approx(3, abs=2)
    assert both_weights(model, opt).isfinite().all()


@pytest.mark.parametrize(
    ("fixture", "name"),
    [(fixture, name) for fixture in (release_acc88c5, release_2f1b96e) for name in fixture.CASES],
)
def test_a_release_keeps_its_multipliers_and_trains_on(fixture, name):
    saved, model, opt = opened(fixture, name)
    torch.testing.assert_close(
        opt.multipliers() if saved["multipliers"] else {}, saved["multipliers"]
    )
    rows = fixture.rows(name, model, 5000, 999)

    def excess():
        with swapped(opt):
            limits = by_name(fixture.limits(name, model, rows)).values()
            return max((item.value.abs() if item.equality else item.value).max() for item in limits)

    before = excess()
    fixture.train(name, model, opt, range(300, 340))
    opt.load_state_dict(opt.state_dict())
    assert name.endswith(("own", "unstarted")) or excess() < max(before, 0) + 0.06


@pytest.mark.parametrize("name", format_5.CASES)
def test_format_5_is_saved_again_as_it_was_read_and_trains_on(name):
    saved, model, opt = opened(format_5, name)
    assert same(opt.state_dict(), saved["optimizer"])
    opt.train()
    format_5.train(name, model, opt, range(60, 65))
    assert opt.report().steps == 65
