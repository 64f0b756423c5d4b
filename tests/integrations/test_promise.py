"""Every model that a trainer presents as its result meets its limits, or training raises.

Each cell loads a file into a fresh model, and measures the limit without torchcsa. The measured
limit is tighter than training's, so an unrepaired model fails. tests/ranks runs the same cells.
"""

import re
import warnings
from unittest import mock

import lightning
import pytest
import torch
import torch.distributed as dist
from fairlearn.metrics import demographic_parity_difference
from lightning.pytorch import callbacks
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader
from transformers import EarlyStoppingCallback, GPT2LMHeadModel

from tests.helpers import both_weights, flat, problem
from tests.integrations import test_trl
from tests.integrations.test_constrained_trainer import TEXT, tiny_model, trainer_for
from tests.integrations.test_lightning import BATCHES, ROWS, Module
from torchcsa import NoFeasibleIterateError
from torchcsa.constraints import at_most
from torchcsa.integrations._forward import has_plain_head
from torchcsa.integrations.lightning import SolutionCallback

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
GAP, SHARE = 0.08, 0.03


class Overwrite(lightning.Callback):
    def on_train_end(self, trainer, module):
        module.model[0].weight.data[:, 1] += 1


# The callbacks that come after ours.
LIGHTNING = {
    "default": lambda: [],
    "monitored": lambda: [callbacks.ModelCheckpoint(monitor="loss", save_last=True)],
    "every 25 steps": lambda: [callbacks.ModelCheckpoint(every_n_train_steps=25)],
    "early stopping": lambda: [callbacks.EarlyStopping("loss", min_delta=9, patience=1)],
    "overwritten": lambda: [Overwrite()],
    "pruned": lambda: [callbacks.ModelPruning("l1_unstructured", [], ["weight"], amount=0.05)],
}


def fitted(folder, more=(), epochs=4, resume=None, gap=GAP, module=None, finish=None, **options):
    module = module or Module("csa", "soft")
    ours = SolutionCallback(
        folder / "model.pt", evaluate=lambda m: problem(m.model, ROWS, gap), finish=finish
    )
    if dist.is_initialized():
        options |= {"devices": 2, "strategy": DDPStrategy(), "use_distributed_sampler": False}
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(
        accelerator="cpu",
        default_root_dir=folder,
        max_epochs=epochs,
        callbacks=[ours, *more],
        **quiet | options,
    )
    loaders = (DataLoader(data, batch_size=None) for data in (BATCHES, BATCHES[:1]))
    trainer.fit(module, *loaders, ckpt_path=resume)
    trainer.strategy.barrier()
    return trainer, module, ours


def gap_in(weights):
    (fresh := Module("csa", "soft")).load_state_dict(weights)
    decisions = fresh.model(ROWS[0]).flatten() > 0
    return demographic_parity_difference(decisions, decisions, sensitive_features=ROWS[2])


@pytest.mark.parametrize("cell", LIGHTNING)
def test_lightning(cell, tmp_path):
    trainer, module, ours = fitted(tmp_path, LIGHTNING[cell]())
    best = torch.load(trainer.checkpoint_callback.best_model_path)["state_dict"]
    for weights in (module.state_dict(), torch.load(tmp_path / "model.pt"), best):
        assert GAP / 2 < gap_in(weights) <= GAP
    assert ours.report.holds and ours.report.rows == len(ROWS[0]) and module.training


@pytest.mark.parametrize("finish", [None, {"confidence": 0.8}], ids=["plain", "calibrated"])
@pytest.mark.parametrize("cell", ["default", "monitored"])
def test_lightning_resumes_exactly_from_each_of_its_checkpoints(cell, finish, tmp_path):
    fitted(tmp_path / "short", LIGHTNING[cell](), 2, finish=finish)
    _, whole, _ = fitted(tmp_path / "whole", LIGHTNING[cell](), finish=finish)
    assert (whole.opt._run.estimators["demographic_parity"].shifts is None) == (finish is None)
    paths = sorted((tmp_path / "short").rglob("*.ckpt"))
    assert len(paths) == 2
    for path in paths:
        _, resumed, _ = fitted(tmp_path / path.stem, LIGHTNING[cell](), resume=path, finish=finish)
        assert torch.equal(flat(resumed), flat(whole))


def test_lightning_finishes_on_the_training_device(tmp_path):
    trainer, module, ours = fitted(tmp_path, epochs=1)
    events, gpu = [], torch.device("cuda")
    module.model.register_forward_hook(lambda *_: events.append("pass"))
    module.to = events.append
    with mock.patch.object(type(trainer.strategy), "root_device", gpu):
        ours.on_fit_end(trainer, module)
    assert events == [gpu, "pass", "pass", torch.device("cpu")]


