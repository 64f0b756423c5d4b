"""Loaded weights are never lost, edits hold in the result, and "verified" is true of the file."""

import copy
import io
import warnings

import pytest
import schedulefree
import torch
from fairlearn.metrics import demographic_parity_difference
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import flat, loss_of, people, problem, take_step, train
from torchcsa import CSAOptimizer, CSPAOptimizer, NoFeasibleIterateError

ROWS = people(700, 999)
KEPT = torch.arange(4 * 24).view(24, 4) % 5 < 2


def new_model():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 24), nn.ReLU(), nn.Linear(24, 1))
    # These units are dead, so some weights are the same in every epoch.
    model[0].bias.data[:3] = -100
    return model


def started():
    model = new_model()
    return model, CSAOptimizer(torch.optim.Adam(model.parameters(), 0.02))


def never_violated(model):
    return lambda: problem(model, ROWS, 1.0)[1]


def through_data(model, saved):
    for name, param in model.named_parameters():
        param.data.copy_(saved[name])


def rebinding_data(model, saved):
    for name, param in model.named_parameters():
        param.data = saved[name].clone()


LOADS = {
    "state dict": lambda model, saved: model.load_state_dict(saved),
    "through data": through_data,
    "rebinding data": rebinding_data,
    "the head alone": lambda model, saved: model[2].weight.data.copy_(saved["2.weight"]),
}
EDITS = {
    "none": lambda model: None,
    "mask": lambda model: model[0].weight.mul_(KEPT),
    "mask through data": lambda model: model[0].weight.data.mul_(KEPT),
    "clamp": lambda model: [model[place].weight.clamp_(-0.3, 0.3) for place in (0, 2)],
    "clamp through data": lambda model: model[0].weight.data.clamp_(-0.3, 0.3),
    "normalise": lambda model: model[2].weight.div_(model[2].weight.norm()),
}


def train_with(edit, model, opt, steps):
    for k in steps:
        train(model, opt, [k])
        with torch.no_grad():
            EDITS[edit](model)


def obeys(edit, model):
    if edit.startswith("mask"):
        return not model[0].weight[~KEPT].any()
    return not edit.startswith("clamp") or model[0].weight.abs().max() <= 0.3 + 1e-7


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("steps_ago", [3, 40])
def test_best_weights_are_finished_after_an_ema_was_validated_in_place(load, steps_ago):
    model, opt = started()
    ema = torch.optim.swa_utils.AveragedModel(model)
    for k in range(70):
        train(model, opt, [k])
        ema.update_parameters(model)
        if k == 69 - steps_ago:
            best = copy.deepcopy(model.state_dict())
        if k % 4 == 0:
            own = copy.deepcopy(model.state_dict())
            model.load_state_dict(ema.module.state_dict())
            model.load_state_dict(own)
            assert "other weights" not in str(opt.report())
    LOADS[load](model, best)
    loaded = flat(model)
    opt.finish(model, never_violated(model))
    assert torch.equal(flat(model), loaded)


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.filterwarnings("ignore:.*objective=")
def test_an_edit_holds_in_the_average_and_through_a_repair(edit):
    model, opt = started()
    train(model, opt, range(30))
    train_with(edit, model, opt, range(30, 120))
    iterate = flat(model)
    opt.eval()
    assert obeys(edit, model) and not torch.equal(average := flat(model), iterate)
    report = opt.finish(model, lambda: problem(model, ROWS, 0.01)[1])
    assert report.holds and obeys(edit, model) and not torch.equal(flat(model), average)


@pytest.mark.filterwarnings("ignore:.*objective=")
def test_a_repair_stands_after_the_solution_itself_was_loaded():
    model, opt = started()
    train(model, opt, range(60))
    opt.eval()
    saved = copy.deepcopy(model.state_dict())
    opt.train()
    model.load_state_dict(saved)
    opt.make_feasible(lambda: problem(model, ROWS, 0.01)[1])
    with opt.solution():
        assert gap_of_the_file(model) <= 0.01


def test_the_average_forgets_the_run_before_a_load_that_training_continues_from():
    model, opt = started()
    train(model, opt, range(100))
    model.load_state_dict({name: value + 5 for name, value in model.state_dict().items()})
    iterates = [flat(model)]
    for k in range(100, 104):
        train(model, opt, [k])
        iterates.append(flat(model))
    opt.eval()
    low, high = torch.stack(iterates).aminmax(dim=0)
    torch.testing.assert_close(flat(model), flat(model).clamp(low, high))


def test_a_load_into_the_tensor_that_every_step_renormalises_is_kept():
    model, opt = started()
    train_with("normalise", model, opt, range(60))
    model[2].weight.data.copy_(torch.randn(1, 24))
    loaded = flat(model)
    opt.finish(model, never_violated(model))
    assert torch.equal(flat(model), loaded)


def test_a_repair_obeys_a_clamp_in_a_tensor_that_has_not_reached_the_bound():
    """Without the clamp, the shortest move to 10·b₀ + b₁ ≥ 3.2 has b₀ = 0.317."""
    model = nn.ParameterList([torch.zeros(2), torch.zeros(2)])
    a, b = model
    opt = CSAOptimizer(model.parameters(), 0.1)
    for _ in range(20):
        take_step(opt, (a[0] - 1).square() + b.square().sum(), b.sum() - 1)
        with torch.no_grad():
            for param in model:
                param.clamp_(-0.3, 0.3)
    assert opt.finish(model, lambda: 3.2 - 10 * b[0] - b[1]).holds
    assert b.tolist() == pytest.approx([0.3, 0.2], abs=0.01)


