"""Runs this checkout's loops on another checkout's torchcsa, in a child process.

The parent and the child take turns, so only one of them computes at any time.
"""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from benchmarks.common.other_checkout import command_in, result_in
from benchmarks.step_cost.counts import python_calls
from benchmarks.step_cost.loops import PLAIN, RULES, parity_stepper
from benchmarks.step_cost.timing import Turn, take_turn


@contextmanager
def turns_in(checkout: Path, widths: tuple[int, ...], steps: int, device: str) -> Iterator[Turn]:
    """Yield a function that gives plain AdamW and each rule one turn in the child."""
    command, pipe = command_in(checkout, _serve_turns, widths, steps, device), subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as child:

        def turn() -> list[float]:
            print(file=child.stdin, flush=True)
            if not (answer := child.stdout.readline()):
                raise SystemExit(f"The loops failed with the torchcsa in {checkout}; see above.")
            return json.loads(answer)

        yield turn


def calls_in(checkout: Path, widths: tuple[int, ...], steps: int) -> list[float]:
    """`python_calls` for each rule."""
    return result_in(checkout, _calls, widths, steps)


def _serve_turns(widths: list[int], steps: int, device: str) -> None:
    steppers = [parity_stepper(method, tuple(widths), device) for method in (PLAIN, *RULES)]
    for _ in sys.stdin:
        print(json.dumps(take_turn(steppers, steps, torch.device(device))), flush=True)


def _calls(widths: list[int], steps: int) -> list[float]:
    return [python_calls(rule, tuple(widths), steps) for rule in RULES]
