"""Margins and bounds on correlated tokens, and what the user is told about small groups."""

import math

import pytest
import torch
from torch import nn

import torchcsa
from torchcsa import NoFeasibleIterateError
from torchcsa import constraints as C

LIMITS = {
    "divergence": lambda z, y, g: C.kl_divergence(z, torch.zeros_like(z), 9.0),
    "errors": lambda z, y, g: C.error_rate(z, y, 0.5),
    "recall by class and group": lambda z, y, g: C.recall(z, y, 0.3, groups=g),
}


def measured(evaluate):
    model = nn.ParameterList([torch.zeros(())])
    (item,) = torchcsa.verify(model, lambda: evaluate(model[0])).constraints.values()
    return item


@pytest.mark.parametrize("name", LIMITS)
def test_tokens_that_repeat_their_sequence_add_no_evidence(name):
    logits, labels, groups = torch.randn(1200, 3), torch.randint(3, (1200,)), torch.arange(1200) % 2

    def sequences(shift, rows=slice(None)):
        tokens = logits[rows, None].expand(-1, 7, -1) + shift
        return LIMITS[name](tokens, labels[rows, None].expand(-1, 7), groups[rows])

    single = measured(lambda shift: LIMITS[name](logits + shift, labels, groups))
    repeated = measured(lambda shift: (sequences(shift, r) for r in torch.arange(1200).split(500)))
    assert repeated.standard_error == pytest.approx(single.standard_error, rel=0.02)

    exact, found = map(torchcsa.certify, (LIMITS[name](logits, labels, groups), sequences(0.0)))
    assert found.upper == pytest.approx(exact.upper, abs=single.standard_error / 10)
    assert "approximate" in str(found)


@pytest.mark.parametrize("shape", [(1200, 3), (1200, 7, 3)])
def test_labels_that_repeat_their_example_add_no_evidence(shape):
    logits, labels = torch.randn(1200), torch.rand(1200) < 0.5
    z, y = (own.view(-1, *[1] * len(shape[1:])).expand(shape) for own in (logits, labels))
    single = measured(lambda shift: C.error_rate(logits + shift, labels, 0.5))
    repeated = measured(lambda s: C.error_rate(z + s, y, 0.5, multilabel=True, class_dim=-1))
    assert repeated.standard_error == pytest.approx(single.standard_error, rel=0.02)


def test_independent_tokens_count_in_full():
    values, kept = torch.randn(2000, 10), torch.rand(2000, 10) < 0.7
    item = measured(lambda shift: C.at_most(values + shift, 1.0, where=kept))
    assert item.standard_error == pytest.approx(1 / math.sqrt(kept.sum()), rel=0.06)


def recalls(sizes, floors, start):
    """A shift of the scores, and its loss and recalls. Every row is positive."""
    names = [name for name, size in sizes.items() for _ in range(size)]
    scores = torch.cat([torch.linspace(-1, 1, size) for size in sizes.values()])
    shift = nn.ParameterList([torch.tensor(start)])

    def evaluate():
        limit = C.recall(scores + shift[0], torch.ones(len(names)), floors, groups=names)
        return (shift[0] - start) ** 2 + 0.01, limit

    return shift, evaluate


def test_every_group_with_too_few_rows_is_named():
    shift, evaluate = recalls({"tiny": 5, "small": 10, "large": 1000}, 0.8, 2.0)
    with pytest.raises(NoFeasibleIterateError, match=r"tiny.*perfect.*small \(10 rows\)\.$"):
        torchcsa.make_feasible(shift, evaluate, confidence=0.95)


def test_a_costly_repair_names_the_small_group_behind_it():
    shift, evaluate = recalls({"small": 40, "large": 4000}, 0.8, 0.7)
    with pytest.warns(
        UserWarning, match=r"few rows: constraint 'recall', group small \(40 rows\)\."
    ):
        torchcsa.make_feasible(shift, evaluate, confidence=0.95)


def test_a_failure_names_every_group_whose_own_limit_must_be_loosened():
    shift, groups = nn.ParameterList([torch.zeros(())]), ["a", "b", "c"] * 2

    def evaluate():
        return C.at_most(torch.ones(6) + shift[0] ** 2, {"a": 0.2, "b": 0.5, "c": 2}, groups=groups)

    with pytest.raises(
        NoFeasibleIterateError, match=r"for group a.* as much for group b \(2 rows\)\n"
    ):
        torchcsa.make_feasible(shift, evaluate)
