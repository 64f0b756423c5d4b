"""Any write to any part of a tensor is noticed, and the optimizer's own writes are not."""

import copy

import pytest
import schedulefree
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.fixtures import format_4
from tests.helpers import build, flat, loss_of, network, people, problem, swapped, take_step, train
from torchcsa import CSAOptimizer, CSPAOptimizer
from torchcsa.optim._digest import COLUMNS, SMALL, Digest, checksum, digest_of

DTYPES = [torch.float32, torch.float64, torch.bfloat16, torch.float16, torch.complex64]


def flip_lowest_bit(x, row):
    x[row].view(torch.uint8)[0] ^= 1


CHANGES = {
    "one bit": flip_lowest_bit,
    "swap rows": lambda x, row: x.index_copy_(0, torch.tensor([row, 0]), x[[0, row]]),
    "swap columns": lambda x, _: x.copy_(x.flip(1)),
    "negate": lambda x, _: x.neg_(),
    "double": lambda x, _: x.mul_(2),
    "zero a row": lambda x, row: x[row].zero_(),
}


@given(
    st.sampled_from(DTYPES),
    st.sampled_from([(3, 2), (SMALL // 64, 64), (129, 64), (COLUMNS, 9), (512, 256)]),
    st.sampled_from(list(CHANGES)),
    st.integers(0, 2**16),
)
def test_a_change_is_found_in_its_own_tensor_only(dtype, shape, change, seed):
    torch.manual_seed(seed)
    tensors = [torch.randn(5), torch.randn(shape, dtype=dtype), torch.zeros(0), torch.randn(9000)]
    digest, before = digest_of(tensors), checksum(tensors[1])
    assert digest.changes() is None
    CHANGES[change](tensors[1], 1 + seed % (shape[0] - 1))
    assert (digest.changes() > 0).tolist() == [False, True, False, False]
    assert checksum(tensors[1]) != before


def test_a_checksum_ignores_the_layout_in_memory_and_the_threads():
    x = torch.randn(64, 32, 8, 8)
    expected = checksum(x)
    torch.set_num_threads(2)
    try:
        assert checksum(x.to(memory_format=torch.channels_last)) == expected
    finally:
        torch.set_num_threads(1)


def solution_of(model, opt):
    with swapped(opt):
        return flat(model)


def test_weights_that_are_put_back_as_they_were_are_no_write():
    def run(validates_an_ema):
        model = network()
        opt = build("csa", "auto", model)
        for k in range(40):
            train(model, opt, [k])
            if validates_an_ema:
                own = copy.deepcopy(model.state_dict())
                model.load_state_dict(network().state_dict())
                opt.report(), opt.state_dict()
                model.load_state_dict(own)
        assert not torch.equal(solution := solution_of(model, opt), flat(model))
        return solution

    assert torch.equal(run(True), run(False))


def test_an_inner_optimizer_may_rebind_the_weights():
    def rebind(*_):
        for param in model.parameters():
            param.data = param.detach() * 0.999

    model = network()
    opt = CSAOptimizer(adam := torch.optim.Adam(model.parameters(), 0.02))
    adam.register_step_pre_hook(rebind)
    train(model, opt, range(40))
    assert not torch.equal(solution_of(model, opt), flat(model))


@pytest.mark.parametrize("is_cspa", [False, True])
def test_a_group_that_is_added_in_the_middle_is_no_write(is_cspa):
    model = network()
    first, second = (torch.optim.Adam(p, 0.02) for p in (model[0].parameters(), [model[2].bias]))
    opt = CSPAOptimizer(first, second) if is_cspa else CSAOptimizer([first, second])
    train(model, opt, range(60))
    before = solution_of(model, opt)
    opt.add_param_group({"params": [model[2].weight], **({"side": "x"} if is_cspa else {})})
    assert torch.equal(solution_of(model, opt), before) and not torch.equal(before, flat(model))
    model[2].weight.data.mul_(2)
    assert torch.equal(solution_of(model, opt), flat(model))


@pytest.mark.parametrize("name", ["csa soft groups", "csa tracked swapped"])
@pytest.mark.parametrize("model_first", [False, True])
def test_a_write_after_loading_a_checkpoint_of_the_last_release_wins(name, model_first):
    saved = torch.load(format_4.PATH, weights_only=True)[name]
    model, opt = format_4.make(name)
    for part, key in [(model, "model"), (opt, "optimizer")][:: 2 * model_first - 1]:
        part.load_state_dict(saved[key])
    assert torch.equal(solution_of(*copy.deepcopy((model, opt))), saved["weights"][1])
    model[2].reset_parameters()
    written = flat(model)
    assert torch.equal(solution_of(model, opt), written) and torch.equal(flat(model), written)


@pytest.mark.parametrize("make", [schedulefree.AdamWScheduleFree, schedulefree.SGDScheduleFree])
def test_a_schedule_free_optimizer_gives_its_own_result_while_no_limit_binds(make):
    model, twin = network(), network()
    opt, plain = CSAOptimizer(make(model.parameters(), 0.02)), make(twin.parameters(), 0.02)
    for each in (opt, plain):
        each.train()
    for k in range(40):
        x, y, _ = people(64, k)
        take_step(opt, loss_of(model(x), y), model[2].bias - 1e3)
        plain.zero_grad()
        loss_of(twin(x), y).backward()
        plain.step()
        if k == 20:
            opt.eval()
            opt.train()
    assert torch.equal(flat(model), flat(twin))
    plain.eval()
    opt.finish(model, lambda: model[2].bias - 1e3)
    assert torch.equal(flat(model), flat(twin))


def finished_in_mode(is_training):
    model, rows = network(), people(500)
    train(model, opt := build("csa", "auto", model), range(5))
    earlier = copy.deepcopy((model.state_dict(), opt.state_dict()))
    opt.finish(model.train(is_training), lambda: problem(model, rows)[1])
    return model, opt, earlier


def test_train_keeps_the_mode_that_the_user_has_set_since_finish():
    model, opt, _ = finished_in_mode(False)
    model.train()
    opt.train()
    assert all(module.training for module in model.modules())


def test_after_finish_and_a_load_only_train_restores_the_mode():
    model, opt, earlier = finished_in_mode(True)
    model.load_state_dict(earlier[0])
    opt.load_state_dict(earlier[1])
    opt.verify(lambda: problem(model, people(500)))
    assert not model.training
    opt.train()
    assert model.training


REBINDINGS = {
    "new memory": lambda x: setattr(x, "data", x.data + 1),
    "other strides": lambda x: setattr(x, "data", x.data.t()),
    "shared memory": lambda x: x.share_memory_().data.add_(1),
}


@pytest.mark.parametrize("size", [3, 100])
@pytest.mark.parametrize("rebinding", REBINDINGS)
def test_a_change_is_found_when_the_memory_moves(rebinding, size):
    x = torch.nn.Parameter(torch.randn(size, size))
    digest = digest_of([x])
    REBINDINGS[rebinding](x)
    assert digest.changes().item() > 0
    assert Digest([x], False, digest).words.equal(digest_of([x]).words)


def test_a_pickled_run_watches_its_own_weights(tmp_path):
    model = network()
    train(model, opt := build("csa", "auto", model), range(30))
    torch.save((model, opt), tmp_path / "run.pt")
    model, opt = torch.load(tmp_path / "run.pt", weights_only=False)
    model[0].bias.data.add_(1)
    written = flat(model)
    with swapped(opt):
        assert torch.equal(flat(model), written)
