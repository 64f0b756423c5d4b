import math
from functools import partial

import pytest
import torch

from tests.helpers import (
    build,
    flat,
    network,
    output,
    people,
    problem,
    same,
    scalar,
    snapshot,
    swapped,
    take_step,
    took_both_branches,
    train,
)
from torchcsa import Constraint, CSAOptimizer, NoFeasibleIterateError, certify, schedules
from torchcsa.constraints import cvar, precision
from torchcsa.domains import Box, PSDTraceBall, Simplex


def started(switch="tracked", steps=30):
    x = scalar([0.0, 0.0])
    opt = CSAOptimizer(torch.optim.Adam([x], lr=0.1), switch=switch)
    for _ in range(steps):
        take_step(opt, (x - 2).square().sum(), {"cap": x - 1})
    return x, opt


INNERS = {
    "bare": lambda params: CSAOptimizer(params, lr=0.3),
    "groups": lambda params: CSAOptimizer([{"params": p, "lr": 0.3} for p in params]),
    "momentum": lambda params: CSAOptimizer(torch.optim.SGD(params, 0.03, momentum=0.9)),
    "adamw": lambda params: CSAOptimizer(torch.optim.AdamW(params, 0.01)),
    "fused": lambda params: CSAOptimizer(torch.optim.AdamW(params, 0.01, fused=True)),
}


@pytest.mark.parametrize("inner", INNERS)
def test_a_network_meets_its_limit(inner, device):
    model, (x, _, group) = network(device=device), people(20_000, 999, device=device)
    opt = INNERS[inner](model.parameters())
    assert isinstance(opt, torch.optim.Optimizer)
    train(model, opt, range(600), rows=256)
    with opt.solution():
        positive = (model(x) > 0).float()
    assert (positive[group == 1].mean() - positive[group == 0].mean()).item() == pytest.approx(
        0.15, abs=0.03
    )


def test_the_papers_rule_weighs_step_k_by_k_cubed():
    x = scalar()
    opt = CSAOptimizer([x], lr=1.0, switch="sampled")
    for _ in range(10):
        take_step(opt, -x, x - 100)
    expected = sum(k**3 * (k - 1) for k in range(1, 11)) / sum(k**3 for k in range(1, 11))
    assert output(opt, x).item() == pytest.approx(expected)


@pytest.mark.parametrize("inner", [torch.optim.SGD, partial(torch.optim.LBFGS, max_iter=2)])
@pytest.mark.slow
def test_closures(switch, inner):
    x = scalar()
    if inner is not torch.optim.SGD and switch != "sampled":
        with pytest.raises(ValueError, match="LBFGS.*curvature"):
            CSAOptimizer(inner([x]), switch=switch)
        return
    opt = CSAOptimizer(inner([x], lr=0.002), switch=switch)

    def closure():
        opt.zero_grad()
        result = opt.select((x - 2) ** 2, x - 1)
        result.backward()
        return result

    assert opt.step(closure).item() == 4
    steps = 800
    for _ in range(steps - 1):
        opt.step(closure)
    assert opt.report().steps == steps
    assert output(opt, x).item() == pytest.approx(1, abs=0.1)


def test_a_constraint_step_skips_a_callable_objective(switch):
    x, calls = scalar(), []
    opt = CSAOptimizer([x], lr=0.1, switch=switch)
    branches = []
    for _ in range(60):
        assert (opt.next_branch is None) == (switch == "sampled")
        opt.zero_grad()
        opt.select(lambda: calls.append(1) or -x, x - 1).backward()
        branches.append(opt.next_branch)
        opt.step()
    assert 0 < branches.count("constraint") == 60 - len(calls)


@pytest.mark.slow
def test_swaps_are_exact_idempotent_and_survive_an_exception(kind, switch, device):
    model = network(torch.bfloat16, device)
    opt = build(kind, switch, model)
    start = flat(model)
    opt.eval()
    assert torch.equal(flat(model), start)
    opt.train()
    train(model, opt, range(150))
    iterate = flat(model)
    with pytest.raises(KeyError), opt.solution():
        solution = flat(model)
        raise KeyError
    assert torch.equal(flat(model), iterate) and not torch.equal(solution, iterate)
    opt.eval()
    opt.eval()
    with opt.solution():
        pass
    assert torch.equal(flat(model), solution)
    opt.train()
    opt.train()
    assert torch.equal(flat(model), iterate)


