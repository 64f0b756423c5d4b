"""Two ranks of DDP equal one process: on two GPUs over NCCL, or with "cpu" over gloo."""

import os
import sys

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tests.helpers import both_weights, build, network, people, problem, take_step


def solved(device, switch, across_ranks):
    def batch(rows, seed):
        columns = people(rows, seed, dtype=torch.float64, device=device)
        return [c.chunk(2)[dist.get_rank()] for c in columns] if across_ranks else columns

    net = network(torch.float64, device)
    model = DistributedDataParallel(net) if across_ranks else net
    opt = build("csa", switch, net, process_group=None if across_ranks else False)
    for k in range(40):
        take_step(opt, *problem(model, batch(64, k)))
    opt.make_feasible(lambda: problem(model, batch(500, 999), 0.01)[1])
    return both_weights(net, opt)


if __name__ == "__main__":
    on_gpus = sys.argv[1] == "cuda"
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if on_gpus else "cpu"
    # The current device is left unset, as many programs leave it.
    dist.init_process_group("nccl" if on_gpus else "gloo")
    for switch in ("tracked", "soft", "sampled"):
        torch.testing.assert_close(solved(device, switch, True), solved(device, switch, False))
    dist.destroy_process_group()
