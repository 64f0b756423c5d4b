"""Ordinary mistakes in `evaluate` never give "verified" to a model that is over its limit."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcsa
from tests.helpers import flat, network, people, problem, scalar, take_step, train
from torchcsa import CSAOptimizer
from torchcsa import constraints as C

X, Y, GROUP = people(1025, 999)


def trained(model=None):
    model = model or network()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.02))
    train(model, opt, range(40))
    return model, opt


@pytest.mark.parametrize(
    "limits",
    [
        lambda z: [C.positive_rate(z, cap, where=g == GROUP) for g, cap in enumerate((0.6, 0.3))],
        lambda z: (C.cvar(z, 9.0, tail) for tail in (0.1, 0.2)),
    ],
)
def test_a_list_of_different_limits_is_refused(limits):
    model = network()
    with pytest.raises(ValueError, match="different limits.*dict"):
        torchcsa.verify(model, lambda: limits(model(X)))


@pytest.mark.parametrize("check", [torchcsa.verify, torchcsa.make_feasible])
def test_an_evaluate_that_ignores_the_model_is_refused(check):
    model = network()
    twin, logits = copy.deepcopy(model), model(X)
    for evaluate in (
        lambda: C.at_most(model(X.to(twin[0].weight.device)), 9.0),
        lambda: C.at_most(logits, 9.0),
    ):
        with pytest.raises(ValueError, match="did not use this model"):
            check(twin, evaluate)
    assert check(twin, lambda: twin[0].weight.norm() - 9).holds


def dropping(generator=None):
    return DataLoader(TensorDataset(X, Y, GROUP), 300, True, drop_last=True, generator=generator)


def test_a_loader_that_drops_rows_gives_one_outcome_which_holds_on_all_rows():
    start, results = trained()[0], []
    for seed in range(2):
        model = copy.deepcopy(start)
        torch.manual_seed(seed)
        state = torch.get_rng_state()
        report = torchcsa.make_feasible(
            model, lambda m=model: (problem(m, batch, 0.1)[1] for batch in dropping())
        )
        assert report.holds and problem(model, (X, Y, GROUP), 0.1)[1].value.max() <= 0
        assert torch.equal(torch.get_rng_state(), state)
        results.append(flat(model))
    assert torch.equal(*results)


def test_noise_that_no_seed_fixes_is_refused_unless_the_limit_clearly_holds():
    model, loader = trained()[0], dropping(torch.Generator().manual_seed(0))
    assert torchcsa.make_feasible(model, lambda: (problem(model, b, 0.9)[1] for b in loader)).holds
    with pytest.raises(ValueError, match="other values on each call"):
        torchcsa.make_feasible(model, lambda: (problem(model, b, 0.01)[1] for b in loader))


@pytest.mark.parametrize("excess", [-0.1, -0.01, 0.01, 0.1])
def test_a_random_value_near_its_limit_is_never_verified(excess):
    model = nn.ParameterList([torch.tensor(excess)])
    assert not torchcsa.verify(model, lambda: model[0] + torch.randn(())).holds


def test_a_feasible_model_takes_two_passes_and_an_iterator_may_serve_once():
    model, calls = network(), []
    assert torchcsa.make_feasible(model, lambda: calls.append(1) or model(X).mean() - 9).holds
    assert len(calls) == 2
    once = (C.at_most(model(x), 9.0) for x in X.chunk(2))
    assert torchcsa.verify(model, lambda: once).holds


def test_a_tensor_with_an_entry_for_each_row_is_sent_to_index():
    model = network()
    opt = CSAOptimizer(model.parameters(), 0.01)
    take_step(opt, model(X).mean(), model(X[:64]).flatten())
    with pytest.raises(ValueError, match="index="):
        opt.finish(model, lambda: model(X).flatten())


def test_a_negative_gap_is_refused():
    with pytest.raises(ValueError, match="gap must be 0 or more"):
        C.demographic_parity(X[:, 0], GROUP, gap=-0.1)


def test_clearing_the_state_reaches_each_inner_optimizer():
    model = network()
    inners = [torch.optim.Adam(model[k].parameters()) for k in (0, 2)]
    opt = CSAOptimizer(inners)
    train(model, opt, range(2))
    assert len(opt.state) == 4
    opt.state.clear()
    assert not any(inner.state for inner in inners)


def test_a_loss_that_was_averaged_already_is_named():
    with pytest.raises(ValueError, match='one number.*reduction="none"'):
        C.group_loss(torch.tensor(0.3), [0, 1, 1], at_most=1.0)


# Each gives a batch's mean of `values`, less 2, in a form that does not know its rows.
BATCH_MEANS = [lambda values: values.mean() - 2, lambda values: C.at_most(values.mean(), 2.0)]


@pytest.mark.parametrize("limit", BATCH_MEANS)
@pytest.mark.parametrize("with_loss", [False, True])
def test_batch_means_need_their_rows_and_are_weighted_by_them(limit, with_loss):
    """The mean over the rows is 2.4, and the plain mean over the batches is 1.3."""
    model, values = nn.Linear(1, 1, bias=False), torch.full((1025, 1), 2.4)
    nn.init.ones_(model.weight)
    values[-1] = -3.0

    def items(gives_rows):
        for x in values.split(256):
            item = (model(x).mean(),) * with_loss + (limit(model(x)),) + (len(x),) * gives_rows
            yield item if len(item) > 1 else item[0]

    with pytest.raises(ValueError, match="several batches.*rows.*return a dict"):
        torchcsa.verify(model, lambda: items(False))
    report = torchcsa.verify(model, lambda: items(True))
    (item,) = report.constraints.values()
    assert item.estimate == pytest.approx(values.mean().item() - 2, abs=1e-6)
    assert not with_loss or report.objective == pytest.approx(values.mean().item())
    torchcsa.make_feasible(model, lambda: items(True))
    assert 1.99 < model(values).mean() <= 2 + 1e-6


def test_a_value_that_is_the_same_in_every_batch_needs_no_rows():
    model = network()
    assert torchcsa.verify(model, lambda: (model[0].weight.norm() - 9 for _ in range(2))).holds


@pytest.mark.parametrize("form", ["pair", "with rows", "functions", "plain"])
def test_evaluate_may_give_what_select_takes(form):
    def evaluate(model, calls):
        calls.append(1)
        loss, limit = problem(model, (X, Y, GROUP), 0.05)
        if form == "plain":
            return loss, limit.value + (limit.surrogate - limit.surrogate.detach())
        if form == "functions":
            return lambda: loss, {"demographic_parity": lambda: limit}
        return (loss, limit, len(X)) if form == "with rows" else (loss, limit)

    first = trained()[0]
    second, calls = copy.deepcopy(first), []
    before = problem(first, (X, Y, GROUP))[0].item()
    report = torchcsa.make_feasible(first, lambda: evaluate(first, calls))
    assert len(report.constraints) == 1 and report.holds
    assert report.objective_before_repair == pytest.approx(before)
    assert report.objective == pytest.approx(problem(first, (X, Y, GROUP))[0].item())
    torchcsa.make_feasible(
        second,
        lambda: problem(second, (X, Y, GROUP), 0.05)[1],
        objective=lambda: problem(second, (X, Y, GROUP))[0],
    )
    assert report.objective == pytest.approx(problem(second, (X, Y, GROUP))[0].item(), rel=0.01)
    calls.clear()
    assert torchcsa.make_feasible(first, lambda: evaluate(first, calls)).holds and len(calls) == 2


@pytest.mark.filterwarnings("ignore:The repair was large")
def test_with_confidence_the_loss_on_the_held_out_rows_is_reported_and_not_fitted():
    first = trained()[0]
    second = copy.deepcopy(first)
    report = torchcsa.make_feasible(first, lambda: problem(first, (X, Y, GROUP)), confidence=0.9)
    torchcsa.make_feasible(second, lambda: problem(second, (X, Y, GROUP))[1], confidence=0.9)
    assert torch.equal(flat(first), flat(second))
    assert report.objective > report.objective_before_repair


CLASSES = torch.arange(len(X)) % 3
THREE = torch.arange(len(X)) // 5 % 3


def scores(model):
    return torch.cat([z := model(X), -z, z * z], 1)


# What training had, what evaluate gives, and what the error must name.
INCOMPLETE = {
    "a name": (
        lambda m: {"a": m(X).mean(), "b": m(X).std()},
        lambda m: {"a": m(X).mean() - 9},
        r"leaves out.*\['b'\]",
    ),
    "a group": (
        lambda m: C.demographic_parity(m(X), THREE, 0.9),
        lambda m: C.demographic_parity(m(X), THREE, 0.9, where=THREE != 1),
        r"group\(s\) \[1\]",
    ),
    "all groups": (
        lambda m: {"a": C.group_loss(m(X), THREE, 9.0)},
        lambda m: {"a": C.at_most(m(X), 9.0)},
        "group",
    ),
    "a class of training": (
        lambda m: C.recall(scores(m), CLASSES, 0.0, classes=[0, 2]),
        lambda m: C.recall(scores(m), CLASSES, 0.0, classes=[0]),
        "class 2",
    ),
    "entries": (lambda m: m[0].bias - 9, lambda m: m[0].bias[0] - 9, "8 entries"),
    "a named class": (
        None,
        lambda m: C.recall(scores(m), CLASSES, 0.0, classes=[0, 2], where=CLASSES < 2),
        "class 2",
    ),
    "one group's positives": (
        None,
        lambda m: C.equalized_odds(m(X), Y * GROUP, GROUP, 1.0),
        "group 0",
    ),
    "a second group": (None, lambda m: C.mean_gap(m(X), ["a"] * len(X), 9.0), "the group 'a'"),
    "all rows": (None, lambda m: C.at_most(m(X), 9.0, where=Y > 1), "no rows"),
    "indexed rows": (
        None,
        lambda m: torchcsa.Constraint(m(X[:4]).flatten() - 9, index=range(4), size=6),
        "2 of its 6 rows",
    ),
}


@pytest.mark.parametrize("lack", INCOMPLETE)
def test_an_incomplete_evaluate_is_refused(lack):
    in_training, evaluate, message = INCOMPLETE[lack]
    model = network()
    opt = CSAOptimizer(model.parameters(), 0.01)
    take_step(opt, model(X).mean(), in_training and in_training(model))
    for check in (opt.verify, opt.make_feasible, partial(opt.finish, model)):
        with pytest.raises(ValueError, match=message):
            check(lambda: evaluate(model))
    if in_training is None:
        with pytest.raises(ValueError, match=message):
            torchcsa.verify(model, lambda: evaluate(model))


def test_randomness_that_shows_only_at_the_repaired_weights_is_found():
    """At the start the noise is multiplied by 0, so every call gives the same value."""
    model = nn.ParameterList([torch.zeros(())])

    def evaluate():
        return 1 - model[0] * (1 + 0.1 * torch.randn(()))

    assert torchcsa.make_feasible(model, evaluate).holds
    assert sum(bool(evaluate() > 0) for _ in range(200)) <= 10


def test_two_calls_with_equal_rates_by_chance_do_not_hide_randomness():
    """One row decides at random, so two calls agree half of the time, and half violate."""
    for first_row in range(8):
        model = nn.ParameterList([torch.ones(())])

        def evaluate(model=model, row=first_row):
            logits = torch.cat([torch.randn(8)[row, None], -torch.ones(9)])
            return C.positive_rate(model[0] * logits, 0.05)

        assert not torchcsa.verify(model, evaluate).holds


@pytest.mark.parametrize(("target", "tolerance"), [(1e-4, 1e-7), (-50.0, 0.05), (0.0, 1e-3)])
def test_an_equality_holds_within_the_tolerance_of_the_manual(target, tolerance):
    x = scalar()
    opt = CSAOptimizer([x], 0.0)
    # Large values in training must not widen the tolerance.
    take_step(opt, x * 1, C.equal_to(x + 1e3, target))
    for distance, verdict in ((0.9, "verified"), (-1.1, "violated")):
        x.data.fill_(target + distance * tolerance)
        item = opt.verify(lambda: C.equal_to(x * 1, target)).constraints["equal_to"]
        assert (item.verdict, item.slack) == (verdict, pytest.approx(tolerance))
    assert opt.make_feasible(lambda: C.equal_to(x * 1, target)).holds
    assert abs(x.item() - target) <= tolerance
