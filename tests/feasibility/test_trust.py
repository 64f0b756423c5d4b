"""Ordinary mistakes in `evaluate` never give "verified" to a model that is over its limit."""

import copy
import gc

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


def test_a_list_of_plain_limits_is_not_verified_on_its_mean():
    model = network()

    def evaluate():
        z = model(X).square().mean()
        return [z - 9, z + 1]

    assert "return a dict" in str(report := torchcsa.verify(model, evaluate)) and not report.holds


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


@pytest.mark.parametrize(("rows", "holds"), [(1025, False), (1024, True)])
def test_a_plain_mean_over_uneven_batches_is_not_verified(rows, holds):
    """The weighted mean is 2.4 with the last row, and 1.9 without."""
    model = nn.Linear(1, 1, bias=False)
    nn.init.ones_(model.weight)
    values = torch.full((rows, 1), 2.4 if rows == 1025 else 1.0)
    values[1024:], values[:256] = -3.0, 2.4 if rows == 1025 else 4.6
    report = torchcsa.verify(model, lambda: (model(x).mean() - 2 for x in values.split(256)))
    assert report.holds == holds == bool(values.mean() <= 2)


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


@pytest.mark.parametrize("absent", [12, 24])
def test_a_constraint_that_was_left_out_at_the_end_is_unknown(absent):
    x = scalar()
    opt = CSAOptimizer([x], 0.01)
    for k in range(300):
        take_step(opt, -x, x - 1 if k < 300 - absent else None)
    assert opt.report().constraints["constraint"].verdict == "unknown"


def test_a_verdict_lapses_when_rows_are_swapped_and_not_when_threads_change():
    model = nn.Linear(2**16, 4, bias=False)
    opt = CSAOptimizer(model.parameters(), 0.01)
    opt.finish(model, lambda: model.weight[0].sum() - 1e3)
    torch.set_num_threads(2)
    try:
        assert opt.report().holds
    finally:
        torch.set_num_threads(1)
    model.weight.data[[0, 1]] = model.weight.data[[1, 0]]
    assert not opt.report().holds


def test_a_frozen_garbage_collector_hides_no_model():
    model = nn.Sequential(nn.Dropout(0.1), network())
    gc.freeze()
    try:
        _, opt = trained(model)
        assert opt.finish(model, lambda: problem(model, (X, Y, GROUP))[1]).holds
    finally:
        gc.unfreeze()


def test_a_repair_under_spectral_normalisation_warns():
    model = nn.utils.parametrizations.spectral_norm(nn.Linear(4, 2))
    with pytest.warns(UserWarning, match="spectral"):
        torchcsa.make_feasible(model, lambda: model(X).mean() + 2)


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


def test_an_evaluate_that_also_returns_the_loss_is_named():
    model, rows = network(), people(100)
    with pytest.warns(UserWarning, match="pass the loss as objective="):
        torchcsa.verify(model, lambda: problem(model, rows))


def test_a_loss_that_was_averaged_already_is_named():
    with pytest.raises(ValueError, match='one number.*reduction="none"'):
        C.group_loss(torch.tensor(0.3), [0, 1, 1], at_most=1.0)
