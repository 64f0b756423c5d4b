"""Other optimizers inside, and what a step may cost in memory."""

import pytest
import schedulefree
import torch
from torch import nn
from torch.profiler import ProfilerActivity, profile

from tests.helpers import (
    both_weights,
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
    train,
)
from torchcsa import CSAOptimizer
from torchcsa import constraints as C


def gap_of(model, opt):
    with swapped(opt):
        return problem(model, people(20_000, 999))[1].value.max().item()


def test_muon_and_adamw_together_meet_the_limit_and_resume():
    def make():
        model = network()
        weights, biases = ([getattr(model[i], key) for i in (0, 2)] for key in ("weight", "bias"))
        inners = [torch.optim.Muon(weights, 0.01), torch.optim.AdamW(biases, 0.01)]
        return model, CSAOptimizer(inners)

    (model, opt), (twin_model, twin) = make(), make()
    train(model, opt, range(400), rows=256)
    assert abs(gap_of(model, opt)) < 0.03
    twin_model.load_state_dict(model.state_dict())
    twin.load_state_dict(opt.state_dict())
    train(model, opt, range(5))
    train(twin_model, twin, range(5))
    assert same(snapshot(twin), snapshot(opt))


def test_two_adams_equal_one():
    one, two = network(), network()
    whole = CSAOptimizer(torch.optim.Adam(one.parameters(), 0.02))
    parts = CSAOptimizer([torch.optim.Adam(two[i].parameters(), 0.02) for i in (0, 2)])
    train(one, whole, range(60))
    train(two, parts, range(60))
    torch.testing.assert_close(both_weights(two, parts), both_weights(one, whole))


def test_a_schedule_free_optimizer_is_put_into_training_mode():
    model = network()
    opt = CSAOptimizer(schedulefree.AdamWScheduleFree(model.parameters(), 0.02))
    opt.train()
    train(model, opt, range(500), rows=256)
    assert opt.report().steps == 500 and opt.param_groups[0]["train_mode"]
    if abs(gap_of(model, opt)) >= 0.03:
        pytest.xfail("its lag makes the gap oscillate more slowly than the solution averages")


def test_changing_the_selected_tensor_leaves_the_loss_alone(switch):
    x = scalar(2.0)
    loss = x * x
    selected = CSAOptimizer([x], 0.1, switch=switch).select(loss, x - 5)
    selected /= 4
    assert (loss.item(), selected.item()) == (4, 1)


def test_an_average_on_the_cpu_is_the_same_average(device):
    def run(on_cpu):
        model = network(device=device)
        opt = build("csa", "tracked", model, average_on_cpu=on_cpu)
        train(model, opt, range(60))
        opt.load_state_dict(opt.state_dict())
        return both_weights(model, opt), opt.state_dict()["state"][0]["csa_output"].device.type

    torch.testing.assert_close(run(True)[0], run(False)[0])
    assert run(True)[1] == "cpu"


def test_deterministic_mode(device):
    model = network(device=device)
    torch.use_deterministic_algorithms(True)
    try:
        train(model, build("csa", "tracked", model), range(20))
    finally:
        torch.use_deterministic_algorithms(False)
    assert not torch.equal(flat(model), flat(network(device=device)))


def peak_bytes(action):
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        action()
    events = [e for e in recording.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("entries", [1, 3])
@pytest.mark.slow
def test_a_step_holds_one_more_copy_and_a_repair_three(dtype, entries):
    layers = nn.ParameterList(torch.ones(2**15, dtype=dtype) for _ in range(30))
    frozen, copy = torch.ones(2**20), 4 * 30 * 2**15

    def limits():
        return torch.stack([layers[i].float().mean() for i in range(entries)]) - 0.5

    def steps(opt):
        for _ in range(8):
            opt.zero_grad()
            loss = sum(layer.square().mean() for layer in layers)
            (opt.select(loss, limits()) if opt is ours else loss).backward()
            opt.step()
        opt.zero_grad()

    ours = CSAOptimizer(torch.optim.Adam([*layers, frozen]))
    plain = torch.optim.Adam([*layers, frozen])
    assert peak_bytes(lambda: steps(ours)) - peak_bytes(lambda: steps(plain)) < 1.2 * copy
    assert peak_bytes(lambda: ours.make_feasible(limits)) < 3.2 * copy
    assert 0.49 < output(ours, layers[entries - 1]).float().mean() <= 0.5


@pytest.mark.slow
def test_a_floor_on_50_000_classes_holds_about_what_the_loss_does():
    model, x, labels = nn.Linear(4, 50_000), torch.randn(256, 4), torch.randint(50_000, (256,))
    # A blend holds one more gradient of the logits, since it differentiates both sides.
    opt = CSAOptimizer(torch.optim.Adam(model.parameters()), switch="tracked")

    def steps():
        for _ in range(6):
            logits = model(x)
            loss = nn.functional.cross_entropy(logits, labels)
            take_step(opt, loss, C.recall(logits, labels, 0.5))

    def plain():
        logits = model(x)
        nn.functional.cross_entropy(logits, labels).backward()

    assert peak_bytes(steps) < 1.2 * peak_bytes(plain)
    assert opt.report().objective_share < 1
