"""A step whose read comes late equals one that waits. The CPU stands in where there is no GPU."""

import copy

import pytest
import torch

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
from tests.optim.test_stacks import Waits
from torchcsa import constraints as C
from torchcsa.constraints.inputs import rows as reading
from torchcsa.integrations.tensorboard import TensorBoardLogger
from torchcsa.optim import late


def fused(params):
    return torch.optim.AdamW(params, 0.02, fused=True)


@pytest.fixture
def ahead(monkeypatch):
    monkeypatch.setattr(late, "runs_ahead", lambda tensor: True)
    monkeypatch.setattr(reading, "is_on_host", lambda tensor: False)


def started(device, rule="tracked", dtype=torch.float32):
    model = network(dtype, device)
    opt = build("csa", rule, model, fused)
    train(model, opt, range(60))
    assert opt._run.late is not None
    return model, opt


@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_it_equals_the_run_that_waits(rule, device, ahead, monkeypatch):
    def run():
        model = network(torch.float64, device)
        opt = build("csa", rule, model, fused)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 200)
        for k in range(120):
            opt.zero_grad()
            for part in range(2):
                # A third group turns up, and a second name on every third step.
                x, y, group = people(32, 2 * k + part, 2 + (k > 50), torch.float64, device)
                logits = model(x)
                limits = {"parity": C.demographic_parity(logits, group, 0.1)}
                limits |= {"size": logits.square().mean() - 1} if k % 3 == 0 else {}
                (opt.select(loss_of(logits, y), limits) / 2).backward()
            opt.step()
            schedule.step()
        return opt._run.late is not None, both_weights(model, opt), opt.multipliers()

    was_late, *found = run()
    monkeypatch.setattr(late, "runs_ahead", lambda tensor: False)
    also_late, *wanted = run()
    assert was_late and not also_late and all(own.any() for own in found[1].values())
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_the_only_read_is_in_the_next_select(rule, device, ahead, monkeypatch, tmp_path):
    model, opt = started(device, rule)
    batches, waits = [people(64, k, device=device) for k in range(30)], Waits(monkeypatch)
    with TensorBoardLogger(opt, tmp_path, every=1000):
        for batch in batches:
            with waits:
                opt.train()
                opt.zero_grad()
                selected = opt.select(*problem(model, batch))
                assert waits.reads == ["numpy"]
                waits.reads = []
                selected.backward()
                opt.step()
            assert waits.reads == []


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
    assert opt.report().steps == 90


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("spoiled", ["loss", "constraint", "gradient"])
def test_the_device_skips_what_is_not_finite(spoiled, dtype, device, ahead):
    model, opt = started(device, dtype=dtype)
    weights, state = both_weights(model, opt), snapshot(opt)[1]["state"]
    x, y, group = people(64, dtype=dtype, device=device)
    logits = model(x)
    loss = loss_of(logits, y) + (torch.inf if spoiled == "loss" else 0)
    logits = logits * (torch.nan if spoiled == "constraint" else 1)
    opt.zero_grad()
    opt.select(loss, C.demographic_parity(logits, group, 0.15)).backward()
    if spoiled == "gradient":
        model[0].bias.grad[0] = torch.nan
    opt.step()
    with pytest.warns(RuntimeWarning, match="Skipped a step"):
        report = opt.report()
    assert (report.steps, report.skipped) == (60, 1)
    assert torch.equal(both_weights(model, opt), weights) and same(snapshot(opt)[1]["state"], state)


def test_bad_input_changes_nothing_and_raises_at_the_next_call(device, ahead):
    model, opt = started(device)
    before = snapshot(opt)
    x, y, group = people(64, device=device)
    logits = model(x)
    take_step(opt, loss_of(logits, y), C.demographic_parity(logits, group, 0.15, weights=y - 1))
    with pytest.raises(ValueError, match="was skipped. weights must be finite and 0 or more"):
        opt.select(*problem(model, (x, y, group)))
    assert same(snapshot(opt), before)


@pytest.mark.parametrize(
    "look",
    [
        lambda opt: str(opt.report()),
        lambda opt: opt.multipliers(),
        lambda opt: opt.next_branch,
        lambda opt: opt.state_dict(),
        lambda opt: copy.deepcopy(opt).state_dict(),
    ],
)
def test_whatever_looks_at_the_run_sees_the_latest_step(look, device, ahead):
    (_, opt), (_, twin) = started(device), started(device)
    twin._run.settle()
    assert same(look(opt), look(twin)) and opt._run.late is None


def test_weights_loaded_after_the_step_do_not_enter_the_solution(device, ahead):
    (model, opt), (other, twin) = started(device), started(device)
    model.load_state_dict(network(device=device).state_dict())
    opt.eval()
    assert torch.equal(flat(model), both_weights(other, twin)[1])


def test_loading_a_checkpoint_drops_the_unread_step(device, ahead):
    model, opt = started(device)
    saved = copy.deepcopy(opt.state_dict())
    train(model, opt, range(3))
    opt.load_state_dict(saved)
    assert same(opt.state_dict(), saved)


def test_an_optimizer_that_cannot_skip_on_the_device_waits(device, ahead):
    model = network(device=device)
    opt = build("csa", "tracked", model)
    train(model, opt, range(5))
    assert opt._run.late is None
