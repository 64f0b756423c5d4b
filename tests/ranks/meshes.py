"""Tensor parallelism, alone and within a data × tensor mesh, against one process."""

from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

from tests.helpers import build, network, people, problem, take_step
from tests.ranks.data_parallel import CSA, DOUBLE, assert_equal_runs, joint_batch, on_one_process
from torchcsa.constraints import at_most


def split(mesh):
    plan = {"0": ColwiseParallel(), "2": RowwiseParallel()}
    return parallelize_module(network(DOUBLE), mesh, plan)


def equals_one_process(kind, switch, model, part, confidence=None, **options):
    opt, rows = build(kind, switch, model, **options), people(4000, 999, 4, DOUBLE)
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


def frozen_tensor_parallel_backbone(kind, switch, folder):
    """The optimizer holds no sharded parameter, and the margin would show rows counted twice."""
    rows, gaps = people(4000, 999, 4, DOUBLE), []
    for backbone, options in (
        (split(init_device_mesh("cpu", (dist.get_world_size(),))), {}),
        (network(DOUBLE), {"process_group": False}),
    ):
        torch.manual_seed(0)
        head = nn.Linear(1, 1, dtype=DOUBLE)
        model = nn.Sequential(backbone.requires_grad_(False), head)
        opt = build(kind, switch, head, **options)
        report = opt.finish(model, partial(mean_at_most_minus_one, model, rows), confidence=0.9)
        gaps.append(report.constraints["at_most"].quantity)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6) and gaps[0] < -1


def mean_at_most_minus_one(model, rows):
    return at_most(model(rows[0]), -1.0)


def data_by_tensor(kind, switch, folder):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
    model = fully_shard(split(mesh["tensor"]), mesh=mesh["data"])

    def part(batch):
        return [column.chunk(2)[mesh["data"].get_local_rank()] for column in batch]

    group = {"tracked": None, "soft": mesh["data"].get_group()}[switch]
    equals_one_process(kind, switch, model, part, process_group=group)


SCENARIOS = {data_by_tensor: CSA, frozen_tensor_parallel_backbone: CSA[:1]}
