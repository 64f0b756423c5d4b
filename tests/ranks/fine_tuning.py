"""Functions as constraints, and finishing a model, on two ranks."""

import pytest
import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.nn.parallel import DistributedDataParallel

import torchcsa
from tests.helpers import build, network, people, problem, take_step
from tests.ranks import trainers
from tests.ranks.data_parallel import (
    CSA,
    DOUBLE,
    assert_equal_runs,
    joint_batch,
    on_one_process,
    own_part,
)
from tests.ranks.meshes import tensor_parallel


def sharded(model):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


WRAP = {"DDP": DistributedDataParallel, "FSDP2": sharded}


def functions_and_finish(wrapper, switch, folder):
    def run(model, part, **options):
        opt = build("csa", switch, model, **options)
        for k in range(40):
            rows = part(joint_batch(k))
            take_step(opt, *(lambda r=rows, side=side: problem(model, r)[side] for side in (0, 1)))
        loader = [part(joint_batch(k)) for k in range(50, 56)]
        report = opt.finish(model, lambda: (problem(model, rows, 0.2)[1] for rows in loader))
        assert report.constraints["demographic_parity"].verdict == "verified"
        return model, opt

    ours = run(WRAP[wrapper](network(DOUBLE)), own_part)
    assert_equal_runs(ours, run(network(DOUBLE), list, process_group=False))


def a_model_without_an_optimizer(wrapper, folder):
    model, rows = WRAP[wrapper](network(DOUBLE)), people(500, dtype=DOUBLE)

    def mean():
        return torchcsa.constraints.at_most(model(own_part(rows)[0]), -1.0)

    before = torchcsa.verify(model, mean).constraints["at_most"]
    assert before.quantity == pytest.approx(network(DOUBLE)(rows[0]).mean().item())
    assert before.verdict == "violated"
    torchcsa.make_feasible(model, mean)
    with torch.no_grad():
        assert -1.01 < model(rows[0]).mean() <= -1


def rows_that_every_rank_gives_count_once(wrapper, folder):
    rows, found = people(500, dtype=DOUBLE), []
    for model, options in (
        (WRAP[wrapper](network(DOUBLE)), {}),
        (network(DOUBLE), {"process_group": False}),
    ):
        opt = build("csa", "soft", model, **options)
        report = opt.finish(
            model, lambda m=model: torchcsa.constraints.at_most(m(rows[0]), -1.0), confidence=0.9
        )
        found.append((report.rows, report.constraints["at_most"].margin))
    assert found[0] == pytest.approx(found[1]) and found[0][0] == 500


def a_skipped_overflow_costs_one_step(kind, switch, folder):
    model = sharded(network(DOUBLE))
    opt = build(kind, switch, model)
    for k in range(30):
        if k == 15:
            # As a loss scaler does, which then leaves `step` out.
            (opt.select(*problem(model, own_part(joint_batch(99)))) * torch.inf).backward()
            model.zero_grad()
        opt.select(*problem(model, own_part(joint_batch(k)))).backward()
        opt.step()
        model.zero_grad()
    assert_equal_runs((model, opt), on_one_process(kind, switch, 30))


def fsdp1_is_refused(switch, folder):
    for use_orig_params in (False, True):
        model = FullyShardedDataParallel(
            network(), device_id=torch.device("cpu"), use_orig_params=use_orig_params
        )
        with pytest.raises(ValueError, match="FSDP2"):
            torchcsa.CSAOptimizer(torch.optim.Adam(model.parameters()), switch=switch)


SCENARIOS = {
    functions_and_finish: [(wrapper, rule) for wrapper in WRAP for _, rule in CSA],
    a_model_without_an_optimizer: [(wrapper,) for wrapper in WRAP],
    rows_that_every_rank_gives_count_once: [(wrapper,) for wrapper in WRAP],
    a_skipped_overflow_costs_one_step: CSA,
    fsdp1_is_refused: [("tracked",)],
    tensor_parallel: CSA,
    **trainers.SCENARIOS,
}
