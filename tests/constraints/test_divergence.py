import weakref

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Bernoulli, Categorical
from torch.distributions import kl_divergence as true_kl
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.optim.inner.test_stacks import peak_bytes
from torchcsa.constraints import divergence, kl_divergence


@given(
    st.lists(st.integers(2, 5), min_size=2, max_size=4),
    st.integers(0, 3),
    st.sampled_from([4, 30, 999]),
)
def test_the_value_and_gradient_are_those_of_torch_distributions(shape, axis, chunk):
    torch.manual_seed(0)
    logits, reference = 3 * torch.randn(2, *shape, dtype=torch.float64)
    logits, axis = logits.requires_grad_(), axis % len(shape)
    rows = true_kl(*(Categorical(logits=t.movedim(axis, -1)) for t in (reference, logits)))
    where = torch.arange(rows.numel()).view(rows.shape) % 3 != 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(divergence, "CPU_CHUNK", chunk)
        found = kl_divergence(logits, reference, 0.1, where=where, class_dim=axis)
        ours = torch.autograd.grad(found.surrogate, logits)
    torch.testing.assert_close(found.value, rows[where].mean().detach() - 0.1)
    torch.testing.assert_close(ours, torch.autograd.grad(rows[where].mean(), logits))


def test_masked_rows_and_ruled_out_classes_may_hold_anything():
    logits, reference = torch.randn(2, 3, 4)
    logits[0], logits[:, 3], reference[:, 3] = torch.nan, -torch.inf, -torch.inf
    found = kl_divergence(logits.requires_grad_(), reference, 0.0, where=[0, 1, 1])
    expected = true_kl(*(Categorical(logits=t[1:, :3]) for t in (reference, logits))).mean()
    found.surrogate.backward()
    assert found.value.item() == pytest.approx(expected.item()) and logits.grad.isfinite().all()
    assert kl_divergence(logits, reference, 0.0).value.isnan()


def test_one_column_is_a_yes_or_no_and_half_precision_is_widened():
    logits, reference = torch.randn(2, 9, 1).bfloat16()
    expected = true_kl(*(Bernoulli(logits=t.float()) for t in (reference, logits))).mean()
    torch.testing.assert_close(kl_divergence(logits, reference, 0.0).value, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reference_logits": torch.zeros(3, 5)}, "same rows"),
        ({"at_most": -1}, "never negative"),
        ({"class_dim": 2}, "2 dimensions"),
        ({"where": [1, 0]}, "one item per row"),
    ],
)
def test_bad_input(change, message):
    given = {"logits": torch.zeros(3, 4), "reference_logits": torch.zeros(3, 4), "at_most": 1}
    with pytest.raises(ValueError, match=message):
        kl_divergence(**given | change)


def test_a_large_vocabulary_holds_no_more_than_cross_entropy():
    logits, reference = torch.randn(2, 2, 64, 50_000)
    labels = torch.zeros(128, dtype=torch.long)
    losses = (
        lambda z: kl_divergence(z, reference, 0.1).surrogate,
        lambda z: F.cross_entropy(z.flatten(0, 1), labels),
    )
    ours, usual = (
        peak_bytes(lambda f=f: f(logits.detach().requires_grad_()).backward()) for f in losses
    )
    assert ours < usual


class CostCounter(TorchDispatchMode):
    """Counts the operations, and the peak bytes of the storages that they allocate."""

    def __init__(self):
        super().__init__()
        self.operations, self.peak, self._alive = 0, 0, weakref.WeakSet()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        def storages(tree):
            return {leaf.untyped_storage() for leaf in tree_leaves(tree) if torch.is_tensor(leaf)}

        result = function(*args, **kwargs or {})
        self._alive.update(storages(result) - storages((args, kwargs)))
        self.operations += 1
        self.peak = max(self.peak, sum(storage.nbytes() for storage in self._alive))
        return result


def cost_on_an_accelerator(rows, dtype):
    """The operations of forward and backward, and the peak bytes beyond the logits' gradient."""
    logits, reference = torch.empty(2, *rows, 128_000, dtype=dtype, device="meta")
    logits.requires_grad_()
    with CostCounter() as cost:
        torch.autograd.grad(kl_divergence(logits, reference, 0.1).surrogate, logits)
    return cost.operations, cost.peak - logits.nbytes


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("rows", [(1024,), (1, 1024), (4, 256), (7, 147), (1024, 1)], ids=str)
def test_1024_tokens_take_few_operations_on_an_accelerator(rows, dtype):
    assert cost_on_an_accelerator(rows, dtype)[0] <= 500


@pytest.mark.parametrize("tokens", [1024, 8192])
def test_the_temporaries_on_an_accelerator_do_not_grow_with_the_tokens(tokens):
    float32_chunk = 4 * divergence.ACCELERATOR_CHUNK
    assert 0 < cost_on_an_accelerator((tokens,), torch.bfloat16)[1] < 4 * float32_chunk
