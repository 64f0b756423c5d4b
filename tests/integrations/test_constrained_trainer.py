import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import AutoModelForCausalLM, GPT2Config, GPT2LMHeadModel, TrainingArguments

from tests.helpers import both_weights, flat
from torchcsa import NoFeasibleIterateError
from torchcsa.constraints import at_most
from torchcsa.integrations.transformers import ConstrainedTrainer

pytestmark = pytest.mark.filterwarnings("ignore")
TEXT = torch.randint(16, (32, 8), generator=torch.Generator().manual_seed(0))
NO_DROPOUT = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)


def tiny_model():
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "n_positions": 8, "n_embd": 8, "n_layer": 1, "n_head": 1}
    return GPT2LMHeadModel(GPT2Config(**sizes, **NO_DROPOUT))


def rare_first_token(model, inputs, outputs, limit=0.07):
    return {"token": at_most(outputs.logits.softmax(2)[..., 0].mean(1), limit)}


def trainer_for(folder, model=None, constraints=rare_first_token, **options):
    settings = {"max_steps": 40, "learning_rate": 0.02, "per_device_train_batch_size": 8}
    settings |= {"logging_steps": 1, "report_to": [], "use_cpu": True, "disable_tqdm": True}
    return ConstrainedTrainer(
        model or tiny_model(),
        TrainingArguments(str(folder), **settings | options),
        train_dataset=[{"input_ids": row, "labels": row} for row in TEXT],
        constraints=constraints,
    )


def logged(trainer, key):
    return [entry[key] for entry in trainer.state.log_history if key in entry]


def test_accumulation_gives_the_large_batchs_gradients_and_losses(tmp_path):
    whole = trainer_for(tmp_path, max_steps=12)
    whole.train()
    split = trainer_for(
        tmp_path, max_steps=12, per_device_train_batch_size=2, gradient_accumulation_steps=4
    )
    split.train()
    for key in ("grad_norm", "loss", "objective", "constraints/token/quantity"):
        assert logged(split, key) == pytest.approx(logged(whole, key), rel=1e-2)
    assert logged(whole, "loss") == pytest.approx(logged(whole, "objective"), rel=1e-3)
    assert whole.csa.report().objective_share < 1


def test_it_logs_saves_the_solution_and_resumes(tmp_path):
    trainer = trainer_for(tmp_path, save_steps=20, report_to=["tensorboard"])
    trainer.train()
    trainer.save_model(tmp_path / "final")
    expected = both_weights(trainer.model, trainer.csa)
    assert not torch.equal(*expected)
    for folder in ("final", "checkpoint-40"):
        assert torch.equal(flat(GPT2LMHeadModel.from_pretrained(tmp_path / folder)), expected[1])
    events = EventAccumulator(str(next(tmp_path.rglob("events.*")).parent)).Reload()
    assert events.Scalars("train/constraints/token/limit")[-1].value == pytest.approx(0.07)

    resumed = trainer_for(tmp_path / "again")
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-20"))
    assert torch.equal(both_weights(resumed.model, resumed.csa), expected)


def test_a_limit_that_was_never_met_is_not_saved(tmp_path):
    trainer = trainer_for(tmp_path, constraints=lambda *given: rare_first_token(*given, -0.5))
    trainer.train()
    with pytest.raises(NoFeasibleIterateError, match="'token'"):
        trainer.save_model(tmp_path / "final")
    assert not (tmp_path / "final").exists()


@pytest.mark.slow
def test_lora_on_distilgpt2_keeps_to_a_kl_budget(tmp_path):
    from peft import LoraConfig, PeftModel, get_peft_model

    def pretrained():
        return AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2", **NO_DROPOUT)

    def divergence(model, tokens, logits):
        with torch.no_grad(), model.disable_adapter():
            before = model(tokens).logits.log_softmax(2)
        return (before.exp() * (before - logits.log_softmax(2))).sum(2).mean(1)

    def budget(model, inputs, outputs):
        return at_most(divergence(model, inputs["input_ids"], outputs.logits), 0.2)

    model = get_peft_model(pretrained(), LoraConfig(r=2, fan_in_fan_out=True))
    start = model(TEXT, labels=TEXT).loss.item()
    trainer = trainer_for(
        tmp_path, model, budget, per_device_train_batch_size=2, learning_rate=2e-3
    )
    trainer.train()
    assert trainer.csa.multipliers()["at_most"] > 0
    stored = trainer.csa.state_dict()["state"].values()
    assert sum(entry["csa_output"].numel() for entry in stored) == 6 * 2 * (768 + 2304)
    rows = TEXT[:8]
    trainer.csa.make_feasible(lambda: budget(model, {"input_ids": rows}, model(rows)))
    trainer.save_model(tmp_path / "final")

    saved = PeftModel.from_pretrained(pretrained(), tmp_path / "final")
    assert 0.19 < divergence(saved, rows, saved(rows).logits).mean() < 0.2001
    assert saved(TEXT, labels=TEXT).loss < start - 0.1
