"""The Transformers `Trainer` and Lightning on two ranks.

Each scenario imports its library itself, so that collecting the tests needs neither.
"""

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import IterableDataset

from tests.helpers import build, flat, network, people, problem
from torchcsa.constraints import kl_divergence


def assert_ranks_agree(model):
    dist.all_gather(copies := [flat(model), flat(model)], flat(model))
    assert torch.equal(*copies)


def a_trainer_can_disable_the_adapter(form, mode, folder):
    from peft import LoraConfig, get_peft_model

    from tests.integrations.test_constrained_trainer import tiny_model, trainer_for

    def shared(model, inputs, outputs):
        with torch.no_grad(), model.disable_adapter():
            before = model(inputs["input_ids"]).logits
        return kl_divergence(outputs.logits, before, 1e-4)

    def own_pass(model, inputs):
        return shared(model, inputs, model(inputs["input_ids"]))

    model = get_peft_model(tiny_model(), LoraConfig(r=2, fan_in_fan_out=True))
    options = {"torch_compile_backend": "eager"} if mode == "compiled" else {}
    constraints = {"shared": shared, "own": own_pass}[form]
    trainer = trainer_for(folder, model, constraints, max_steps=20, **options)
    trainer.train()
    wrapper = "OptimizedModule" if mode == "compiled" else "DistributedDataParallel"
    assert type(trainer.model_wrapped).__name__ == wrapper
    assert trainer.csa.multipliers()["kl_divergence"] > 0
    assert_ranks_agree(model)


class Stream(IterableDataset):
    """Rows with a number, a vector, a text, and two columns that are regular only at first."""

    def __init__(self, tokens):
        self.tokens = tokens

    def __iter__(self):
        for place, row in enumerate(self.tokens):
            first = int(row[0])
            yield {
                "input_ids": row,
                "labels": row,
                "first": first,
                "pair": row[:2].tolist(),
                "text": f"word {first}",
                "ragged": [0] * (1 + place // 8),
                "optional": None if place == 20 else 1.0,
            }


def a_stream_with_text(mode, folder):
    from tests.integrations.test_constrained_trainer import TEXT, trainer_for

    def check(model, inputs, outputs):
        tokens = inputs["input_ids"]
        assert torch.equal(inputs["first"], tokens[:, 0])
        assert torch.equal(inputs["pair"], tokens[:, :2])
        if mode == "per rank":
            assert inputs["text"] == [f"word {first}" for first in tokens[:, 0].tolist()]
        else:
            with pytest.raises(KeyError, match="dispatch_batches"):
                inputs["text"]
        steps.append(len(tokens))

    steps, config = [], {"dispatch_batches": False} if mode == "per rank" else {}
    trainer = trainer_for(folder, constraints=check, max_steps=4, accelerator_config=config)
    trainer.train_dataset = Stream(TEXT)
    trainer.train()
    assert steps == [8] * 4
    assert_ranks_agree(trainer.model)


def activation_checkpointing(form, mode, folder):
    from tests.integrations.test_constrained_trainer import (
        on_all_the_text,
        rare_first_token,
        trainer_for,
    )

    def trained(reentrant=None, is_static=False):
        constraints = on_all_the_text if form == "own" else rare_first_token
        ddp = {"ddp_find_unused_parameters": False, "ddp_static_graph": is_static}
        trainer = trainer_for(folder, None, constraints, max_steps=20, **ddp)
        if reentrant is not None:
            trainer.model.gradient_checkpointing_enable({"use_reentrant": reentrant})
        trainer.train()
        return flat(trainer.model)

    if (form, mode) == ("own", "reentrant"):
        with pytest.raises(ValueError, match='"use_reentrant": False'):
            trained(True)
    else:
        torch.testing.assert_close(trained(mode != "non-reentrant", mode == "static"), trained())


def an_infeasible_model_is_saved_but_is_not_the_best(folder):
    from tests.integrations.test_trainer_checkpoints import BY_LOSS, checkpoints, feasible_at

    options = {"load_best_model_at_end": True, "save_total_limit": 2}
    trainer = feasible_at({12}, "trainer", folder, **BY_LOSS, **options)
    trainer.train()
    dist.barrier()
    assert trainer.state.best_global_step == 12 and checkpoints(folder) == [12, 20]
    assert_ranks_agree(trainer.model)


def lightning_checkpoints_within_an_epoch(sharding, folder):
    import lightning
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy
    from torch.distributed.fsdp import fully_shard

    from torchcsa.integrations.lightning import SolutionCallback

    class Module(lightning.LightningModule):
        def configure_model(self):
            self.model = network()
            if sharding == "FSDP2":
                fully_shard(self.model, mesh=self.device_mesh["data_parallel"])

        def training_step(self, batch):
            return self.optimizers().select(*problem(self.model, batch, 0.9))

        def configure_optimizers(self):
            return build("csa", "tracked", self.model)

    sharded = ModelParallelStrategy(2, 1, save_distributed_checkpoint=False)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy=sharded if sharding == "FSDP2" else DDPStrategy(),
        max_epochs=1,
        callbacks=[
            SolutionCallback(folder / "solution.pt"),
            ModelCheckpoint(folder, "step", every_n_train_steps=120),
        ],
        logger=False,
        enable_progress_bar=False,
    )
    trainer.fit(Module(), iter([people(64, 2 * k + dist.get_rank()) for k in range(120)]))
    dist.barrier()
    saved = torch.load(folder / "step.ckpt")["state_dict"]
    torch.testing.assert_close(saved, torch.load(folder / "solution.pt"), rtol=0, atol=0)


def the_promise(library, cell, folder):
    from tests.integrations import test_promise

    getattr(test_promise, f"test_{library}")(cell, folder)


FORMS = ("shared", "own")
SCENARIOS = {
    a_trainer_can_disable_the_adapter: [(f, mode) for mode in ("eager", "compiled") for f in FORMS],
    a_stream_with_text: [("dispatched",), ("per rank",)],
    activation_checkpointing: [("shared", "reentrant")]
    + [("own", mode) for mode in ("reentrant", "non-reentrant", "static")],
    an_infeasible_model_is_saved_but_is_not_the_best: [()],
    the_promise: [("lightning", cell) for cell in ("default", "monitored", "early stopping")]
    + [("transformers", cell) for cell in ("default", "best", "early stopping", "LoRA")],
    lightning_checkpoints_within_an_epoch: [("DDP",), ("FSDP2",)],
}
