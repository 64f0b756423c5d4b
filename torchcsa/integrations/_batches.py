"""Giving a constraint what a `Trainer` would keep from it: columns, model and outputs."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_OTHER_COLUMNS = "csa_columns"


class KeepsColumns:
    """A collator that sets aside the columns which the `Trainer` would have dropped."""

    def __init__(self, collator: Callable[[Any], Any], wanted: Collection[str]) -> None:
        self.collator, self.wanted = collator, set(wanted)

    def __call__(self, rows: list[Any]) -> Any:
        if not all(isinstance(row, Mapping) for row in rows):
            return self.collator(rows)
        batch = self.collator([{k: v for k, v in row.items() if k in self.wanted} for row in rows])
        others = [key for key in rows[0] if key not in self.wanted and key not in batch]
        if others:
            batch[_OTHER_COLUMNS] = {key: _column([row.get(key) for row in rows]) for key in others}
        return batch


def _column(items: list[Any]) -> Any:
    """A tensor where the items are numbers of one shape; otherwise the list."""
    try:
        if isinstance(items[0], Tensor):
            return torch.stack(items)
        return torch.as_tensor(np.array(items)) if np.ndim(items[0]) else torch.tensor(items)
    except (TypeError, ValueError, RuntimeError):
        return items


def split_columns(inputs: Any) -> tuple[Any, Any]:
    """What the model takes, and that with the other columns."""
    if not (isinstance(inputs, Mapping) and _OTHER_COLUMNS in inputs):
        return inputs, inputs
    own = {key: value for key, value in inputs.items() if key != _OTHER_COLUMNS}
    return own, {**inputs[_OTHER_COLUMNS], **own}


class Through:
    """A wrapped model. Calls go through the wrapper, as DDP needs, and the rest to the model."""

    def __init__(self, wrapper: nn.Module) -> None:
        self._wrapper = wrapper

    @classmethod
    def around(cls, model: nn.Module) -> Any:
        is_wrapped = isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel)
        return cls(model) if is_wrapped else model

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # A reference pass through DDP would make it forget the pass with gradients before it.
        return (self._wrapper if torch.is_grad_enabled() else self._wrapper.module)(*args, **kwargs)  # type: ignore[operator]

    def __getattr__(self, name: str) -> Any:
        owner = self._wrapper if hasattr(self._wrapper, name) else self._wrapper.module
        return getattr(owner, name)


class Seen:
    """The outputs of the loss's own forward pass.

    Asking a TRL trainer for them costs another pass, which has no gradient. Its pass ends in a
    fused head that builds no logits, so those are made from the hidden states.
    """

    outputs: Any = None

    @contextmanager
    def watching(self, model: Any) -> Iterator[None]:
        inner = getattr(model, "module", model)
        hidden: list[Tensor] = []

        def keep_hidden(_: Any, __: Any, outputs: Any) -> None:
            if torch.is_grad_enabled():
                hidden[:] = [outputs[0]]

        def keep(_: Any, __: Any, keywords: dict[str, Any], outputs: Any) -> None:
            if not torch.is_grad_enabled():
                return
            self.outputs = outputs
            if keywords.get("fused_lm_head"):
                outputs["logits"] = outputs.logits = _logits(inner, hidden)

        with ExitStack() as stack:
            stack.callback(model.register_forward_hook(keep, with_kwargs=True).remove)
            if (body := _body(inner)) is not None:
                stack.callback(body.register_forward_hook(keep_hidden).remove)
            yield


def _body(model: Any) -> nn.Module | None:
    """The network below the head."""
    plain = model.get_base_model() if hasattr(model, "get_base_model") else model
    body = getattr(plain, "base_model", None)
    return body if isinstance(body, nn.Module) and body is not plain else None


def _logits(model: Any, hidden: list[Tensor]) -> Tensor:
    config = model.config.get_text_config()
    changes = (
        "logit_scale",
        "logits_scaling",
        "final_logit_softcapping",
        "output_multiplier",
        "lm_head_multiplier",
    )
    head = model.get_output_embeddings()
    is_changed = any(getattr(config, name, None) not in (None, 1) for name in changes)
    if is_changed or not hidden or hasattr(head.weight, "device_mesh"):
        raise ValueError(
            "This trainer's pass builds no logits, and they cannot be made from it for this model. "
            "Pass constraints as a function of (model, inputs) that makes a pass of its own."
        )
    return head(hidden[0].to(head.weight.dtype))
