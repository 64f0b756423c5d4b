import cvxpy
import numpy as np
import pytest
import torch
from fairlearn import metrics as fair
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics

from torchcsa import constraints as C


def batch(seed, rows=300, classes=1):
    rng = np.random.default_rng(seed)
    logits = torch.tensor(rng.normal(size=(rows, classes)))
    labels = rng.integers(max(classes, 2), size=rows)
    return logits, labels, rng.choice([-7, 3, 1000], size=rows), rng.exponential(size=rows)


@settings(max_examples=8)
@given(st.integers(0, 999), st.booleans(), st.booleans())
def test_binary_values_agree_with_sklearn_and_fairlearn(seed, weighted, sliced):
    z, y, groups, weights = batch(seed)
    where = np.arange(300) % 3 > 0 if sliced else None
    options = {"where": where, "weights": weights if weighted else None}
    keep = slice(None) if where is None else where
    pair = y[keep], (z[keep, 0] > 0).long().numpy()
    theirs = {"sample_weight": weights[keep] if weighted else None}
    by_group = {"sensitive_features": groups[keep], **theirs}
    cases = [
        (
            C.false_positive_rate(z, y, 0.1, **options),
            fair.false_positive_rate(*pair, **theirs) - 0.1,
        ),
        (C.false_negative_rate(z, y, 0.1, **options), 0.9 - metrics.recall_score(*pair, **theirs)),
        (C.recall(z, y, 0.8, **options), 0.8 - metrics.recall_score(*pair, **theirs)),
        (C.precision(z, y, 0.8, **options), 0.8 - metrics.precision_score(*pair, **theirs)),
        (C.error_rate(z, y, 0.1, **options), 0.9 - metrics.accuracy_score(*pair, **theirs)),
        (C.churn(z, y - 0.5, 0.1, **options), 0.9 - metrics.accuracy_score(*pair, **theirs)),
        (C.positive_rate(z, 0.1, **options), fair.selection_rate(*pair, **theirs) - 0.1),
        (C.positive_rate(z, 0.95, 0.9, **options), 0.9 - fair.selection_rate(*pair, **theirs)),
        (C.chance(z, 0.1, **options), fair.selection_rate(*pair, **theirs) - 0.1),
        (
            C.demographic_parity(z, groups, 0.1, **options),
            fair.demographic_parity_difference(*pair, **by_group) - 0.1,
        ),
        (
            C.demographic_parity(
                z, groups, ratio=fair.demographic_parity_ratio(*pair, **by_group), **options
            ),
            0.0,
        ),
        (
            C.equal_opportunity(z, y, groups, 0.1, **options),
            fair.equal_opportunity_difference(*pair, **by_group) - 0.1,
        ),
        (
            C.equalized_odds(z, y, groups, 0.1, **options),
            fair.equalized_odds_difference(*pair, **by_group) - 0.1,
        ),
    ]
    for constraint, expected in cases:
        assert constraint.value.max().item() == pytest.approx(expected, abs=1e-12)
        assert constraint.surrogate.shape == constraint.value.shape


def test_per_class_values_agree_with_sklearn():
    z, y, groups, _ = batch(0, classes=4)
    z[:5, 2] = -torch.inf
    predicted = z.argmax(1).numpy()
    precision, recall, *_ = metrics.precision_recall_fscore_support(y, predicted)
    negatives = metrics.multilabel_confusion_matrix(y, predicted)[:, 0]
    gap = fair.demographic_parity_difference(y == 1, predicted == 1, sensitive_features=groups)
    cases = [
        (C.recall(z, y, 0.5).value, 0.5 - recall),
        (C.precision(z, y, [0.5, 0.7], classes=[3, 1]).value, [0.5, 0.7] - precision[[3, 1]]),
        (C.false_positive_rate(z, y, 0.0).value, negatives[:, 1] / negatives.sum(1)),
        (C.error_rate(z, y, 0.0).value, (predicted != y).mean()),
        (C.error_rate(z, y, 0.0, classes=2).value, 1 - recall[2]),
        (C.churn(z, torch.eye(4)[y], 0.0).value, (predicted != y).mean()),
        (C.demographic_parity(z, groups, 0.0, classes=1).value.max(), gap),
    ]
    for ours, expected in cases:
        np.testing.assert_allclose(ours, expected, atol=1e-12)