def test_one_wide_copy_is_stored(kind, switch):
    model = network(torch.bfloat16)
    opt = build(kind, switch, model, lambda params: torch.optim.SGD(params, 0.1))
    train(model, opt, range(80))
    stored = [t for entry in opt.state_dict()["state"].values() for t in entry.values()]
    assert sum(t.numel() for t in stored) == len(flat(model))
    assert {t.dtype for t in stored} == {torch.float32}


def test_select_without_gradients_records_nothing(switch):
    x, opt = started(switch)
    before = snapshot(opt)
    with torch.no_grad():
        assert opt.select(x.sum(), {"another name": x}) == x.sum()
    with pytest.raises(RuntimeError, match="no batch"):
        opt.step()
    assert same(before, snapshot(opt))


def test_the_report():
    x = scalar([0.0, 0.0])
    opt = CSAOptimizer([x], lr=0.01)
    for _ in range(1000):
        take_step(opt, -x[0], {"tight": x[0] - 1, "slack": x - torch.tensor([9.0, 4.0])})
    report = opt.report()
    tight, slack = report.constraints["tight"], report.constraints["slack"]
    assert tight.estimate == pytest.approx(0, abs=0.02)
    # The slopes are equal, so the constraint follows one objective step, or two.
    assert 1 / 3 < tight.share < 0.52
    assert (slack.estimate, slack.share, slack.entry) == (pytest.approx(-4), 0, "entry 1")
    assert tight.verdict == slack.verdict == "unknown" and report.steps == 1000
    assert "slack -4, at most 0, unknown" in str(report)


BAD_CALLS = {
    "scalar": lambda x: (x, {"cap": x - 1}),
    "must be a tensor": lambda x: (1.0, {"cap": x - 1}),
    "surrogate": lambda x: (x.sum(), {"cap": (x > 1).double()}),
    r"shape \(1,\)": lambda x: (x.sum(), {"cap": x[:1] - 1}),
    "floating point": lambda x: (x.sum(), {"cap": x > 1}),
    "an equality": lambda x: (x.sum(), {"cap": Constraint(x - 1, equality=True)}),
    "dict of names": lambda x: (x.sum(), [x - 1]),
    "per value entry": lambda x: (x.sum(), {"cap": Constraint(x, x.sum())}),
}


@pytest.mark.parametrize("message", BAD_CALLS)
@pytest.mark.slow
def test_bad_input_changes_nothing(message, switch):
    (x, opt), (twin_x, twin) = started(switch), started(switch)
    with pytest.raises((ValueError, TypeError), match=message):
        opt.select(*BAD_CALLS[message](x))
    for point, optimizer in ((x, opt), (twin_x, twin)):
        take_step(optimizer, point.sum(), {"cap": point - 1})
    assert same(snapshot(opt), snapshot(twin))


def test_a_failed_first_call_does_not_fix_the_names():
    x = scalar()
    opt = CSAOptimizer([x], lr=0.1)
    with pytest.raises(ValueError, match="objective has no gradient"):
        opt.select(x.detach(), {"first": x})
    take_step(opt, x, {"second": x})
    assert list(opt.report().constraints) == ["second"]


def test_steps_out_of_order_are_refused(switch):
    x, opt = started(switch)
    before = snapshot(opt)
    with swapped(opt):
        opt.select(x.sum(), {"cap": x - 1}).backward()
        with pytest.raises(RuntimeError, match="swapped in"):
            opt.step()
    assert same(before, snapshot(opt))
    opt = CSAOptimizer([x], lr=0.1, switch=switch)
    opt.zero_grad()
    opt.select(x.sum(), x - 9)
    with pytest.raises(RuntimeError, match="backward"):
        opt.step()


def test_a_constraint_on_other_parameters_is_refused(switch):
    x, stranger = scalar(), scalar(1.0)
    opt = CSAOptimizer([x], lr=0.1, switch=switch)
    with pytest.raises(ValueError, match="surrogate"):
        for _ in range(20):
            take_step(opt, x, stranger * 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "step size"),
        ({"lr": -1}, "lr"),
        ({"lr": math.nan}, "lr"),
        ({"lr": 1, "switch": "hard"}, "switch"),
        ({"lr": 1, "tolerance": math.inf}, "tolerance"),
        ({"lr": 1, "tolerance": "0"}, "tolerance"),
        ({"lr": 1, "average_from": 0}, "average_from"),
        ({"lr": 1, "process_group": True}, "process_group"),
        ({"lr": 1, "policy": schedules.Corollary17(9, 1, 1)}, "policy"),
        ({"average_from": 2, "policy": schedules.Corollary17(9, 1, 1)}, "policy"),
    ],
)
def test_bad_hyperparameters(options, message):
    x = scalar(5.0)
    with pytest.raises((ValueError, TypeError), match=message):
        CSAOptimizer([{"params": [x], "domain": Box(0, 1)}], **options)
    assert x.item() == 5