def test_a_group_that_is_added_in_the_middle_is_no_load():
    model = new_model()
    opt = CSAOptimizer([torch.optim.Adam(model[0].parameters()), torch.optim.Adam([model[2].bias])])
    other = CSPAOptimizer(model[0].parameters(), [model[2].bias], lr=0.01)
    for each, side in ((opt, {}), (other, {"side": "x"})):
        train(model, each, range(20))
        each.add_param_group({"params": [model[2].weight], **side})
        assert "other weights" not in str(each.report())
        model[0].weight.data.mul_(2)
        assert "other weights" in str(each.report())


@pytest.mark.filterwarnings("ignore:.*objective=")
def test_a_mask_that_is_applied_before_each_forward_pass_holds():
    model, opt = started()
    for k in range(80):
        model[0].weight.data.mul_(KEPT)
        train(model, opt, [k])
    assert opt.finish(model, lambda: problem(model, ROWS, 0.01)[1]).holds and obeys("mask", model)


@pytest.mark.filterwarnings("ignore:.*objective=")
def test_a_light_mask_holds_when_finish_follows_a_checkpoint_directly():
    (model, opt), (twin, resumed) = started(), started()
    for k in range(80):
        train(model, opt, [k])
        model[2].weight.data[0, 5:7] = 0
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(reloaded(opt.state_dict()))
    assert resumed.finish(twin, lambda: problem(twin, ROWS, 0.01)[1]).holds
    assert not twin[2].weight[0, 5:7].any()


def test_an_inner_optimizer_may_rebind_the_weights_and_its_hook_may_ask_for_a_report():
    model, opt = started()

    def rebind(*_):
        opt.report()
        rebinding_data(model, model.state_dict())

    (inner,) = opt._run.inner
    inner.register_step_pre_hook(rebind)
    train(model, opt, range(30))
    assert "other weights" not in str(opt.report())


def test_a_change_by_hand_outside_the_sample_is_kept():
    model, opt = started()
    train(model, opt, range(60))
    with torch.no_grad():
        model[0].weight[5, 1] = 7.0
    changed = flat(model)
    opt.finish(model, never_violated(model))
    assert torch.equal(flat(model), changed)


@pytest.mark.parametrize("make", [schedulefree.AdamWScheduleFree, schedulefree.SGDScheduleFree])
def test_a_schedule_free_optimizer_gives_its_own_result_while_no_limit_binds(make):
    model, twin = new_model(), new_model()
    opt, plain = CSAOptimizer(make(model.parameters(), 0.02)), make(twin.parameters(), 0.02)
    for each in (opt, plain):
        each.train()
    for k in range(40):
        x, y, _ = people(64, k)
        take_step(opt, loss_of(model(x), y), model[2].bias - 1e3)
        plain.zero_grad()
        loss_of(twin(x), y).backward()
        plain.step()
        if k == 20:
            opt.eval()
            opt.train()
    assert torch.equal(flat(model), flat(twin))
    plain.eval()
    opt.finish(model, lambda: model[2].bias - 1e3)
    assert torch.equal(flat(model), flat(twin))


LOADERS = {
    "in order": {"batch_size": 350},
    "uneven": {"batch_size": 233},
    "shuffled": {"batch_size": 256, "shuffle": True},
    "dropping rows": {"batch_size": 320, "shuffle": True, "drop_last": True},
}
CALLS = [
    "train",
    "remember",
    "load",
    "eval",
    "resume",
    "verify",
    "repair",
    "copy",
    "checkpoint",
    "report",
]


def reloaded(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def gap_of_the_file(model):
    twin = new_model()
    twin.load_state_dict(reloaded(model.state_dict()))
    decisions = (twin(ROWS[0]) > 0).flatten()
    return demographic_parity_difference(ROWS[1], decisions, sensitive_features=ROWS[2])


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(CALLS), max_size=7),
    st.sampled_from(list(EDITS)),
    st.sampled_from(list(LOADS)),
    st.sampled_from(list(LOADERS)),
)
@pytest.mark.slow
def test_no_order_of_calls_loses_weights_or_verifies_a_file_that_is_over(calls, edit, load, loader):
    (model, opt), steps, loaded = started(), 30, None
    train_with(edit, model, opt, range(20))
    saved = copy.deepcopy(model.state_dict())
    train_with(edit, model, opt, range(20, steps))
    batches = DataLoader(TensorDataset(*ROWS), **LOADERS[loader])

    def evaluate():
        return (problem(model, batch, 0.1)[1] for batch in batches)

    def on_all_rows():
        return problem(model, ROWS, 0.1)[1]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for call in calls:
            if call == "train":
                opt.train()
                train_with(edit, model, opt, range(steps, steps := steps + 5))
                loaded = None
            elif call == "remember":
                saved = copy.deepcopy(model.state_dict())
            elif call == "load":
                before = flat(model)
                LOADS[load](model, saved)
                loaded = loaded if torch.equal(flat(model), before) else flat(model)
            elif call in ("eval", "resume", "report"):
                {"eval": opt.eval, "resume": opt.train, "report": opt.report}[call]()
            elif call == "verify":
                opt.verify(evaluate)
            elif call == "repair" and loaded is None:
                opt.make_feasible(on_all_rows)
            elif call == "copy":
                model, opt = copy.deepcopy((model, opt))
            elif call == "checkpoint":
                states = reloaded([model.state_dict(), opt.state_dict()])
                model, opt = started()
                model.load_state_dict(states[0])
                opt.load_state_dict(states[1])
        if loaded is not None:
            opt.eval()
            assert torch.equal(flat(model), loaded)
        try:
            report = opt.finish(model, evaluate)
        except (NoFeasibleIterateError, ValueError):
            assert loader == "dropping rows"
            return
    assert report.holds or loader == "dropping rows"
    assert not report.holds or gap_of_the_file(model) <= 0.1
    assert not edit.startswith("mask") or obeys(edit, model)
