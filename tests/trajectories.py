"""Records the weights of many float64 runs, to show that a refactoring changes no result.

    python -m tests.trajectories save before.pt      # on the old code
    python -m tests.trajectories compare before.pt   # on the new code

Only public names are used, so the same file runs on both sides of any change.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import torch
import torch.distributed as dist
import torch.multiprocessing as mp

from tests.helpers import both_weights, build, flat, loss_of, network, people, problem
from torchcsa import Constraint, CSAOptimizer
from torchcsa import constraints as C
from torchcsa.domains import Box, L2Ball

STEPS = 300
ROWS = people(256, 999, dtype=torch.float64)


def parity(model, batch):
    return problem(model, batch, 0.1)


def several(model, batch):
    x, y, group = batch
    logits = model(x).flatten()
    losses = (logits.sigmoid() - y) ** 2
    return loss_of(logits, y), {
        "recall": C.recall(logits, y, 0.9),
        "odds": C.equalized_odds(logits, y, group, 0.1),
        "mean": C.equal_to(logits.sigmoid(), 0.55),
        "tail": C.cvar(losses, 0.6, tail=0.2),
        "size": Constraint(logits.square().mean() - 2),
    }


def many_names(model, batch):
    weights = model[0].weight.flatten()
    return problem(model, batch)[0], {f"w{k}": weights[k] - 0.2 for k in range(20)}


def indexed(model, batch):
    index = torch.randperm(256)[:32]
    values = model(ROWS[0][index]).flatten() - 1
    return problem(model, batch)[0], Constraint(values, index=index, size=256)


def on_one_layer(model, batch):
    """A step that follows only the cap gives the last layer no gradient."""
    loss, gap = parity(model, batch)
    return loss, {"gap": gap, "cap": model[0].weight.square().sum() - 2}


def functions(model, batch):
    return lambda: parity(model, batch)[0], {"gap": lambda: parity(model, batch)[1]}


def sometimes(model, batch):
    loss, gap = parity(model, batch)
    return loss, {"gap": gap} if batch[1][0] else {}


def with_domains(switch, model):
    groups = [
        {"params": model[0].parameters(), "domain": L2Ball(1.5)},
        {"params": model[2].parameters(), "domain": Box(-0.6, 0.6)},
    ]
    return CSAOptimizer(torch.optim.Adam(groups, 0.02), switch=switch)


def wrapping(make, **options):
    return lambda switch, model: build("csa", switch, model, make, **options)


def adam(switch, model):
    return build("csa", switch, model)


def cspa(switch, model):
    return build("cspa", switch, model, seed=0)


SGD = wrapping(lambda params: torch.optim.SGD(params, 0.05, momentum=0.9))
FUSED = wrapping(lambda params: torch.optim.AdamW(params, 0.02, fused=True))
AVERAGE_FROM = wrapping(lambda params: torch.optim.SGD(params, 0.1), average_from=50)
# By name: the optimizer, the arguments of `select`, the micro-batches of a step, and the rules.
ALL, CONTROLLERS = ("tracked", "soft", "sampled"), ("tracked", "soft")
SETUPS = {
    "Adam": (adam, parity, 1, ALL),
    "SGD": (SGD, several, 1, ALL),
    "several": (adam, several, 1, CONTROLLERS),
    "fused": (FUSED, parity, 1, CONTROLLERS),
    "average_from": (AVERAGE_FROM, parity, 1, ALL),
    "CSPA": (cspa, parity, 1, ("tracked", "sampled")),
    "many names": (adam, many_names, 1, CONTROLLERS),
    "indexed": (adam, indexed, 1, ALL),
    "one layer": (adam, on_one_layer, 1, CONTROLLERS),
    "functions": (adam, functions, 1, ALL),
    "accumulation": (adam, several, 3, CONTROLLERS),
    "uneven names": (adam, sometimes, 2, CONTROLLERS),
    "domains": (with_domains, parity, 1, ALL),
}


def trajectory(make, arguments, parts, switch, rank=None):
    """The weights every ten steps, the solution, the multipliers, and the report's numbers."""
    module = network(torch.float64)
    model = module if rank is None else torch.nn.parallel.DistributedDataParallel(module)
    opt, path = make(switch, module), []
    schedule = torch.optim.lr_scheduler.StepLR(opt, 200, 0.3)
    for k in range(STEPS):
        opt.zero_grad()
        for part in range(parts):
            batch = people(64, 10 * k + part + 5 * (rank or 0), dtype=torch.float64)
            (opt.select(*arguments(model, batch)) / parts).backward()
        opt.step()
        schedule.step()
        if k % 10 == 9:
            path.append(flat(module))
    report = opt.report()
    items = report.constraints.values()
    numbers = [number for item in items for number in (item.estimate, item.value, item.share)]
    multipliers = [] if switch == "sampled" else opt.multipliers().values()
    parts = [*path, both_weights(module, opt), *multipliers, torch.tensor(numbers, dtype=float)]
    return torch.cat([part.flatten() for part in parts]).nan_to_num()


def on_rank(rank, folder):
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    found = {f"two ranks, {rule}": trajectory(adam, several, 1, rule, rank) for rule in ALL}
    found["two ranks, functions"] = trajectory(adam, functions, 1, "tracked", rank)
    torch.save(found, Path(folder) / f"{rank}.pt")
    dist.destroy_process_group()


def record():
    warnings.simplefilter("ignore")
    found = {
        f"{name}, {rule}": trajectory(*setup, rule)
        for name, (*setup, rules) in SETUPS.items()
        for rule in rules
    }
    with tempfile.TemporaryDirectory() as folder:
        mp.spawn(on_rank, (folder,), nprocs=2)
        return found | torch.load(Path(folder) / "0.pt")


if __name__ == "__main__":
    command, file = sys.argv[1:]
    if command == "save":
        torch.save(record(), file)
        sys.exit()
    before = torch.load(file)
    errors = {name: (now - before[name]).abs().max().item() for name, now in record().items()}
    print("\n".join(f"{error:8.1e}  {name}" for name, error in errors.items()))
    sys.exit(not all(error < 1e-9 for error in errors.values()))