def test_bad_optimizers_and_domains():
    x, y = scalar(5.0), scalar([1.0, 2.0])
    with pytest.raises(ValueError, match="lr is for bare"):
        CSAOptimizer(torch.optim.Adam([x]), lr=0.1)
    with pytest.raises(TypeError, match="torchcsa.domains"):
        CSAOptimizer([{"params": [x], "domain": (0, 1)}], 0.1)
    groups = [{"params": [x], "domain": Box(0, 1)}, {"params": [y], "domain": PSDTraceBall(1)}]
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        CSAOptimizer(groups, 0.1)
    assert x.item() == 5


POISONS = {
    "loss": lambda x: (x.sum() * math.nan, x - 1),
    "constraint": lambda x: (x.sum(), x * torch.tensor([1, math.nan])),
    "minus infinity": lambda x: (x.sum(), x - math.inf),
    "gradient": lambda x: ((x - x.detach()).sqrt().sum(), (x - x.detach()).sqrt() + 1),
}


@pytest.mark.parametrize("poison", POISONS)
def test_non_finite_batches_are_skipped_with_one_warning(poison, switch):
    (x, opt), (twin_x, twin) = started(switch), started(switch)
    with pytest.warns(RuntimeWarning, match="not finite") as caught:
        for _ in range(3):
            loss, constraint = POISONS[poison](x)
            take_step(opt, loss, {"cap": constraint})
    assert len(caught) == 1 and opt.report().skipped == 3
    for point, optimizer in ((x, opt), (twin_x, twin)):
        for _ in range(5):
            take_step(optimizer, point.sum(), {"cap": point - 1})
    assert torch.equal(x, twin_x)
    with swapped(opt), swapped(twin):
        assert torch.equal(x, twin_x)


def test_nan_never_counts_as_feasible(switch):
    x = scalar()
    opt = CSAOptimizer([x], lr=0.1, switch=switch)
    with pytest.warns(RuntimeWarning):
        take_step(opt, x, {"gap": x * math.nan})
    with pytest.raises(NoFeasibleIterateError, match="'gap'"):
        output(opt, x)


@pytest.mark.slow
def test_an_impossible_limit(switch):
    x = scalar(0.7)
    opt = CSAOptimizer([x], lr=0.01, switch=switch)
    for _ in range(3000):
        take_step(opt, -x, {"fine": x - 9, "hopeless": x * x + 0.5})
    with pytest.raises(NoFeasibleIterateError, match=r"'hopeless' is 0.5") as error:
        output(opt, x)
    assert "fine" not in str(error.value) and abs(x) < 0.2
    assert not opt.report().constraints["hopeless"].holds
    opt.eval()


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_lucky_samples_do_not_hide_an_impossible_limit(rule):
    x = scalar()
    opt = CSAOptimizer([x], lr=0.01, switch=rule)
    for noise in torch.randn(1500):
        take_step(opt, -x, x * x + 0.5 + noise)
    with pytest.raises(NoFeasibleIterateError):
        output(opt, x)


@pytest.mark.slow
def test_limits_that_conflict(switch):
    x = scalar(-2.0)
    opt = CSAOptimizer([x], lr=0.02, switch=switch)
    for _ in range(1000):
        take_step(opt, -x, {"below": x + 1, "above": 1 - x})
    with pytest.raises(NoFeasibleIterateError, match="below|above"):
        output(opt, x)


@pytest.mark.slow
def test_no_tensor_is_made_on_the_default_device(kind, switch):
    model, batches = network(), [people(64, k, groups=3) for k in range(60)]
    extra = torch.ones(4, requires_grad=True)
    with torch.device("meta"):
        opt = build(kind, switch, model, lambda params: torch.optim.SGD(params, 0.3))
        opt.add_param_group({"params": [extra], "domain": Simplex(0.5), "side": "y"})

        def constraints(batch):
            logits = model(batch[0])
            return {
                "parity": problem(model, batch, 0.2)[1],
                "precision": precision(logits, batch[1], 0.5),
                "risk": cvar(logits, 9.0),
                "plain": logits.mean(0).repeat(2) - 0.1,
            }

        for batch in batches:
            take_step(opt, problem(model, batch)[0] + extra[0], constraints(batch))
        opt.load_state_dict(opt.state_dict())
        opt.make_feasible(lambda: constraints(batches[0]))
        with opt.solution():
            assert math.isfinite(certify(constraints(batches[1])["parity"]).upper)
    assert took_both_branches(opt) and flat(model).isfinite().all()
