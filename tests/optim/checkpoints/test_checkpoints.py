import contextlib
import copy
import io
import re
import subprocess
import sys
import warnings
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from hypothesis import given
from hypothesis import strategies as st
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests.helpers import (
    both_weights,
    build,
    flat,
    network,
    people,
    problem,
    same,
    snapshot,
    swapped,
    take_step,
    took_both_branches,
    train,
)
from torchcsa import CSAOptimizer, CSPAOptimizer, NoFeasibleIterateError, schedules
from torchcsa._state import from_json, to_json
from torchcsa.domains import Box, L2Ball

ROOT = Path(__file__).parents[3]


def make(kind, switch, setup="adam", device="cpu"):
    model = network(torch.bfloat16 if setup == "bf16" else torch.float32, device)
    x = [{"params": list(model[0].parameters()), "domain": Box(-0.7, 0.7)}]
    y = [{"params": list(model[2].parameters()), "domain": L2Ball(2.0)}]
    options = {"switch": switch, "tolerance": lambda k: 0.1 / k}
    if setup == "policy":
        policy = schedules.Corollary21(1.0, 0.5, 0.5, tolerance_scale=0.001)
        options = {"switch": switch, "policy": policy}
    wrap = (lambda g: g) if setup == "policy" else (lambda g: torch.optim.AdamW(g, 0.02))
    if kind == "csa":
        return model, CSAOptimizer(wrap(x + y), **options)
    return model, CSPAOptimizer(wrap(x), wrap(y), **options)


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("setup", ["adam", "bf16", "policy"])
@pytest.mark.slow
def test_100_save_load_100_equals_200(kind, switch, setup, device):
    model, opt = make(kind, switch, setup, device)
    train(model, opt, range(100))
    saved = [through_a_file((model.state_dict(), opt.state_dict()))]
    with swapped(opt):
        saved.append(through_a_file((model.state_dict(), opt.state_dict())))
    train(model, opt, range(100, 200))
    assert took_both_branches(opt)
    for weights, state in saved:
        new_model, new_opt = make(kind, switch, setup, device)
        new_model.load_state_dict(weights)
        new_opt.load_state_dict(state)
        new_opt.train()
        train(new_model, new_opt, range(100, 200))
        assert same(snapshot(new_opt), snapshot(opt))


def test_loading_the_model_after_a_swapped_state():
    model, opt = make("csa", "tracked")
    train(model, opt, range(30))
    with swapped(opt):
        weights, state = through_a_file((model.state_dict(), opt.state_dict()))
    new_model, new_opt = make("csa", "tracked")
    new_opt.load_state_dict(state)
    new_model.load_state_dict(weights)
    with pytest.raises(RuntimeError, match=r"opt.train\(\)"):
        train(new_model, new_opt, [30])
    new_opt.train()
    assert same(snapshot(new_opt), snapshot(opt))


def cut_run(state):
    state["param_groups"][0]["csa_run"] = state["param_groups"][0]["csa_run"][:-40]


def edit_part(*path, value):
    """Sets an item among the parts of the run, or with `...` deletes it."""

    def damage(state):
        run = from_json(state["param_groups"][0]["csa_run"])
        owner = reduce(getitem, path[:-1], run["parts"])
        owner.pop(path[-1]) if value is ... else owner.update({path[-1]: value})
        state["param_groups"][0]["csa_run"] = to_json(run)

    return damage


