"""Run the device tests, the README's example, a short bf16 run and a timing, and print one table.

It needs torchcsa and pytest to be importable, and no network. Run it from the repository's root.
"""

import argparse
import os
import re
import sys
import traceback
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path

import pytest
import torch

from tests.devices.missing_packages import Placeholder, placeholders_for_missing_packages
from tests.helpers import build, network, people, problem, train

ROOT = Path(__file__).parents[2]


class DeviceTests:
    """A pytest plugin that keeps only the tests for one type of device, and counts the outcomes."""

    def __init__(self, device):
        self.device, self.outcomes, self.skip_reasons = device, Counter(), set()

    def pytest_collection_modifyitems(self, items):
        def is_wanted(item):
            params = item.callspec.params if hasattr(item, "callspec") else {}
            return params.get("device") == self.device or item.name.endswith(f"_on_{self.device}")

        items[:] = filter(is_wanted, items)

    @pytest.hookimpl(hookwrapper=True)
    def pytest_make_collect_report(self, collector):
        """Skip a whole file if importing it computes with a missing package's results."""
        report = (yield).get_result()
        if report.failed and Placeholder.__name__ in str(report.longrepr):
            reason = f"{collector.name} needs a missing package"
            report.outcome, report.longrepr = "skipped", (str(collector.path), 0, reason)
        self.pytest_runtest_logreport(report)

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.outcomes[report.outcome] += 1
        if report.skipped and isinstance(report.longrepr, tuple):
            self.skip_reasons.add(report.longrepr[2].removeprefix("Skipped: ").rstrip("."))


def device_tests(device, keyword):
    takes_a_device = re.compile(r"^def test_\w+(\([^)]*\bdevice\b|_on_cuda\()", re.MULTILINE)
    files = sorted(ROOT.glob("tests/**/test_*.py"))
    files = [str(file) for file in files if takes_a_device.search(file.read_text("utf-8"))]
    plugin = DeviceTests(device.type)
    options = ["-q", "-pno:cacheprovider", "--disable-warnings", "--continue-on-collection-errors"]
    status = pytest.main([*options, "-k", keyword, *files], [plugin])
    counts = ", ".join(f"{plugin.outcomes[key]} {key}" for key in ("passed", "failed", "skipped"))
    reasons = f" ({'; '.join(sorted(plugin.skip_reasons))})" if plugin.skip_reasons else ""
    return status == pytest.ExitCode.OK, counts + reasons


def readme_example(device):
    """The README's first block, with its data and model moved to the device."""
    block = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    start, names = block.index("\nopt = "), {}
    exec(block[:start], names)
    for name, value in names.items():
        if isinstance(value, torch.Tensor | torch.nn.Module):
            names[name] = value.to(device)
    exec(block[start:], names)
    return _outcome(names["report"])


def bf16_run(device):
    model = network(torch.bfloat16, device)
    opt = build("csa", "tracked", model, lambda params: torch.optim.AdamW(params, 0.02, fused=True))
    train(model, opt, range(300), rows=256)
    held_out = people(2000, 999, dtype=torch.bfloat16, device=device)
    return _outcome(opt.finish(model, lambda: problem(model, held_out)[1]))


def step_cost(device):
    """A measurement, which fails only if it cannot be made."""
    from benchmarks.step_cost.loops import parity_problem, stepper
    from benchmarks.step_cost.timing import timed

    methods = ("plain AdamW", "soft", "tracked")
    problems = [parity_problem((950, 950), device) for _ in methods]
    seconds, ratios = timed(list(map(stepper, methods, problems)), 2, 5, device)
    size = sum(param.numel() for param in problems[0][0])
    costs = [f"{seconds * 1e3:.2f} ms", *ratios]
    return True, f"{size:,} weights: " + ", ".join(map(" ".join, zip(methods, costs, strict=True)))


def _outcome(report):
    lines = (f"{name} {item}" for name, item in report.constraints.items())
    return report.holds and not report.skipped, "; ".join(lines)


def _run(check):
    """Whether the check passed, and its details. Only the table goes to standard output."""
    try:
        with redirect_stdout(sys.stderr):
            return check()
    except Exception as error:
        traceback.print_exc()
        return False, f"{type(error).__name__}: {error}".splitlines()[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("-k", default="", help="run only the tests that match, as in pytest")
    args = parser.parse_args()
    device = torch.device(args.device)
    if device.type == "cuda" and not torch.cuda.is_available():
        sys.exit(
            f"torch {torch.__version__} in {sys.executable} sees no GPU. Use a Python with a CUDA "
            "build of torch, or try the check itself with --device cpu."
        )
    # cuBLAS needs this for the test of deterministic mode.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    os.environ.pop("PYTEST_CURRENT_TEST", None)

    checks = {
        "device tests": lambda: device_tests(device, args.k),
        "README example": lambda: readme_example(device),
        "300 steps in bf16": lambda: bf16_run(device),
        "time per step": lambda: step_cost(device),
    }
    with placeholders_for_missing_packages():
        results = {name: _run(check) for name, check in checks.items()}

    is_cuda = device.type == "cuda"
    hardware = f"{torch.cuda.device_count()} × {torch.cuda.get_device_name()}" if is_cuda else "CPU"
    print(f"{hardware}, torch {torch.__version__}\n")
    print("| Check | Result | Details |\n| --- | --- | --- |")
    for name, (passed, details) in results.items():
        print(f"| {name} | {'passed' if passed else 'FAILED'} | {details} |")
    sys.exit(not all(passed for passed, _ in results.values()))


if __name__ == "__main__":
    main()
