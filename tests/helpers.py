import copy
import re
from contextlib import contextmanager

import torch
import torch.nn.functional as F
from torch import nn

from torchcsa import CSAOptimizer, CSPAOptimizer
from torchcsa.constraints import demographic_parity


def scalar(value=0.0, device="cpu"):
    return torch.tensor(value, dtype=torch.float64, device=device, requires_grad=True)


def take_step(opt, objective, constraints):
    opt.zero_grad()
    opt.select(objective, constraints).backward()
    opt.step()


def output(opt, tensor):
    with opt.solution():
        return tensor.detach().clone()


@contextmanager
def swapped(opt):
    """The output in the model, whatever its verdict."""
    opt.eval()
    yield
    opt.train()


def people(rows, seed=0, groups=2, dtype=torch.float32, device="cpu"):
    """Features, labels and groups, where the label is more common in the higher groups."""
    generator = torch.Generator().manual_seed(seed)
    group = torch.randint(groups, (rows,), generator=generator, device="cpu")
    x = torch.randn(rows, 4, generator=generator, device="cpu")
    x[:, 1] = 2 * group / (groups - 1) - 1 + 0.3 * x[:, 1]
    noise = torch.randn(rows, generator=generator, device="cpu")
    y = 1.5 * x[:, 0] + x[:, 1] + 0.7 * noise > 0
    return x.to(device, dtype), y.to(device, dtype), group.to(device)


def network(dtype=torch.float32, device="cpu"):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1)).to(device, dtype)


def loss_of(logits, y):
    return F.binary_cross_entropy_with_logits(logits.flatten().to(y.dtype), y)


def problem(model, batch, gap=0.15):
    x, y, group = batch
    logits = model(x)
    return loss_of(logits, y), demographic_parity(logits, group, gap)


def build(kind, switch, model, make=lambda params: torch.optim.Adam(params, lr=0.02), **options):
    """For CSPA, x is the first layer and y the last."""
    if kind == "csa":
        return CSAOptimizer(make(model.parameters()), switch=switch, **options)
    x, y = make(model[0].parameters()), make(model[-1].parameters())
    return CSPAOptimizer(x, y, switch=switch, **options)


def train(model, opt, steps, rows=64):
    first = next(model.parameters())
    for k in steps:
        take_step(opt, *problem(model, people(rows, k, dtype=first.dtype, device=first.device)))


def flat(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def both_weights(model, opt):
    """The training iterate and the output."""
    opt.train()
    iterate = flat(model)
    opt.eval()
    solution = flat(model)
    opt.train()
    return torch.stack([iterate, solution])


def took_both_branches(opt):
    return 0 < opt.report().objective_share < 1


def snapshot(opt):
    params = [param for group in opt.param_groups for param in group["params"]]
    return copy.deepcopy([[param.detach() for param in params], opt.state_dict()])


def same(first, second):
    if isinstance(first, torch.Tensor):
        return first.dtype == second.dtype and torch.equal(first, second)
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    return first == second


def stalled_names(caught):
    """The constraints that these warnings call stalled, sorted, once for each warning."""
    said = " ".join(str(each.message) for each in caught)
    return sorted(re.findall(r"stalled on constraint '(\w+)'", said))
