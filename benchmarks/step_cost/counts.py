"""The costs of a step that do not depend on the machine's speed: Python calls and memory."""

import os
import sys
import tracemalloc
from types import FrameType
from typing import Any

import torch
from torch.profiler import ProfilerActivity, profile

import torchcsa
from benchmarks.common.memory import peak_tensor_bytes
from benchmarks.step_cost.loops import parity_problem, parity_stepper, stepper


def python_calls(rule: str, widths: tuple[int, ...], steps: int) -> float:
    """The mean number of calls into torchcsa's files in a step, after `steps` steps of warm-up."""
    step, calls = parity_stepper(rule, widths, "cpu"), 0
    package = os.path.dirname(torchcsa.__file__) + os.sep

    def count(frame: FrameType, event: str, _: Any) -> None:
        nonlocal calls
        calls += event == "call" and frame.f_code.co_filename.startswith(package)

    for _ in range(steps):
        step()
    sys.setprofile(count)
    try:
        for _ in range(steps):
            step()
    finally:
        sys.setprofile(None)
    return calls / steps


def peak_bytes(method: str, widths: tuple[int, ...], device: torch.device) -> int:
    """The most that the optimizer and its steps add to the model, in tensors and host objects."""
    problem = parity_problem(widths, device)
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
    return peak_tensor_bytes(recording) + host
