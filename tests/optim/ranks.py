"""Runs on each of two ranks, and writes down which scenarios passed. See test_distributed.py."""

import contextlib
import itertools
import json
import sys
import traceback
import warnings
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import build, loss_of, network, people, problem, take_step, took_both_branches
from torchcsa.constraints import demographic_parity
from torchcsa.domains import Box, L2Ball

DOUBLE = torch.float64


def joint_batch(k):
    """Sorted by group, so that each rank lacks one. A fourth group turns up late, on one rank."""
    x, y, group = people(64, k, groups=3, dtype=DOUBLE)
    group[:4] += 3 * (k >= 10) * (group[:4] == 0)
    return [column[group.argsort(stable=True)] for column in (x, y, group)]


def own_part(batch):
    return [column.chunk(2)[dist.get_rank()] for column in batch]


def weights(model, opt):
    both = []
    for swap in (opt.eval, opt.train):
        swap()
        both += [
            p.full_tensor() if hasattr(p, "full_tensor") else p.clone() for p in model.parameters()
        ]
    return torch.cat([tensor.detach().flatten() for tensor in both])


def on_one_process(kind, switch, steps, make_problem=problem, prepare=lambda opt: None):
    model = network(DOUBLE)
    opt = build(kind, switch, model, process_group=False)
    prepare(opt)
    for k in range(steps):
        take_step(opt, *make_problem(model, joint_batch(k)))
    assert took_both_branches(opt)
    return model, opt


def assert_equal_runs(first, second):
    torch.testing.assert_close(weights(*first), weights(*second), atol=1e-8, rtol=0)


def ddp_equals_one_process(kind, switch, folder):
    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module)
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        for k in range(40):
            all_reduce.reset_mock()
            take_step(opt, *problem(model, own_part(joint_batch(k))))
            assert all_reduce.call_count == (k > 0)
        assert all_reduce.call_args.args[0].numel() < 20
    reference = on_one_process(kind, switch, 40)
    assert_equal_runs((model, opt), reference)

    x, _, group = batch = people(500, 999, dtype=DOUBLE)
    reference[1].make_feasible(lambda: demographic_parity(reference[0](x), group, 0.01))
    opt.make_feasible(lambda: problem(model, own_part(batch), 0.01)[1])
    assert_equal_runs((model, opt), reference)


def constraint_on_one_layer(kind, switch, folder):
    def make_problem(model, batch):
        first = getattr(model, "module", model)[0]
        return lambda: loss_of(model(batch[0]), batch[1]), first.weight.square().sum() - 2

    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module)
    for k in range(40):
        take_step(opt, *make_problem(model, own_part(joint_batch(k))))
    assert_equal_runs((model, opt), on_one_process(kind, switch, 40, make_problem))


def no_sync(kind, switch, folder):
    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module)
    refused = pytest.raises(RuntimeError, match="accumulation")
    with refused if switch == "sampled" else contextlib.nullcontext():
        for k in range(30):
            first, second = zip(*(c.chunk(2) for c in own_part(joint_batch(k))), strict=True)
            opt.zero_grad()
            with model.no_sync():
                (opt.select(*problem(model, first)) / 2).backward()
            (opt.select(*problem(model, second)) / 2).backward()
            opt.step()
        assert_equal_runs((model, opt), on_one_process(kind, switch, 30))


def nan_on_one_rank(kind, switch, folder):
    model = DistributedDataParallel(network(DOUBLE))
    opt = build(kind, switch, model.module, process_group=dist.new_group([0, 1]))
    for k in range(30):
        if k == 15:
            loss, parity = problem(model, own_part(joint_batch(k)))
            take_step(opt, loss + (torch.nan if dist.get_rank() else 0), parity)
        take_step(opt, *problem(model, own_part(joint_batch(k))))
    assert_equal_runs((model, opt), on_one_process(kind, switch, 30))


def ranks_that_disagree(kind, switch, folder):
    model = network(DOUBLE)
    opt = build(kind, switch, model)
    loss, parity = problem(model, joint_batch(0))
    with pytest.raises(ValueError, match="on every rank"):
        take_step(opt, loss, {f"rank {dist.get_rank()}": parity})


def fsdp_with_domains_and_a_checkpoint(kind, switch, folder):
    def add_domains(opt):
        opt.param_groups[-1]["domain"] = Box(-0.6, 0.6)
        opt.param_groups[0]["domain"] = L2Ball(1.7)

    def fresh():
        model, mesh = network(DOUBLE), init_device_mesh("cpu", (2,))
        fully_shard(model[0], mesh=mesh)
        opt = build(kind, switch, fully_shard(model, mesh=mesh))
        add_domains(opt)
        state = dict(zip(("model", "optim"), get_state_dict(model, opt), strict=True))
        return model, opt, state

    model, opt, _ = fresh()
    for k in range(40):
        if k in (15, 25):
            opt.zero_grad()
            if k == 25:
                opt.eval()
            saved = dict(zip(("model", "optim"), get_state_dict(model, opt), strict=True))
            dcp.save(saved, checkpoint_id=folder / str(k))
            model, opt, state = fresh()
            dcp.load(state, checkpoint_id=folder / str(k))
            set_state_dict(
                model, opt, model_state_dict=state["model"], optim_state_dict=state["optim"]
            )
            opt.train()
        if k == 30:
            opt.eval()
            with torch.no_grad():
                model(joint_batch(0)[0])
            opt.train()
        take_step(opt, *problem(model, own_part(joint_batch(k))))
    reference = on_one_process(kind, switch, 40, prepare=add_domains)
    assert_equal_runs((model, opt), reference)
    assert opt.state_dict()["state"][0]["csa_output"].to_local().shape == (4, 4)

    batch = people(500, 999, dtype=DOUBLE)
    reference[1].make_feasible(lambda: problem(reference[0], batch, 0.01)[1])
    opt.make_feasible(lambda: problem(model, own_part(batch), 0.01)[1])
    assert_equal_runs((model, opt), reference)


SCENARIOS = [
    ddp_equals_one_process,
    constraint_on_one_layer,
    no_sync,
    nan_on_one_rank,
    ranks_that_disagree,
    fsdp_with_domains_and_a_checkpoint,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    root, outcomes = Path(sys.argv[1]), {}
    for scenario, *case in itertools.product(
        SCENARIOS, ["csa", "cspa"], ["tracked", "soft", "sampled"]
    ):
        name = " ".join([scenario.__name__, *case])
        try:
            scenario(*case, root / name)
            outcomes[name] = "passed"
        except BaseException:
            outcomes[name] = traceback.format_exc()
    (root / f"{dist.get_rank()}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()
