"""The paths that only a device takes, on a pretend one. This tests neither streams nor speed."""

from types import SimpleNamespace

import pytest
import torch

import torchcsa
from tests.devices.pretend import DEVICE, OnDevice
from tests.helpers import (
    both_weights,
    build,
    flat,
    loss_of,
    network,
    people,
    problem,
    take_step,
    took_both_branches,
    train,
)
from torchcsa import Constraint, CSAOptimizer, domains
from torchcsa import constraints as C
from torchcsa.integrations.tensorboard import TensorBoardLogger

pytestmark = pytest.mark.filterwarnings("ignore:constraint")
NAMES = ["a", "b", "c"]


def fused(params, lr=0.02):
    opt = torch.optim.AdamW(params, lr, fused=True)
    for param in opt.param_groups[0]["params"]:
        # torch would check its own list of devices when it made this state.
        zeros = {key: torch.zeros_like(param.data) for key in ("exp_avg", "exp_avg_sq")}
        opt.state[param] = {"step": torch.zeros((), device=param.device), **zeros}
    return opt


def classes(z):
    return torch.cat([z, -z, z * z - 1], 1)


LIMITS = {
    "parity": lambda z, y, g: C.demographic_parity(z, g, 0.1),
    "odds": lambda z, y, g: C.equalized_odds(z, y, g, 0.05),
    "crossed groups": lambda z, y, g: C.demographic_parity(z, torch.stack([g, g % 2], 1), 0.1),
    "columns of groups": lambda z, y, g: C.demographic_parity(z, [g, y.long()], 0.3),
    "names, masked": lambda z, y, g: C.demographic_parity(z, NAMES * 21 + ["a"], 0.01, where=y > 0),
    "recall": lambda z, y, g: C.recall(z, y, 0.95, weights=1 + y),
    "precision": lambda z, y, g: C.precision(z, y, 0.95),
    "classes": lambda z, y, g: C.recall(classes(z), g, 0.5, classes=[0, 2]),
    "shares": lambda z, y, g: C.positive_rate(classes(z), 0.4),
    "errors": lambda z, y, g: C.error_rate(classes(z), g, 0.4),
    "churn": lambda z, y, g: C.churn(z, -z.detach(), 0.9),
    "group loss": lambda z, y, g: C.group_loss(z.square(), g, 0.5),
    "band": lambda z, y, g: C.within(z, 0.5, 0.6),
    "risk": lambda z, y, g: C.cvar(z, 0.5, 0.2),
    "chance": lambda z, y, g: C.chance(z, 0.2),
    "divergence": lambda z, y, g: C.kl_divergence(classes(z), 0 * classes(z), 0.05, where=y > 0),
    "rows": lambda z, y, g: Constraint(z[:8, 0] - 0.1, index=torch.arange(8), size=8),
}


