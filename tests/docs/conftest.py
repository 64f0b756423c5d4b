"""The names that the manual's examples take as given."""

import functools
import sys

import pytest
import torch
import torch.distributed as dist

from tests.helpers import loss_of, network, people
from torchcsa import constraints


@pytest.fixture
def run_blocks(tmp_path, monkeypatch, request):
    """A function that runs a page's Python blocks in order, and returns their variables."""

    def run(page, blocks):
        monkeypatch.chdir(tmp_path)
        names = {"__name__": "page", **_small_problem()}
        if page in ("integrations.md", "trainers.md"):
            if torch.cuda.is_available():
                pytest.skip("The trainers would move the model away from the CPU batches.")
            names.update(request.getfixturevalue("trainers"))
        for number, block in enumerate(blocks, 1):
            exec(compile(block, f"{page}, block {number}", "exec"), names)
        assert all(param.isfinite().all() for param in names["model"].parameters())
        return names

    return run


def _small_problem():
    rows = {name: people(3000, seed) for seed, name in enumerate(["train", "held_out", "test"])}
    return {
        "torch": torch,
        "device": "cpu",
        "model": network(),
        "new_model": network,
        "criterion": loss_of,
        "loader": [people(64, 10 + k) for k in range(160)],
        **{f"{name}_rows": table for name, table in rows.items()},
        # The latest release's manual has other names for two of the tables.
        "spare_rows": rows["held_out"],
        "unused_rows": rows["test"],
    }


@pytest.fixture
def trainers(monkeypatch, request):
    """What the recipes for loops and trainers need besides."""
    from transformers import GPT2Config, GPT2LMHeadModel

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("ACCELERATE_USE_CPU", "1")
    config = GPT2Config(vocab_size=16, n_positions=8, n_embd=8, n_layer=1, n_head=1)
    new, reference = torch.randint(16, (2, 32, 8))
    mask = (torch.arange(8) < torch.randint(4, 9, (32, 1))).long()
    # The latest release's recipe, which was on another page, takes the token ids alone.
    is_padded = "trainers.md" in request.node.name
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield {
        "language_model": GPT2LMHeadModel(config),
        "reference": {"input_ids": reference, "attention_mask": mask} if is_padded else reference,
        "new_text": [{"input_ids": row, "labels": row} for row in new],
    }
    dist.destroy_process_group()


@pytest.fixture
def table_names():
    """The names in the calls of the table that opens constraints.md."""
    x, labels, groups = people(200)
    logits = network()(x)
    names = {"logits": logits, "old_logits": -logits, "losses": logits.square()}
    names.update({name: getattr(constraints, name) for name in constraints.__all__})
    names.update(predictions=logits, values=logits.sigmoid(), labels=labels, groups=groups)
    names.update(class_logits=torch.randn(200, 10), digits=torch.arange(200) % 10)
    return names
