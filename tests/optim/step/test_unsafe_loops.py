"""A loop that would give a wrong result raises, and clipping does not change the multipliers."""

import copy
import math

import pytest
import torch

from tests.helpers import build, flat, network, people, problem, same, scalar, take_step, train
from torchcsa import Constraint, CSAOptimizer, CSPAOptimizer


@pytest.mark.parametrize(
    "make",
    [
        lambda x, y: CSAOptimizer(torch.optim.Adam([x], maximize=True)),
        lambda x, y: CSAOptimizer([torch.optim.Adam([x]), torch.optim.SGD([y], maximize=True)]),
        lambda x, y: CSAOptimizer([{"params": [x]}, {"params": [y], "maximize": True}], 0.1),
        lambda x, y: CSPAOptimizer(torch.optim.Adam([x], maximize=True), [y], 0.1),
    ],
)
def test_an_optimizer_that_ascends_is_refused(make):
    with pytest.raises(ValueError, match="maximize.*negated objective"):
        make(scalar(), scalar())


def test_a_group_or_a_checkpoint_cannot_bring_ascent_in():
    opt = CSAOptimizer(torch.optim.Adam([scalar()]))
    with pytest.raises(ValueError, match="maximize"):
        opt.add_param_group({"params": [scalar()], "maximize": True})
    saved = opt.state_dict()
    saved["param_groups"][0]["maximize"] = True
    opt.load_state_dict(saved)
    assert [group["maximize"] for group in opt.param_groups] == [False]


@pytest.mark.parametrize("good_steps", [0, 12])
@pytest.mark.parametrize(("parts", "clears_late"), [(1, False), (1, True), (3, False)])
def test_a_backward_pass_on_the_loss_itself_is_refused(kind, good_steps, parts, clears_late):
    model = network()
    opt = build(kind, "auto", model)
    train(model, opt, range(good_steps))
    weights, state = flat(model), copy.deepcopy(opt.state_dict()["state"])
    opt.zero_grad()
    for part in range(parts):
        loss, parity = problem(model, people(64, part))
        opt.select(loss, parity)
        if clears_late:
            opt.zero_grad()
        loss.backward()
    with pytest.raises(RuntimeError, match="in place of loss.backward"):
        opt.step()
    assert torch.equal(flat(model), weights) and same(opt.state_dict()["state"], state)
    train(model, opt, range(2))
    assert opt.report().steps == good_steps + 2


def test_other_ways_to_differentiate_the_result_are_accepted():
    x = scalar()
    opt = CSAOptimizer([x], 1.0)
    (x.grad,) = torch.autograd.grad(opt.select(x * 1, x - 1), x)
    opt.step()
    opt.zero_grad()
    result = opt.select(x * 1, x - 1)
    result /= 4
    result.backward()
    opt.step()
    assert x.item() == -1.25


FAULTS = {
    "loss": lambda x: (x * math.nan, x - 1),
    "gradient": lambda x: ((x - x).sqrt(), x - 1),
    "constraint": lambda x: (x * 1, {"cap": x + math.inf}),
}


@pytest.mark.filterwarnings("ignore:Skipped a step")
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("rule", ["auto", "sampled"])
def test_fifty_skipped_steps_in_a_row_are_an_error(fault, rule):
    x = scalar()
    opt = CSAOptimizer(torch.optim.Adam([x], 0.1), switch=rule)
    for _ in range(49):
        take_step(opt, *FAULTS[fault](x))
    take_step(opt, x * 1, None)
    before = x.item()
    for _ in range(49):
        take_step(opt, *FAULTS[fault](x))
    opt.load_state_dict(opt.state_dict())
    with pytest.raises(RuntimeError, match="last 50 steps were all skipped"):
        take_step(opt, *FAULTS[fault](x))
    assert x.item() == before


@pytest.mark.parametrize("parts", [1, 4])
@pytest.mark.parametrize("clears_through_the_model", [False, True])
def test_so_are_fifty_that_gradscaler_skips(parts, clears_through_the_model):
    model = network()
    opt, scaler = build("csa", "auto", model), torch.amp.GradScaler("cpu")
    with pytest.raises(RuntimeError, match="last 50 steps were all skipped"):
        for steps in range(60):  # noqa: B007
            (model if clears_through_the_model else opt).zero_grad()
            for _ in range(parts):
                loss, parity = problem(model, people(8))
                scaler.scale(opt.select(loss * math.nan, parity)).backward()
            scaler.step(opt)
            scaler.update()
    # The first step's scale may not be recorded, and a step's scale shows only after its `select`.
    assert 50 <= steps <= 52


def clipped_multiplier(opt, x, limit, scale=1.0, parts=1, max_norm=1.0):
    """Minimise −4·Σx subject to x ≤ 1, whose multipliers are 4."""
    for _ in range(1000):
        opt.zero_grad()
        for _ in range(parts):
            (opt.select(-4 * x.sum(), limit(x - 1)) * scale / parts).backward()
        x.grad /= scale
        torch.nn.utils.clip_grad_norm_([x], max_norm)
        opt.step()
    return opt.multipliers()["constraint"].tolist()


@pytest.mark.parametrize(
    "make",
    [
        lambda x: CSAOptimizer([x], 0.01),
        lambda x: CSAOptimizer(torch.optim.Adam([x], 0.01), switch="tracked"),
        lambda x: CSAOptimizer(torch.optim.Adam([x], 0.01)),
    ],
)
@pytest.mark.parametrize(
    "loop", [{}, {"max_norm": 100.0}, {"scale": 1024.0, "parts": 2, "max_norm": 2.0}]
)
@pytest.mark.slow
def test_clipping_does_not_change_the_multiplier(make, loop):
    x = scalar()
    # docs/rules.md promises about 5%.
    assert clipped_multiplier(make(x), x, Constraint, **loop) == pytest.approx(4, rel=0.05)


@pytest.mark.slow
def test_nor_those_of_indexed_rows():
    x = scalar([0.0] * 4)
    found = clipped_multiplier(
        CSAOptimizer([x], 0.02), x, lambda excess: Constraint(excess, index=range(4), size=4)
    )
    assert found == pytest.approx([4] * 4, rel=0.05)
