import pytest
import torch
from accelerate import Accelerator
from accelerate.state import GradientState
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

from tests.helpers import both_weights, build, flat, network, people, problem, train
from torchcsa import CSAOptimizer, CSPAOptimizer
from torchcsa.integrations.transformers import SolutionCallback

pytestmark = pytest.mark.filterwarnings("ignore")


def test_accelerate_equals_the_plain_loop(kind, switch, tmp_path):
    # An earlier Trainer may have left its finished loader there, which ends every accumulation.
    GradientState._reset_state()
    reference = network()
    plain = build(kind, switch, reference)
    train(reference, plain, range(40))

    parts = 1 if switch == "sampled" else 2
    for steps in (range(25), range(25, 40)):
        accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=parts), network()
        csa = build(kind, switch, model)
        model, opt = accelerator.prepare(model, csa)
        if steps.start:
            accelerator.load_state(tmp_path)
            opt.train()
        for k in steps:
            for batch in zip(*(column.chunk(parts) for column in people(64, k)), strict=True):
                with accelerator.accumulate(model):
                    accelerator.backward(csa.select(*problem(model, batch)))
                    opt.step()
                    opt.zero_grad()
        opt.eval()
        accelerator.save_state(tmp_path)
    torch.testing.assert_close(
        both_weights(model, opt), both_weights(reference, plain), atol=1e-4, rtol=0
    )


NEW, OLD = torch.randint(16, (2, 32, 8), generator=torch.Generator().manual_seed(0))


class BudgetTrainer(Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        outputs = model(**inputs)
        loss = self.csa.select(outputs.loss, {"budget": model(OLD, labels=OLD).loss - 2.72})
        return (loss, outputs) if return_outputs else loss


def make_trainer(kind, switch, folder, **options):
    torch.manual_seed(0)
    dropouts = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
    config = GPT2Config(vocab_size=16, n_positions=8, n_embd=8, n_layer=1, n_head=1, **dropouts)
    model = GPT2LMHeadModel(config)
    params = list(model.parameters())
    if kind == "csa":
        csa = CSAOptimizer(torch.optim.AdamW(params, 0.02), switch=switch)
    else:
        x, y = (torch.optim.AdamW(side, 0.02) for side in (params[:-2], params[-2:]))
        csa = CSPAOptimizer(x, y, switch=switch)
    arguments = TrainingArguments(
        str(folder),
        max_steps=30,
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        eval_strategy="steps",
        eval_steps=7,
        eval_on_start=True,
        save_steps=10,
        logging_steps=10,
        use_cpu=True,
        disable_tqdm=True,
        report_to=[],
        **options,
    )
    rows = [{"input_ids": row, "labels": row} for row in NEW]
    trainer = BudgetTrainer(
        model,
        arguments,
        train_dataset=rows,
        eval_dataset=rows[:4],
        optimizers=(csa, None),
        callbacks=[SolutionCallback()],
    )
    trainer.csa = csa
    return trainer


def test_the_trainer_saves_the_solution_and_resumes(kind, switch, tmp_path):
    trainer = make_trainer(kind, switch, tmp_path)
    trainer.train()
    trainer.save_model(tmp_path / "final")
    iterate, solution = both_weights(trainer.model, trainer.csa)
    assert not torch.equal(iterate, solution) and trainer.csa.report().steps == 30
    assert 0 < trainer.csa.report().objective_share < 1
    for folder in ("final", "checkpoint-30"):
        assert torch.equal(flat(GPT2LMHeadModel.from_pretrained(tmp_path / folder)), solution)
    assert sum("constraints/budget/estimate" in entry for entry in trainer.state.log_history) == 3

    resumed = make_trainer(kind, switch, tmp_path / "again")
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-20"))
    assert torch.equal(both_weights(resumed.model, resumed.csa), torch.stack([iterate, solution]))
