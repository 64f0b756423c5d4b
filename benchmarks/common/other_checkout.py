"""Calls a function of this checkout's benchmarks on another checkout's torchcsa."""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.common.runner import ROOT

# torchcsa is imported from the other checkout before this one's folder comes first on the path.
CHILD = """
import importlib, json, sys
sys.path.insert(0, sys.argv[1])
import torch, torchcsa
sys.path[0] = sys.argv[2]
torch.set_num_threads(1)
result = getattr(importlib.import_module(sys.argv[3]), sys.argv[4])(*json.loads(sys.argv[5]))
print("" if result is None else json.dumps(result))
"""


def command_in(checkout: Path, function: Callable[..., Any], *arguments: object) -> list[str]:
    """The command for a child process. The arguments are passed as JSON, with paths as text."""
    folders, names = (str(checkout.resolve()), str(ROOT)), (function.__module__, function.__name__)
    return [sys.executable, "-c", CHILD, *folders, *names, json.dumps(arguments, default=str)]


def result_in(checkout: Path, function: Callable[..., Any], *arguments: object) -> Any:
    """`function(*arguments)` in a child process, as JSON reads it back."""
    output = subprocess.check_output(command_in(checkout, function, *arguments), text=True)
    return json.loads(output.splitlines()[-1])
