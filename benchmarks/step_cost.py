"""The time and memory of the README's loop, against the plain AdamW loop that it replaces."""

import tracemalloc
from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

from benchmarks.common import parser, print_table, seconds_per_step
from benchmarks.problems.duals import Cooper, HumanCompatible
from torchcsa import Constraint, CSAOptimizer
from torchcsa.constraints import at_most, demographic_parity, recall

BATCH, FEATURES = 256, 107
METHODS = ("plain AdamW", "tracked", "soft", "Cooper", "humancompatible")
BY_HAND = "fixed penalty"
# Each method's turns in a round, which must be long enough to hold the occasional probe.
TURNS = 5
# The parameters, and a function for the next batch's loss and for how to get its constraint.
Problem = tuple[list[Tensor], Callable[[], tuple[Tensor, Callable[[], Any]]]]


def parity_problem(
    widths: tuple[int, ...], device: Any, count: int = 2, rows: int = BATCH, by_hand: bool = False
) -> Problem:
    """A network under a parity limit that binds from first step to last."""
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for before, after in zip((FEATURES, *widths), (*widths, 1), strict=True):
        layers += [nn.Linear(before, after), nn.ReLU()]
    model = nn.Sequential(*layers[:-1]).to(device)
    groups = torch.randint(count, (2**16 // rows, rows), device=device)
    features = torch.randn(*groups.shape, FEATURES, device=device)
    features[..., 0] += groups % 2
    labels = (features[..., 0] + torch.randn_like(features[..., 0]) > 0.5).float()
    data = cycle(zip(features, labels, groups, strict=True))

    def forward() -> tuple[Tensor, Any]:
        x, y, group = next(data)
        logits = model(x).squeeze(1)
        loss = F.binary_cross_entropy_with_logits(logits, y)
        if by_hand:
            return loss, lambda: _penalty(logits.sigmoid(), group.float())
        return loss, lambda: demographic_parity(logits, group, 0.05)

    return list(model.parameters()), forward


def _penalty(scores: Tensor, members: Tensor) -> Tensor:
    """The least that a parity term can do: no multiplier, no checks and no true rate."""
    others = 1 - members
    return (scores @ members / members.sum() - scores @ others / others.sum()).abs()


def language_problem(device: Any) -> Problem:
    """distilgpt2 under a limit on the size of its logits, which needs no second forward pass."""
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").to(device)

    def forward() -> tuple[Tensor, Any]:
        tokens = torch.randint(50_000, (4, 64), device=device)
        outputs = model(tokens, labels=tokens)
        return outputs.loss, lambda: at_most(outputs.logits[..., 0].flatten().square(), 1.0)

    return list(model.parameters()), forward


def class_problem(classes: int, device: Any) -> Problem:
    model = nn.Linear(16, classes, device=device)

    def forward() -> tuple[Tensor, Any]:
        labels = torch.randint(classes, (BATCH,), device=device)
        logits = model(torch.randn(BATCH, 16, device=device))
        return F.cross_entropy(logits, labels), lambda: recall(logits, labels, 0.5)

    return list(model.parameters()), forward


def row_problem(size: int, device: Any) -> Problem:
    x = torch.zeros(10, device=device, requires_grad=True)

    def forward() -> tuple[Tensor, Any]:
        values, index = 1 - torch.rand(BATCH, 10, device=device) @ x, torch.randint(size, (BATCH,))
        return x @ x, lambda: Constraint(values, index=index, size=size)

    return [x], forward


def stepper(method: str, problem: Problem) -> Callable[[], None]:
    params, forward = problem
    opt: Any = torch.optim.AdamW(params, lr=1e-3)
    opt = CSAOptimizer(opt, switch=method) if method in METHODS[1:3] else opt
    duals = {"Cooper": Cooper(0.01, 0.1, False), "humancompatible": HumanCompatible(0.01, 0.1)}
    peer = duals.get(method)

    def step() -> None:
        loss, constraint = forward()
        opt.zero_grad()
        if peer:
            loss = peer(loss, {"limit": constraint()})
        elif method == BY_HAND:
            loss = loss + constraint()
        elif method != METHODS[0]:
            loss = opt.select(loss, constraint())
        loss.backward()
        opt.step()
        if peer:
            peer.after_step()

    return step


def timed(
    steppers: list[Callable[[], None]], steps: int, rounds: int, device: torch.device
) -> tuple[float, list[str]]:
    """The first one's seconds per step, and the others' ratios to it: median (quartiles)."""
    times = seconds_per_step(steppers, steps, rounds, TURNS, device)
    ratios = np.quantile(times[:, 1:] / times[:, :1], [0.5, 0.25, 0.75], axis=0).T
    cells = [f"{middle:.2f}× ({low:.2f}–{high:.2f})" for middle, low, high in ratios]
    return float(np.median(times[:, 0])), cells


def peak_bytes(method: str, problem: Problem, device: torch.device) -> int:
    """The most that the optimizer and its steps add to the model, in tensors and host objects."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device) if device.type == "cuda" else 0
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        tracemalloc.start()
        step = stepper(method, problem)
        for _ in range(12):
            step()
        host = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) - before + host
    events = [e for e in recording.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max()) + host


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--device", type=torch.device, default=torch.device("cpu"))
    args = options.parse_args()
    device, rounds = args.device, 1 if args.quick else 20
    torch.set_num_threads(1)
    methods = METHODS if device.type == "cpu" else METHODS[:3]
    sizes = {(64,): 5} if args.quick else {(64,): 20, (950, 950): 4}

    times, memory = [], []
    for widths, steps in sizes.items():
        problems = [parity_problem(widths, device) for _ in methods]
        count = f"{sum(param.numel() for param in problems[0][0]):,}"
        steppers = [stepper(*pair) for pair in zip(methods, problems, strict=True)]
        steppers.append(stepper(BY_HAND, parity_problem(widths, device, by_hand=True)))
        base, cells = timed(steppers, steps, rounds, device)
        times.append([count, f"{base * 1e3:.2f} ms", *cells])
        base, *others = (peak_bytes(m, parity_problem(widths, device), device) for m in methods)
        memory.append([count, f"{base / 2**20:.1f} MiB", *(f"{b / base:.2f}×" for b in others)])
    print_table("Time per step", ["parameters", *methods, BY_HAND], times)
    print_table("Peak memory beyond the model", ["parameters", *methods], memory)
    if args.quick:
        return

    pairs = {
        "1,000 groups ÷ 100, on 8,192 rows": lambda: [
            stepper("tracked", parity_problem((64,), device, count, 8192)) for count in (100, 1000)
        ],
        "a million indexed rows ÷ 1,000": lambda: [
            stepper("tracked", row_problem(size, device)) for size in (1000, 10**6)
        ],
        "a recall floor on 50,000 classes ÷ plain AdamW": lambda: [
            stepper(method, class_problem(50_000, device)) for method in METHODS[:2]
        ],
        "distilgpt2 ÷ plain AdamW": lambda: [
            stepper(method, language_problem(device)) for method in METHODS[:2]
        ],
    }
    rows = []
    for (label, make), steps in zip(pairs.items(), (4, 20, 2, 2), strict=True):
        rows.append([label, *timed(make(), steps, 9, device)[1]])
    print_table("Growth", ["a step of the default rule", "time"], rows)


if __name__ == "__main__":
    main()