def test_means():
    values = torch.tensor([1.0, 2.0, 6.0])
    assert C.at_least(values, 4, weights=[1, 1, 2]).value == 0.25
    assert C.within(values, 1, 2).value.tolist() == [1, -2]
    assert C.equal_to(values, 4, 0.5).value.tolist() == [-1.5, 0.5]
    assert C.at_most(values[0], 3).value == -2
    assert C.at_most(torch.stack([values, -values], 1), [1, 2]).value.tolist() == [2, -5]
    assert C.group_loss(values, ["b", "a", "b"], 3).value.tolist() == [-1, 0.5]


@pytest.mark.parametrize("tail", [0.003, 0.05, 0.37])
def test_cvar_agrees_with_cvxpy(tail):
    losses, _, _, weights = batch(0, rows=101)
    tau = cvxpy.Variable()
    cost = tau + weights @ cvxpy.pos(losses.numpy()[:, 0] - tau) / (tail * weights.sum())
    expected = cvxpy.Problem(cvxpy.Minimize(cost)).solve("HIGHS")
    assert C.cvar(losses, 1.0, tail, weights=weights).value.item() == pytest.approx(expected - 1)


def test_every_spelling_of_a_batch_gives_one_value(device):
    z, y, groups, _ = batch(1)
    z, y = z.to(device), torch.tensor(y, device=device)
    expected = C.equalized_odds(z, y, groups, 0.1).value.max().item()
    spellings = [
        (z[:, 0], y.bool(), groups.astype(str)),
        (z.bfloat16(), y.bfloat16().unsqueeze(1), torch.tensor(groups).double()),
        (z.half(), 2 * y - 1, groups.tolist()),
        (torch.cat([-z, z], 1), y.tolist(), groups[:, None]),
    ]
    for spelling in spellings:
        value = C.equalized_odds(*spelling, 0.1).value
        assert value.max().item() == pytest.approx(expected, abs=1e-6) and value.device == z.device


Z, Y = torch.randn(4), torch.tensor([0, 1, 0, 1])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: C.recall(Z, Y + 1, 0.5), "labels must be"),
        (lambda: C.recall(Z, Y * 0.9, 0.5), "labels must be"),
        (lambda: C.recall(Z, Y[None], 0.5), "labels has shape"),
        (lambda: C.recall(Z, Y[:1], 0.5), "labels has shape"),
        (lambda: C.recall(Z > 0, Y, 0.5), "logits must be"),
        (lambda: C.recall(Z, Y, 80), "at_least is a rate"),
        (lambda: C.recall(Z, Y, 0.5, where=2 * Y), "where must be"),
        (lambda: C.recall(Z, Y, 0.5, weights=-Y), "weights must be"),
        (lambda: C.recall(torch.randn(4, 3), Y * 3, 0.5), "class numbers"),
        (lambda: C.recall(torch.randn(4, 3), Y, 0.5, classes=3), "classes must be"),
        (lambda: C.recall(torch.randn(4, 3), Y, [0.5, 0.5]), "holds 2 limits"),
        (lambda: C.positive_rate(Z), "no limit"),
        (lambda: C.demographic_parity(Z, Z, 0.1), "groups must be"),
        (lambda: C.demographic_parity(Z, Y, 0.1, ratio=0.8), "not both"),
        (lambda: C.churn(Z, torch.randn(4, 3), 0.1), "reference has shape"),
        (lambda: C.within(Z, 2, 1), "low is above high"),
        (lambda: C.cvar(Z.mean(), 1.0), "one loss per row"),
        (lambda: C.group_loss(Z.mean(), Y, 1.0), "groups has shape"),
        (lambda: C.cvar(Z, 1.0, tail=5), "tail"),
    ],
)
def test_bad_input_is_refused_by_name(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


def test_a_nan_logit_is_not_a_negative_prediction():
    for z in (torch.tensor([torch.nan, 1, 1, 1]), torch.full((4, 3), torch.nan)):
        assert C.false_positive_rate(z, Y, 1.0).value.isnan().all()


@pytest.mark.parametrize(
    "make",
    [
        lambda z: C.false_positive_rate(z, Y, 0.1),
        lambda z: C.recall(-z, Y, 0.9),
        lambda z: C.precision(z, Y, 0.9),
        lambda z: C.error_rate(z, Y, 0.1),
        lambda z: C.demographic_parity(z * (2 * Y - 1), Y, 0.1),
    ],
)
def test_surrogates_of_a_confident_model_lead_to_feasibility(make):
    z = torch.full((4,), 100.0, requires_grad=True)
    worst = make(z).value.argmax()
    assert make(z).value.max() > 0
    (gradient,) = torch.autograd.grad(make(z).surrogate.flatten()[worst], z)
    assert gradient.abs().max() > 1e-5
    assert make(z - 200 * gradient / gradient.abs().max()).value.flatten()[worst] <= 0
