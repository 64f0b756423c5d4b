"""Peak memory, of the process and of its tensors."""

import resource
import sys
from itertools import accumulate

from torch.profiler import profile


def peak_process_bytes() -> int:
    """The most memory that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peak_tensor_bytes(recording: profile) -> int:
    """The most memory that new CPU tensors held during a recording with `profile_memory=True`."""
    events = [e for e in recording.profiler.kineto_results.events() if e.name() == "[memory]"]
    return max(accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())))
