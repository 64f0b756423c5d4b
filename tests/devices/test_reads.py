"""A step that is read late equals one that waits, and a steady run seldom reads."""

import copy

import pytest
import torch

from tests.devices.pretend import DEVICE, Pretending
from tests.helpers import (
    both_weights,
    build,
    flat,
    loss_of,
    network,
    people,
    problem,
    same,
    snapshot,
    take_step,
    train,
)
from torchcsa import constraints as C
from torchcsa.optim import _inner


def fused(params, lr=0.02):
    opt = torch.optim.AdamW(params, lr, fused=True)
    for param in opt.param_groups[0]["params"]:
        # torch would check its own list of devices when it made this state.
        zeros = {key: torch.zeros_like(param.data) for key in ("exp_avg", "exp_avg_sq")}
        opt.state[param] = {"step": torch.zeros((), device=param.device), **zeros}
    return opt


@pytest.fixture(autouse=True)
def the_pretend_device_obeys_found_inf(monkeypatch):
    monkeypatch.setattr(_inner, "SKIPPING_DEVICES", _inner.SKIPPING_DEVICES | {DEVICE.type})


@pytest.fixture(params=["pretend"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    if request.param == "cuda":
        yield torch.device("cuda")
        return
    with Pretending():
        yield DEVICE


def started(device, rule="tracked", dtype=torch.float32, steps=12):
    model = network(dtype, device)
    opt = build("csa", rule, model, fused)
    train(model, opt, range(steps))
    return model, opt


def steady(rule="tracked"):
    """On the CPU, with steps whose measurements are still unread."""
    model, opt = started("cpu", rule, steps=400)
    for k in range(400, 700):
        train(model, opt, [k])
        if len(opt._run.deferred.queue) == 3:
            return model, opt
    raise AssertionError("The run never calmed down.")


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_it_equals_the_run_that_waits(rule, monkeypatch):
    def run():
        model = network(torch.float64)
        opt, most_unread = build("csa", rule, model, fused), 0
        for k in range(400):
            opt.zero_grad()
            for part in range(2):
                rows = people(32, 2 * k + part, 2 + (k > 350), torch.float64)
                (opt.select(*problem(model, rows)) / 2).backward()
            opt.step()
            most_unread = max(most_unread, len(opt._run.deferred.queue))
        return most_unread, both_weights(model, opt), opt.multipliers()

    unread, *found = run()
    monkeypatch.setattr(_inner.InnerOptimizers, "can_skip_on_device", lambda *_: False)
    none, *wanted = run()
    assert unread > 3 and not none
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_a_steady_run_reads_at_most_once_in_four_steps(rule, request):
    saved = [part.state_dict() for part in steady(rule)]
    pretending = request.getfixturevalue("pretending")
    model = network(device=DEVICE)
    opt = build("csa", rule, model, fused)
    model.load_state_dict(saved[0])
    opt.load_state_dict(saved[1])
    pretending.waits.clear()
    train(model, opt, range(1000, 1100))
    assert 0 < len(pretending.waits) <= 25


def test_torch_itself_sees_no_wait_on_cuda():
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    model, opt = started("cuda")
    batches = [people(64, k, device="cuda") for k in range(30)]
    # This refuses waits for a whole stream, and allows the one for an event.
    torch.cuda.set_sync_debug_mode("error")
    try:
        for batch in batches:
            take_step(opt, *problem(model, batch))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert opt.report().steps == 42


def spoil(model, opt, spoiled):
    first = next(model.parameters())
    x, y, group = people(64, dtype=first.dtype, device=first.device)
    logits = model(x)
    loss = loss_of(logits, y) + (torch.inf if spoiled == "loss" else 0)
    logits = logits * (torch.nan if spoiled == "constraint" else 1)
    opt.zero_grad()
    opt.select(loss, C.demographic_parity(logits, group, 0.15)).backward()
    if spoiled == "gradient":
        model[0].bias.grad.mul_(torch.nan)
    opt.step()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("spoiled", ["loss", "constraint", "gradient"])
@pytest.mark.slow
def test_the_device_skips_what_is_not_finite(spoiled, dtype, device):
    model, opt = started(device, dtype=dtype)
    weights, state = (
        both_weights(model, opt),
        [t.clone() for t in opt.state[model[0].bias].values()],
    )
    spoil(model, opt, spoiled)
    assert opt._run.deferred.queue
    with pytest.warns(RuntimeWarning, match="Skipped a step"):
        report = opt.report()
    assert (report.steps, report.skipped) == (12, 1)
    assert torch.equal(both_weights(model, opt), weights)
    assert same(list(opt.state[model[0].bias].values()), state)


def test_a_skip_among_unread_steps_is_counted_once_it_is_read():
    model, opt = steady()
    steps, weights = opt._step_count(exact=False), flat(model)
    spoil(model, opt, "gradient")
    assert torch.equal(flat(model), weights)
    with pytest.warns(RuntimeWarning, match="Skipped a step"):
        train(model, opt, range(20))
    assert (opt.report().steps, opt.report().skipped) == (steps + 20, 1)


def test_bad_input_changes_nothing_and_raises_at_the_next_call(device):
    model, opt = started(device)
    before = both_weights(model, opt), str(opt.report())
    x, y, group = people(64, device=device)
    logits = model(x)
    take_step(opt, loss_of(logits, y), C.demographic_parity(logits, group, 0.15, weights=y - 1))
    with pytest.raises(ValueError, match="was skipped. weights must be finite and 0 or more"):
        opt.select(*problem(model, (x, y, group)))
    assert same((both_weights(model, opt), str(opt.report())), before)


LOOKS = [
    lambda opt: opt.report(),
    lambda opt: opt.multipliers(),
    lambda opt: opt.next_branch,
    lambda opt: opt.load_state_dict(copy.deepcopy(opt.state_dict())),
    lambda opt: copy.deepcopy(opt),
]


def test_looking_at_a_steady_run_or_resuming_it_does_not_change_its_course():
    model, opt = steady()
    (twin_model, twin), steps = copy.deepcopy((model, opt)), opt.report().steps
    for k in range(40):
        train(model, opt, [k])
        train(twin_model, twin, [k])
        LOOKS[k % len(LOOKS)](opt)
    assert opt.report().steps == steps + 40 and str(opt.report()) == str(twin.report())
    assert torch.equal(both_weights(model, opt), both_weights(twin_model, twin))


def test_loading_a_checkpoint_drops_the_unread_steps():
    model, opt = steady()
    saved = snapshot(opt)
    weights = copy.deepcopy(model.state_dict())
    train(model, opt, range(3))
    model.load_state_dict(weights)
    opt.load_state_dict(saved[1])
    assert same(snapshot(opt), saved)
