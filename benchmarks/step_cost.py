"""The time and memory of a training step, against Adam on loss + penalty."""

import statistics
import time
import tracemalloc
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

from benchmarks import peers
from benchmarks.common import parser, print_table
from torchcsa import CSAOptimizer

BATCH, FEATURES = 256, 107
METHODS = ("Adam + penalty", "tracked", "soft", "sampled", "Cooper")
Problem = tuple[list[Tensor], Callable[[], tuple[Tensor, Tensor]]]


def parity_problem(widths: tuple[int, ...], device: torch.device) -> Problem:
    """A network under a mean-score parity limit that binds from first step to last."""
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for before, after in zip((FEATURES, *widths), (*widths, 1), strict=True):
        layers += [nn.Linear(before, after), nn.ReLU()]
    model = nn.Sequential(*layers[:-1]).to(device)
    groups = torch.rand(256, BATCH, device=device) < 0.5
    features = torch.randn(256, BATCH, FEATURES, device=device)
    features[..., 0] += groups
    labels = (features[..., 0] + torch.randn_like(features[..., 0]) > 0.5).float()
    data, turn = list(zip(features, labels, groups, strict=True)), 0

    def forward() -> tuple[Tensor, Tensor]:
        nonlocal turn
        turn += 1
        x, y, group = data[turn % len(data)]
        logits = model(x).squeeze(1)
        scores = logits.sigmoid()
        gap = scores[group].mean() - scores[~group].mean()
        return F.binary_cross_entropy_with_logits(logits, y), gap - 0.1

    return list(model.parameters()), forward


def many_constraints(count: int, device: torch.device) -> Problem:
    torch.manual_seed(0)
    x = torch.zeros(count, device=device, requires_grad=True)
    return [x], lambda: ((x - 1).square().sum(), x + 0.1 * torch.randn_like(x))


def stepper(method: str, problem: Problem) -> Callable[[], None]:
    params, forward = problem
    adam = torch.optim.Adam(params, lr=1e-3)
    opt = CSAOptimizer(adam, switch=method) if method in METHODS[1:4] else None
    cooper_step = peers.dual_ascent(adam, 1, 1, lr=0.01) if method == "Cooper" else None

    def step() -> None:
        loss, excess = forward()
        if opt is not None:
            opt.zero_grad()
            opt.select(loss, excess).backward()
            opt.step()
        elif cooper_step is not None:
            cooper_step(loss, excess.detach().reshape(1), excess.reshape(1))
        else:
            adam.zero_grad()
            (loss + 0.5 * excess.relu()).backward()
            adam.step()

    return step


def seconds_per_step(
    steppers: list[Callable[[], None]], steps: int, rounds: int, device: torch.device
) -> list[float]:
    """Medians over rounds in which the methods take turns, so that drift hits all alike."""
    times: list[list[float]] = [[] for _ in steppers]
    for _ in range(rounds + 1):
        for step, own in zip(steppers, times, strict=True):
            started = time.perf_counter()
            for _ in range(steps):
                step()
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            own.append((time.perf_counter() - started) / steps)
    return [statistics.median(own[1:]) for own in times]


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
    methods = METHODS if device.type == "cpu" else METHODS[:-1]
    sizes = {(64,): 100} if args.quick else {(64,): 100, (950, 950): 10, (2000, 2000): 3}

    times, memory = [], []
    for widths, steps in sizes.items():
        problems = [parity_problem(widths, device) for _ in methods]
        count = f"{sum(param.numel() for param in problems[0][0]):,}"
        steppers = [stepper(*pair) for pair in zip(methods, problems, strict=True)]
        base, *others = seconds_per_step(steppers, steps, rounds, device)
        times.append([count, f"{base * 1e3:.2f} ms", *(f"{t / base:.2f}×" for t in others)])
        base, *others = (peak_bytes(m, parity_problem(widths, device), device) for m in methods)
        memory.append([count, f"{base / 2**20:.1f} MiB", *(f"{b / base:.2f}×" for b in others)])
    print_table("Time per step", ["parameters", *methods], times)
    print_table("Peak memory beyond the model", ["parameters", *methods], memory)

    rows = []
    for method in METHODS[1:4]:
        steppers = [stepper(method, many_constraints(n, device)) for n in (1000, 10_000)]
        few, many = seconds_per_step(steppers, 50, rounds, device)
        small, large = (
            peak_bytes(method, many_constraints(n, device), device) for n in (1000, 10_000)
        )
        rows.append([method, f"{many / few:.1f}×", f"{large / small:.1f}×"])
    print_table("From 1,000 to 10,000 constraints", ["rule", "time", "memory"], rows)


if __name__ == "__main__":
    main()
