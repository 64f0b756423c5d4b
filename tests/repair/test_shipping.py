"""The model that is saved is the model that was checked."""

import copy

import pytest
import torch
from fairlearn.metrics import demographic_parity_difference
from torch import nn

import torchcsa
from tests.helpers import flat, network, people, problem, same, scalar, take_step, train
from tests.optim.inner.test_stacks import peak_bytes
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError
from torchcsa.domains import Box

ROWS = people(1500, 999)


def new_model():
    torch.manual_seed(0)
    layers = nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.3), nn.Linear(16, 1)
    return nn.Sequential(*layers)


def trained(build=new_model, steps=120):
    model = build()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.02))
    train(model, opt, range(steps))
    return model, opt, lambda: problem(model, ROWS, 0.05)[1]


def shipped_gap(model, build=new_model):
    twin = build()
    twin.load_state_dict(model.state_dict())
    decisions = (twin.eval()(ROWS[0]) > 0).flatten()
    return demographic_parity_difference(ROWS[1], decisions, sensitive_features=ROWS[2])


def everything(model):
    return copy.deepcopy([dict(model.state_dict()), [each.training for each in model.modules()]])


def only(report):
    (item,) = report.constraints.values()
    return item


@pytest.mark.filterwarnings("error")
def test_finish_leaves_a_model_that_fairlearn_passes_and_train_undoes_it():
    model, opt, evaluate = trained()
    before = everything(model)
    item = only(opt.finish(model, evaluate, batches=ROWS[0].split(500)))
    assert item.verdict == "verified" and not model.training
    assert 0.04 < shipped_gap(model) == pytest.approx(item.quantity) and item.quantity <= 0.05
    assert not torch.equal(model[1].running_mean, before[0]["1.running_mean"])
    opt.train()
    assert same(everything(model), before)


def test_finish_keeps_to_the_domains():
    model, opt, evaluate = trained(network)
    opt.param_groups[0]["domain"] = Box(-0.5, 0.5)
    opt.finish(model, evaluate)
    assert flat(model).abs().max() <= 0.5 and shipped_gap(model, network) <= 0.05


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda m, opt, f: opt.finish(m, f, batches=ROWS[:1]), NoFeasibleIterateError),
        (lambda m, opt, f: opt.finish(m, f, batches=[]), ValueError),
        (lambda m, opt, f: opt.finish(new_model(), f), ValueError),
        (lambda m, opt, f: opt.finish(f, m), TypeError),
        (lambda m, opt, f: torchcsa.make_feasible(m, f), NoFeasibleIterateError),
    ],
)
def test_a_failure_changes_nothing(call, error):
    model, opt, parity = trained(steps=30)

    def impossible():
        return {"demographic_parity": parity(), "odd": model(ROWS[0][:50]).square().mean() + 1}

    before, state = everything(model), copy.deepcopy(opt.state_dict())
    with pytest.raises(error):
        call(model, opt, impossible)
    assert same(everything(model), before) and same(opt.state_dict(), state)


def test_any_model_can_be_verified_and_repaired_from_a_loader():
    model = new_model()
    adam = torch.optim.Adam(model.parameters(), 0.02)
    for k in range(50):
        adam.zero_grad()
        problem(model, people(64, k))[0].backward()
        adam.step()
    model[3].eval()
    before, loader = everything(model), list(zip(*(c.split(400) for c in ROWS), strict=True))

    def evaluate():
        return (problem(model, batch, 0.05)[1] for batch in loader)

    item = only(torchcsa.verify(model, evaluate))
    assert same(everything(model), before) and item.verdict == "violated"
    assert item.quantity == pytest.approx(shipped_gap(model))
    assert only(torchcsa.make_feasible(model, evaluate)).verdict == "verified"
    assert shipped_gap(model) <= 0.05 and everything(model)[1] == before[1]
    assert torch.equal(model[1].running_var, before[0]["1.running_var"])


def test_a_repair_with_no_optimizer_holds_three_copies():
    layers = nn.ParameterList(torch.ones(2**15) for _ in range(30))
    peak = peak_bytes(lambda: torchcsa.make_feasible(layers, lambda: layers[0].mean() - 0.5))
    assert peak < 3.2 * 4 * 30 * 2**15 and layers[0].mean() <= 0.5


def test_a_module_outside_the_optimizer_is_measured_in_eval_mode_too():
    x, backbone = scalar([1.0, 1.0]), nn.BatchNorm1d(2).double()
    opt, rows = CSAOptimizer([x], 0.1), 5 + torch.randn(50, 2).double()
    item = only(opt.verify(lambda: (backbone(rows) @ x).mean() - 20))
    assert item.estimate == pytest.approx(rows.sum(1).mean().item() - 20, abs=1e-3)
    assert backbone.training and not backbone.num_batches_tracked


def test_a_value_that_is_passed_again_is_no_new_evidence():
    x, verdicts = scalar(), []
    for _ in range(12):
        opt = CSAOptimizer([x], 0.0)
        for rollout in torch.randn(5) - 0.05:
            for _ in range(20):
                take_step(opt, -x, x + rollout)
        verdicts.append(only(opt.report()).verdict)
    assert "violated" not in verdicts


def test_a_constraint_may_take_derivatives():
    model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))

    def slope():
        origin = torch.zeros(1, 1, requires_grad=True)
        return torch.autograd.grad(model(origin).sum(), origin, create_graph=True)[0]

    def evaluate():
        return Constraint(slope() - 1, equality=True)

    assert only(torchcsa.verify(model, evaluate)).estimate == pytest.approx(abs(slope().item() - 1))
    CSAOptimizer(model.parameters(), 0.1).finish(model, evaluate)
    assert slope().item() == pytest.approx(1, abs=0.001)


@pytest.mark.filterwarnings("ignore:constraint")
@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_complex_parameters_train_and_are_repaired(rule):
    model, wanted = nn.ParameterList([torch.zeros(2, dtype=torch.cfloat)]), torch.tensor([3j, 4])
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.02), switch=rule)

    def excess():
        return model[0].abs().square().sum() - 1

    for _ in range(400):
        take_step(opt, (model[0] - wanted).abs().square().sum(), excess())
    opt.load_state_dict(opt.state_dict())
    opt.finish(model, excess, margin=0.19)
    torch.testing.assert_close(model[0].data, 0.9 * wanted / 5, atol=0.02, rtol=0)
    assert opt.multipliers()["constraint"].item() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("groups", "key"), [(["a"] * 8, "'a'"), (torch.ones(8).bool(), "1")])
def test_a_single_group_is_named_early(groups, key):
    model, (x, y, _) = network(), ROWS
    opt = CSAOptimizer(model.parameters(), 0.01)
    with pytest.warns(UserWarning, match=f"every row so far is in the group {key}"):
        for _ in range(30):
            take_step(opt, *problem(model, (x[:8], y[:8], groups)))
    assert f"group {key}" in only(opt.report()).advice


def test_an_iterator_that_is_used_up_is_named():
    model = network()
    before, once = flat(model), ((model(x).mean() + 1, len(x)) for x in ROWS[0].chunk(2))
    with pytest.raises(ValueError, match="fresh iterator"):
        torchcsa.make_feasible(model, lambda: once)
    assert torch.equal(flat(model), before)


@pytest.mark.parametrize("size", [5 * 10**7, 10**11])
def test_too_many_rows_are_refused_before_any_is_allocated(size):
    with pytest.raises(ValueError, match="the most is 20,000,000"):
        Constraint(torch.zeros(2), index=[0, 1], size=size)
