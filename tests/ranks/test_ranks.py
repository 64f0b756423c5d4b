import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.ranks.launch import BY_RANKS


def torchrun(module, argument, ranks=2):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = (
        f"torch.distributed.run --nproc-per-node {ranks} "
        f"--master-addr 127.0.0.1 --master-port {port}"
    )
    subprocess.run(
        [sys.executable, "-m", *launch.split(), "-m", module, argument],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        check=True,
        timeout=600,
    )


@pytest.mark.slow
def test_ddp_on_a_device_equals_one_process(device):
    if device.type == "cuda" and torch.cuda.device_count() < 2:
        pytest.skip("NCCL needs two GPUs.")
    torchrun("tests.ranks.on_a_device", device.type)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", BY_RANKS)
def test_the_scenarios_under_torchrun(ranks, tmp_path):
    """One launch for all scenarios, since starting the ranks takes longer than they do."""
    torchrun("tests.ranks.launch", tmp_path, ranks)
    for rank in range(ranks):
        outcomes = json.loads((tmp_path / f"{rank}.json").read_text())
        assert len(outcomes) == sum(map(len, BY_RANKS[ranks].values()))
        failures = [f"{name}\n{text}" for name, text in outcomes.items() if text != "passed"]
        assert not failures, "\n".join(failures)
