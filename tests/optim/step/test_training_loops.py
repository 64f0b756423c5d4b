import copy
import pickle

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from tests.helpers import (
    both_weights,
    build,
    flat,
    loss_of,
    network,
    output,
    people,
    problem,
    scalar,
    take_step,
    took_both_branches,
    train,
)
from torchcsa import CSAOptimizer, CSPAOptimizer
from torchcsa.constraints import cvar, precision
from torchcsa.domains import Box


@pytest.mark.slow
def test_bfloat16_autocast(kind, switch, device):
    model = network(device=device)
    opt = build(kind, switch, model)
    for k in range(200):
        with torch.autocast(device.type, torch.bfloat16):
            result = opt.select(*problem(model, people(512, k, device=device)))
        opt.zero_grad()
        result.backward()
        opt.step()
    with opt.solution():
        assert problem(model, people(9999, 999, device=device))[1].value.max() < 0.04
    assert took_both_branches(opt)


CLEARINGS = {
    "optimizer": lambda model, opt: opt.zero_grad(),
    "in place": lambda model, opt: opt.zero_grad(set_to_none=False),
    "model": lambda model, opt: model.zero_grad(),
}


@pytest.mark.parametrize("clear_first", [True, False])
@pytest.mark.parametrize("clearing", CLEARINGS)
@pytest.mark.slow
def test_an_overflow_under_gradscaler_leaves_no_trace(kind, switch, clearing, clear_first, device):
    def run(overflows):
        model = network(device=device)
        opt = build(kind, switch, model, lambda p: torch.optim.Adam(p, 0.02, fused=True))
        scaler = torch.amp.GradScaler(device.type, init_scale=256.0)
        for k in range(30):
            for blow_up in [1e30] * (k in overflows) + [1.0]:
                if clear_first:
                    CLEARINGS[clearing](model, opt)
                with torch.autocast(device.type, torch.float16):
                    batch = people(64, k if blow_up == 1 else 999, device=device)
                    result = opt.select(*problem(model, batch))
                if not clear_first:
                    CLEARINGS[clearing](model, opt)
                scaler.scale(result * blow_up).backward()
                scaler.unscale_(opt)
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                scaler.step(opt)
                scaler.update(256.0)
        assert opt.report().steps == 30 and took_both_branches(opt)
        return both_weights(model, opt)

    assert torch.equal(run({0, 9, 10, 20}), run(set()))


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_clipping_that_always_bites(rule):
    model = network()
    opt = build("csa", rule, model)
    for k in range(500):
        opt.zero_grad()
        opt.select(*problem(model, people(256, k))).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1e-4)
        opt.step()
    with opt.solution():
        assert abs(problem(model, people(20_000, 999))[1].value.max()) < 0.03


def every_kind_of_constraint(model, batch):
    loss, parity = problem(model, batch)
    logits = model(batch[0])
    plain = logits.mean() + 0.2
    limits = {"parity": parity, "precision": precision(logits, batch[1], 0.9), "plain": plain}
    return loss, {**limits, "risk": cvar(logits, 1.0, tail=0.2)}


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_accumulation_equals_the_large_batch(kind, rule):
    def run(parts):
        model = network(torch.float64)
        opt = build(kind, rule, model)
        for k in range(50):
            x, y, group = people(48, k, groups=3, dtype=torch.float64)
            # Sorted by group, so that each micro-batch lacks some.
            opt.zero_grad()
            branches = set()
            for rows in group.argsort().chunk(parts):
                batch = x[rows], y[rows], group[rows]
                (opt.select(*every_kind_of_constraint(model, batch)) / parts).backward()
                branches.add(opt.next_branch)
            assert len(branches) == 1
            opt.step()
        assert took_both_branches(opt)
        return both_weights(model, opt)

    torch.testing.assert_close(run(4), run(1), atol=1e-8, rtol=0)


def test_sampled_accumulates_only_exact_constraints(kind):
    model = network()
    opt = build(kind, "sampled", model)
    for k in range(2):
        opt.select(*problem(model, people(64, k))).backward()
    with pytest.raises(RuntimeError, match="accumulation"):
        opt.step()
    assert torch.equal(flat(model), flat(network()))

    x = scalar()
    opt = CSAOptimizer([x], 1.0, switch="sampled")
    for slope in (1, 2):
        opt.select(slope * x, x - 1).backward()
    opt.step()
    assert x.item() == -3


def test_two_selects_in_one_backward_both_count():
    x = scalar()
    opt = CSAOptimizer([x], 0.1)
    (opt.select(x * 1, x - 1) + opt.select(x * 2, x - 3)).backward()
    opt.step()
    assert opt.report().constraints["constraint"].value == -2


SCHEDULERS = {
    "one cycle": lambda opt: lr_scheduler.OneCycleLR(opt, 0.05, total_steps=41),
    "plateau": lambda opt: lr_scheduler.ReduceLROnPlateau(opt, patience=8),
    "cosine": lambda opt: lr_scheduler.CosineAnnealingLR(opt, 40),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SCHEDULERS)