def test_lightning_keeps_the_run_after_a_failed_repair(tmp_path):
    with pytest.raises(NoFeasibleIterateError) as caught:
        fitted(
            tmp_path,
            gap=0.001,
            finish={"confidence": 0.99},
            limit_val_batches=0,
            enable_checkpointing=False,
        )
    path, steps = re.search(r"ckpt_path='(.*)' .* max_steps=(\d+)", str(caught.value)).groups()
    assert not (tmp_path / "model.pt").exists()
    module = Module("csa", "soft")
    module.training_step = lambda batch: pytest.fail("trained again")
    fitted(tmp_path, epochs=None, resume=path, module=module, max_steps=int(steps))
    assert gap_in(torch.load(tmp_path / "model.pt")) <= GAP


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: callbacks.StochasticWeightAveraging(0.01), "averages the weights already"),
        (callbacks.EMAWeightAveraging, "averages the weights already"),
        (lambda: callbacks.ModelCheckpoint(monitor="loss", every_n_train_steps=5), "val_check"),
    ],
)
def test_lightning_refuses_what_it_cannot_promise_before_the_first_step(make, reason, tmp_path):
    module = Module("csa", "soft")
    with pytest.raises(ValueError, match=reason):
        fitted(tmp_path, [make()], module=module)
    assert module.global_step == 0


def budget(model, inputs, outputs):
    return at_most(outputs.logits.softmax(2)[..., 0].mean(1), SHARE)


def share_in(model):
    return model(TEXT[:29]).logits.softmax(2)[..., 0].mean().item()


EVERY_TWO = {"eval_strategy": "steps", "eval_steps": 2, "save_steps": 2}
TRANSFORMERS = {
    "default": {},
    "best": {**EVERY_TWO, "load_best_model_at_end": True, "max_steps": 30},
    "early stopping": {**EVERY_TWO, "load_best_model_at_end": True},
    "LoRA": {},
}


def trained(folder, cell="default", resume=None, constraints=budget, ours=(), **options):
    model = tiny_model()
    if cell == "LoRA":
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(r=4, target_modules=["c_fc", "c_proj", "lm_head"]))
    trainer = trainer_for(
        folder, model, constraints, dict(ours), **{"max_steps": 6} | TRANSFORMERS[cell] | options
    )
    # An odd number of rows, which the Trainer's own loader would pad on two ranks.
    trainer.eval_dataset = trainer.eval_dataset[:29]
    if cell == "early stopping":
        trainer.add_callback(EarlyStoppingCallback(1, 9.0))
    trainer.train(resume_from_checkpoint=resume)
    return trainer


@pytest.mark.parametrize("cell", TRANSFORMERS)
def test_transformers(cell, tmp_path):
    trainer = trained(tmp_path, cell)
    trainer.save_model(tmp_path / "final")
    trainer.accelerator.wait_for_everyone()
    if cell == "LoRA":
        from peft import PeftModel

        saved = PeftModel.from_pretrained(tiny_model(), tmp_path / "final")
    else:
        saved = GPT2LMHeadModel.from_pretrained(tmp_path / "final")
    best = trainer.state.best_model_checkpoint
    for model in (trainer.model, saved, *[best and GPT2LMHeadModel.from_pretrained(best)]):
        assert model is None or share_in(model) <= SHARE < share_in(tiny_model())
    assert trainer.report.rows == 29
    assert trainer.report.constraints["at_most"].quantity == pytest.approx(share_in(saved))


@pytest.mark.parametrize("finish", [None, {"confidence": 0.8}], ids=["plain", "calibrated"])
def test_transformers_resumes_exactly_from_each_of_its_checkpoints(finish, tmp_path):
    options = {"ours": {"finish": finish}, **EVERY_TWO}
    whole = trained(tmp_path / "whole", **options)
    assert (whole.csa._run.estimators["at_most"].shifts is None) == (finish is None)
    expected = both_weights(whole.model, whole.csa)
    for step in (2, 4, 6):
        path = str(tmp_path / f"whole/checkpoint-{step}")
        resumed = trained(tmp_path / str(step), resume=path, **options)
        assert torch.equal(both_weights(resumed.model, resumed.csa), expected)


