"""Repairs of models whose gradients cannot all be stored, or whose backward pass needs care."""

import copy

import cvxpy
import numpy as np
import pytest
import torch
from torch import nn

import torchcsa
from tests.helpers import flat
from tests.optim.inner.test_stacks import peak_bytes
from torchcsa import constraints as C
from torchcsa.repair.point import inner_product, sketch

pytestmark = pytest.mark.filterwarnings("ignore:The repair")


@pytest.mark.parametrize("kind", ["random", "constant", "rank one"])
def test_a_sketch_preserves_inner_products(kind):
    def vector():
        rank_one = torch.randn(512, 1) * torch.ones(512)
        table = {"random": torch.randn(512, 512), "constant": torch.ones(512, 512)}
        return [table.get(kind, rank_one), torch.randn(77)]

    first, noise = vector(), vector()
    second = [a + b for a, b in zip(first, noise, strict=True)]
    assert sketch(first) @ sketch(second) == pytest.approx(inner_product(first, second), rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("loss_from", [None, "evaluate", "objective"])
def test_sketched_gradients_lead_to_the_optimum_of_cvxpy(loss_from):
    """Each of six numbers is spread over 100,000 parameters, so the problem stays a small one."""
    rng, size = np.random.default_rng(0), 100_000
    scales = np.geomspace(0.5, 2, 6) if loss_from else np.ones(6)
    target, rows = rng.uniform(0.5, 1, 6), rng.random((3, 6))
    v = cvxpy.Variable(6)
    cost = cvxpy.sum_squares(cvxpy.multiply(scales, v - target))
    best = cvxpy.Problem(cvxpy.Minimize(cost), [rows @ v <= 0.7 * rows @ target]).solve()
    scales, target, rows = map(torch.tensor, (scales, target, rows))
    model = nn.ParameterList(own.repeat(size) for own in target)

    def sides():
        means = torch.stack([param.mean() for param in model])
        return (scales * (means - target)).square().sum(), rows @ (means - 0.7 * target)

    torchcsa.make_feasible(
        model,
        lambda: ((*sides(), 1) if loss_from == "evaluate" else (sides()[1], 1) for _ in range(2)),
        objective=(lambda: sides()[0]) if loss_from == "objective" else None,
    )
    assert sides()[1].max() <= 0 and sides()[0] <= 1.03 * best


@pytest.mark.slow
@pytest.mark.parametrize("entries", [1, 5])
@pytest.mark.parametrize("way", ["pair", "objective", "confidence"])
def test_a_repair_holds_three_copies_besides_one_gradient(way, entries):
    layers, x = nn.ParameterList(torch.ones(2**15) for _ in range(30)), 1 + torch.rand(90, 1) / 10

    def loss():
        return sum((1 + number) * (own.mean() - 1) ** 2 for number, own in enumerate(layers)) + 1

    def limits():
        means = torch.stack([layers[i].mean() + layers[i + 1].mean() for i in range(entries)])
        return C.at_most(x * means, 1.0)

    def repair():
        torchcsa.make_feasible(
            layers,
            lambda: ((loss(), limits()) if way == "pair" else limits() for _ in range(2)),
            objective=None if way == "pair" else loss,
            confidence=0.9 if way == "confidence" else None,
        )

    assert peak_bytes(repair) < 4.2 * 4 * 30 * 2**15


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
@pytest.mark.parametrize("is_passed", [True, False])
def test_a_recurrent_layer_takes_its_backward_pass_as_cudnn_requires(kind, is_passed, device):
    class AsOnCuda(kind):
        def forward(self, x):
            assert self.training or not torch.is_grad_enabled(), "cuDNN would refuse the backward"
            return super().forward(x)

    x, results = torch.randn(5, 64, 3, device=device), []
    for layer_class, dropout in ((kind, 0.0), (AsOnCuda, 0.5)):
        torch.manual_seed(0)
        layer = layer_class(3, 4, num_layers=2, dropout=dropout).to(device)
        owner = layer if is_passed else nn.ParameterList(layer.parameters())
        torchcsa.make_feasible(owner, lambda own=layer: C.at_least(own(x)[0][-1, :, 0], 0.3))
        results.append(flat(layer))
        assert layer.training and layer.dropout == dropout and "forward" not in vars(layer)
    torch.testing.assert_close(*results)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gpt2", "opt", "llama"])
def test_activation_checkpointing_saves_memory_and_changes_no_result(family):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "num_hidden_layers": 12, "num_attention_heads": 2}
    widths = {"ffn_dim": 128, "word_embed_proj_dim": 32, "intermediate_size": 128, "dropout": 0.3}
    config = transformers.AutoConfig.for_model(family, vocab_size=20, **sizes, **widths)
    plain = transformers.AutoModelForCausalLM.from_config(config).train()
    model, tokens = copy.deepcopy(plain), torch.randint(3, 20, (32, 128))
    model.gradient_checkpointing_enable()
    limit = plain.eval()(tokens).logits.square().mean().item() * 0.9

    def repair(own):
        torchcsa.make_feasible(own, lambda: C.at_most(own(tokens).logits.square().mean(), limit))

    step = peak_bytes(lambda: model(tokens).logits.square().mean().backward())
    model.zero_grad()
    assert peak_bytes(lambda: repair(model)) < 1.5 * step < peak_bytes(lambda: repair(plain)) / 2
    torch.testing.assert_close(flat(model), flat(plain))
    assert model.config.use_cache and all(module.training for module in model.modules())
