"""Runs on every rank, and writes down which scenarios passed. See test_ranks.py."""

import json
import sys
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from tests.ranks import data_parallel, fine_tuning, meshes

BY_RANKS = {2: data_parallel.SCENARIOS | fine_tuning.SCENARIOS, 4: meshes.SCENARIOS}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", timeout=timedelta(seconds=60))
    root, outcomes = Path(sys.argv[1]), {}
    for scenario, cases in BY_RANKS[dist.get_world_size()].items():
        for case in cases:
            name = " ".join([scenario.__name__, *case])
            try:
                scenario(*case, root / name)
                outcomes[name] = "passed"
            except BaseException:
                outcomes[name] = traceback.format_exc()
    (root / f"{dist.get_rank()}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()