def test_it_refuses_to_mix_and_counts_the_waits(pretending):
    x = torch.ones(3, device=DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(TypeError):
        x.numpy()
    assert not x.is_cpu and (x * torch.tensor(2.0)).sum().item() == 6 and len(x[x > 0]) == 3
    assert len(pretending.waits) == 2


def run(device, limit, waits, inner=lambda params: torch.optim.SGD(params, 0.1), steps=16):
    model, counts = network(torch.float64, device), []
    opt = build("csa", "soft", model, inner)
    for k in range(steps):
        x, y, group = people(64, k, 3, torch.float64, device)
        waits.clear()
        logits = model(x)
        take_step(opt, loss_of(logits, y), limit(logits, y, group))
        counts.append(len(waits))
    return model, opt, counts


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.slow
def test_each_constraint_trains_as_on_the_cpu_with_one_read_a_step(name, pretending):
    here, there = (run(device, LIMITS[name], pretending.waits) for device in ("cpu", DEVICE))
    assert there[2][2:] == [1] * 14
    torch.testing.assert_close(both_weights(*there[:2]).cpu(), both_weights(*here[:2]))
    assert str(there[1].report()) == str(here[1].report())


@pytest.mark.parametrize("rule", ["tracked", "soft"])
def test_select_and_logging_read_nothing_and_step_reads_once(kind, rule, pretending, tmp_path):
    model, counts = network(device=DEVICE), []
    opt = build(kind, rule, model, lambda params: torch.optim.SGD(params, 0.1, momentum=0.9))
    opt.param_groups[0]["domain"] = domains.Box(-2, 2)
    with TensorBoardLogger(opt, tmp_path, every=1):
        for k in range(20):
            x, y, group = people(64, k, 3, device=DEVICE)
            pretending.waits.clear()
            opt.zero_grad()
            logits = model(x)
            limits = {name: LIMITS[name](logits, y, group) for name in ("odds", "risk", "band")}
            opt.select(loss_of(logits, y), limits | {"plain": model[0].bias - 0.1}).backward()
            in_select = len(pretending.waits)
            opt.step()
            counts.append((in_select, len(pretending.waits)))
    assert counts[2:] == [(0, 1)] * 18 and took_both_branches(opt)


def test_a_learning_rate_on_the_device_costs_no_read(pretending):
    def inner(params):
        return fused(params, torch.full((), 0.02, device=DEVICE))

    counts = run(DEVICE, LIMITS["parity"], pretending.waits, inner)[2]
    assert counts[2:] == [1] * 14


def test_a_write_on_the_device_is_found_in_the_steps_one_read(pretending):
    model, opt, _ = run(DEVICE, LIMITS["parity"], [])
    rows = people(64, 0, 3, torch.float64, DEVICE)
    model[2].bias.data.add_(1e-9)
    pretending.waits.clear()
    take_step(opt, *problem(model, rows, 0.1))
    assert len(pretending.waits) == 1
    assert torch.equal(*both_weights(model, opt))


@pytest.mark.parametrize("fault", ["NaN", "weights"])
def test_a_step_with_bad_input_on_the_device_changes_no_weight(fault, pretending):
    model, opt, _ = run(DEVICE, LIMITS["parity"], [], fused)
    before, (x, y, group) = both_weights(model, opt), people(64, 0, 3, torch.float64, DEVICE)
    logits = model(x) * (torch.nan if fault == "NaN" else 1)
    parity = C.demographic_parity(logits, group, 0.1, weights=y - (fault == "weights") * 1.0)
    with pytest.warns(RuntimeWarning) if fault == "NaN" else pytest.raises(ValueError):
        take_step(opt, loss_of(logits, y), parity)
    assert torch.equal(both_weights(model, opt), before)


SETS = [
    domains.Box(-0.2, torch.linspace(0.1, 1, 4)),
    domains.L1Ball(),
    domains.L2Ball(dim=0),
    domains.NuclearBall(),
    domains.PSDTraceBall(1.0),
    domains.Simplex(torch.full((4,), 0.4)),
    domains.Simplex(entropic=True),
]


@pytest.mark.parametrize("domain", SETS, ids=lambda domain: type(domain).__name__)
def test_domains_and_their_repair(domain, pretending):
    found, start = [], torch.randn(4, 4, dtype=torch.float64)
    for device in ("cpu", DEVICE):
        x = start.to(device, copy=True).requires_grad_()
        opt = CSAOptimizer([{"params": [x], "domain": domain}], 0.05)
        for _ in range(5):
            take_step(opt, -x.trace(), x[0, 0] - 0.1)
        opt.make_feasible(lambda x=x: x[0, 0] - 0.05)
        opt.eval()
        found.append(x.detach().cpu())
    torch.testing.assert_close(*found)


def test_finish_certify_and_the_logger(pretending, tmp_path):
    layers = torch.nn.Linear(4, 8), torch.nn.BatchNorm1d(8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    model, (x, _, group) = torch.nn.Sequential(*layers).to(DEVICE), people(600, device=DEVICE)
    opt = build("csa", "tracked", model, lambda params: torch.optim.SGD(params, 0.1))

    def evaluate():
        return C.demographic_parity(model(x), group, 0.2)

    with TensorBoardLogger(opt, tmp_path, every=2):
        train(model, opt, range(10))
        report = opt.finish(model, evaluate, batches=x.cpu().split(200), confidence=0.8)
    assert report.constraints["demographic_parity"].verdict == "verified"
    assert isinstance(flat(model), OnDevice) and torchcsa.certify(evaluate()).upper < 0.2


@pytest.mark.parametrize("on_cpu", [False, True])
def test_a_checkpoint_moves_between_the_device_and_the_cpu(on_cpu, kind, pretending):
    options = {"average_on_cpu": on_cpu} if kind == "csa" else {}
    models = [network(torch.float64, device) for device in ("cpu", DEVICE, "cpu")]
    opts = [build(kind, "tracked", model, **options) for model in models]
    whole = network(torch.float64)
    train(whole, reference := build(kind, "tracked", whole), range(24))
    for place, (model, opt) in enumerate(zip(models, opts, strict=True)):
        if place:
            model.load_state_dict(models[place - 1].state_dict())
            opt.load_state_dict(opts[place - 1].state_dict())
        train(model, opt, range(8 * place, 8 * place + 8))
    torch.testing.assert_close(both_weights(model, opt), both_weights(whole, reference))


def test_the_trainers_callbacks(pretending, tmp_path):
    from torchcsa.integrations import lightning, transformers

    def evaluate(model):
        x, _, group = people(300, 0, 3, torch.float64, DEVICE)
        return C.demographic_parity(model(x), group, 0.05)

    # The trainers themselves would move the model to a device that they know.
    model, opt, _ = run(DEVICE, LIMITS["parity"], [])
    args = SimpleNamespace(report_to=[], load_best_model_at_end=False, push_to_hub=False)
    state, logs = SimpleNamespace(log_history=[{}], is_world_process_zero=True), {"loss": 0.0}
    callback = transformers.SolutionCallback(evaluate=evaluate, finish={"margin": 0.01})
    callback.on_train_begin(args, state, None, optimizer=opt)
    callback.on_log(args, state, None, optimizer=opt, logs=logs)
    callback.on_train_end(args, state, None, optimizer=opt, model=model)
    assert "objective" in logs and evaluate(model).value.max() <= -0.01

    trainer = SimpleNamespace(optimizers=[opt], callbacks=[], global_step=1, is_global_zero=True)
    model.device = torch.device(DEVICE)
    trainer.strategy = SimpleNamespace(root_device=model.device)
    callback = lightning.SolutionCallback(evaluate=evaluate, finish={"margin": 0.02})
    for hook in ("on_fit_start", "on_train_start", "on_train_end", "on_fit_end"):
        getattr(callback, hook)(trainer, model)
    assert evaluate(model).value.max() <= -0.02
