"""Cooperative stochastic approximation: Algorithm 1 of Lan and Zhou."""

from collections.abc import Callable, Iterable
from typing import Any

from torch.optim import Optimizer

from torchcsa.optim.outputs import Average
from torchcsa.optim.plan import Plan
from torchcsa.optim.solution import CooperativeOptimizer
from torchcsa.optim.wrapper import inner_optimizers
from torchcsa.schedules import Policy
from torchcsa.switching.named import CSA_RULES, make_rule
from torchcsa.switching.rule import SwitchRule


class CSAOptimizer(CooperativeOptimizer):
    """Minimises E[F(x)] subject to E[G(x)] ≤ 0 and x in X.

    Each step is x ← P(x − γ·h), where h is the objective's gradient or the constraints', and P
    is the prox-mapping of the group's `"domain"`. The output is a weighted mean of the iterates.

    Args:
        params: Parameters or parameter groups, for the paper's step of size `lr`; or an
            optimizer, whose update is followed by the projection.
        lr: The step size γ for bare parameters.
        switch: `"tracked"`, `"soft"`, `"sampled"` or a `SwitchRule`.
        tolerance: η, the value at which a constraint counts as met: a number, or a function of
            the step k, counted from 1.
        average_from: Average the steps from this one on, weighted by the first group's `lr`,
            as in (2.6). Unset, step k weighs k³, which needs no horizon.
        policy: One of `torchcsa.schedules`, in place of `lr`, `tolerance` and `average_from`.
        process_group: The ranks that pool their constraint values. Unset, the default group if
            there is one; False for none.

    >>> import torch
    >>> x = torch.zeros((), requires_grad=True)
    >>> opt = CSAOptimizer([x], lr=0.01)
    >>> for _ in range(1000):
    ...     opt.zero_grad()
    ...     opt.select((x - 3) ** 2, x - 1).backward()
    ...     opt.step()
    >>> with opt.solution():
    ...     round(x.item(), 1)
    1.0
    """

    def __init__(
        self,
        params: Iterable[Any] | Optimizer,
        lr: float | None = None,
        *,
        switch: str | SwitchRule = "tracked",
        tolerance: float | Callable[[int], float] = 0.0,
        average_from: int | None = None,
        policy: Policy | None = None,
        process_group: Any = None,
    ) -> None:
        rule, plan = make_rule(switch, CSA_RULES), Plan(tolerance, average_from, policy)
        inners = inner_optimizers({"params": params}, lr, policy)
        super().__init__(inners, rule, Average(), plan, process_group)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, and project it onto its `"domain"` if it has one."""
        self._add_group(self._inners[0], param_group)
