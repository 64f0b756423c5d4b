"""The choice of a rate's surrogate, and the defaults beside other limits."""

import warnings

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import loss_of, network, people, scalar, stalled_names, take_step
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError, make_feasible
from torchcsa import constraints as C

RATES = {
    "false_positive_rate": lambda z, y, g, **o: C.false_positive_rate(z, y, 0.0, **o),
    "false_negative_rate": lambda z, y, g, **o: C.false_negative_rate(z, y, 0.0, **o),
    "recall": lambda z, y, g, **o: C.recall(z, y, 1.0, **o),
    "precision": lambda z, y, g, **o: C.precision(z, y, 0.99, **o),
    "error_rate": lambda z, y, g, **o: C.error_rate(z, y, 0.0, **o),
    "churn": lambda z, y, g, **o: C.churn(z, y, 0.0, **o),
    "positive_rate": lambda z, y, g, **o: C.positive_rate(z, 0.01, **o),
    "demographic_parity": lambda z, y, g, **o: C.demographic_parity(z, g, 0.0, **o),
    "equal_opportunity": lambda z, y, g, **o: C.equal_opportunity(z, y, g, 0.0, **o),
    "equalized_odds": lambda z, y, g, **o: C.equalized_odds(z, y, g, 0.0, **o),
}


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize("classes", [2, 3])
def test_the_users_surrogate_gives_the_gradient_and_leaves_the_value(name, classes):
    z = torch.randn(90, 1 if classes == 2 else classes, requires_grad=True)
    y, g = torch.randint(classes, (90,)), torch.randint(2, (90,))
    flat = RATES[name](z, y, g, surrogate=lambda scores: 0 * scores)
    assert torch.equal(flat.value, RATES[name](z, y, g).value)
    assert not torch.autograd.grad(flat.surrogate.sum(), z)[0].any()

    def moves(**options):
        """Only the limit can move `z`, and a second name brings in the default for several."""
        start, other = z.detach().clone(), scalar()
        opt = CSAOptimizer([z, other], lr=1.0)
        for _ in range(8):
            take_step(opt, other, {"rate": RATES[name](z, y, g, **options), "other": other - 9})
        return not torch.equal(z, start)

    assert not moves(surrogate=lambda scores: 0 * scores) and moves(surrogate="hinge")


@pytest.mark.parametrize(
    ("choice", "function"),
    [("softplus", F.softplus), ("hinge", lambda z: (1 + z).relu()), (torch.tanh, torch.tanh)],
)
def test_a_cap_lowers_the_function_of_the_scores_and_a_floor_that_of_their_negatives(
    choice, function
):
    z, y = torch.randn(50, requires_grad=True), torch.randint(2, (50,))
    for constraint, expected in (
        (C.false_positive_rate(z, y, 0.1, surrogate=choice), function(z[y == 0]).mean()),
        (C.recall(z, y, 0.9, surrogate=choice), function(-z[y == 1]).mean()),
    ):
        found = torch.autograd.grad(constraint.surrogate, z)
        torch.testing.assert_close(found, torch.autograd.grad(expected, z))


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ("sigmod", "one of .*'sigmoid'"),
        (3.0, "or a function"),
        (torch.mean, "one value for each score"),
        (lambda z: (z > 0).float(), "without a gradient"),
    ],
)
def test_a_bad_surrogate_is_named(choice, message):
    with pytest.raises(ValueError, match=message):
        C.positive_rate(torch.randn(9, requires_grad=True), 0.1, surrogate=choice).surrogate.sum()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda c: C.equal_to(c, 0.1),
        lambda c: C.at_most(c, 0.1),
        lambda c: C.cvar(c, 0.1),
        lambda c: Constraint(c, equality=True),
        lambda c: CSAOptimizer([scalar()], 0.1).select(c),
    ],
)
def test_a_constraint_in_the_place_of_a_tensor_gets_the_remedy(wrap):
    z = torch.randn(9, requires_grad=True)
    with pytest.raises(TypeError, match=r"constraint \(churn\).*equality=True"):
        wrap(C.churn(z, -z, 0.1))


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_a_recall_floor_and_a_mean_prediction_do_not_fight(rule):
    """Squashing the scores of a plain model about a moved threshold meets both limits."""
    x, y, _ = people(8000)
    y = y * (x[:, 0] + torch.randn(8000) > 0)

    def limits(z, y):
        return {"recall": C.recall(z, y, 0.85), "mean": C.equal_to(z.sigmoid(), base_rate, 0.005)}

    def trained(limits):
        model = network()
        opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.01), switch=rule)
        for rows in torch.randint(8000, (800, 256)):
            z = model(x[rows])
            take_step(opt, loss_of(z, y[rows]), limits(z, y[rows]))
        opt.eval()
        return model

    base_rate = y.mean().item()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain, model = trained(lambda z, y: None), trained(limits)
    make_feasible(model, lambda: limits(model(x), y))
    z = plain(x).detach().flatten()
    z = z - z[y == 1].quantile(0.149)
    squashed = (torch.where(z > 0, k * z, z) for k in torch.linspace(0.01, 1, 200))
    reference = min(loss_of(z, y) for z in squashed if limits(z, y)["mean"].value.max() <= 0)
    assert loss_of(plain(x), y) < loss_of(model(x), y) < 1.03 * reference


@pytest.mark.slow
def test_a_true_conflict_names_its_constraints_and_no_other():
    def limits(x, y, group):
        z = model(x)
        return {
            "recall": C.recall(z, y, 0.9),
            "queue": C.positive_rate(z, 0.2),
            "parity": C.demographic_parity(z, group, 0.9),
        }

    model = network()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.01), switch="soft")
    with pytest.warns(UserWarning, match="stalled") as caught:
        for k in range(1000):
            x, y, group = people(256, k)
            take_step(opt, loss_of(model(x), y), limits(x, y, group))
    assert stalled_names(caught) == ["queue", "recall"]
    with pytest.raises(NoFeasibleIterateError, match="(?s)loosen it to.*'parity'.*: met"):
        opt.finish(model, lambda: limits(x, y, group))
