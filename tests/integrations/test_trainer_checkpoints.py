"""Which checkpoints the Transformers `Trainer` writes, ranks as best, and uploads."""

import json

import pytest
import torch
from transformers import GPT2LMHeadModel, Trainer, TrainerCallback

from tests.helpers import flat
from tests.integrations.test_constrained_trainer import logged, rare_first_token, trainer_for
from torchcsa import CSAOptimizer, NoFeasibleIterateError
from torchcsa.integrations.transformers import SolutionCallback

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
EVERY_FOUR = {"max_steps": 20, "eval_strategy": "steps", "eval_steps": 4, "save_steps": 4}
BY_LOSS = {"metric_for_best_model": "loss", **EVERY_FOUR}


def inactive_limit(*given):
    return rare_first_token(*given, 9.0)


class OwnTrainer(Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        outputs = model(**inputs)
        loss = self.csa.select(outputs.loss, inactive_limit(model, inputs, outputs))
        return (loss, outputs) if return_outputs else loss


def feasible_at(steps, form, folder, **options):
    """A trainer whose loss falls steadily, and whose model is feasible only at `steps`."""

    def evaluate(model):
        if trainer.state.global_step in steps:
            feasible.append(flat(model))
        is_feasible = any(torch.equal(flat(model), weights) for weights in feasible)
        return {"token": 0 * model.lm_head.weight.sum() + (-1.0 if is_feasible else 1.0)}

    feasible = []
    ours = {"evaluate": evaluate, "finish": False}
    trainer = trainer_for(folder, None, inactive_limit, ours, **options)
    if form == "callback":
        csa = CSAOptimizer(torch.optim.AdamW(trainer.model.parameters(), 0.02))
        trainer = OwnTrainer(
            trainer.model,
            trainer.args,
            train_dataset=trainer.train_dataset,
            eval_dataset=trainer.eval_dataset,
            optimizers=(csa, None),
            callbacks=[SolutionCallback(**ours)],
        )
        trainer.csa = csa
    return trainer


def checkpoints(folder):
    return sorted(int(path.name.partition("-")[2]) for path in folder.glob("checkpoint-*"))


@pytest.fixture(params=["trainer", "callback"])
def form(request):
    return request.param


def test_a_plateau_scheduler_sees_the_true_metric(form, tmp_path):
    plateau = {"lr_scheduler_type": "reduce_lr_on_plateau", "lr_scheduler_kwargs": {"patience": 0}}
    trainer = feasible_at({20}, form, tmp_path, **BY_LOSS, **plateau)
    trainer.train()
    assert trainer.lr_scheduler.best == min(logged(trainer, "eval_loss"))
    assert set(logged(trainer, "learning_rate")) == {0.02}


def test_evaluate_after_an_interrupt_returns_the_true_metric(form, tmp_path):
    class Interrupt(TrainerCallback):
        def on_step_end(self, args, state, control, **parts):
            if state.global_step == 6:
                raise KeyboardInterrupt

    trainer = feasible_at((), form, tmp_path, **BY_LOSS)
    trainer.add_callback(Interrupt())
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    assert trainer.evaluate()["eval_loss"] == logged(trainer, "eval_loss")[-1] < 3


@pytest.mark.parametrize("save_only_model", [False, True])
def test_the_feasible_best_survives_the_deletion_of_old_checkpoints(
    save_only_model, form, tmp_path
):
    options = {"save_total_limit": 2, "save_only_model": save_only_model}
    trainer = feasible_at({8}, form, tmp_path, **BY_LOSS, **options, load_best_model_at_end=True)
    trainer.train()
    losses = logged(trainer, "eval_loss")
    assert checkpoints(tmp_path) == [8, 20] and losses[1] > losses[-1]
    saved = json.loads((tmp_path / "checkpoint-20/trainer_state.json").read_text())
    for state in (saved, vars(trainer.state)):
        assert (state["best_global_step"], state["best_metric"]) == (8, losses[1])
        assert state["best_model_checkpoint"] == str(tmp_path / "checkpoint-8")
    best = GPT2LMHeadModel.from_pretrained(tmp_path / "checkpoint-8")
    assert torch.equal(flat(trainer.model), flat(best))


def test_saving_only_the_best_still_writes_checkpoints_while_infeasible(form, tmp_path):
    trainer = feasible_at({20}, form, tmp_path, **BY_LOSS, save_strategy="best")
    trainer.train()
    assert checkpoints(tmp_path) == [4, 8, 12, 16, 20] and trainer.state.best_global_step == 20
    saved = json.loads((tmp_path / "checkpoint-16/trainer_state.json").read_text())
    assert saved["best_model_checkpoint"] is saved["best_metric"] is None


@pytest.mark.parametrize(
    ("strategy", "recovery"),
    [
        ("every_save", []),
        ("checkpoint", ["last-checkpoint"] * 5),
        ("all_checkpoints", [f"checkpoint-{step}" for step in range(4, 21, 4)]),
    ],
)
def test_training_uploads_only_feasible_models_but_every_recovery_checkpoint(
    strategy, recovery, uploads, tmp_path
):
    options = {"push_to_hub": True, "hub_strategy": strategy}
    trainer = feasible_at({12}, "trainer", tmp_path, **EVERY_FOUR, **options)
    with pytest.warns(UserWarning, match="step 4 is over its limits, so it was not uploaded"):
        trainer.train()
    assert [text for path, text in uploads if not path] == ["Training in progress, step 12"]
    assert [path for path, _ in uploads if path] == recovery
    assert checkpoints(tmp_path) == [4, 8, 12, 16, 20]


def test_the_callback_refuses_uploads_during_training(uploads, tmp_path):
    trainer = feasible_at({4, 8, 16, 20}, "callback", tmp_path, **EVERY_FOUR, push_to_hub=True)
    with pytest.raises(ValueError, match='hub_strategy="end"'):
        trainer.train()
    assert not uploads and not trainer.state.global_step


def test_the_callback_refuses_an_explicit_upload_also_after_a_failed_run(uploads, tmp_path):
    trainer = feasible_at((), "callback", tmp_path, max_steps=4)
    with pytest.raises(NoFeasibleIterateError):
        trainer.train()
    with pytest.raises(NoFeasibleIterateError):
        trainer.push_to_hub()
    assert not uploads
