"""The GPU check, run on the CPU in a process that cannot import any optional package."""

import subprocess
import sys

import pytest
import torch

from tests.devices.gpu_check import ROOT

pytestmark = pytest.mark.slow
OPTIONAL = (
    "accelerate cooper cvxpy fairlearn humancompatible hypothesis lightning matplotlib pandas peft "
    "schedulefree skfolio sklearn torchao torchmetrics transformers trl xdist"
)
LAUNCH = f"""
import runpy, sys
sys.modules.update(dict.fromkeys({OPTIONAL.split()}))
runpy.run_module("tests.devices.gpu_check", run_name="__main__")
"""


def gpu_check(*arguments):
    command = [sys.executable, "-c", LAUNCH, *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")


def test_it_prints_one_table_and_skips_what_needs_a_missing_package():
    selection = "(learns_both_online and soft) or projections_agree_with_cvxpy"
    done = gpu_check("--device", "cpu", "-k", selection)
    assert done.returncode == 0, done.stdout + done.stderr
    rows = [line.strip("| ").split(" | ") for line in done.stdout.splitlines()[4:]]
    assert [result for _, result, _ in rows] == ["passed"] * 4
    assert rows[0][2].startswith("1 passed, 0 failed") and "needs cvxpy" in rows[0][2]
    assert "at most 0.05, verified" in rows[1][2]


def test_it_fails_without_a_gpu():
    if torch.cuda.is_available():
        pytest.skip("There is a GPU.")
    done = gpu_check()
    assert done.returncode == 1 and "sees no GPU" in done.stderr and not done.stdout
