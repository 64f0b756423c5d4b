import inspect
from unittest import mock

import numpy as np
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


def trainer_for(folder, model=None, constraints=rare_first_token, ours=None, **options):
    settings = {"max_steps": 40, "learning_rate": 0.02, "per_device_train_batch_size": 8}
    settings |= {"logging_steps": 1, "report_to": [], "use_cpu": True, "disable_tqdm": True}
    return ConstrainedTrainer(
        model or tiny_model(),
        TrainingArguments(str(folder), **settings | options),
        train_dataset=[{"input_ids": row, "labels": row, "group": int(row[0]) % 2} for row in TEXT],
        eval_dataset=[{"input_ids": row, "labels": row} for row in TEXT],
        constraints=constraints,
        **{"finish": False} if ours is None else ours,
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
    assert whole.csa.report().objective_share < 1 and whole.csa.report().switch == "soft"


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
    with mock.patch("transformers.Trainer.push_to_hub") as upload:
        with pytest.raises(NoFeasibleIterateError, match="'token'"):
            trainer.push_to_hub()
        upload.assert_not_called()


def on_all_the_text(model):
    return rare_first_token(model, None, model(TEXT), 0.05)


def share_of(model):
    return model(TEXT).logits.softmax(2)[..., 0].mean().item()


def test_a_constraint_with_its_own_batch_spares_the_other_pass(tmp_path):
    trainer, graphs = trainer_for(tmp_path, constraints=on_all_the_text), []
    trainer.model.register_forward_hook(lambda *_: graphs.append(torch.is_grad_enabled()))
    trainer.train()
    assert sum(graphs) == 40 and len(graphs) < 60
    assert 0 < trainer.csa.report().objective_share < 1 and trainer.csa.report().switch == "tracked"


def test_the_constraint_gets_columns_that_the_model_does_not_take(tmp_path):
    def check(model, inputs, outputs):
        seen.append(torch.equal(inputs["group"], inputs["input_ids"][:, 0] % 2))

    seen = []
    trainer_for(tmp_path, constraints=check, max_steps=3).train()
    assert seen == [True] * 3


def test_extra_columns_take_the_models_precision(tmp_path):
    def check(model, inputs):
        seen.update({key: inputs[key].dtype for key in extra})

    seen, trainer = {}, trainer_for(tmp_path, constraints=check, max_steps=1)
    extra = {"list": [0.5, 1.5], "numpy": np.float64(0.5), "tensor": torch.ones(2).double()}
    trainer.train_dataset = [row | extra for row in trainer.train_dataset]
    trainer.train()
    assert seen == dict.fromkeys(extra, torch.float32)


@pytest.mark.parametrize(
    ("signature", "received"),
    [
        ("model, budget=0.05", ["model"]),
        ("model, budget=None, rows=3", ["model"]),
        ("model, inputs, budget=0.05", ["model", "inputs"]),
        ("model, batch=None, budget=0.05", ["model", "batch"]),
        ("model, inputs=None, outputs=None, budget=0.05", ["model", "inputs", "outputs"]),
        ("network, x, y, *, budget=0.05", ["network", "x", "y"]),
    ],
)
def test_a_parameter_with_a_default_keeps_it(signature, received, tmp_path):
    calls = []
    constraints = eval(f"lambda {signature}: calls.append(locals())", {"calls": calls})
    trainer_for(tmp_path, constraints=constraints, max_steps=1).train()
    parameters = inspect.signature(constraints).parameters
    assert [name for name, p in parameters.items() if calls[0][name] is not p.default] == received


@pytest.mark.parametrize("constraints", [0.05, lambda a, b, c, d: 0, lambda model, *, budget: 0])
def test_a_function_that_needs_other_arguments_is_refused(constraints, tmp_path):
    with pytest.raises(TypeError, match=r"function of \(model\)"):
        trainer_for(tmp_path, constraints=constraints)


@pytest.mark.parametrize("finish", [False, True])
def test_the_best_checkpoint_is_the_best_within_the_limit(finish, tmp_path):
    """Training's limit is loosened half way, so the loss then falls, over the real limit."""

    def loosened(*given):
        return rare_first_token(*given, 0.02 if trainer.state.global_step < 30 else 0.5)

    every = {"eval_strategy": "steps", "eval_steps": 10, "save_steps": 10, "max_steps": 90}
    every |= {"load_best_model_at_end": True, "lr_scheduler_type": "constant"}
    ours = {"evaluate": on_all_the_text, "finish": finish}
    trainer = trainer_for(tmp_path, None, loosened, ours, **every)
    trainer.train()
    saved = [
        GPT2LMHeadModel.from_pretrained(tmp_path / f"checkpoint-{10 * k}") for k in range(1, 10)
    ]
    losses = dict(zip(saved, logged(trainer, "eval_loss"), strict=True))
    best = min((model for model in saved if share_of(model) <= 0.05), key=losses.get)
    assert losses[best] > min(losses.values())
    trainer.save_model(tmp_path / "final")
    assert torch.equal(flat(GPT2LMHeadModel.from_pretrained(tmp_path / "final")), flat(best))


def test_finish_repairs_the_model_that_is_saved(tmp_path, capsys):
    ours = {"evaluate": on_all_the_text, "finish": True}
    trainer = trainer_for(tmp_path, ours=ours, max_steps=10)
    trainer.train()
    trainer.save_model(tmp_path / "final")
    assert 0.045 < share_of(GPT2LMHeadModel.from_pretrained(tmp_path / "final")) <= 0.05
    assert "verified" in capsys.readouterr().out
    assert trainer.report.constraints["token"].quantity == pytest.approx(share_of(trainer.model))


def test_a_model_that_evaluate_finds_over_its_limit_is_saved_only_after_a_repair(tmp_path):
    trainer = trainer_for(
        tmp_path, ours={"evaluate": on_all_the_text, "finish": False}, max_steps=1
    )
    trainer.train()
    assert share_of(trainer.model) > 0.05 and not trainer.report.holds
    with pytest.raises(NoFeasibleIterateError, match="finish=True"):
        trainer.save_model(tmp_path / "final")
    trainer.csa.finish(trainer.model, lambda: on_all_the_text(trainer.model))
    trainer.save_model(tmp_path / "final")
    assert share_of(GPT2LMHeadModel.from_pretrained(tmp_path / "final")) <= 0.05


def test_weights_loaded_between_two_runs_are_trained_on(tmp_path):
    trainer, first = trainer_for(tmp_path, max_steps=10), []
    trainer.train()
    trainer.model.load_state_dict(tiny_model().state_dict())
    trainer.model.register_forward_pre_hook(lambda model, _: first.append(flat(model)))
    trainer.train()
    assert torch.equal(first[0], flat(tiny_model()))


def test_resuming_a_finished_run_leaves_the_solution_in_the_model(tmp_path):
    trainer, again = trainer_for(tmp_path), trainer_for(tmp_path)
    trainer.train()
    again.train(resume_from_checkpoint=True)
    assert torch.equal(flat(again.model), flat(trainer.model))


@pytest.mark.parametrize(
    "wish", [{"deepspeed": "zero.json"}, {"fsdp": True, "fsdp_config": {"version": 1}}]
)
def test_flat_shards_are_refused_at_the_start(wish, tmp_path):
    arguments = TrainingArguments(str(tmp_path), use_cpu=True)
    vars(arguments).update(wish)
    with pytest.raises(ValueError, match="FSDP2"):
        ConstrainedTrainer(tiny_model(), arguments, constraints=rare_first_token)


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
    # Forty noisy steps end inside, and a repair leaves that alone.
    assert 0.1 < divergence(saved, rows, saved(rows).logits).mean() < 0.2001
    assert saved(TEXT, labels=TEXT).loss < start - 0.1
