"""A repair moves only what it safely can, and says what it held when that is not enough."""

import cvxpy
import numpy as np
import pytest
import torch
from torch import nn

import torchcsa
from tests.helpers import flat, network, people, problem, take_step, train
from torchcsa import CSAOptimizer, NoFeasibleIterateError
from torchcsa.domains import Box

pytestmark = pytest.mark.filterwarnings("ignore:The repair was large")
START = np.array([0.0, 0.3, 0.0, 0.02, -0.2, 0.25, -0.01])
# The zeros, and the weights near zero, are the ones that a repair would most like to move.
COSTS = np.array([-3.0, 2.0, -1.0, 2.5, 4.0, 1.0, -2.0])
LIMIT = COSTS @ START - 0.9
ROWS = people(700, 999)


def repaired(is_rewritten=False, domain=None, loss=None):
    w = torch.tensor(START, requires_grad=True)
    opt = CSAOptimizer([{"params": [w], "domain": domain}], 0.1)
    for _ in range(2 * is_rewritten):
        take_step(opt, w.sum(), None)
        w.data.copy_(torch.tensor(START))
    opt.make_feasible(lambda: w @ torch.tensor(COSTS) - LIMIT, objective=loss and (lambda: loss(w)))
    return w.detach().numpy()


def least(scales, restrictions):
    v = cvxpy.Variable(len(START))
    cost = cvxpy.sum_squares(cvxpy.multiply(scales, v - START))
    return cvxpy.Problem(cvxpy.Minimize(cost), [COSTS @ v <= LIMIT, *restrictions(v)]).solve()


def same_zeros(v):
    return [v[START == 0] == 0]


def same_signs(v):
    return [*same_zeros(v), cvxpy.multiply(np.sign(START), v) >= 0]


@pytest.mark.parametrize(
    ("options", "restrictions"),
    [({}, same_zeros), ({"is_rewritten": True}, same_signs), ({"domain": Box()}, lambda v: [])],
)
def test_the_move_is_the_shortest_that_cvxpy_finds(options, restrictions):
    found = repaired(**options)
    assert COSTS @ found <= LIMIT + 1e-12
    assert all(each.value(0) for each in restrictions(cvxpy.Constant(found)))
    assert np.square(found - START).sum() == pytest.approx(least(1.0, restrictions), rel=0.05)


def test_the_descent_on_a_loss_keeps_the_zeros_too():
    scales = np.geomspace(3, 0.1, len(START))

    def loss(w):
        return (torch.as_tensor(scales * START) - torch.as_tensor(scales) * w).square().sum()

    best, shortest, cheap = least(scales, same_zeros), repaired(), repaired(loss=loss)
    assert not cheap[START == 0].any()
    assert loss(torch.tensor(cheap)) - best < (loss(torch.tensor(shortest)) - best) / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("share", [0.05, 0.5])
def test_the_zeros_of_a_pruned_matrix_stay(dtype, share):
    model, rows = network(dtype), people(500, dtype=dtype)
    pruned = torch.randperm(32).view(8, 4) < 32 * share
    model[0].weight.data[pruned] = 0
    before = model[0].weight.clone()
    report = torchcsa.make_feasible(model, lambda: problem(model, rows)[0] - 0.5)
    assert report.holds and not torch.equal(model[0].weight, before)
    assert torch.equal(model[0].weight == 0, pruned)


def test_a_tensor_that_is_all_zero_may_move():
    model = nn.ParameterList([torch.zeros(2, 2)])
    assert torchcsa.make_feasible(model, lambda: 1 - model[0].sum()).holds


def test_zeros_that_would_have_to_move_are_named_with_a_remedy_that_works():
    model = nn.ParameterDict({"mixing": torch.eye(2)})

    def evaluate():
        return 1 - model["mixing"][0, 1]

    with pytest.raises(NoFeasibleIterateError, match=r"the zeros of mixing.*Domain.*Box\(\)"):
        torchcsa.make_feasible(model, evaluate)
    assert torch.equal(flat(model), torch.eye(2).flatten())
    opt = CSAOptimizer([{"params": model.parameters(), "domain": Box()}], 0.1)
    assert opt.finish(model, evaluate).holds


RULES = {
    "unit rows": lambda w: w.div_(w.norm(dim=1, keepdim=True)),
    "clamp": lambda w: w.clamp_(-0.3, 0.3),
    "clamp at 0": lambda w: w.clamp_(min=0),
    "mask": lambda w: w.mul_(torch.arange(4) > 0),
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("resumes", [False, True])
def test_a_finished_model_obeys_the_rule_that_the_loop_applies(rule, resumes):
    model = network()
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.02))
    for k in range(30):
        train(model, opt, [k])
        RULES[rule](model[0].weight.data)
    if resumes:
        saved, opt = opt.state_dict(), CSAOptimizer(torch.optim.Adam(model.parameters()))
        opt.load_state_dict(saved)
    before = flat(model)
    assert opt.finish(model, lambda: problem(model, ROWS, 0.01)[1]).holds
    assert not torch.equal(flat(model), before)
    torch.testing.assert_close(RULES[rule](model[0].weight.detach().clone()), model[0].weight)


@pytest.mark.parametrize(("written_after", "is_held"), [((2, 3), True), ((1, 3), False)])
def test_only_writes_after_consecutive_steps_hold_a_tensor(written_after, is_held):
    model = nn.Linear(1, 1, bias=False)
    opt = CSAOptimizer(model.parameters(), 0.1)
    for k in range(6):
        take_step(opt, model.weight.sum(), None)
        if k in written_after:
            model.weight.data.fill_(1.0)
    if is_held:
        with pytest.raises(NoFeasibleIterateError, match="weight, which the loop rewrote.*Domain"):
            opt.finish(model, lambda: model.weight.sum() + 1)
    else:
        assert opt.finish(model, lambda: model.weight.sum() + 1).holds


def test_weights_that_the_user_wrote_outside_a_domain_are_brought_into_it():
    model = network()
    opt = CSAOptimizer([{"params": model.parameters(), "domain": Box(-1, 1)}], 0.1)
    train(model, opt, range(2))
    model[0].bias.data.fill_(3.0)
    written = flat(model)
    with pytest.raises(NoFeasibleIterateError):
        opt.finish(
            model, lambda: {"demographic_parity": problem(model, ROWS)[1], "b": model[0].bias + 2}
        )
    assert torch.equal(flat(model), written)
    opt.finish(model, lambda: problem(model, ROWS, 1.0))
    assert torch.equal(flat(model), written.clamp(-1, 1))


@pytest.mark.parametrize(
    "normalise", [nn.utils.parametrizations.spectral_norm, nn.utils.spectral_norm]
)
def test_spectral_norms_are_1_in_a_finished_model(normalise):
    model = nn.Sequential(normalise(nn.Linear(4, 8)), nn.Tanh(), nn.Linear(8, 1))
    opt = CSAOptimizer(torch.optim.Adam(model.parameters(), 0.05))
    train(model, opt, range(60))
    assert opt.finish(model, lambda: problem(model, ROWS, 0.01)[1]).holds
    matrix = model[0](torch.eye(4)) - model[0].bias
    assert torch.linalg.matrix_norm(matrix, 2).item() == pytest.approx(1, abs=1e-3)
