"""Access to the model and to its forward pass, through the wrappers that a `Trainer` adds."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchcsa.repair.modules import in_eval_mode


class ModelProxy:
    """A data-parallel model that also has the attributes of the model inside the wrapper."""

    def __init__(self, wrapper: nn.Module) -> None:
        self._wrapper, self._model = wrapper, _uncompiled(wrapper).module

    @classmethod
    def around(cls, model: nn.Module) -> Any:
        """A proxy if `model` is data parallel, compiled or not, and otherwise `model` itself."""
        is_parallel = isinstance(_uncompiled(model), DistributedDataParallel | nn.DataParallel)
        return cls(model) if is_parallel else model

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # A no-grad pass through DDP would cancel the gradient reduction of the pass before it.
        return (self._wrapper if torch.is_grad_enabled() else self._model)(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wrapper if hasattr(self._wrapper, name) else self._model, name)


def refuse_reentrant_checkpointing(model: nn.Module, loss: Tensor) -> None:
    """Raise if `model` is under DDP and the graph of `loss` holds a reentrant checkpoint.

    A step that skips a forward pass marks every parameter as ready, since DDP waits for all of
    them. The nested backward pass of a reentrant checkpoint would mark its parameters again.
    """
    ddp = _uncompiled(model)
    if not isinstance(ddp, DistributedDataParallel) or ddp.static_graph:
        return
    visited, nodes = set(), [loss.grad_fn]
    while nodes:
        if (node := nodes.pop()) is None or node in visited:
            continue
        if node.name() == "CheckpointFunctionBackward":
            raise ValueError(
                "Under DDP, a constraint with its own forward pass cannot be combined with "
                "reentrant activation checkpointing, which would mark parameters as ready twice. "
                'Pass {"use_reentrant": False} as the keywords of the checkpointing, or write the '
                "constraint as a function of (model, inputs, outputs)."
            )
        visited.add(node)
        nodes += [following for following, _ in node.next_functions]


class OutputRecorder:
    """Records the model's outputs during the forward pass of a TRL trainer's loss.

    Asking a TRL trainer for the outputs would cost a second pass, which has no gradient. TRL's
    fused output layer builds no logits, so they are computed from the last hidden states.
    """

    def __init__(self, has_plain_head: bool) -> None:
        self.has_plain_head = has_plain_head
        self.outputs: Any = None

    @contextmanager
    def recording(self, model: Any) -> Iterator[None]:
        inner = getattr(_uncompiled(model), "module", _uncompiled(model))
        hidden: list[Tensor] = []

        def keep_hidden(_: Any, __: Any, outputs: Any) -> None:
            if torch.is_grad_enabled():
                hidden[:] = [outputs[0]]

        def keep_outputs(_: Any, __: Any, keywords: dict[str, Any], outputs: Any) -> None:
            if not torch.is_grad_enabled():
                return
            self.outputs = outputs
            if keywords.get("fused_lm_head"):
                outputs["logits"] = outputs.logits = _logits(
                    inner, hidden if self.has_plain_head else []
                )

        with ExitStack() as stack:
            stack.callback(model.register_forward_hook(keep_outputs, with_kwargs=True).remove)
            if (backbone := _backbone(inner)) is not None:
                stack.callback(backbone.register_forward_hook(keep_hidden).remove)
            yield


def _uncompiled(model: Any) -> Any:
    return getattr(model, "_orig_mod", model)


def _backbone(model: Any) -> nn.Module | None:
    """The network below the output layer."""
    plain = model.get_base_model() if hasattr(model, "get_base_model") else model
    backbone = getattr(plain, "base_model", None)
    return backbone if isinstance(backbone, nn.Module) and backbone is not plain else None


def has_plain_head(model: Any) -> bool:
    """Whether the model's logits are its output layer's result, with no scaling or capping.

    This is tested on one token, whose hidden state is made so large that a cap would show.
    """
    backbone, head, hidden = _backbone(model), model.get_output_embeddings(), list[Tensor]()
    if backbone is None or head is None or head.weight.is_meta:
        return False
    hook = backbone.register_forward_hook(lambda _, __, out: hidden.append(out[0].mul_(1000)))
    with hook, torch.no_grad(), in_eval_mode([model], None):
        logits = model(input_ids=torch.zeros(1, 1, dtype=torch.long, device=head.weight.device))[0]
        plain = head(hidden[0].to(head.weight.dtype)).to(logits)
    return plain.shape == logits.shape and bool((plain - logits).norm() <= 0.01 * plain.norm())


def _logits(model: Any, hidden: list[Tensor]) -> Tensor:
    head = model.get_output_embeddings()
    if not hidden or hasattr(head.weight, "device_mesh"):
        raise ValueError(
            "This trainer's forward pass builds no logits, and for this model they cannot be "
            "computed from the hidden states. Pass constraints as a function of (model, inputs) "
            "that makes a pass of its own."
        )
    return head(hidden[0].to(head.weight.dtype))
