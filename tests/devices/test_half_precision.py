"""On an accelerator, bf16 norms and averaging take a few operations, whatever the model's size."""

import torch

from tests.constraints.test_divergence import CostCounter
from tests.devices.pretend import DEVICE
from torchcsa.optim import _gradients
from torchcsa.optim._average import Average


def test_a_billion_weights_take_a_few_operations_and_no_temporary():
    shape, options = (4096, 4096), {"dtype": torch.bfloat16, "device": "meta"}
    params = [torch.empty(shape, requires_grad=True, **options) for _ in range(60)]
    average = Average()
    average.replace(params)
    with torch.no_grad(), CostCounter() as cost:
        _gradients.norms(params, sharded=False)
        average.add(params, 0.1, sharded=False)
    assert cost.operations <= 5 and cost.peak < 1000


def test_they_have_the_precision_of_float32(pretending):
    start, end = torch.randn(2, 1000).bfloat16()
    param, average = start.to(DEVICE).requires_grad_(), Average()
    average.replace([param])
    with torch.no_grad():
        param.copy_(end)
        average.add([param], 1e-3, False)
        (norm,) = _gradients.norms([param], sharded=False)
    torch.testing.assert_close(average.tensors[param].cpu(), start.float().lerp(end.float(), 1e-3))
    torch.testing.assert_close(norm.cpu(), end.float().norm())
