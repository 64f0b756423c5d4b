"""Runs a topic's jobs in worker processes, and caches each result as soon as it is known."""

import json
import multiprocessing
import os
import subprocess
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

ROOT = Path(__file__).parents[2]
MEASURED_CODE = ("torchcsa", "benchmarks", "examples")


@dataclass
class Runner:
    """The settings of one topic's measurement, and the CPU time that its jobs have taken.

    Attributes:
        data: The folder of the UCI tables. None selects the smoke test, on synthetic tables.
        cache: A file with one line of JSON for each finished job, or None to cache nothing.
        device: Where the step-cost topic runs its models.
        against: A checkout of a release, whose repair is measured as well.
        cpu_seconds: The total over the jobs, including those that were read from the cache.
    """

    data: Path | None
    cache: Path | None
    workers: int
    device: torch.device
    against: Path | None
    cpu_seconds: float = 0.0

    @property
    def quick(self) -> bool:
        return self.data is None

    def map(
        self, function: Callable[..., Any], jobs: Sequence[tuple], is_timing: bool = False
    ) -> list[Any]:
        """Return `function(*job)` for each job, as JSON reads it back. Timings run one by one."""
        keys = [f"{function.__module__}.{function.__name__}{job!r}" for job in jobs]
        done = self._read_cache()
        waiting = {key: job for key, job in zip(keys, jobs, strict=True) if key not in done}
        calls = [(function, job) for job in waiting.values()]
        results = in_workers(_with_cpu_time, calls, 1 if is_timing else self.workers)
        for key, result in zip(waiting, results, strict=True):
            line = json.dumps([key, result])
            done[key] = json.loads(line)[1]
            if self.cache:
                with self.cache.open("a") as file:
                    file.write(line + "\n")
        self.cpu_seconds += sum(done[key][1] for key in keys)
        return [done[key][0] for key in keys]

    def _read_cache(self) -> dict[str, Any]:
        if self.cache is None:
            return {}
        self.cache.parent.mkdir(parents=True, exist_ok=True)
        self.cache.touch()
        return dict(map(json.loads, self.cache.read_text().splitlines()))


def in_workers(function: Callable[..., Any], jobs: Sequence[tuple], workers: int) -> Iterator[Any]:
    """Yield `function(*job)` for each job in order, computed on one thread each."""
    torch.set_num_threads(1)
    if workers == 1 or len(jobs) <= 1:
        yield from (function(*job) for job in jobs)
        return
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, torch.set_num_threads, (1,)) as pool:
        yield from pool.map(function, *zip(*jobs, strict=True))


def code_commit() -> str:
    """The last commit that changed the measured code. Exits if that code has been edited since."""
    run = partial(subprocess.run, cwd=ROOT, capture_output=True, text=True)
    commit = run(["git", "log", "-1", "--format=%h", "--", *MEASURED_CODE]).stdout.strip()
    if not commit or run(["git", "status", "--porcelain", "--", *MEASURED_CODE]).stdout:
        raise SystemExit(
            "The pages name the commit that was measured. Run this in a git clone, and first "
            f"commit any changes under {', '.join(MEASURED_CODE)}. --quick needs neither."
        )
    return commit


def _with_cpu_time(function: Callable[..., Any], job: tuple) -> tuple[Any, float]:
    # The first four fields are the user and system times of this process and of its children.
    started = sum(os.times()[:4])
    return function(*job), sum(os.times()[:4]) - started