def test_schedulers_reach_the_inner_optimizer_after_a_resume(name, kind, switch):
    def make():
        inners = []
        opt = build(kind, switch, model, lambda p: inners.append(torch.optim.Adam(p)) or inners[-1])
        return inners, opt, SCHEDULERS[name](opt)

    model, plain = network(), torch.optim.Adam([scalar()])
    reference = SCHEDULERS[name](plain)
    inners, opt, scheduler = make()
    for k in range(40):
        if k == 15:
            saved = opt.state_dict(), scheduler.state_dict()
            inners, opt, scheduler = make()
            opt.load_state_dict(saved[0])
            scheduler.load_state_dict(saved[1])
        train(model, opt, [k])
        plain.step()
        for each in (scheduler, reference):
            each.step(*[1.0] * (name == "plateau"))
        for inner in inners:
            for key in ("lr", "betas"):
                assert inner.param_groups[0][key] == plain.param_groups[0][key]


@pytest.mark.slow
def test_added_and_frozen_parameters(kind, switch):
    x, y, frozen, late = scalar(2.0), scalar(), torch.tensor(7.0), scalar(5.0)
    if kind == "csa":
        opt = CSAOptimizer([x, y, frozen], 0.05, switch=switch)
    else:
        opt = CSPAOptimizer([x], [y, frozen], 0.05, switch=switch)
    for k in range(600):
        if k == 50:
            opt.add_param_group({"params": [late], "domain": Box(0, 1), "side": "y"})
            assert late.item() == 1
        take_step(opt, (y - frozen) ** 2 + (k >= 50) * (late - 0.5) ** 2, x - 1)
    with opt.solution():
        assert (y.item(), frozen.item(), late.item()) == pytest.approx((7, 7, 0.5), abs=0.02)


@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.SparseAdam])
@pytest.mark.slow
def test_sparse_gradients(inner, kind, switch):
    first, second = (nn.Embedding(10, 1, sparse=True, _weight=torch.ones(10, 1)) for _ in "xy")
    if kind == "csa":
        opt = CSAOptimizer(inner([first.weight, second.weight], lr=0.05), switch=switch)
    else:
        x, y = (inner([table.weight], lr=0.05) for table in (first, second))
        opt = CSPAOptimizer(x, y, switch=switch)
    rows = torch.tensor([1, 1, 4])
    for _ in range(400):
        take_step(opt, (second(rows) - 2).square().mean(), first(rows).mean())
    with opt.solution():
        assert first(rows).mean() < 0.02 and first.weight[0] == 1
        assert second(rows).mean().item() == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_separate_batches_for_objective_and_constraint(kind, switch):
    model = network()
    opt = build(kind, switch, model)
    for k in range(200):
        x, y, _ = people(32, k)
        take_step(opt, loss_of(model(x), y), problem(model, people(512, 1000 + k))[1])
    with opt.solution():
        assert problem(model, people(9999, 9999))[1].value.max() < 0.04


def test_hooks_run_once(kind, switch):
    model, calls, inners = network(), [], []
    opt = build(kind, switch, model, lambda p: inners.append(torch.optim.Adam(p)) or inners[-1])
    opt.register_step_pre_hook(lambda *_: calls.append("before"))
    opt.register_step_post_hook(lambda *_: calls.append("after"))
    for inner in inners:
        inner.register_step_post_hook(lambda *_: calls.append("inner"))
    opt.register_state_dict_post_hook(lambda *_: calls.append("saved"))
    opt.register_load_state_dict_post_hook(lambda *_: calls.append("loaded"))
    train(model, opt, range(2))
    opt.load_state_dict(opt.state_dict())
    assert calls == ["before", "inner", "after"] * 2 + ["saved", "loaded"]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
@pytest.mark.slow
def test_a_copy_goes_on_alone(clone, kind, switch):
    model = network()
    opt = build(kind, switch, model)
    opt.param_groups[0]["domain"] = Box(-0.6, 0.6)
    lr_scheduler.StepLR(opt, 10)
    train(model, opt, range(30))
    twin_model, twin = clone((model, opt))
    train(model, opt, range(30, 60))
    train(twin_model, twin, range(30, 60))
    assert torch.equal(both_weights(model, opt), both_weights(twin_model, twin))


@pytest.mark.parametrize("whole_step", [False, True])
@pytest.mark.slow
def test_compile_does_not_recompile_when_the_branch_flips(whole_step, kind, switch):
    def run(compile_):
        model = network(torch.float64)
        opt = build(kind, switch, model)
        forward = model if whole_step else compile_(model)

        def step(batch):
            take_step(opt, *problem(forward, batch))

        step = compile_(step) if whole_step else step
        for k in range(40):
            with torch._dynamo.config.patch(error_on_recompile=k > 0):
                step(people(64, k, dtype=torch.float64))
        assert took_both_branches(opt)
        return both_weights(model, opt)

    torch.compiler.reset()
    compiled = run(lambda function: torch.compile(function, backend="aot_eager"))
    torch.testing.assert_close(compiled, run(lambda function: function))


@pytest.mark.slow
def test_the_default_compiler():
    torch.compiler.reset()
    x = scalar([0.0, 0.0])
    opt = CSAOptimizer([x], 0.02)
    step = torch.compile(lambda: take_step(opt, (x - 2).square().sum(), x.sum() - 2))
    for k in range(400):
        with torch._dynamo.config.patch(error_on_recompile=k > 0):
            step()
    assert output(opt, x).tolist() == pytest.approx([1, 1], abs=0.02)
