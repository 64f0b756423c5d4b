"""Tensor parallelism, alone and within a data × tensor mesh, against one process."""

import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from tests.helpers import build, network, people, problem, take_step
from tests.ranks.data_parallel import CSA, DOUBLE, assert_equal_runs, joint_batch, on_one_process


def split(mesh):
    plan = {"0": ColwiseParallel(), "2": RowwiseParallel()}
    return parallelize_module(network(DOUBLE), mesh, plan)


def equals_one_process(kind, switch, model, part, confidence=None, **options):
    opt, rows = build(kind, switch, model, **options), people(2000, 999, dtype=DOUBLE)
    for k in range(20):
        take_step(opt, *problem(model, part(joint_batch(k))))
    alone, reference = on_one_process(kind, switch, 20)
    assert_equal_runs((model, opt), (alone, reference))
    reference.make_feasible(lambda: problem(alone, rows, 0.1)[1], confidence=confidence)
    opt.make_feasible(lambda: problem(model, part(rows), 0.1)[1], confidence=confidence)
    assert_equal_runs((model, opt), (alone, reference))


def tensor_parallel(kind, switch, folder):
    model = split(init_device_mesh("cpu", (dist.get_world_size(),)))
    # The margin would show rows that were counted twice.
    equals_one_process(kind, switch, model, list, confidence=0.9)


def data_by_tensor(kind, switch, folder):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
    model = fully_shard(split(mesh["tensor"]), mesh=mesh["data"])

    def part(batch):
        return [column.chunk(2)[mesh["data"].get_local_rank()] for column in batch]

    group = {"tracked": None, "soft": mesh["data"].get_group()}[switch]
    equals_one_process(kind, switch, model, part, process_group=group)


SCENARIOS = {data_by_tensor: CSA}
