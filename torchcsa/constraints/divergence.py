"""A limit on the KL divergence between a reference model and the model in training."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchcsa._common import wide_dtype
from torchcsa.constraints._inputs import Rows, require_floats
from torchcsa.constraints._limits import read_limits
from torchcsa.constraints._means import MeanConstraint
from torchcsa.constraints.constraint import Constraint

# The number of logits in a chunk. On the CPU the temporaries should fit in the cache. On an
# accelerator each operation is a kernel launch, so a chunk is larger: 64 MiB in float32.
CPU_CHUNK, ACCELERATOR_CHUNK = 2**19, 2**24


@torch.compiler.disable
def kl_divergence(
    logits: Tensor,
    reference_logits: Tensor,
    at_most: float,
    *,
    where: Any = None,
    class_dim: int | None = None,
) -> Constraint:
    """The mean of KL(reference ‖ model), in nats, over the rows or tokens that `where` keeps.

    The divergence is exact: it sums over all the classes. It is computed in chunks, so the only
    full-size tensor that it allocates is the gradient of the logits.

    Args:
        logits: The model's logits or log-probabilities. A single column is a binary logit.
        reference_logits: The reference model's logits, in the same shape. They get no gradient.
        at_most: The limit.
        where: A mask with the shape of the logits without the class axis, or one per sequence.
        class_dim: The axis of the classes. The default is the last axis. A vector could hold rows
            or classes, so it needs `class_dim=0`, or `unsqueeze(-1)` for binary logits.

    Examples:
        >>> kl_divergence(torch.tensor([[0.0, 1.0]]), torch.zeros(1, 2), at_most=0.1).value
        tensor(0.0201)
    """
    require_floats("logits", logits)
    require_floats("reference_logits", reference_logits)
    if logits.shape != reference_logits.shape or not logits.dim():
        raise ValueError(
            f"logits has shape {tuple(logits.shape)} and reference_logits "
            f"{tuple(reference_logits.shape)}. Pass both models' logits for the same rows."
        )
    if logits.dim() == 1 and class_dim is None:
        raise ValueError(
            f"logits has shape {tuple(logits.shape)}, which could hold rows or classes. If each "
            "number is one row's binary logit, pass both models' logits.unsqueeze(-1). If the "
            "numbers are the classes of one distribution, pass class_dim=0."
        )
    axis = -1 if class_dim is None else class_dim
    if not (isinstance(axis, int) and -logits.dim() <= axis < logits.dim()):
        raise ValueError(f"class_dim is {class_dim!r}, but logits has {logits.dim()} dimensions.")
    form = read_limits({"at_least": None, "at_most": at_most}, 1)
    if at_most < 0:
        raise ValueError(f"A divergence is never negative, but at_most is {at_most}.")
    pair = [torch.atleast_2d(t.movedim(axis, -1)) for t in (logits, reference_logits.detach())]
    if pair[0].shape[-1] == 1:
        pair = [torch.cat([torch.zeros_like(part), part], -1) for part in pair]
    rows = Rows(tuple(pair[0].shape[:-1]), logits.device, where)
    values = rows.cleaned(_Divergence.apply(*pair).reshape(-1, 1))
    constraint = MeanConstraint("kl_divergence", form, values, [""], None, rows)
    constraint.logits, constraint.reference_logits = logits, reference_logits.detach()
    return constraint.of_values(rows.mass(values, None))


class _Divergence(torch.autograd.Function):
    """The KL divergence of each row. Its gradient is softmax(logits) − softmax(reference)."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, reference: Tensor) -> Tensor:
        ctx.save_for_backward(logits, reference)
        dtype = wide_dtype(logits.dtype)
        result = logits.new_empty(logits.shape[:-1], dtype=dtype)
        for rows, reference_rows, out in _chunks(logits, reference, result):
            log_p = reference_rows.to(rows.device).log_softmax(-1, dtype=dtype)
            terms = rows.log_softmax(-1, dtype=dtype).neg_().add_(log_p)
            p = log_p.exp_()
            # A class with reference probability 0 adds nothing, whatever the model gives it.
            out.copy_(terms.mul_(p).masked_fill_(p == 0, 0.0).sum(-1))
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, factors: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        logits, reference = ctx.saved_tensors
        gradient, dtype = torch.empty_like(logits), factors.dtype
        chunks = _chunks(logits, reference, factors[..., None], gradient)
        for rows, reference_rows, factor, out in chunks:
            difference = rows.softmax(-1, dtype=dtype)
            difference -= reference_rows.to(rows.device).softmax(-1, dtype=dtype)
            # A masked row may hold NaN.
            out.copy_(difference.mul_(factor).masked_fill_(factor == 0, 0.0))
        return gradient, None


def _chunks(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Split the tensors into matching views of whole rows.

    The leading axes are not flattened, because that would copy a slice such as `logits[:, :-1]`.
    """
    first = tensors[0]
    size = CPU_CHUNK if first.is_cpu else ACCELERATOR_CHUNK
    if first.dim() > 2 and first.shape[1:].numel() > size:
        for parts in zip(*tensors, strict=True):
            yield from _chunks(*parts)
    else:
        count = max(size // max(first.shape[1:].numel(), 1), 1)
        yield from zip(*(tensor.split(count) for tensor in tensors), strict=True)
