"""A rate that is counted on the host has the totals and the gradient that autograd gives."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import people
from torchcsa import constraints as C
from torchcsa.constraints._counting import SLOPES, CountedRate

RATES = [
    lambda z, y, g, **more: C.demographic_parity(z, g, 0.1, **more),
    lambda z, y, g, **more: C.equal_opportunity(z, y, g, 0.1, **more),
    lambda z, y, g, **more: C.recall(z, y, 0.9, **more),
    lambda z, y, g, **more: C.false_positive_rate(z, y, 0.1, **more),
    lambda z, y, g, **more: C.false_negative_rate(z, y, 0.1, **more),
    lambda z, y, g, **more: C.positive_rate(z, 0.6, 0.4, **more),
]


@pytest.mark.parametrize("surrogate", SLOPES)
def test_each_closed_form_is_its_surrogates_derivative(surrogate):
    scores = torch.cat([torch.linspace(-4, 4, 81), torch.tensor([-300, -15, 30, 1e6])])
    scores = scores.double().requires_grad_()
    (wanted,) = torch.autograd.grad(surrogate(scores).sum(), scores)
    np.testing.assert_allclose(SLOPES[surrogate](scores.detach().numpy()), wanted, rtol=1e-6)


@given(st.sampled_from(RATES), st.integers(0, 99), st.integers(2, 4), st.booleans(), st.booleans())
def test_it_equals_the_general_constraint(rate, seed, groups, is_column, among_several):
    x, y, group = people(40, seed, groups, torch.float64)
    logits = (3 * (x[:, :1] if is_column else x[:, 0])).requires_grad_()
    # Weights of 1 change no result, and take the general path.
    counted, general = rate(logits, y, group), rate(logits, y, group, weights=torch.ones(40))
    assert isinstance(counted, CountedRate) and not isinstance(general, CountedRate)
    np.testing.assert_allclose(counted.flat_totals(), general.flat_totals())

    keys = general.groups.keys[::-1]
    factors, gradients = np.random.default_rng(seed).normal(size=(len(keys), 1)), []
    for constraint in (counted, general):
        constraint = constraint._among_several() if among_several else constraint
        gradients += torch.autograd.grad(constraint.weighted_sum(factors, keys), logits)
    torch.testing.assert_close(*gradients)


def test_a_rate_works_inside_a_function_transform():
    scores, groups = torch.randn(8), torch.arange(8) % 2 == 0

    def surrogate(logits):
        return C.demographic_parity(logits, groups, 0.1).surrogate[0]

    (wanted,) = torch.autograd.grad(surrogate(leaf := scores.clone().requires_grad_()), leaf)
    torch.testing.assert_close(torch.func.grad(surrogate)(scores), wanted)
