from contextlib import nullcontext
from types import SimpleNamespace

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import BaseFinetuning, ModelCheckpoint, OnExceptionCheckpoint
from torch.utils.data import DataLoader

from tests.helpers import both_weights, build, flat, loss_of, network, people, problem, train
from torchcsa import NoFeasibleIterateError
from torchcsa.integrations.lightning import SolutionCallback

pytestmark = pytest.mark.filterwarnings("ignore")
BATCHES = [people(64, k) for k in range(20)]
ROWS = [torch.cat(column) for column in zip(*BATCHES, strict=True)]


class Module(lightning.LightningModule):
    def __init__(self, kind, switch):
        super().__init__()
        self.model, self.kind, self.switch = network(), kind, switch

    def training_step(self, batch):
        return self.optimizers().select(*problem(self.model, batch))

    def validation_step(self, batch):
        self.validated = flat(self.model)
        self.log("loss", loss_of(self.model(ROWS[0]), ROWS[1]))

    def configure_optimizers(self):
        self.opt = build(self.kind, self.switch, self.model)
        return self.opt


def fit(
    module,
    folder,
    epochs,
    batches=BATCHES,
    resume=None,
    export=None,
    more=None,
    ours=None,
    **options,
):
    callbacks = [
        SolutionCallback(export, **ours or {}),
        *(more or [ModelCheckpoint(folder, "last")]),
    ]
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=callbacks,
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    loaders = (DataLoader(data, batch_size=None) for data in (batches, BATCHES[:1]))
    trainer.fit(module, *loaders, ckpt_path=resume)
    return trainer


def test_a_resumed_fit_equals_the_plain_loop(kind, switch, tmp_path):
    model = network()
    opt = build(kind, switch, model)
    train(model, opt, [*range(20)] * 3)
    expected = both_weights(model, opt)

    fit(Module(kind, switch), tmp_path, 2)
    module = Module(kind, switch)
    trainer = fit(module, tmp_path, 3, resume=tmp_path / "last.ckpt")
    assert torch.equal(module.validated, expected[1]) and torch.equal(flat(module), expected[1])
    assert torch.equal(both_weights(module, module.opt), expected)
    logged = trainer.callback_metrics["constraints/demographic_parity/estimate"]
    assert logged == pytest.approx(opt.report().constraints["demographic_parity"].estimate)


@pytest.mark.parametrize("rule", ["tracked", "soft"])
@pytest.mark.slow
def test_accumulation_with_validation_inside_a_window(kind, rule, tmp_path):
    halves = [[column.chunk(2)[half] for column in batch] for batch in BATCHES for half in (0, 1)]
    whole, split = Module(kind, rule), Module(kind, rule)
    fit(whole, tmp_path, 2, gradient_clip_val=0.3)
    options = {"accumulate_grad_batches": 2, "val_check_interval": 7, "gradient_clip_val": 0.3}
    fit(split, tmp_path, 2, halves, **options)
    torch.testing.assert_close(flat(split), flat(whole), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_fp16_with_overflows_and_clipping(kind, switch, tmp_path):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**24)
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    module = Module(kind, switch)
    fit(module, tmp_path, 3, plugins=[plugin], gradient_clip_val=1.0)
    report = module.opt.report()
    assert 2**24 / scaler.get_scale() == 2 ** (60 - report.steps) > 1
    assert report.skipped == 0 and flat(module).isfinite().all()


def test_the_export_is_the_solution_or_an_error(tmp_path):
    module, path = Module("csa", "tracked"), tmp_path / "solution.pt"
    fit(module, tmp_path, 10, export=path)
    iterate, solution = both_weights(module, module.opt)
    module.load_state_dict(torch.load(path))
    assert torch.equal(flat(module), solution) and not torch.equal(iterate, solution)

    module = Module("csa", "tracked")
    module.training_step = lambda batch: module.opt.select(
        problem(module.model, batch)[0], module.model[0].bias.square().sum() + 1
    )
    with pytest.raises(NoFeasibleIterateError):
        fit(module, tmp_path, 1, export=tmp_path / "never.pt")
    assert not (tmp_path / "never.pt").exists()


