"""Times training loops in turns, so that a change in the machine's speed affects all alike."""

import time

import numpy as np
import torch

from benchmarks.step_cost.loops import Step

# Each loop's turns in a round. A round must be long enough to include the occasional probe.
TURNS = 5


def take_turn(steppers: list[Step], steps: int, device: torch.device) -> list[float]:
    seconds = []
    for step in steppers:
        started = time.perf_counter()
        for _ in range(steps):
            step()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        seconds.append((time.perf_counter() - started) / steps)
    return seconds


def alternate(steppers: list[Step], steps: int, rounds: int, device: torch.device) -> np.ndarray:
    """The seconds per step as (rounds, loops), after one warm-up round."""
    results = [take_turn(steppers, steps, device) for _ in range((rounds + 1) * TURNS)]
    return np.reshape(results, (rounds + 1, TURNS, -1)).mean(1)[1:]


def ratios(times: np.ndarray) -> list[list[float]]:
    """For each loop after the first, the median and the quartiles of its ratio to the first."""
    return np.quantile(times[:, 1:] / times[:, :1], [0.5, 0.25, 0.75], axis=0).T.tolist()


def ratio_cell(ratio: list[float]) -> str:
    return "{:.2f}× ({:.2f}–{:.2f})".format(*ratio)


def timed(
    steppers: list[Step], steps: int, rounds: int, device: torch.device
) -> tuple[float, list[str]]:
    """The first loop's seconds per step, and a table cell with each other loop's ratio to that."""
    times = alternate(steppers, steps, rounds, device)
    return float(np.median(times[:, 0])), list(map(ratio_cell, ratios(times)))
