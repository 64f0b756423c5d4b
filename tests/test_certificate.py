import math
import re

import numpy as np
import pytest
import torch
from scipy import stats

from torchcsa import certify
from torchcsa import constraints as C


def clopper_pearson(hits, rows, confidence=0.95):
    return stats.binomtest(hits, rows, alternative="less").proportion_ci(confidence).high


@pytest.mark.parametrize("bounds", [(0, 1), None])
@pytest.mark.parametrize(("rate", "rows"), [(0.01, 100), (0.031, 100), (0.3, 10), (0.9, 30)])
def test_exact_coverage_on_events(rate, rows, bounds):
    uppers = [certify(np.arange(rows) < hits, bounds=bounds).upper for hits in range(rows + 1)]
    assert stats.binom.pmf(range(rows + 1), rows, rate) @ (np.array(uppers) >= rate) >= 0.95


@pytest.mark.parametrize(
    ("draw", "mean", "bounds"),
    [
        (lambda rng: rng.random(5), 0.5, (0, 1)),
        (lambda rng: np.where(rng.random(100) < 0.01, 1, 0.002 * rng.random(100)), 0.01099, (0, 1)),
        (lambda rng: rng.normal(size=20), 0, None),
        (lambda rng: rng.exponential(size=50), 1, None),
        (lambda rng: rng.lognormal(size=200), math.exp(0.5), None),
    ],
)
@pytest.mark.slow
def test_simulated_coverage(draw, mean, bounds):
    rng = np.random.default_rng(0)
    assert np.mean([certify(draw(rng), bounds=bounds).upper >= mean for _ in range(600)]) >= 0.95


@pytest.mark.parametrize(("hits", "rows"), [(0, 100), (1, 100), (30, 1000), (500, 1000)])
def test_as_tight_as_clopper_pearson(hits, rows):
    events, exact = torch.arange(rows) < hits, clopper_pearson(hits, rows)
    plain = certify(events.float() - 0.01, bounds=(-0.01, 0.99)).upper + 0.01
    assert exact <= plain <= 1.04 * exact
    rate = C.false_positive_rate(events.float() - 0.5, torch.zeros(rows), 0.01)
    assert certify(rate).upper + 0.01 == pytest.approx(exact)


@pytest.mark.parametrize("risk", [0.2, 0.02])
def test_the_betting_bound_fails_no_more_often_than_its_risk(risk):
    """Exact, on two points just inside the bounds, where Markov's inequality is nearly tight."""
    rows, rates = 40, np.linspace(0.02, 0.98, 97)
    samples = [0.001 + 0.998 * (np.arange(rows) < hits) for hits in range(rows + 1)]
    uppers = np.array([certify(own, 1 - risk, (0, 1)).upper for own in samples])
    chances = stats.binom.pmf(np.arange(rows + 1), rows, rates[:, None])
    failures = (chances * (uppers < 0.001 + 0.998 * rates[:, None])).sum(1)
    # The betting bound has a tenth of the risk.
    assert risk / 1000 < failures.max() <= risk / 10


def test_an_unbounded_result_is_called_approximate():
    samples = np.random.default_rng(0).lognormal(size=50) - 9
    assert "approximate" in str(certify(samples))
    assert "approximate" not in str(certify(samples, bounds=(-9, 99)))


def test_the_entries_of_a_constraint_are_not_taken_for_rows():
    parity = C.demographic_parity(torch.randn(900), torch.arange(900) % 6, 0.5)
    with pytest.raises(ValueError, match=r"\.value"):
        certify(parity.value)


def test_low_variance_beats_hoeffding():
    samples = 0.5 + 0.1 * np.random.default_rng(0).random(1000)
    assert certify(samples, bounds=(0, 1)).upper - 0.55 < math.sqrt(math.log(20) / 2000) / 3


def test_several_constraints_hold_together():
    rng, rates, covered = np.random.default_rng(0), np.array([0.2, 0.4, 0.3]), 0
    for _ in range(200):
        groups = rng.integers(3, size=300)
        logits = torch.tensor(rates[groups] - rng.random(300))
        many = rng.random((100, 20)) < 0.5
        result = certify(
            {"gap": C.demographic_parity(logits, groups, 0.0), "many": many}, 0.8, (0, 1)
        )
        covered += (
            result.constraints["gap"].upper >= 0.2 and result.constraints["many"].upper >= 0.5
        )
    assert covered >= 160
    events = np.arange(100) < 7
    twice = certify({"a": C.chance(torch.tensor(events - 0.5), 0.0), "b": events}, bounds=(0, 1))
    assert twice.constraints["a"].upper == pytest.approx(clopper_pearson(7, 100, 0.975))


def test_a_gap_is_bounded_by_each_groups_own_interval():
    groups, hits = (
        torch.arange(300) < 100,
        torch.arange(300) % 100 < torch.arange(300) // 100 * 20 + 5,
    )
    upper = certify(C.demographic_parity(hits.float() - 0.5, groups, 0.1)).upper
    level = 1 - 0.05 / 4
    expected = clopper_pearson(70, 200, level) - (1 - clopper_pearson(95, 100, level)) - 0.1
    assert upper == pytest.approx(expected)


def test_it_says_how_many_samples_would_settle_it():
    def no_false_alarms(rows):
        return certify(C.false_positive_rate(-torch.ones(rows), torch.zeros(rows), 0.01))

    needed = no_false_alarms(100).constraints["false_positive_rate"].samples_needed
    assert needed == pytest.approx(math.log(0.05) / math.log(0.99), rel=0.02)
    assert f"needs about {needed} samples" in str(no_false_alarms(100))
    assert no_false_alarms(needed).holds and not no_false_alarms(100)
    assert "not met" in str(certify([0.1, 0.2, 0.3])) and "pass bounds" in str(certify([-1, -1]))
    assert "no rows" in str(certify(C.recall(torch.ones(3), torch.zeros(3), 0.5)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.tensor(0.1),), "not their mean"),
        (([],), "shape"),
        (([0.0, math.nan],), "NaN"),
        (([0.0, 2.0], 0.95, (0, 1)), "outside the bounds"),
        (([0.0, 1.0], 95), "confidence"),
        ((C.cvar(torch.ones(3), 1.0),), "Fix τ"),
        ((C.at_most(torch.ones(2), 1.0, weights=[1, 2]),), "weights"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        certify(*arguments)


def test_the_group_that_needs_the_most_further_rows_is_named():
    """The small group has the highest bound, but the large one is much nearer to its limit."""
    hits = torch.cat([torch.arange(25) < 23, torch.arange(3000) < 2410]).float()
    names, labels = ["small"] * 25 + ["large"] * 3000, torch.ones(3025)
    text = str(certify(C.recall(4 * hits - 2, labels, 0.8, groups=names)))
    growth = float(re.search(r"group large needs about ([\d.]+) times", text)[1])
    rows = (stats.norm.isf(0.025) / (2410 / 3000 - 0.8)) ** 2 * 0.8 * 0.2
    assert "(group small)" in text and growth == pytest.approx(rows / 3000, rel=0.05)
