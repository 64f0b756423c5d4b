from collections import Counter

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--half", type=int, choices=(0, 1), help="run this half of each grid's cases")


def pytest_collection_modifyitems(config, items):
    """Halving by the parity of a case's number keeps both values of each setting in each half."""
    if (half := config.getoption("half")) is None:
        return
    seen, others = Counter(), []
    for item in items:
        if item.get_closest_marker("grid"):
            if seen[item.function].bit_count() % 2 != half:
                others.append(item)
            seen[item.function] += 1
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if item not in others]


@pytest.fixture(params=["cpu"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["tracked", "soft", "sampled"])
def switch(request):
    return request.param


@pytest.fixture(params=["csa", "cspa"])
def kind(request):
    return request.param


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
