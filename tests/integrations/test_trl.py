"""`ConstrainedTrainer` combined with TRL's own trainers."""

import math
from unittest import mock

import pytest
import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from tests.helpers import both_weights, flat
from tests.integrations.test_constrained_trainer import TEXT, tiny_model
from torchcsa import verify
from torchcsa.constraints import at_most, kl_divergence
from torchcsa.integrations.transformers import ConstrainedTrainer

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
WORDS, BUDGET = "abcdefghijklmnop", 0.02
COLUMNS = {
    "SFT": {"text": ["a b c d e", "b c d e f"] * 8},
    "DPO": {"prompt": ["a b", "b a"] * 8, "chosen": [" c c"] * 16, "rejected": [" d d"] * 16},
    "GRPO": {"prompt": ["a b", "b a"] * 8},
}


def tokenizer():
    words = Tokenizer(models.WordLevel({word: k for k, word in enumerate(WORDS)}, "n"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return PreTrainedTokenizerFast(tokenizer_object=words, pad_token="o", eos_token="p")


def trainer_for(kind, folder, steps=100, config=None, **ours):
    import datasets
    import trl

    settings = {"max_steps": steps, "learning_rate": 0.02, "per_device_train_batch_size": 4}
    settings |= {"report_to": [], "use_cpu": True, "bf16": False, "save_strategy": "no"}
    more = {"ref_model": tiny_model()} if kind == "DPO" else {}
    settings |= config or {}
    if kind in ("GRPO", "RLOO"):
        settings |= {"num_generations": 4, "max_completion_length": 4, "beta": 0.0}
        more["reward_funcs"] = lambda completions, **_: [c.count("c") for c in completions]
    theirs = getattr(trl, f"{kind}Trainer")
    return (type("Mine", (ConstrainedTrainer, theirs), {}) if ours else theirs)(
        model=tiny_model(),
        args=getattr(trl, f"{kind}Config")(str(folder), disable_tqdm=True, **settings),
        train_dataset=datasets.Dataset.from_dict(COLUMNS.get(kind, COLUMNS["GRPO"])),
        processing_class=tokenizer(),
        **more,
        **ours,
    )


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.slow
def test_a_budget_holds_that_the_plain_trainer_breaks(kind, tmp_path):
    before = tiny_model()(TEXT).logits.detach()

    def drift(model):
        return kl_divergence(model(TEXT).logits, before, BUDGET)

    def measured(model):
        return verify(model, lambda: drift(model)).constraints["kl_divergence"].quantity

    plain, ours = trainer_for(kind, tmp_path), trainer_for(kind, tmp_path, constraints=drift)
    plain.train()
    ours.train()
    assert BUDGET / 4 < measured(ours.model) < 1.25 * BUDGET < measured(plain.model) / 2


@pytest.mark.parametrize("kind", ["SFT", "DPO"])
def test_shared_outputs_have_a_gradient_and_cost_no_pass(kind, tmp_path):
    def slack(model, inputs, outputs):
        assert outputs.logits.requires_grad
        assert outputs.logits.shape == (*inputs["input_ids"].shape, len(WORDS))
        return at_most(outputs.logits.softmax(2)[..., 2].mean(1), 9.0)

    passes, trainers = [], []
    for options in ({}, {"constraints": slack}):
        trainers.append(trainer := trainer_for(kind, tmp_path, 5, **options))
        trainer.model.transformer.wte.register_forward_hook(lambda *_: passes.append(len(trainers)))
        trainer.train()
    assert passes.count(1) == passes.count(2) > 0
    plain, ours = trainers
    torch.testing.assert_close(both_weights(ours.model, ours.csa)[0], flat(plain.model))


def test_grpo_refuses_to_share_its_pass(tmp_path):
    with pytest.raises(ValueError, match="pass of its own"):
        trainer_for("GRPO", tmp_path, constraints=lambda model, inputs, outputs: None)


@pytest.mark.parametrize(
    ("kind", "config"),
    [
        ("GRPO", {}),
        ("GRPO", {"gradient_accumulation_steps": 2}),
        ("GRPO", {"steps_per_generation": 2}),
        ("GRPO", {"num_iterations": 2}),
        ("RLOO", {}),
    ],
    ids=str,
)
def test_every_rollout_that_is_generated_is_trained_on(kind, config, tmp_path):
    before = tiny_model()(TEXT).logits.detach()

    def drift(model):
        return kl_divergence(model(TEXT).logits, before, BUDGET)

    trainer = trainer_for(kind, tmp_path, 50, config, constraints=drift)
    with (
        spy(trainer, "_generate_and_score_completions") as generations,
        spy(type(trainer).__bases__[1], "compute_loss") as losses,
    ):
        trainer.train()
    args = trainer.args
    uses = args.steps_per_generation * args.num_iterations
    assert 0 < losses.call_count < 50 * args.gradient_accumulation_steps
    assert generations.call_count == math.ceil(losses.call_count / uses)
    batches = {id(call.args[2]["completion_ids"]) for call in losses.call_args_list}
    assert len(batches) == math.ceil(losses.call_count / args.num_iterations)


def test_a_constraint_step_without_a_constraint_falls_back_on_rollouts(tmp_path):
    def sometimes(model):
        if trainer.state.global_step % 2 == 0:
            return at_most(model(TEXT).logits.softmax(2)[..., 2].mean(1), 0.01)

    trainer = trainer_for("GRPO", tmp_path, 20, constraints=sometimes)
    with (
        spy(trainer, "_generate_and_score_completions") as generations,
        spy(type(trainer).__bases__[1], "compute_loss") as losses,
    ):
        trainer.train()
    assert 10 <= generations.call_count == losses.call_count < 20


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))
