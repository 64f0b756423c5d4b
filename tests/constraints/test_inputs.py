"""Each form in which people hold their data gives the clean form's result, or a message."""

import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn import metrics as fair
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import default_collate
from torchmetrics.functional import classification as tm

from tests.helpers import both_weights, build, network, people, problem, scalar, swapped, take_step
from torchcsa import CSAOptimizer, certify, make_feasible, verify
from torchcsa import constraints as C
from torchcsa.constraints import _inputs as reading


def assert_same(found, expected):
    torch.testing.assert_close(found.value, expected.value, equal_nan=True)
    torch.testing.assert_close(found.surrogate, expected.surrogate, equal_nan=True)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([(4, 9), (3, 6, 7)]), st.booleans())
def test_tokens_and_pixels_agree_with_torchmetrics(seed, shape, classes_first):
    torch.manual_seed(seed)
    logits, labels = torch.randn(*shape, 5), torch.arange(np.prod(shape)).view(shape) % 5
    labels[0, -2:] = -100
    expected = tm.multiclass_recall(logits.movedim(-1, 1), labels, 5, None, ignore_index=-100)
    found = C.recall(logits.movedim(-1, 1) if classes_first else logits, labels, 1.0)
    torch.testing.assert_close(1 - found.value, expected)
    assert_same(found, C.recall(logits[labels >= 0], labels[labels >= 0], 1.0))


@pytest.mark.parametrize("threshold", [0.5, 0.3])
def test_probabilities_thresholds_and_several_labels_agree_with_torchmetrics(threshold):
    logits, labels = torch.randn(200, 3), torch.randint(2, (200, 3))
    labels[:9, 1] = -100
    expected = tm.multilabel_recall(logits.sigmoid(), labels, 3, threshold, None, ignore_index=-100)
    for scores, probabilities in ((logits, False), (logits.sigmoid(), True)):
        options = {"probabilities": probabilities, "threshold": threshold}
        found = C.recall(scores, labels, 1.0, multilabel=True, **options)
        torch.testing.assert_close(1 - found.value, expected)
        single = C.recall(scores[:, 1], labels[:, 1], 1.0, **options)
        torch.testing.assert_close(1 - single.value, expected[1])


def test_rows_that_are_left_out_may_hold_anything():
    z, y, groups = torch.randn(60), torch.arange(60) % 2, (torch.arange(60) % 3).float()
    mask = (torch.arange(60) >= 7).long()
    clean = C.equalized_odds(z[7:], y[7:], groups[7:], 0.1)
    z[:3], y[:7], groups[:7] = torch.nan, 17, torch.nan
    found = C.equalized_odds(z.requires_grad_(), y, groups, 0.1, where=mask)
    assert_same(found, clean)
    assert torch.autograd.grad(found.surrogate[0], z)[0].isfinite().all()


