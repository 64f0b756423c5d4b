"""The command line and the output that the benchmarks share."""

import argparse
import json
import multiprocessing
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats

_announced: set[Path] = set()


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="a smoke test, not a measurement")
    result.add_argument("--out", type=Path, default=Path("runs"), help="folder for plots")
    return result


def table_options(description: str | None, seeds: int | None = None) -> argparse.Namespace:
    options = parser(description)
    options.add_argument("--data", type=Path, help="folder of the UCI tables; --quick needs none")
    options.add_argument("--jobs", type=int, default=2, help="worker processes")
    if seeds is not None:
        options.add_argument("--seeds", type=int, default=seeds, help="how many to run")
    args = options.parse_args()
    if args.data is None and not args.quick:
        args.data = Path("data")
    return args


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Markdown, ready for docs/benchmarks/."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def interval(samples: Any) -> str:
    """The mean over the seeds, with half of its 95% interval."""
    if not np.isfinite(samples).all():
        return "–"
    count = len(samples)
    half = stats.t.ppf(0.975, count - 1) * stats.sem(samples) if count > 1 else np.nan
    return f"{np.mean(samples):.3f} ± {half:.3f}"


def seconds_per_step(
    steppers: list[Callable[[], None]], steps: int, rounds: int, turns: int, device: torch.device
) -> np.ndarray:
    """As (rounds, steppers), after a warm-up round. They take turns, so drift hits all alike."""
    times = np.zeros((rounds + 1, len(steppers)))
    for turn in range(len(times) * turns):
        for place, step in enumerate(steppers):
            started = time.perf_counter()
            for _ in range(steps):
                step()
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            times[turn // turns, place] += time.perf_counter() - started
    return times[1:] / (steps * turns)


def in_workers(function: Callable[..., Any], jobs: Sequence[tuple], workers: int) -> list[Any]:
    """`function(*job)` for each job, on one thread each."""
    torch.set_num_threads(1)
    if workers == 1 or len(jobs) <= 1:
        return [function(*job) for job in jobs]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, torch.set_num_threads, (1,)) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def remembered(
    function: Callable[..., Any], jobs: Sequence[tuple], args: Any, name: str
) -> list[Any]:
    """`in_workers` for long benchmarks. Results wait in --out, so a stopped one can go on."""
    if args.quick:
        return in_workers(function, jobs, 1)
    path = args.out / f"{name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()

    def known() -> dict[str, Any]:
        return dict(map(json.loads, path.read_text().splitlines()))

    if (done := known()) and path not in _announced:
        print(f"Reusing {len(done)} results from {path}. Delete it after a change to the code.")
    _announced.add(path)
    if waiting := [(path, function, job) for job in jobs if repr(job) not in done]:
        in_workers(_run_and_append, waiting, args.jobs)
    done = known()
    return [done[repr(job)] for job in jobs]


def _run_and_append(path: Path, function: Callable[..., Any], job: tuple) -> None:
    line = json.dumps([repr(job), function(*job)])
    with path.open("a") as file:
        file.write(line + "\n")


def pyplot() -> Any:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    return pyplot


def save_figure(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=110, bbox_inches="tight")
    print(f"\nWrote {folder / name}")