def test_the_final_upload_is_the_repaired_model(uploads, tmp_path):
    trained(tmp_path, push_to_hub=True).push_to_hub()
    assert [message for _, message in uploads] == ["End of training"]
    assert share_in(GPT2LMHeadModel.from_pretrained(tmp_path)) <= SHARE


def test_weights_that_are_loaded_after_training_are_measured_before_they_are_saved(tmp_path):
    trainer = trained(tmp_path)
    trainer.model.load_state_dict(tiny_model().state_dict())
    with pytest.raises(NoFeasibleIterateError, match="'at_most'"):
        trainer.save_model(tmp_path / "final")
    assert not (tmp_path / "final").exists()


def test_transformers_keeps_the_run_after_a_failed_repair(tmp_path):
    def impossible(model, inputs, outputs):
        return at_most(outputs.logits.softmax(2)[..., 0].mean(1), -0.1)

    with pytest.raises(NoFeasibleIterateError) as caught:
        trained(tmp_path, constraints=impossible, save_strategy="no")
    path = re.search(r"resume_from_checkpoint='(.*)'.* max_steps=6", str(caught.value))[1]
    trainer = trained(tmp_path, resume=path)
    # A Trainer that is resumed within its last epoch repeats one step, at a learning rate of 0.
    assert trainer.report.steps <= 7 and share_in(trainer.model) <= SHARE


def test_an_eval_dataset_without_a_needed_column_is_found_before_the_first_step(tmp_path):
    trainer = trainer_for(tmp_path, None, lambda model, inputs: inputs["group"], {})
    with pytest.raises(KeyError, match="no column .*group"):
        trainer.train()
    assert trainer.state.global_step == 0


@pytest.mark.parametrize("finish", [None, False])
def test_a_run_that_nothing_can_measure_is_told_so_before_its_first_step(finish, tmp_path):
    def own_rows(model):
        said.extend(str(each.message) for each in caught if not trainer.state.global_step)
        return budget(model, None, model(TEXT))

    said, trainer = [], trainer_for(tmp_path, None, own_rows, {"finish": finish}, max_steps=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer.train()
    assert any("Nothing measures the limits" in text for text in said) == (finish is None)


@pytest.mark.parametrize("constraint", [None, "no rows"])
def test_a_constraint_that_was_never_measured_is_neither_best_nor_uploaded(
    constraint,
    uploads,
    tmp_path,
):
    def unmeasured(model, inputs, outputs):
        return constraint and at_most(outputs.logits[:, 0, 0], 9.0, where=inputs["group"] > 5)

    options = {**EVERY_TWO, "metric_for_best_model": "loss", "push_to_hub": True}
    trainer = trainer_for(tmp_path, None, unmeasured, max_steps=4, **options)
    trainer.train()
    assert trainer.state.best_model_checkpoint is None and not uploads
    with pytest.raises(NoFeasibleIterateError):
        trainer.push_to_hub()


@pytest.mark.parametrize("kind", ["SFT", "DPO", "GRPO"])
def test_a_trl_trainer(kind, tmp_path):
    import datasets

    def on_the_text(model):
        return budget(model, None, model(TEXT[:29]))

    def shared(model, inputs, outputs):
        if not model.training:
            seen.append((inputs["input_ids"], inputs["attention_mask"]))
        return budget(model, inputs, outputs)

    seen, rows = [], datasets.Dataset.from_dict(test_trl.COLUMNS[kind])
    ours = {"constraints": shared, "eval_dataset": rows}
    ours = {"constraints": on_the_text, "evaluate": on_the_text} if kind == "GRPO" else ours
    trainer = test_trl.trainer_for(kind, tmp_path, 3, **ours)
    trainer.train()
    trainer.save_model(tmp_path / "final")
    saved = GPT2LMHeadModel.from_pretrained(tmp_path / "final")
    tokens, mask = seen[0] if seen else (TEXT[:29], None)
    assert (
        0.9 * SHARE < saved(tokens, attention_mask=mask).logits.softmax(2)[..., 0].mean() <= SHARE
    )


@pytest.mark.parametrize(
    ("change", "is_plain"),
    [(lambda z: z, True), (lambda z: z / 2, False), (lambda z: 30 * (z / 30).tanh(), False)],
)
def test_logits_are_rebuilt_only_for_a_model_that_neither_scales_nor_caps_them(change, is_plain):
    class Changed(GPT2LMHeadModel):
        def forward(self, *args, **kwargs):
            outputs = super().forward(*args, **kwargs)
            outputs["logits"] = change(outputs.logits)
            return outputs

    assert has_plain_head(Changed(tiny_model().config)) == is_plain
