"""A parameter that no term uses stays where it is, and one that a skipped term uses gets a zero."""

import pytest
import torch
from torch import nn

from tests.helpers import loss_of, people
from torchcsa import CSAOptimizer
from torchcsa.constraints import demographic_parity


def two_heads():
    return nn.ModuleList([nn.Linear(4, 6), nn.Linear(6, 1), nn.Linear(6, 1)])


def step(model, opt, k, loss_heads, limit_head, as_functions=False, parts=1):
    opt.zero_grad()
    for part in range(parts):
        x, y, group = people(64, parts * k + part)

        def loss(x=x, y=y):
            return sum(loss_of(model[head](model[0](x)), y) for head in loss_heads)

        def parity(x=x, group=group):
            return demographic_parity(model[limit_head](model[0](x)), group, 0.02)

        opt.select(*((loss, parity) if as_functions else (loss(), parity()))).backward()
    opt.step()


@pytest.mark.parametrize("rule", ["auto", "tracked"])
@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize(("loss_heads", "limit_head"), [((1, 2), 1), ((1, 2), 2), ((2,), 1)])
def test_a_head_that_the_loop_drops_never_moves_again(rule, parts, loss_heads, limit_head):
    # The head is dropped on steps of every kind.
    for dropped_at in range(8, 12):
        model = two_heads()
        opt = CSAOptimizer(torch.optim.AdamW(model.parameters(), 0.02), switch=rule)
        start = model[1].weight.detach().clone()
        for k in range(dropped_at):
            step(model, opt, k, loss_heads, limit_head, parts=parts)
        before = model[1].weight.detach().clone()
        for k in range(dropped_at, dropped_at + 10):
            step(model, opt, k, (2,), 2, parts=parts)
        assert torch.equal(model[1].weight, before) and not torch.equal(before, start)


def test_with_functions_a_dropped_head_stays_from_the_next_objective_step_on():
    model = two_heads()
    opt = CSAOptimizer(torch.optim.AdamW(model.parameters(), 0.02))
    for k in range(100):
        if k >= 20 and opt.next_branch == "objective":
            break
        step(model, opt, k, (1, 2), 1, as_functions=True)
    before = model[1].weight.detach().clone()
    for k in range(30):
        step(model, opt, k, (2,), 2, as_functions=True)
    assert torch.equal(model[1].weight, before) and opt.report().objective_share < 1


@pytest.mark.parametrize(("as_functions", "parts"), [(False, 1), (False, 2), (True, 1)])
def test_a_head_of_the_skipped_side_is_updated_on_every_step(as_functions, parts):
    model = two_heads()
    adam = torch.optim.Adam(model.parameters(), 0.02)
    opt, branches = CSAOptimizer(adam, switch="tracked"), []
    for k in range(30):
        branches.append(opt.next_branch)
        step(model, opt, k, (1,), 2, as_functions, parts)
    assert adam.state[model[1].weight]["step"] == 30
    assert adam.state[model[2].weight]["step"] == 30 - branches.index("constraint")