MULTIPLIER = "strategy", "multipliers", 0, 1, "pid", "multiplier"
DAMAGE = {
    "no part": (edit_part("statistics", value=...), "unknown format.*lacks 'statistics'"),
    "no field": (edit_part("window", "length", value=...), "unknown format.*lacks 'length'"),
    "wrong type": (edit_part("window", "length", value="old"), "'length'.*str"),
    "NaN multiplier": (edit_part(*MULTIPLIER, value=np.full(2, np.nan)), "'multiplier'.*NaN"),
    "long multiplier": (edit_part(*MULTIPLIER, value=np.ones(3)), "'multiplier'.*shape"),
    "NaN output": (lambda state: state["state"][2]["csa_output"].fill_(np.nan), "csa_output.*NaN"),
    "NaN moment": (lambda state: state["state"][0]["exp_avg"].fill_(np.nan), "exp_avg.*NaN"),
    "NaN rate": (lambda state: state["param_groups"][0].update(lr=np.nan), "'lr' is NaN"),
    "newer": (lambda state: state["param_groups"][0].update(csa_version=6), "Upgrade"),
    "plain": (lambda state: state["param_groups"][0].pop("csa_version"), "not the state"),
    "cut text": (cut_run, "truncated"),
    "no state": (lambda state: state.pop("state"), "truncated"),
    "no group": (lambda state: state["param_groups"].pop(), "truncated"),
    "no betas": (lambda state: state["param_groups"][1].pop("betas"), "truncated"),
    "no parameter": (lambda state: state["state"].pop(3), "truncated"),
    "no moment": (lambda state: state["state"][3].pop("exp_avg"), "truncated"),
    "cut moment": (lambda state: state["state"][2].update(exp_avg=torch.ones(3)), "truncated"),
    "cut output": (lambda state: state["state"][2].update(csa_output=torch.ones(1)), "truncated"),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.slow
def test_a_damaged_state_is_refused(damage, kind):
    model, opt = make(kind, "tracked")
    train(model, opt, range(20))
    state = copy.deepcopy(opt.state_dict())
    train(model, opt, range(20, 22))
    before = snapshot(opt)
    DAMAGE[damage][0](state)
    with pytest.raises(ValueError, match=DAMAGE[damage][1]):
        opt.load_state_dict(state)
    assert same(snapshot(opt), before)


@pytest.mark.parametrize("version", [0, 6, "4.1", None, 3, 4, 5])
def test_a_state_of_an_unknown_format_is_not_called_damaged(version):
    model, opt = make("csa", "tracked")
    train(model, opt, range(5))
    state = copy.deepcopy(opt.state_dict())
    state["param_groups"][0]["csa_version"] = version
    edit_part(*MULTIPLIER[:-1], "extrapolation", value=...)(state)
    with pytest.raises(ValueError, match="unknown format") as caught:
        opt.load_state_dict(state)
    assert "damaged" not in str(caught.value)


def test_a_mismatched_state_is_refused():
    _, opt = make("csa", "tracked")
    before = snapshot(opt)
    wider = make("csa", "tracked")[1]
    wider.param_groups[0]["params"][0] = torch.zeros(9, 4, requires_grad=True)
    others = {
        "algorithm": make("cspa", "tracked")[1],
        "switch rule": make("csa", "soft")[1],
        "inner optimizers": make("csa", "tracked", "policy")[1],
        "group sizes": CSAOptimizer(torch.optim.AdamW(network().parameters()), switch="tracked"),
        "shapes": wider,
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(other.state_dict())
    assert same(snapshot(opt), before)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("inner", [torch.optim.Adam, torch.optim.SGD])
@pytest.mark.slow
def test_distributed_checkpoint_on_one_process(inner, kind, switch, tmp_path):
    def fresh():
        model = network()
        return model, build(kind, switch, model, lambda params: inner(params, lr=0.05))

    reference, (model, opt) = fresh(), fresh()
    train(*reference, range(60))
    get_state_dict(model, opt)
    train(model, opt, range(40))
    opt.zero_grad()
    dcp.save(dict(enumerate_state(model, opt)), checkpoint_id=tmp_path)
    model, opt = fresh()
    state = dict(enumerate_state(model, opt))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(model, opt, model_state_dict=state["model"], optim_state_dict=state["optim"])
    train(model, opt, range(40, 60))
    assert torch.equal(both_weights(model, opt), both_weights(*reference))


def enumerate_state(model, opt):
    return zip(("model", "optim"), get_state_dict(model, opt), strict=True)


DYING = """
import os, signal, sys, torch
from tests.helpers import build, network, train
model = network()
opt = build("cspa", "tracked", model)
for k in range(100):
    train(model, opt, [k])
    if k % 20 == 19:
        torch.save((k + 1, model.state_dict(), opt.state_dict()), sys.argv[1] + ".new")
        os.replace(sys.argv[1] + ".new", sys.argv[1])
    if k == 47:
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
"""


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path):
    path = tmp_path / "last.pt"
    assert subprocess.run([sys.executable, "-c", DYING, path], cwd=ROOT).returncode != 0
    done, weights, state = torch.load(path, weights_only=True)
    assert done == 40
    model, reference = network(), network()
    opt, uninterrupted = (build("cspa", "tracked", each) for each in (model, reference))
    model.load_state_dict(weights)
    opt.load_state_dict(state)
    train(model, opt, range(done, 100))
    train(reference, uninterrupted, range(100))
    assert same(snapshot(opt), snapshot(uninterrupted))


ACTIONS = (
    "train train train select step eval resume solution save load nan huge empty rename repair"
)


@given(
    st.sampled_from(["csa", "cspa"]),
    st.sampled_from(["tracked", "soft", "sampled"]),
    st.lists(st.sampled_from(ACTIONS.split()), min_size=15, max_size=50),
)
@pytest.mark.slow
def test_any_sequence_keeps_the_weights_finite_and_inside(kind, switch, actions):
    model, opt = make(kind, switch)
    train(model, opt, [0])
    saved = through_a_file((model.state_dict(), opt.state_dict()))
    for k, action in enumerate(actions):
        before, is_swapped = snapshot(opt), opt._run.solution.is_swapped_in
        x, y, group = people(0 if action == "empty" else 16, k, groups=2 + k % 3)
        x = x * {"nan": torch.nan, "huge": 1e38}.get(action, 1)
        loss, parity = problem(model, (x, y, group))
        with warnings.catch_warnings(), contextlib.suppress(NoFeasibleIterateError):
            warnings.simplefilter("ignore")
            try:
                if action in ("train", "nan", "huge", "empty"):
                    take_step(opt, loss, parity)
                elif action in ("select", "rename"):
                    opt.select(loss, parity if action == "select" else {"new": parity}).backward()
                elif action == "solution":
                    with opt.solution():
                        assert flat(model).isfinite().all()
                elif action == "save":
                    saved = through_a_file((model.state_dict(), opt.state_dict()))
                elif action == "load":
                    model.load_state_dict(saved[0])
                    opt.load_state_dict(saved[1])
                elif action == "repair":
                    opt.make_feasible(lambda: problem(model, people(64), 0.3)[1])
                else:
                    {"step": opt.step, "eval": opt.eval, "resume": opt.train}[action]()
            except (RuntimeError, ValueError) as error:
                reasons = {
                    "step": "no batch|accumulation",
                    "repair": "repair found|leaves out|no rows",
                    "solution": "After",
                }
                reason = (
                    reasons.get(action, "accumulation") + "|output" + "|swapped in" * is_swapped
                )
                assert re.search(reason, str(error))
                assert same(snapshot(opt), before)
        assert flat(model).isfinite().all()
        for group in opt.param_groups:
            assert all(group["domain"].contains(param.detach()) for param in group["params"])
