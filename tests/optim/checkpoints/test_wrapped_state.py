"""The state dict as other libraries use it: before any step, and with their own optimizers."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict

from tests.helpers import build, flat, network, people, problem, same, take_step, train
from torchcsa import CSAOptimizer


@pytest.mark.slow
def test_accelerate_finds_no_tensors_to_move_in_an_adam_that_has_not_stepped(kind):
    """It saves and loads the state before FSDP2 shards the model, so a copy would be whole."""
    from accelerate import Accelerator

    model = network()
    opt = build(kind, "tracked", model)
    assert opt.state_dict()["state"] == {}
    Accelerator(cpu=True).prepare(model, opt)
    train(model, opt, range(3))
    assert any("exp_avg" in entry for entry in opt.state_dict()["state"].values())


@pytest.mark.parametrize("hook", ["pre", "post"])
def test_an_inner_optimizer_that_refuses_its_state_leaves_the_others_as_they_were(hook):
    def started():
        model = network()
        inner = [torch.optim.Adam(layer.parameters(), 0.01) for layer in (model[0], model[-1])]
        return model, CSAOptimizer(inner), inner[-1]

    def refuse(*_):
        raise RuntimeError("refused")

    (model, opt, last), (twin, untouched, _) = started(), started()
    train(model, opt, range(3))
    earlier = copy.deepcopy(opt.state_dict())
    earlier["param_groups"][0]["lr"] = 1.0
    train(model, opt, range(3, 6))
    getattr(last, f"register_load_state_dict_{hook}_hook")(refuse)
    with pytest.raises(RuntimeError, match="refused"):
        opt.load_state_dict(earlier)
    train(model, opt, range(6, 9))
    train(twin, untouched, range(9))
    assert torch.equal(flat(model), flat(twin))


@pytest.mark.slow
def test_torchaos_8_bit_adam_resumes():
    from torchao.optim import AdamW8bit

    def started():
        torch.manual_seed(0)
        model = nn.Linear(64, 64)
        return model, CSAOptimizer(AdamW8bit(model.parameters(), 0.01))

    def take_steps(model, opt):
        for _ in range(6):
            take_step(opt, (model.weight - 1).square().mean(), model.weight.mean() - 0.01)

    with torch.compiler.set_stance("force_eager"):
        (model, opt), (twin, resumed) = started(), started()
        take_steps(model, opt)
        assert type(opt.state[model.weight]["exp_avg"]) is not torch.Tensor
        twin.load_state_dict(model.state_dict())
        torch.save(opt.state_dict(), file := io.BytesIO())
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        take_steps(model, opt)
        take_steps(twin, resumed)
    assert torch.equal(flat(twin), flat(model))


def test_state_whose_key_is_not_a_parameter_is_saved():
    def wrapped():
        return CSAOptimizer(torch.optim.Adam(network().parameters()))

    opt, resumed = wrapped(), wrapped()
    opt.state["warm-up"] = {"steps": 3, "scale": torch.ones(2)}
    resumed.load_state_dict(opt.state_dict())
    assert same(dict(resumed.state), dict(opt.state))


def test_get_state_dict_works_after_finish_with_plain_sgd():
    model = network()
    opt = CSAOptimizer(torch.optim.SGD(model.parameters(), 0.1))
    train(model, opt, range(5))
    opt.zero_grad()
    opt.finish(model, lambda: problem(model, people(500)))
    before = flat(model)
    state = get_state_dict(model, opt)[1]
    assert opt.param_groups[0]["lr"] == 0.1 and torch.equal(flat(model), before)
    assert all("csa_iterate" in entry for entry in state["state"].values())