@pytest.mark.parametrize("weights_only", [False, True])
def test_checkpoints_within_an_epoch_hold_the_solution(weights_only, tmp_path):
    model = network()
    opt = build("csa", "tracked", model)
    train(model, opt, [*range(20)] * 7 + [*range(10)])
    iterate, solution = both_weights(model, opt)

    module = Module("csa", "tracked")
    saver = ModelCheckpoint(
        tmp_path, "mid", every_n_train_steps=150, save_weights_only=weights_only
    )
    fit(module, tmp_path, 8, more=[saver])
    train(model, opt, range(10, 20))
    assert torch.equal(flat(module), both_weights(model, opt)[1])
    module.load_state_dict(torch.load(tmp_path / "mid.ckpt")["state_dict"])
    assert torch.equal(flat(module), solution) and not torch.equal(iterate, solution)
    assert not module.opt.report().constraints["demographic_parity"].holds


def test_a_checkpoint_within_an_epoch_restores_both_sets_of_weights(tmp_path):
    model = network()
    train(model, opt := build("csa", "tracked", model), [*range(20)] * 5 + [*range(10)])
    saver = ModelCheckpoint(tmp_path, "mid", every_n_train_steps=110)
    fit(module := Module("csa", "tracked"), tmp_path, 6, more=[saver])
    checkpoint = torch.load(tmp_path / "mid.ckpt")
    module.load_state_dict(checkpoint["state_dict"])
    module.opt.load_state_dict(checkpoint["optimizer_states"][0])
    assert torch.equal(both_weights(module, module.opt), both_weights(model, opt))


class Unfreeze(BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.model[0])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.model[0], optimizer)


def test_finetuning_adds_a_group(tmp_path):
    class Head(Module):
        def configure_optimizers(self):
            self.opt = build("csa", "tracked", self.model[2])
            return self.opt

    module = Head("csa", "tracked")
    fit(module, tmp_path, 3, more=[Unfreeze(), ModelCheckpoint(tmp_path)])
    assert [group["lr"] for group in module.opt.param_groups] == [0.02, 0.002]
    assert not torch.equal(flat(module.model[0]), flat(network()[0]))


def parity(module):
    return problem(module.model, ROWS)[1]


def impossible(module):
    return {"demographic_parity": parity(module), "impossible": module.model[0].bias.square() + 1}


def excess_in(weights):
    module = Module("csa", "tracked")
    module.load_state_dict(weights)
    return parity(module).value.max().item()


@pytest.mark.parametrize(("top_k", "last"), [(1, None), (2, True), (1, "link"), (-1, None)])
def test_the_best_checkpoint_is_within_the_limit(top_k, last, tmp_path):
    """Training's limit is loosened half way, so the loss then falls, over the real limit."""
    module = Module("csa", "tracked")
    keeper = ModelCheckpoint(tmp_path, monitor="loss", save_top_k=top_k, save_last=last)
    module.training_step = lambda batch: module.opt.select(
        *problem(module.model, batch, 0.05 if module.current_epoch < 5 else 0.9)
    )
    trainer = fit(module, tmp_path, 9, more=[keeper], ours={"evaluate": parity, "finish": False})
    for path in (keeper.best_model_path, *keeper.best_k_models):
        assert excess_in(torch.load(path)["state_dict"]) <= 0
    assert excess_in(module.state_dict()) > 0
    assert trainer.callback_metrics["loss"] < keeper.best_model_score
    assert trainer.checkpoint_callback is keeper
    if top_k == -1:
        assert len(list(tmp_path.glob("epoch=*.ckpt"))) == 9


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"save_last": True}, "last.ckpt"),
        ({"save_last": "link"}, "last.ckpt"),
        ({"save_last": True, "save_on_train_epoch_end": False}, "last.ckpt"),
        ({}, "over-limit.ckpt"),
    ],
)
def test_a_crash_while_over_the_limit_can_be_resumed(options, name, tmp_path):
    def crash(*_):
        if module.global_step == 50:
            raise ZeroDivisionError

    def run(module, **more):
        keeper = ModelCheckpoint(tmp_path, monitor="loss", **options)
        ours = {"evaluate": impossible, "finish": False}
        fit(module, tmp_path, 3, more=[keeper], ours=ours, **more)
        assert not keeper.best_model_path

    module = Module("csa", "tracked")
    module.on_train_batch_start = crash
    with pytest.raises(ZeroDivisionError):
        run(module)
    assert torch.load(tmp_path / name)["global_step"] == 40
    run(resumed := Module("csa", "tracked"), resume=tmp_path / name)
    fit(whole := Module("csa", "tracked"), tmp_path / "whole", 3)
    assert torch.equal(flat(resumed), flat(whole))


