"""Cooperative stochastic approximation: Algorithm 1 of Lan and Zhou."""

from collections.abc import Callable, Iterable
from typing import Any

from torch.optim import Optimizer

from torchcsa.optim._average import Average
from torchcsa.optim._inner import InnerOptimizers
from torchcsa.optim._run import Settings
from torchcsa.optim.base import CooperativeOptimizer
from torchcsa.schedules import Policy
from torchcsa.switching import SwitchRule


class CSAOptimizer(CooperativeOptimizer):
    """Minimises E[F(x)] subject to E[G(x)] ≤ 0 and x in X.

    Each step is x ← P(x − γ·h), where h is the objective's gradient, the constraints', or a
    weighted sum of both, and P is the prox-mapping of the group's `"domain"`. The paper calls the
    stored mean of the iterates the output.

    Args:
        params: Parameters or parameter groups, for the paper's step of size `lr`; or an
            optimizer, or a list of them, whose update is followed by the projection.
        lr: The step size γ for bare parameters.
        switch: The rule that chooses h. `"tracked"` follows one of the two gradients on each step,
            `"soft"` follows their weighted sum, and `"sampled"` is the paper's own test. `"auto"`
            is `"soft"` if `params` is an optimizer and the first `select` with constraints gets no
            function, and is otherwise `"tracked"`. `"auto"` also adopts the rule of a checkpoint
            that it loads. For a rule of your own, pass a `SwitchRule`.
        tolerance: η, the value at which a constraint counts as met: a number, or a function of
            the step k, counted from 1.
        average_from: Average the steps from this one on, weighted by the first group's `lr`,
            as in (2.6). Unset, late steps count most, which needs no horizon; and while no
            constraint binds, the output of "tracked" and "soft" is the latest iterate.
        policy: One of `torchcsa.schedules`, in place of `lr`, `tolerance` and `average_from`.
        process_group: The ranks that pool their constraint values. Unset, the default group if
            there is one; False for none.
        average_on_cpu: Keep the output in host memory, which costs a transfer of the parameters
            on every step. FSDP2's shards stay where they are.

    Examples:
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
        switch: str | SwitchRule = "auto",
        tolerance: float | Callable[[int], float] = 0.0,
        average_from: int | None = None,
        policy: Policy | None = None,
        process_group: Any = None,
        average_on_cpu: bool = False,
    ) -> None:
        settings = Settings(tolerance, average_from, policy)
        inner = InnerOptimizers({"params": params}, lr, policy)
        super().__init__(inner, switch, Average(average_on_cpu), settings, process_group)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, and project it onto its `"domain"` if it has one."""
        self._add_group(0, param_group)
