"""`verify` and `make_feasible` for any model, without an optimizer."""

from collections.abc import Callable
from typing import Any

from torch import nn

from torchcsa._distributed import active_group, drop_gathered_weights, refuse_flattened
from torchcsa.repair.margins import Margin
from torchcsa.repair.measurement import Measurement
from torchcsa.repair.repair import repair
from torchcsa.repair.report import Report
from torchcsa.repair.verdicts import measured_report


def verify(model: nn.Module, evaluate: Callable[[], Any]) -> Report:
    """Measure the constraints at a model's present weights, in eval mode.

    The weights, buffers and modes stay as they were. Under `torch.distributed`, call this function
    on every rank, each with its own rows.

    Args:
        model: Any module: a best epoch, a downloaded checkpoint, or one trained with plain Adam.
        evaluate: As for `make_feasible`.

    Examples:
        >>> import torch
        >>> from torchcsa.constraints import at_most
        >>> model = torch.nn.Dropout(0.5)
        >>> report = verify(model, lambda: at_most(model(torch.ones(8)), 2.0))
        >>> print(report.constraints["at_most"])
        1, at most 2, verified
    """
    data = _measurement(model, evaluate, None)
    data.measure()
    data.test_for_noise()
    return measured_report(data.latest, data.noise)


def make_feasible(
    model: nn.Module,
    evaluate: Callable[[], Any],
    *,
    objective: Callable[[], Any] | None = None,
    margin: float = 0.0,
    confidence: float | None = None,
    unseen_rows: int | None = None,
) -> Report:
    """Move a model's trainable parameters, in place, until every constraint holds in eval mode.

    This is the repair of `opt.finish`, for a model without an optimizer. A model that already meets
    the constraints does not change. Buffers and modes stay as they were. Exact zeros stay zero,
    except in a tensor that is all zero. Under `torch.distributed`, call this on every rank.

    The repair first finds the shortest move that meets the limits. If that raises the loss by more
    than 0.7%, the repair starts again, descends on the loss while it approaches the limits, and
    keeps the better result. Without a loss, a large move gives a warning. So does a move that meets
    a limit mostly by fitting the given rows, unless `confidence` prevents that.

    A pass with gradients takes one backward pass for each violated entry, and at most 24. Although
    the model is in eval mode, cuDNN's recurrent layers work, and a Transformers model keeps its
    activation checkpointing. Checkpointing that your own module applies only in train mode is off.

    Args:
        model: Any module.
        evaluate: Returns `(loss, constraints)` as `select` takes them, or the constraints alone, at
            the model's present weights. It is called many times and must not turn gradients off.
            For data that does not fit in one batch, let it yield `(loss, constraints, rows)` or
            `(constraints, rows)` for each batch. `rows` may be left out if every constraint comes
            from `torchcsa.constraints`, on one value for each row. Each call has the same seed of
            torch, and your own random streams are kept. Other sources of randomness are an error.
        objective: A loss on other rows, in place of that of `evaluate`. It returns the loss, or
            yields it or `(loss, rows)` batch by batch. With `confidence`, only this loss is kept
            low, since a descent on the loss of `evaluate` would fit the held-out rows.
        margin: Make every inequality at most `-margin`.
        confidence: Widen each inequality's margin by its sampling error, so that they hold
            on unseen data with about this probability. That needs constraints from
            `torchcsa.constraints`, on rows that the model was not trained on, in a fixed order.
        unseen_rows: With `confidence`, the size of the unseen sample on which they must
            hold. Unset, they must hold in the population.

    Raises:
        NoFeasibleIterateError: If no such weights are found, or if they make a classifier constant.
            A cap or floor on the decisions of all the rows may ask for that, and is exempt. Nothing
            has changed after the error, and its `report` describes the closest useful model.
        ValueError: If `evaluate` has no rows for a group or class that a constraint covers.
    """
    data = _measurement(model, evaluate, Margin(margin, confidence, unseen_rows))
    return repair(data, {param: None for param in data.params if param.requires_grad}, objective)


def require_module(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be a torch.nn.Module, but it is a {type(model).__name__}. Pass the model "
            "first, and then the function that computes the constraints."
        )


def _measurement(
    model: nn.Module, evaluate: Callable[[], Any], margin: Margin | None
) -> Measurement:
    require_module(model)
    drop_gathered_weights()
    params: Any = list(model.parameters())
    for param in params[:1]:
        refuse_flattened(param)
    return Measurement(evaluate, params, [model], active_group(None, params), margin)
