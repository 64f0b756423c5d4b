"""What a repair says about its own result, checked on rows that it has not seen."""

import copy
import re
import warnings

import pytest
import torch
from scipy import stats
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

import torchcsa
from tests.helpers import loss_of, people
from torchcsa import CSAOptimizer, NoFeasibleIterateError
from torchcsa import constraints as C


def fitted_head(x, y):
    fit, head = LogisticRegression().fit(x, y), nn.Linear(x.shape[1], 1)
    weights = {"weight": torch.tensor(fit.coef_), "bias": torch.tensor(fit.intercept_)}
    head.load_state_dict(weights)
    return head


def frozen_features(width):
    """A fitted head, 600 validation rows and 10,000 test rows. One feature predicts the label."""
    x = torch.randn(14_600, width)
    y = (2 * x[:, 0] + 0.5 * torch.randn(len(x)) > 0).float()
    train, validation, test = zip(*(t.split([4000, 600, 10_000]) for t in (x, y)), strict=True)
    return fitted_head(*train), validation, test


def finished(model, evaluate, **options):
    """The text of the warnings of `finish`, each of which must point at this file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert CSAOptimizer(model.parameters(), 0.1).finish(model, evaluate, **options).holds
    assert all(each.filename == __file__ for each in caught)
    return " ".join(str(each.message) for each in caught)


def errors(z, y):
    return C.error_rate(z, y, 0.04)


def losses(z, y):
    return C.at_most(cross_entropy(z.flatten(), y, reduction="none"), 0.12)


def false_alarms(z, y):
    return C.false_positive_rate(z, y, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "limit"), [(512, errors), (512, losses), (4, false_alarms)])
def test_a_repair_warns_exactly_when_test_rows_lose_most_of_its_gain(width, limit):
    head, (x, y), (test_x, test_y) = frozen_features(width)
    gain, before = limit(head(x), y).value, limit(head(test_x), test_y).value
    said = finished(head, lambda: limit(head(x), y))
    carries_over = bool(before - limit(head(test_x), test_y).value > gain / 2)
    assert ("will not carry over" not in said) == carries_over == (width == 4)


def test_a_small_repair_of_a_wide_head_is_silent():
    head, (x, y), _ = frozen_features(512)
    limit = C.error_rate(head(x), y, 0.0).value.item() - 0.01
    assert finished(head, lambda: C.error_rate(head(x), y, limit)) == ""


def test_a_mean_over_parameters_is_not_taken_for_a_sample_of_rows():
    gates = nn.ParameterList([torch.randn(300) + 2])
    assert "fitting" not in finished(gates, lambda: C.at_most(gates[0].sigmoid(), 0.3))


@pytest.mark.slow
def test_a_large_repair_names_objective_and_a_small_one_does_not():
    x, y, group = people(3000)
    plain = fitted_head(x, y)
    gap = C.demographic_parity(plain(x), group, 0.0).value.max().item()

    def repaired(limit, with_objective=False):
        head = copy.deepcopy(plain)
        options = {"objective": lambda: loss_of(head(x), y)} if with_objective else {}
        said = finished(head, lambda: C.demographic_parity(head(x), group, limit), **options)
        return said, loss_of(head(x), y) / loss_of(plain(x), y)

    said, cost = repaired(0.02)
    assert f"by {gap - 0.02:.2g}" in said and "objective=" in said and cost > 1.2
    assert repaired(0.02, with_objective=True)[0] == ""
    said, cost = repaired(gap - 0.02)
    assert said == "" and cost < 1.02


def test_a_large_repair_of_a_mean_warns_in_any_units():
    x = torch.randn(500, 4)
    for unit in (1e-3, 1e3):
        head = nn.Linear(4, 1)
        limit = unit * head(x).square().mean().item() / 10
        with pytest.warns(UserWarning, match="objective="):
            torchcsa.make_feasible(
                head, lambda h=head, u=unit, c=limit: C.at_most(u * h(x).square(), c)
            )


@pytest.mark.slow
def test_five_limits_that_fail_with_confidence_get_one_models_values_and_usable_advice():
    x, y, group = people(4000, dtype=torch.float64)
    threshold = nn.ParameterList([torch.zeros((), dtype=torch.float64)])
    asked = {"recall": 0.8, "queue": 0.45, "alarms": 0.5, "errors": 0.4, "parity": 0.2}

    def repair(recall, queue, alarms, errors, parity):
        def limits():
            z = x[:, 0] + threshold[0]
            return {
                "recall": C.recall(z, y, recall),
                "queue": C.positive_rate(z, queue),
                "alarms": C.false_positive_rate(z, y, alarms),
                "errors": C.error_rate(z, y, errors),
                "parity": C.demographic_parity(z, group, parity),
            }

        return torchcsa.make_feasible(threshold, limits, confidence=0.95)

    with pytest.raises(NoFeasibleIterateError) as caught:
        repair(**asked)
    assert threshold[0] == 0
    found = {name: item.quantity for name, item in caught.value.report.constraints.items()}
    yes = (x[:, 0] > x[:, 0].quantile(1 - found["queue"])).double()
    gap = (yes[group == 1].mean() - yes[group == 0].mean()).abs()
    truth = [yes[y == 1].mean(), yes.mean(), yes[y == 0].mean(), (yes - y).abs().mean(), gap]
    assert list(found.values()) == pytest.approx([value.item() for value in truth], abs=1e-3)

    lines = dict(re.findall(r"- constraint '(\w+)' (.*)", str(caught.value)))
    assert all(lines[name].endswith(": met") for name in ("alarms", "errors", "parity"))
    # Four limits and the two sides of the gap share the risk of 5%.
    error = (found["queue"] * (1 - found["queue"]) / len(x)) ** 0.5
    margin = float(re.search(r"margin of ([\d.]+)", lines["queue"])[1])
    assert margin == pytest.approx(stats.norm.isf(0.05 / 6) * error, abs=1e-3)

    # The advice is rounded, so it gets a little more room.
    for name, limit in re.findall(r"'(\w+)' was .* to about ([\d.]+)", str(caught.value)):
        asked[name] = float(limit) + (-0.003 if name == "recall" else 0.003)
    assert repair(**asked).holds
