"""`verify` and `make_feasible` for any model, without an optimizer."""

from collections.abc import Callable
from typing import Any

from torch import nn

from torchcsa._distributed import active_group, drop_gathered_weights, refuse_flattened
from torchcsa.feasibility.evidence import report_of
from torchcsa.feasibility.findings import measured_findings
from torchcsa.feasibility.margins import Margin
from torchcsa.feasibility.measurement import Measurement
from torchcsa.feasibility.objective import Objective
from torchcsa.feasibility.pruning import repair_keeping_zeros
from torchcsa.feasibility.report import Report
from torchcsa.feasibility.verdicts import warn_of_doubts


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
        >>> print(verify(model, lambda: at_most(model(torch.ones(8)), 2.0)))
        at_most 1, at most 2, verified
    """
    data = _measurement(model, evaluate, Margin(0.0, None, None))
    data.measure()
    return report_of(measured_findings(data, {}, 0.0))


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

    The repair makes the smallest change that it can find, or with `objective` the change that
    raises the loss least. A model that already meets the constraints does not change. Buffers and
    modes stay as they were. A weight matrix that is at least a tenth zeros counts as pruned, and
    keeps its zeros. There is a warning if a constraint cannot be checked on the data, as when the
    data has only one group. Under `torch.distributed`, call this function on every rank.

    Args:
        model: Any module.
        evaluate: Returns constraints as `select` takes them, at the model's present weights.
            It is called many times and must not turn gradients off. For data that does not
            fit in one batch, let it yield the constraints of each batch of a loader. Plain
            tensors are then averaged with equal weights, unless it yields `(constraints, rows)`.
        objective: Returns the loss, or yields it or `(loss, rows)` batch by batch. The repair then
            keeps that loss low, in about 300 passes over the data, and the report gives the loss
            before and after. Compute it on the training rows.
        margin: Make every inequality at most `-margin`.
        confidence: Widen each inequality's margin by its sampling error, so that they hold
            on unseen data with about this probability. That needs constraints from
            `torchcsa.constraints`, on rows that the model was not trained on, in a fixed order.
        unseen_rows: With `confidence`, the size of the unseen sample on which they must
            hold. Unset, they must hold in the population.

    Raises:
        NoFeasibleIterateError: If no such weights are found. Nothing has changed then.
    """
    data = _measurement(model, evaluate, Margin(margin, confidence, unseen_rows))
    params: Any = list(model.parameters())
    loss = None if objective is None else Objective(objective, data)
    repair_keeping_zeros(data, [{"params": params}], params, {}, loss)
    found = measured_findings(data, {}, 0.0)
    warn_of_doubts(found, stacklevel=3)
    return report_of(found) if loss is None else loss.added_to(report_of(found))


def require_module(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be a torch.nn.Module, but it is a {type(model).__name__}. Pass the model "
            "first, and then the function that computes the constraints."
        )


def _measurement(model: nn.Module, evaluate: Callable[[], Any], margin: Margin) -> Measurement:
    require_module(model)
    drop_gathered_weights()
    params: Any = list(model.parameters())
    for param in params[:1]:
        refuse_flattened(param)
    return Measurement(evaluate, margin, active_group(None, params), [model], params, {}, {})
