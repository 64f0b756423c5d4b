"""However a batch is split into micro-batches, training takes the same steps as on the whole."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import flat, loss_of, network, people, scalar
from torchcsa import CSAOptimizer
from torchcsa import constraints as C

ROWS = 60
LIMITS = {
    "parity": lambda z, y, g: C.demographic_parity(z, g, 0.02),
    "opportunity": lambda z, y, g: C.equal_opportunity(z, y, g, 0.01),
    "odds": lambda z, y, g: C.equalized_odds(z, y, g, 0.01),
    "recall": lambda z, y, g: C.recall(z, y, 0.99),
    "precision": lambda z, y, g: C.precision(z, y, 0.99),
    "false positives": lambda z, y, g: C.false_positive_rate(z, y, 0.01),
    "error": lambda z, y, g: C.error_rate(z, y, 0.01),
    "classes": lambda z, y, g: C.recall(torch.stack([z, -z, 0 * z], 1), y.long(), 0.9),
    "masked mean": lambda z, y, g: C.at_most(z, -1.0, where=g == 1),
    "weighted target": lambda z, y, g: C.equal_to(z, 1.0, weights=1 + y),
    "group loss": lambda z, y, g: C.group_loss((z - y) ** 2, g, 0.01),
    "mean gap": lambda z, y, g: C.mean_gap(z, g, 0.001),
    "cvar": lambda z, y, g: C.cvar(z, -1.0, 0.3),
    "chance": lambda z, y, g: C.chance(z, 0.01, scale=1.0),
}


def trained(limit, rule, cuts_of_steps, weights_by_rows=False):
    model = network(torch.float64)
    opt = CSAOptimizer(torch.optim.SGD(model.parameters(), 0.05), switch=rule)
    for k, cuts in enumerate(cuts_of_steps):
        opt.zero_grad()
        parts = [column.tensor_split(cuts) for column in people(ROWS, k, dtype=torch.float64)]
        for x, y, group in zip(*parts, strict=True):
            z, share = model(x).flatten(), len(x) / ROWS
            scale = share if weights_by_rows else 1 / (len(cuts) + 1)
            (scale * opt.select(loss_of(z, y) * share / scale, limit(z, y, group))).backward()
        opt.step()
    assert any(values.any() for values in opt.multipliers().values())
    return flat(model)


def splits(count):
    cuts = st.lists(st.integers(1, ROWS - 1), min_size=count, max_size=count, unique=True)
    # The first steps are uneven, since one uneven step must show how the loop scales its batches.
    first = [list(range(7, 7 + count))] * 2
    return st.lists(cuts.map(sorted), min_size=12, max_size=12).map(lambda later: first + later)


@pytest.mark.parametrize("name", LIMITS)
@settings(max_examples=4)
@given(st.integers(1, 3).flatmap(splits), st.sampled_from(["tracked", "soft"]), st.booleans())
@pytest.mark.slow
def test_an_uneven_split_takes_the_steps_of_the_whole_batch(name, cuts, rule, weights_by_rows):
    whole = trained(LIMITS[name], rule, [[]] * len(cuts))
    torch.testing.assert_close(trained(LIMITS[name], rule, cuts, weights_by_rows), whole)


@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_a_limit_on_a_mean_over_tokens_finds_the_optimum_of_uneven_micro_batches(rule):
    """The least |x − 3|² with 0.1·x₀ + 0.9·x₁ ≤ 1 is at 3 − (0.1, 0.9)·2/0.82."""
    x = scalar([0.0, 0.0])
    opt = CSAOptimizer([x], 0.02, switch=rule)
    for _ in range(400):
        opt.zero_grad()
        for place, tokens in enumerate((10, 90)):
            (
                opt.select((x - 3).square().sum(), C.at_most(x[place].expand(tokens), 1.0)) / 2
            ).backward()
        opt.step()
    opt.eval()
    assert x.tolist() == pytest.approx([3 - 0.2 / 0.82, 3 - 1.8 / 0.82], abs=0.03)


def test_the_multiplier_keeps_its_meaning_when_uneven_batches_grow():
    """The problem above has the multiplier 4/0.82, whatever the number of tokens."""
    x = scalar([0.0, 0.0])
    opt = CSAOptimizer([x], 0.02, switch="soft")
    for k in range(600):
        opt.zero_grad()
        for place, tokens in enumerate((1, 9) if k < 50 else (10, 90)):
            limit = C.at_most(x[place].expand(tokens), 1.0)
            (opt.select((x - 3).square().sum(), limit) / 2).backward()
        opt.step()
    assert opt.report().constraints["at_most"].multiplier == pytest.approx(4 / 0.82, rel=0.1)
