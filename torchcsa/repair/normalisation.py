"""Recomputes the buffers of normalisation layers, which belong to the training weights."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList
from torch.nn.utils.spectral_norm import SpectralNorm

from torchcsa._common import widen
from torchcsa._distributed import gather
from torchcsa.repair.modules import ModuleState, in_eval_mode, share_buffers

# The steps of the power iteration that bring a spectral norm up to date.
POWER_STEPS = 30


@contextmanager
def fresh_batchnorm(model: nn.Module, batches: Iterable[Any]) -> Iterator[None]:
    """Recompute BatchNorm's statistics for the present weights, for the length of a block.

    The running statistics belong to the training iterate, not to the average. The model is in
    eval mode inside the block, and gets its buffers and mode back afterwards, so a verdict from
    inside no longer applies. To keep the statistics, pass `batches=` to `opt.finish`.

    Args:
        model: Called with each batch.
        batches: Input tensors, tuples whose first item is the input, or dicts of keywords.
    """
    before = ModuleState([model])
    try:
        _refresh_batchnorm(model, batches, None)
        model.eval()
        yield
    finally:
        before.restore()


@torch.no_grad()
def refresh(model: nn.Module, batches: Iterable[Any] | None, group: Any) -> None:
    """Fit the spectral norms, and with `batches` BatchNorm's statistics, to the present weights."""
    for layer, compute_weight in _spectral_norms([model]).values():
        before = ModuleState([layer]).without_buffers()
        layer.train()
        for _ in range(POWER_STEPS):
            compute_weight()
        before.restore()
    if batches is not None:
        _refresh_batchnorm(model, batches, group)
    share_buffers(model, group)


def spectrally_normalised(models: Iterable[nn.Module]) -> set[Tensor]:
    """The parameters of `models` that are under spectral normalisation."""
    return set(_spectral_norms(models))


def _spectral_norms(models: Iterable[nn.Module]) -> dict[Tensor, tuple[nn.Module, Any]]:
    """For each such parameter, its module, and a function that takes a power step in train mode."""
    found: dict[Any, Any] = {}
    for layer in {layer for model in models for layer in model.modules()}:
        steps = layer if isinstance(layer, ParametrizationList) else ()
        if any(type(step).__name__ == "_SpectralNorm" for step in steps):
            found |= dict.fromkeys(layer.parameters(), (layer, layer))
        for hook in layer._forward_pre_hooks.values():
            if isinstance(hook, SpectralNorm):
                found[getattr(layer, f"{hook.name}_orig")] = layer, partial(hook, layer, None)
    return found


@torch.no_grad()
def _refresh_batchnorm(model: nn.Module, batches: Iterable[Any], group: Any) -> None:
    """Set the running statistics to those of all ranks' batches, measured with dropout off."""
    # Private to torch, so a rename must not break `import torchcsa`.
    from torch.nn.modules.batchnorm import _BatchNorm

    layers: Any = [
        m for m in model.modules() if isinstance(m, _BatchNorm) and m.track_running_stats
    ]
    # For each layer: the number of rows, and the row-weighted sums of batch means and variances.
    sums: dict[Any, Any] = {}

    def measure(layer: Any, inputs: tuple[Tensor, ...]) -> None:
        values = widen(inputs[0].transpose(0, 1).flatten(1))
        variance, mean = torch.var_mean(values, 1, correction=int(values.shape[1] > 1))
        # The layers after this one then see what they would in training.
        layer.running_mean.copy_(mean)
        layer.running_var.copy_(variance)
        part = torch.stack([torch.ones_like(mean), mean, variance]) * values.shape[1]
        sums[layer] = sums.get(layer, 0) + part

    if not layers:
        return
    device, handles = layers[0].running_mean.device, []
    try:
        handles += [layer.register_forward_pre_hook(measure) for layer in layers]
        with in_eval_mode([model], None):
            for batch in batches:
                _call(model, batch, device)
    finally:
        for handle in handles:
            handle.remove()
    if not any(gather([bool(sums)], group)):
        raise ValueError("batches is empty. Pass a list or a loader, not a used iterator.")
    for layer in layers:
        total = sums.get(layer, 0) + widen(layer.running_mean).new_zeros(3, layer.num_features)
        if group is not None:
            dist.all_reduce(total, group=group)
        if total[0, 0]:
            layer.running_mean.copy_(total[1] / total[0])
            layer.running_var.copy_(total[2] / total[0])


def _call(model: nn.Module, batch: Any, device: torch.device) -> None:
    def there(item: Any) -> Any:
        return item.to(device) if isinstance(item, Tensor) else item

    if isinstance(batch, Mapping):
        model(**{key: there(item) for key, item in batch.items()})
    else:
        model(there(batch[0] if isinstance(batch, list | tuple) else batch))
