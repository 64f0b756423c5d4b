"""`groups=`, a dict of limits, and `ratio`, against one constraint for each group and autograd."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import nn

import torchcsa
from tests.helpers import people, same, snapshot, take_step
from torchcsa import CSAOptimizer, NoFeasibleIterateError, certify
from torchcsa import constraints as C

NAMES = np.array(["north", "east", "south"])
LIMITS = {"south": 0.3, "north": 0.5, "east": 0.4}
# Each takes the logits, the labels, a limit and the keywords.
KINDS = {
    "at_most": lambda z, y, c, **k: C.at_most(z, c, **k),
    "at_least": lambda z, y, c, **k: C.at_least(z, c, **k),
    "within": lambda z, y, c, **k: C.within(z, 0.1, c, **k),
    "equal_to": lambda z, y, c, **k: C.equal_to(z, c, **k),
    "near": lambda z, y, c, **k: C.equal_to(z, c, 0.05, **k),
    "chance": lambda z, y, c, **k: C.chance(z, c, scale=1.0, **k),
    "ratio": lambda z, y, c, **k: C.ratio(z * z.sigmoid(), z.sigmoid(), at_most=c, **k),
    "positive_rate": lambda z, y, c, **k: C.positive_rate(z, c, **k),
    "churn": lambda z, y, c, **k: C.churn(z, 3 * y - 2, c, **k),
    "classes": lambda z, y, c, **k: C.precision(torch.stack([-z, z, 0 * z + 0.3], 1), y, c, **k),
    "multilabel": lambda z, y, c, **k: C.error_rate(
        torch.stack([z, -z / 2], 1), torch.stack([y, y], 1), c, multilabel=True, **k
    ),
    **{
        name: getattr(C, name)
        for name in (
            "recall",
            "precision",
            "error_rate",
            "false_positive_rate",
            "false_negative_rate",
        )
    },
}


@pytest.mark.parametrize("as_dict", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_groups_give_the_values_and_gradients_of_one_constraint_for_each_group(kind, as_dict):
    x, y, group = people(300, groups=3, dtype=torch.float64)
    z, names, make = x[:, 0].clone().requires_grad_(), NAMES[group], KINDS[kind]
    whole = make(z, y, LIMITS if as_dict else 0.4, groups=names)
    parts = [
        make(z, y, LIMITS[key] if as_dict else 0.4, where=names == key) for key in sorted(NAMES)
    ]
    torch.testing.assert_close(whole.value, torch.cat([part.value.view(-1) for part in parts]))
    weights, apart = torch.rand_like(whole.value), torch.cat([p.surrogate.view(-1) for p in parts])
    gradients = (
        torch.autograd.grad(s @ weights, z, retain_graph=True) for s in (whole.surrogate, apart)
    )
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("kind", KINDS)
def test_batches_that_lack_a_group_pool_to_the_report_of_all_the_rows(kind):
    x, y, group = people(300, groups=3, dtype=torch.float64)
    model = nn.Linear(4, 1).double()

    def limit(rows):
        return KINDS[kind](model(x[rows])[:, 0], y[rows], LIMITS, groups=NAMES[group[rows]])

    (whole,) = torchcsa.verify(model, lambda: limit(slice(None))).constraints.values()
    (pooled,) = torchcsa.verify(
        model, lambda: map(limit, group.argsort().split(70))
    ).constraints.values()
    assert pooled.groups == pytest.approx(whole.groups, nan_ok=True) and pooled.entry == whole.entry
    assert (pooled.limit, pooled.group_rows) == (whole.limit, whole.group_rows)


@pytest.mark.parametrize("switch", ["soft", "tracked"])
def test_training_meets_each_groups_own_limit_and_resumes_exactly(switch, device):
    def run(steps, state=None):
        means = torch.zeros(3, device=device, requires_grad=True)
        opt = CSAOptimizer(torch.optim.Adam([means], 0.03), switch=switch)
        if state:
            means.data.copy_(state[0][0])
            opt.load_state_dict(state[1])
        for step in steps:
            # Group 0 turns up last, so training numbers the groups in another order.
            group = torch.arange(step < 5, 3, device=device).repeat(4)
            limit = C.at_most(means[group], {0: 0.1, 1: 0.5, 2: 2.0}, groups=group)
            take_step(opt, (means - 1).square().sum(), limit)
        return opt, means

    (opt, means), resumed = run(range(600)), run(range(50, 600), snapshot(run(range(50))[0]))[0]
    assert same(snapshot(opt), snapshot(resumed))
    opt.eval()
    assert means.tolist() == pytest.approx([0.1, 0.5, 1.0], abs=0.02)


@pytest.mark.parametrize(
    ("limits", "groups"),
    [
        (pd.Series({"a": 1.0, "b": 2.0}), pd.Series(["a", "b"], dtype="category")),
        ({np.int64(3): 1, 7.0: 2}, torch.tensor([3, 7])),
        ({False: 1, np.True_: 2}, torch.tensor([False, True])),
        ({("a", 0): 1, ("b", 1): 2}, pd.DataFrame({"x": ["a", "b"], "y": [0, 1]})),
    ],
)
def test_the_keys_of_a_dict_may_be_what_the_groups_hold(limits, groups):
    assert C.at_most(torch.zeros(2), limits, groups=groups).value.tolist() == [-1, -2]


def test_a_dict_must_match_the_groups():
    model = nn.Linear(1, 1)
    z, group = model(torch.ones(4, 1)), torch.tensor([0, 1, 1, 2])
    with pytest.raises(ValueError, match=r"no limit for the group\(s\) \[2\]"):
        C.at_most(z, {0: 1.0, 1: 1.0}, groups=group)
    with pytest.raises(ValueError, match="Pass groups="):
        C.at_most(z, {0: 1.0})
    with pytest.raises(ValueError, match="one limit for each of the groups"):
        C.within(z, {0: 0.0}, {0: 1.0, 1: 1.0}, groups=group)
    limits = dict.fromkeys(range(4), 9.0)
    with pytest.raises(ValueError, match=r"no rows of the group\(s\) \[3\]"):
        torchcsa.verify(model, lambda: C.at_most(model(torch.ones(4, 1)), limits, groups=group))
    assert "no rows for the group(s) ['3']" in str(certify(C.at_most(z, limits, groups=group)))


def test_a_ratio_has_the_value_and_the_gradient_of_the_quotient():
    tops, bottoms = torch.randn(50).double().requires_grad_(), torch.rand(50).double()
    bottoms = (bottoms * (torch.arange(50) > 5)).requires_grad_()
    found, quotient = C.ratio(tops, bottoms, at_least=-0.5, at_most=2.0), tops.sum() / bottoms.sum()
    torch.testing.assert_close(found.value, torch.stack([quotient - 2, -0.5 - quotient]).detach())
    gradients = (
        torch.autograd.grad(own, (tops, bottoms)) for own in (found.surrogate[0], quotient)
    )
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(
    ("bottoms", "message"), [(-torch.ones(3), "0 or more"), (torch.ones(3, 3), "flatten")]
)
def test_bad_denominators_are_refused(bottoms, message):
    with pytest.raises(ValueError, match=message):
        C.ratio(torch.ones(3), bottoms, at_most=1.0)


def test_weights_with_a_gradient_are_sent_to_ratio():
    z = torch.randn(20, requires_grad=True)
    for make in (C.at_most, C.chance, C.cvar, C.positive_rate):
        with pytest.raises(ValueError, match="weights has a gradient.*ratio"):
            make(z, 0.5, weights=z.sigmoid())


def gate_problem():
    """Row x is wrong with probability x. Accepting x < t has the risk t / 2, so t = 0.4 is best."""
    x = torch.rand(20_000, 1)
    gate = nn.Linear(1, 1)
    gate.load_state_dict({"weight": torch.tensor([[-5.0]]), "bias": torch.tensor([4.0])})
    return x, torch.rand(20_000) < x[:, 0], gate


@pytest.mark.slow
@pytest.mark.parametrize("switch", ["soft", "tracked"])
def test_a_learned_gate_accepts_what_the_closed_form_allows(switch):
    x, is_wrong, gate = gate_problem()

    def sides(rows):
        soft = gate(x[rows])[:, 0].sigmoid()
        accepted = (soft > 0.5) + (soft - soft.detach())
        return -soft.mean(), C.ratio(accepted * is_wrong[rows], accepted, at_most=0.2)

    opt = CSAOptimizer(torch.optim.Adam(gate.parameters(), 0.05), switch=switch)
    for rows in torch.randint(len(x), (600, 256)):
        take_step(opt, *sides(rows))
    assert opt.finish(gate, lambda: sides(slice(None))).holds
    accepted = gate(x)[:, 0] > 0
    assert is_wrong[accepted].float().mean() <= 0.2
    assert accepted.float().mean().item() == pytest.approx(0.4, abs=0.03)


def test_a_failure_under_a_learned_mask_says_that_a_mask_has_no_gradient():
    x, is_wrong, gate = gate_problem()

    def limit():
        score = gate(x)[:, 0]
        return C.error_rate(0 * score + 2, ~is_wrong, 0.2, where=score > 0)

    with pytest.raises(NoFeasibleIterateError, match="mask has no gradient.*ratio"):
        torchcsa.make_feasible(gate, limit)


def test_a_certificate_gives_each_segment_its_own_count():
    group = torch.arange(6).repeat_interleave(100 * torch.arange(1, 7))
    values = (torch.arange(len(group)) % 50 == 0).float() - 0.5
    named = certify({str(key): C.chance(values, 0.2, where=group == key) for key in range(6)})
    assert [item.samples for item in named.constraints.values()] == [100, 200, 300, 400, 500, 600]
    grouped = certify(C.chance(values, 0.2, groups=group))
    item = grouped.constraints["chance"]
    assert (item.samples, item.group_rows["5"]) == (100, 600) and "(600 rows)" in str(grouped)
    assert item.upper + 0.2 == pytest.approx(stats.beta.isf(0.05 / 6, 3, 98))
    assert item.upper == pytest.approx(named.upper)


def test_a_certificate_on_a_ratio_covers_the_true_ratio_as_often_as_it_says():
    """With x uniform on [0, 1], E[x²] / E[x] = 2/3."""
    uppers = [certify(C.ratio(x * x, x, at_most=2 / 3), 0.9).upper for x in torch.rand(300, 400)]
    assert 0.85 <= np.mean(np.array(uppers) > 0) <= 0.98
    accepted, wrong = torch.arange(400.0) % 2, (torch.arange(400) % 40 == 1).float()
    exact = certify(C.ratio(wrong, accepted, at_most=0.2), bounds=(0, 1)).constraints["ratio"]
    assert exact.samples == 200 and exact.holds and not exact.approximate
    with pytest.raises(ValueError, match="not all 0 or 1"):
        certify(C.ratio(wrong, accepted + 1, at_most=0.2), bounds=(0, 1))


@pytest.mark.parametrize("surrogate", [None, "hinge", torch.sigmoid])
def test_chance_counted_on_the_host_has_the_gradient_of_the_general_form(surrogate):
    z, group, gradients = torch.randn(60).double().requires_grad_(), torch.arange(60) % 3, []
    for weights in (None, torch.ones(60)):
        limit = C.chance(z, 0.1, groups=group, weights=weights, surrogate=surrogate)
        gradients += torch.autograd.grad(
            limit.weighted_sum(np.array([[1.0], [2], [0]]), (0, 1, 2)), z
        )
    torch.testing.assert_close(*gradients)
    if surrogate is torch.sigmoid:
        scores = z / (z.abs().mean().item() / 2)
        wanted = torch.autograd.grad(
            scores.sigmoid() @ torch.tensor([1.0, 2, 0]).double()[group], z
        )
        torch.testing.assert_close(gradients[0], wanted[0])


@pytest.mark.slow
def test_a_rare_chance_constraint_costs_little_more_than_a_hinge_penalty():
    levels, x = torch.linspace(0.1, 0.9, 9), torch.randn(400, 5)
    y, losses = x[:, 0] + x[:, 1].abs() * torch.randn(400) / 2, []
    for is_constrained in (True, False):
        torch.manual_seed(1)
        net = nn.Sequential(nn.Linear(5, 32), nn.ReLU(), nn.Linear(32, 9))

        def pinball(rows, net=net):
            errors = y[rows, None] - net(x[rows])
            return torch.maximum(levels * errors, (levels - 1) * errors).mean()

        opt = CSAOptimizer(torch.optim.Adam(net.parameters(), 0.01))
        for rows in torch.randint(400, (800, 64)):
            gaps = net(x[rows]).diff(dim=1)
            if is_constrained:
                take_step(opt, pinball(rows), C.chance(-gaps.amin(1), 0.01))
            else:
                take_step(opt, pinball(rows) + (0.01 - gaps).relu().sum(1).mean(), None)
        opt.eval()
        assert (net(x).diff(dim=1) < 0).any(1).float().mean() <= 0.02
        losses.append(pinball(slice(None)))
    assert losses[0] <= 1.25 * losses[1]
