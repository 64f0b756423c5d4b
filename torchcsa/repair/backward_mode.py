"""Lets a model in eval mode take a backward pass as cheaply as it does in train mode.

Two features depend on train mode although they do not change a model's output: cuDNN's backward
pass through a recurrent layer, and the activation checkpointing of Transformers models.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint


@contextmanager
def ready_for_backward(models: Iterable[nn.Module]) -> Iterator[None]:
    """Within the block, `models` have both features. Parents must come before their submodules."""
    seen: set[nn.Module] = set()
    with ExitStack() as stack:
        for model in models:
            if model in seen:
                continue
            for layer in dict.fromkeys(_checkpointed_layers(model, False)):
                _replace(stack, layer, "forward", partial(_checkpointed, layer.forward))
            for module in set(model.modules()) - seen:
                if isinstance(module, nn.RNNBase):
                    _replace(stack, module, "forward", partial(_recurrent, module, module.forward))
                config = getattr(module, "config", None)
                if _is_flagged(module, False) and getattr(config, "use_cache", None):
                    # A cache of keys and values would hold the activations that were to be freed.
                    stack.callback(setattr, config, "use_cache", config.use_cache)  # type: ignore[union-attr]
                    config.use_cache = False  # type: ignore[union-attr]
            seen.update(model.modules())
        yield


def _is_flagged(module: nn.Module, inherited: bool) -> bool:
    return bool(vars(module).get("gradient_checkpointing", inherited))


def _checkpointed_layers(module: nn.Module, inherited: bool) -> Iterator[nn.Module]:
    """The outermost members of a `ModuleList` for which `gradient_checkpointing` is set."""
    is_flagged = _is_flagged(module, inherited)
    for child in module.children():
        is_layer = isinstance(module, nn.ModuleList) and not isinstance(child, nn.ModuleList)
        if (
            is_layer
            and _is_flagged(child, is_flagged)
            and next(child.parameters(), None) is not None
        ):
            yield child
        else:
            yield from _checkpointed_layers(child, is_flagged)


def _checkpointed(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    # Recomputing a layer would write to its cache a second time.
    has_cache = any(hasattr(item, "get_seq_length") for item in (*args, *kwargs.values()))
    if has_cache or not torch.is_grad_enabled():
        return forward(*args, **kwargs)
    return checkpoint(partial(forward, **kwargs), *args, use_reentrant=False)


def _recurrent(layer: nn.RNNBase, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Train mode without dropout, which computes what eval mode does."""
    with ExitStack() as stack:
        _replace(stack, layer, "training", True)
        _replace(stack, layer, "dropout", 0.0)
        return forward(*args, **kwargs)


def _replace(stack: ExitStack, module: nn.Module, name: str, value: Any) -> None:
    """Set an attribute of this instance until `stack` closes."""
    attributes = vars(module)
    if name in attributes:
        stack.callback(attributes.__setitem__, name, attributes[name])
    else:
        stack.callback(attributes.pop, name)
    attributes[name] = value
