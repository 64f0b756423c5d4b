"""The memory that a step takes."""

import tracemalloc

import torch
from torch.profiler import ProfilerActivity, profile

from benchmarks.common.memory import peak_tensor_bytes
from benchmarks.step_cost.loops import parity_problem, stepper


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