CODES = np.random.default_rng(0).integers(4, size=200)
GROUPS = {
    "cut": pd.cut(pd.Series(CODES), 4),
    "categorical": pd.Categorical.from_codes(CODES, ["w", "x", "y", "z", "unused"]),
    "frame": pd.DataFrame({"sex": np.array(["f", "m"])[CODES % 2], "old": CODES > 1}),
    "columns": torch.tensor(np.stack([CODES % 2, CODES // 2], 1)),
    "collated": [torch.tensor(CODES % 2), torch.tensor(CODES // 2)],
    "one-hot": torch.eye(4)[CODES],
    "dummies": pd.get_dummies(CODES),
}


@pytest.mark.parametrize("form", GROUPS)
def test_groups_in_any_form_are_their_codes(form):
    z = torch.randn(200)
    found, clean = (C.demographic_parity(z, g, 0.1).value for g in (GROUPS[form], CODES))
    torch.testing.assert_close(found.sort().values, clean.sort().values)


@pytest.mark.parametrize("rows", [1, 2, 3, 4])
@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize("first", [[4, 4, 9, 9], ["f", "f", "m", "m"]])
def test_columns_of_groups_are_read_alike_whatever_the_batch_size(rows, width, first):
    table = list(zip(*[first, [5, 7, 7, 5], [2, 2, 2, 3]][:width], strict=True))[:rows]
    names = [" & ".join(map(str, row)) for row in table]
    for groups in (table, default_collate(table), list(map(np.array, zip(*table, strict=True)))):
        keys, indices = C.demographic_parity(torch.randn(rows), groups, 0.1).groups[:2]
        assert [keys[index] for index in indices] == names


def test_a_square_list_of_each_sequences_groups_is_not_read_as_columns():
    z, groups = torch.randn(3, 3, 2), torch.tensor([[0, 0, 1], [0, 1, 1], [0, 0, 0]])
    assert_same(C.demographic_parity(z, list(groups), 0.1), C.demographic_parity(z, groups, 0.1))


@pytest.mark.parametrize("dtype", ["int64", "float64", "Int64", "object", "category"])
@pytest.mark.parametrize("width", [1, 2])
def test_the_ignored_group_is_left_out_in_any_dtype(dtype, width):
    z, frame = torch.randn(200), pd.DataFrame({"a": CODES % 2, "b": CODES // 2}).iloc[:, :width]
    clean = C.demographic_parity(z[9:], frame[9:], 0.1)
    frame.iloc[:9, 0] = -100
    assert_same(C.demographic_parity(z, frame.astype(dtype).squeeze(), 0.1), clean)


def test_labels_may_be_words():
    z, y = torch.randn(50), torch.arange(50) % 2
    words = pd.Series(np.array(["no", "yes"])[y])
    assert_same(C.recall(z, words, 0.8, pos_label="yes"), C.recall(z, y, 0.8))


Z = torch.randn(3)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: C.recall(torch.randn(2, 3), [[1, 1, 0], [0, 1, 1]], 0.5), "multilabel="),
        (lambda: C.demographic_parity(Z, ["a", "b", float("nan")], 0.1), "where="),
        (lambda: C.demographic_parity(Z, pd.Categorical(["a", "b", None]), 0.1), "where="),
        (lambda: C.recall(Z, ["yes", "no", "no"], 0.5), "pos_label="),
        (lambda: C.recall(Z, ["yes", "no", "maybe"], 0.5, pos_label="yes"), "one other"),
        (lambda: C.recall(torch.randn(2, 4, 4), torch.zeros(2, 4), 0.5), "class_dim="),
        (lambda: C.recall(3 * Z.abs() + 1, [0, 1, 1], 0.5, probabilities=True), "from 0 to 1"),
        (lambda: C.recall(torch.randn(3, 4), [0, 1, 1], 0.5, threshold=0.3), "largest logit"),
        (lambda: C.demographic_parity(torch.randn(20_000), range(20_000), 0.1), "10,000"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_remedy(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


@pytest.mark.parametrize("count", [3, 40, 2000])
def test_gaps_agree_with_fairlearn_and_pandas_for_any_number_of_groups(count):
    z, groups = torch.randn(20 * count).double(), np.arange(20 * count) % count
    parity, means = C.demographic_parity(z, groups, 0.1), pd.Series(z).groupby(groups).mean()
    gap = np.ptp(pd.Series(z > 0).groupby(groups).mean())
    if count < 100:
        assert gap == pytest.approx(
            fair.demographic_parity_difference(z > 0, z > 0, sensitive_features=groups)
        )
    assert parity.value.max().item() == pytest.approx(gap - 0.1)
    assert parity.value.numel() <= max(2 * count, 6)
    assert C.mean_gap(z, groups, 0.5).value.max().item() == pytest.approx(np.ptp(means) - 0.5)


@pytest.mark.parametrize("count", [5, 60])
@pytest.mark.slow
def test_many_groups_train_to_the_narrowest_band(count):
    x, target = scalar([0.0] * count), torch.linspace(-1, 1, count).double()
    opt = CSAOptimizer([x], lr=0.02)
    # Alternating steps of a constant length end at a distance from the optimum of that order.
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 1000)
    for k in range(1000):
        groups = torch.arange(count if k > 9 else 4).repeat(2)
        take_step(opt, (x - target).square().sum(), C.mean_gap(x[groups], groups, 1.0))
        schedule.step()
    with swapped(opt):
        torch.testing.assert_close(x, target.clamp(-0.5, 0.5), atol=0.04, rtol=0)


def test_checks_on_a_device_wait_for_the_step_and_change_no_result(monkeypatch):
    def run():
        model = network(torch.float64)
        opt = build("csa", "tracked", model)
        for k in range(40):
            take_step(opt, *problem(model, people(64, k, 3, torch.float64)))
        return model, opt

    on_host = both_weights(*run())
    monkeypatch.setattr(reading, "is_on_host", lambda tensor: False)
    model, opt = run()
    torch.testing.assert_close(both_weights(model, opt), on_host)
    x, y, _ = people(64, dtype=torch.float64)
    opt.select(model(x).mean(), C.recall(model(x), y + 1, 0.5)).backward()
    with pytest.raises(ValueError, match="labels must be"):
        opt.step()
    torch.testing.assert_close(both_weights(model, opt), on_host)


def test_a_group_keeps_its_name_in_the_report():
    model, groups = torch.nn.Identity(), ["under 65", "over 65"] * 20
    logits = torch.tensor([2.0, -2.0] * 20)
    report = verify(model, lambda: C.demographic_parity(model(logits), groups, 0.1))
    entry = "group under 65 minus group over 65"
    assert report.constraints["demographic_parity"].entry == entry and entry in str(report)


@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize("collate", [default_collate, list])
@pytest.mark.parametrize("square_first", [False, True])
def test_a_batch_with_as_many_rows_as_text_columns_invents_no_group(width, collate, square_first):
    names = [("F", "M"), ("young", "old"), ("north", "south")][:width]
    table = [tuple(own[k >> bit & 1] for bit, own in enumerate(names)) for k in range(32 + width)]
    x, model = people(len(table))[0], network()
    batches = [(x[rows], collate(table[rows])) for rows in (slice(32), slice(32, None))]
    opt = build("csa", "auto", model)
    for features, groups in batches:
        take_step(opt, model(features).mean(), C.demographic_parity(model(features), groups, 0.1))
    trained = opt.report().constraints["demographic_parity"].groups
    batches = batches[::-1] if square_first else batches
    report = verify(model, lambda: (C.demographic_parity(model(x), g, 0.1) for x, g in batches))
    decisions = pd.Series((model(x) > 0).flatten().numpy())
    expected = decisions.groupby([" & ".join(row) for row in table]).mean().to_dict()
    assert report.constraints["demographic_parity"].groups == pytest.approx(expected)
    assert trained.keys() == expected.keys()


@pytest.mark.parametrize(
    ("shape", "options"), [((6,), {}), ((6, 2), {}), ((6, 5), {}), ((6, 3), {"multilabel": True})]
)
def test_a_reference_of_nan_is_refused_unless_its_row_is_masked(shape, options):
    logits, reference = torch.randn(2, *shape)
    clean = C.churn(logits[1:], reference[1:], 0.1, **options)
    reference.view(-1)[0] = torch.nan
    with pytest.raises(ValueError, match="reference holds NaN"):
        C.churn(logits, reference, 0.1, **options)
    assert_same(C.churn(logits, reference, 0.1, where=torch.arange(6) > 0, **options), clean)


def test_a_vector_of_logits_must_say_whether_it_holds_rows_or_classes():
    new, old = torch.randn(2, 7)
    with pytest.raises(ValueError, match=r"unsqueeze\(-1\).*class_dim=0"):
        C.kl_divergence(new, old, 0.0)
    kinds = torch.distributions
    for kind, found in (
        (kinds.Bernoulli, C.kl_divergence(new.unsqueeze(-1), old.unsqueeze(-1), 0.0)),
        (kinds.Categorical, C.kl_divergence(new, old, 0.0, class_dim=0)),
    ):
        expected = kinds.kl_divergence(kind(logits=old), kind(logits=new)).mean()
        torch.testing.assert_close(found.value, expected)


PROBABILITIES = {
    "rate": lambda z, y: C.recall(z.sigmoid(), y, 0.9),
    "masked rows": lambda z, y: C.positive_rate(
        z.sigmoid().where(y[:, None] > 0, torch.nan), 0.9, where=y
    ),
    "divergence": lambda z, y: C.kl_divergence(z.sigmoid(), z.detach(), 0.1),
    "reference of a divergence": lambda z, y: C.kl_divergence(z, z.detach().sigmoid(), 0.1),
    "reference of churn": lambda z, y: C.churn(z, z.detach().sigmoid(), 0.1),
}


@pytest.mark.parametrize("mistake", PROBABILITIES)
def test_no_measurement_accepts_probabilities_as_logits(mistake):
    (x, y, _), model = people(100), network()
    opt = build("csa", "auto", model)

    def evaluate():
        return PROBABILITIES[mistake](model(x), y)

    for measure in (
        lambda: verify(model, evaluate),
        lambda: make_feasible(model, evaluate),
        lambda: opt.finish(model, evaluate),
        lambda: certify(evaluate()),
    ):
        with pytest.raises(ValueError, match="look like probabilities"):
            measure()


def test_true_logits_between_0_and_1_and_decisions_as_floats_can_be_measured():
    model, z = torch.nn.Identity(), torch.rand(40)
    assert verify(model, lambda: C.recall(model(z).sigmoid(), z > 0, 1.0, probabilities=True)).holds
    assert verify(model, lambda: C.churn(model(z) - 0.5, (z > 0.5).float(), 0.0)).holds
