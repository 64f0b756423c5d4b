"""Measures the user's gradient clipping, so that the reported multipliers can allow for it.

Under "tracked", the objective and the constraints have separate steps, which clipping shortens by
different factors. If their mean factors are a and b, the run settles where a·∇F + b·w·∇G = 0. That
is still the optimum, but its Lagrange multiplier is w·b/a, and not the controller's weight w.

A step's factor is the norm of the gradient in `step`, over its norm at the end of the backward
pass. The probes of the objective measure that factor. Once one has found clipping, every step does.
"""

from functools import partial

import torch
from torch import Tensor

from torchcsa._distributed import any_sharded
from torchcsa._state import Stateful, fields
from torchcsa.control.strategy import StepRecord
from torchcsa.optim import _gradients

# A factor that is further from 1 than this is more than the rounding of half precision.
ROUNDING = 0.02
# As in the averaged multipliers, step k has a weight of about k to the power of this less 1.
POWER = 8


class Clipping(Stateful):
    """Moving averages of the factor by which the loop shortens each kind of step.

    Attributes:
        steps: The number of steps since clipping was found; 0 until then.
        objective_sum, objective_weight: Σ weight·factor and Σ weight over the objective steps.
        constraint_sum, constraint_weight: The same over the constraint steps.
    """

    _SUMS = fields("objective_sum objective_weight constraint_sum constraint_weight")
    SCHEMA = {"steps": int, **dict.fromkeys(_SUMS, float)}
    steps = 0
    objective_sum = objective_weight = constraint_sum = constraint_weight = 0.0

    @property
    def correction(self) -> float:
        """b/a, the factor that turns the controller's weights into Lagrange multipliers."""
        if not (self.objective_sum and self.constraint_weight):
            return 1.0
        objective_factor = self.objective_sum / self.objective_weight
        return self.constraint_sum / self.constraint_weight / objective_factor

    def observe(self, record: StepRecord) -> None:
        """Add a step whose `unclipped_norm` has been measured and read."""
        plan, factor = record.plan, record.gradient_norm / record.unclipped_norm
        if not self.steps and abs(factor - 1) <= ROUNDING:
            return
        self.steps += 1
        kept, covered = 1 - POWER / (self.steps + POWER), sum(plan.covers.values())
        self.objective_sum = kept * self.objective_sum + plan.descends * factor
        self.objective_weight = kept * self.objective_weight + plan.descends
        self.constraint_sum = kept * self.constraint_sum + covered * factor
        self.constraint_weight = kept * self.constraint_weight + covered


def watch(record: StepRecord, params: list[Tensor]) -> None:
    """Have the backward pass of `record.result` end by measuring the gradients' norms."""

    def measure() -> None:
        gradients = [param.grad for param in params if param.grad is not None]
        record.backward_norms = _gradients.norms(gradients, any_sharded(params))

    # DDP and FSDP2 finish the gradients in callbacks, and a callback's callback runs after those.
    queue = torch.autograd.Variable._execution_engine.queue_callback
    assert record.result is not None
    record.result.register_hook(lambda _: queue(partial(queue, measure)))


def unclipped_norm(record: StepRecord) -> Tensor:
    """The norm that `watch` measured, without the loss scale; 0 if that is not finite."""
    device = record.backward_norms[0].device
    norm = torch.stack([norm.to(device) for norm in record.backward_norms]).norm()
    scale = torch.stack([scale.to(norm) for scale in record.scales]).sum()
    return (norm / scale).nan_to_num(0.0, 0.0, 0.0)