def test_no_method_of_the_trainer_or_its_callbacks_is_replaced(tmp_path):
    def check(*_):
        for owner in (module.trainer, keeper):
            replaced.append(
                [name for name in vars(owner) if callable(getattr(type(owner), name, 0))]
            )

    module, keeper, replaced = Module("csa", "tracked"), ModelCheckpoint(tmp_path, "a", "loss"), []
    module.on_train_epoch_start = check
    fit(module, tmp_path, 1, more=[keeper])
    assert replaced == [[], []]


def test_finish_comes_before_the_export_also_for_a_run_resumed_at_its_end(tmp_path):
    fit(Module("csa", "tracked"), tmp_path, 5)
    path, ours = tmp_path / "model.pt", {"evaluate": parity, "finish": {"margin": 0.1}}
    fit(
        Module("csa", "tracked"), tmp_path, 5, resume=tmp_path / "last.ckpt", export=path, ours=ours
    )
    assert excess_in(torch.load(path)) == pytest.approx(-0.105, abs=0.0051)


def test_finish_prints_what_the_repair_cost_and_exports_into_a_new_folder(tmp_path, capsys):
    def loss(module):
        return loss_of(module.model(ROWS[0]), ROWS[1])

    module, path = Module("csa", "soft"), tmp_path / "new/folder/model.pt"
    fit(module, tmp_path, 2, export=path, ours={"evaluate": parity, "finish": {"objective": loss}})
    module.load_state_dict(torch.load(path))
    assert f"before the repair, and {loss(module):.4g} after" in capsys.readouterr().out


@pytest.mark.parametrize("finish", [False, True])
def test_the_callback_reports_on_the_last_model_and_exports_it_only_if_verified(finish, tmp_path):
    def tighter(module):
        return problem(module.model, ROWS, 0.01)

    module, path = Module("csa", "soft"), tmp_path / "model.pt"
    with nullcontext() if finish else pytest.raises(NoFeasibleIterateError, match="finish=True"):
        fit(module, tmp_path, 2, export=path, ours={"evaluate": tighter, "finish": finish})
    (report,) = (c.report for c in module.trainer.callbacks if isinstance(c, SolutionCallback))
    loss, limit = tighter(module)
    assert report.holds == (limit.value.max() <= 0) == path.exists() == finish
    assert report.objective == pytest.approx(loss.item())


def test_a_failed_repair_exports_nothing_and_can_be_retried_without_training(tmp_path):
    module, path = Module("csa", "soft"), tmp_path / "model.pt"
    ours = {"evaluate": impossible, "finish": True}
    with pytest.raises(NoFeasibleIterateError):
        fit(module, tmp_path, 2, export=path, ours=ours)
    assert not path.exists() and torch.equal(flat(module), module.validated)
    assert module.trainer.optimizers[0].finish(module, lambda: parity(module)).holds


@pytest.mark.parametrize("wrong", [lambda: 0, lambda model, batch: 0, 0.5])
def test_a_function_that_cannot_take_the_model_is_refused_before_training(wrong):
    with pytest.raises(TypeError, match="evaluate must be a function that takes the model"):
        SolutionCallback(evaluate=wrong)
    with pytest.raises(TypeError, match="objective must be a function that takes the model"):
        SolutionCallback(evaluate=parity, finish={"objective": wrong})


def test_a_checkpoint_after_an_exception_holds_the_solution(tmp_path):
    def fail_late(*_):
        if module.global_step == 110:
            raise ZeroDivisionError

    model, module = network(), Module("csa", "tracked")
    train(model, opt := build("csa", "tracked", model), [*range(20)] * 5 + [*range(10)])
    module.on_train_batch_start = fail_late
    with pytest.raises(ZeroDivisionError):
        fit(module, tmp_path, 9, more=[OnExceptionCheckpoint(tmp_path, "crash")])
    module.load_state_dict(torch.load(tmp_path / "crash.ckpt")["state_dict"])
    iterate, solution = both_weights(model, opt)
    assert torch.equal(flat(module), solution) and not torch.equal(iterate, solution)


@pytest.mark.parametrize("strategy", ["FSDPStrategy", "DeepSpeedStrategy"])
def test_flat_shards_are_refused_at_the_start(strategy):
    kind = getattr(lightning.pytorch.strategies, strategy)
    trainer = SimpleNamespace(strategy=object.__new__(kind))
    with pytest.raises(ValueError, match="FSDP2"):
        SolutionCallback().setup(trainer, None, "fit")
