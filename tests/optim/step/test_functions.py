"""Constraints that are given as functions are called only as far as a step needs them."""

import weakref

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.helpers import (
    both_weights,
    build,
    loss_of,
    network,
    output,
    people,
    problem,
    scalar,
    swapped,
    take_step,
    took_both_branches,
)
from torchcsa import CSAOptimizer


def run(forward=None, parts=1, steps=150, dtype=torch.float64):
    """Each step's calls, as the side and whether gradients were on."""
    model, calls = network(dtype), []
    opt, forward = build("csa", "tracked", model), forward or (lambda model, x: model(x))

    def side(place, rows):
        calls[-1].append(("objective", "constraint")[place] * torch.is_grad_enabled())
        return problem(lambda x: forward(model, x), rows)[place]

    for k in range(steps):
        calls.append([])
        opt.zero_grad()
        for rows in zip(*(c.chunk(parts) for c in people(256, k, dtype=dtype)), strict=True):
            selected = opt.select(lambda r=rows: side(0, r), lambda r=rows: side(1, r))
            (selected / parts).backward()
        opt.step()
    return model, opt, calls


def test_a_step_holds_one_graph_and_the_limit_is_met():
    model, opt, calls = run(steps=500)
    assert {tuple(step) for step in calls} == {("objective",), ("constraint",), ("", "objective")}
    assert sum(map(len, calls)) <= 1.25 * 500
    with swapped(opt):
        assert abs(problem(model, people(20_000, 999, dtype=torch.float64))[1].value.max()) < 0.02


def test_accumulation_and_gradient_checkpointing_change_nothing():
    expected = both_weights(*run(steps=60)[:2])
    split = run(lambda model, x: checkpoint(model, x, use_reentrant=False), parts=4, steps=60)
    torch.testing.assert_close(both_weights(*split[:2]), expected)


def test_a_measurement_under_autocast_leaves_the_objective_its_gradient():
    model = network()
    opt = build("csa", "tracked", model)
    for k in range(40):
        rows = people(64, k)
        opt.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            selected = opt.select(
                lambda r=rows: loss_of(model(r[0]), r[1]), lambda r=rows: problem(model, r)[1]
            )
        selected.backward()
        assert all(param.grad is not None for param in model.parameters())
        opt.step()
    assert took_both_branches(opt)


def test_a_drift_that_starts_flat_is_not_left_unwatched():
    """Under a warm-up, a squared distance grows with the fourth power of the steps."""

    def peak(given):
        x, path = scalar(), []
        opt = CSAOptimizer(torch.optim.Adam([x]))
        for k in range(60):
            opt.param_groups[0]["lr"] = 0.4 * min(k / 12, 1)
            take_step(opt, lambda: -x, given(lambda: x * x - 1))
            path.append(x.item() ** 2)
        return max(path)

    assert peak(lambda function: function) < 1.5 * peak(lambda function: function())


def test_it_measures_more_often_near_the_limit():
    x, seen = scalar(-4.0), []
    opt = CSAOptimizer([x], lr=0.01)
    for _ in range(600):
        take_step(opt, lambda: -x, lambda: seen.append(x.item()) or x * 1)
    far, near = (
        sum(low < value < high for value in seen) for low, high in ((-3, -2), (-0.2, -0.05))
    )
    assert far <= 100 / 8 + 1 and near > 15 / 4 and max(seen) < 0.05


@pytest.mark.slow
def test_functions_and_tensors_mix_in_a_dict(switch):
    x = scalar([0.0] * 3)
    opt = CSAOptimizer([x], lr=0.01, switch=switch)
    for _ in range(1200):
        limits = {"a": lambda: x[0] - 1, "b": x[1] - 0.5, "c": lambda: x[2] - 9, "d": lambda: None}
        take_step(opt, lambda: (x - 2).square().sum(), limits)
    # The paper's output averages from the first step, so the free variable lags in it.
    assert [*output(opt, x).tolist()[:2], x[2].item()] == pytest.approx([1, 0.5, 2], abs=0.05)
    assert set(opt.report().constraints) == set("abc")


def test_no_graph_outlives_its_step():
    x, graphs = scalar(), []
    opt = CSAOptimizer([x], lr=0.1)

    def kept(tensor):
        graphs.append(weakref.ref(tensor))
        return tensor

    for _ in range(40):
        take_step(opt, lambda: kept(-x), lambda: kept(x - 1))
        assert not any(reference() is not None for reference in graphs)


@pytest.mark.parametrize("limits", [lambda: 1.0, {"cap": lambda: "x"}, {3: lambda: None}])
def test_a_function_that_returns_no_constraint_is_refused(limits):
    x = scalar()
    with pytest.raises(TypeError, match="tensor|string"):
        CSAOptimizer([x], lr=0.1).select(-x, limits)
