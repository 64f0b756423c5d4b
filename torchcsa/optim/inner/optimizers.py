"""The optimizers that make the updates, seen as one."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchcsa._common import non_negative
from torchcsa.schedules import Policy


def params_of(optimizer: Any) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


class Inner:
    """CSA has one side. CSPA has x, which constraint steps move, and y for the objective's.

    Groups and state are looked up on each use, because loading a state dict replaces them.
    """

    def __init__(self, given: dict[str, Any], lr: float | None, policy: Any) -> None:
        if lr is not None and policy is not None:
            raise ValueError("A policy sets the step size. Leave lr unset.")
        items = {name: _listed(item) for name, item in given.items()}
        if lr is not None:
            if all(_are_optimizers(own) for own in items.values()):
                raise ValueError(
                    "lr is for bare parameters. Set it on the optimizer that you wrap."
                )
            lr = non_negative("lr", lr)
        elif isinstance(policy, Policy):
            lr = policy.step_size(1, True, 1)
        self.sides = [_optimizers(name, own, lr) for name, own in items.items()]
        self.optimizers = [optimizer for side in self.sides for optimizer in side]
        # Whether a step's length follows the gradient's. Adam's and most others' do not.
        self.proportional = all(isinstance(o, torch.optim.SGD | torch.optim.ASGD) for o in self)
        self.first_param = params_of(self)[0] if params_of(self) else torch.empty(0)
        owned = [set(params_of(optimizer)) for optimizer in self.optimizers]
        if len(set().union(*owned)) < sum(map(len, owned)):
            who = " and ".join(given) if len(given) > 1 else "Two optimizers"
            raise ValueError(f"{who} share a parameter. Put each parameter in one of them only.")

    def __iter__(self) -> Iterator[Optimizer]:
        return iter(self.optimizers)

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        if len(self.optimizers) == 1:
            return self.optimizers[0].param_groups
        return [group for optimizer in self for group in optimizer.param_groups]

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        for optimizer in self.optimizers[:-1]:
            count = len(optimizer.param_groups)
            optimizer.param_groups, groups = groups[:count], groups[count:]
        self.optimizers[-1].param_groups = groups

    @property
    def state(self) -> defaultdict[Tensor, Any]:
        if len(self.optimizers) == 1:
            return self.optimizers[0].state
        return _JoinedState([optimizer.state for optimizer in self])

    @state.setter
    def state(self, state: defaultdict[Tensor, Any]) -> None:
        for optimizer in self:
            own = {param: state[param] for param in params_of(optimizer) if param in state}
            optimizer.state = defaultdict(dict, own)

    @property
    def defaults(self) -> dict[str, Any]:
        *others, last = (optimizer.defaults for optimizer in self)
        return {k: v for k, v in last.items() if all(k in o for o in others)} if others else last

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        for optimizer in self:
            optimizer.defaults.update(defaults)

    @property
    def lr(self) -> float | Tensor:
        """The largest learning rate. An optimizer that sets its own counts as 1."""
        rates = [1.0 if (lr := group.get("lr")) is None else lr for group in self.param_groups]
        if tensors := [rate for rate in rates if isinstance(rate, Tensor)]:
            most = max((rate for rate in rates if not isinstance(rate, Tensor)), default=0.0)
            tensors = [rate.reshape(()).to(tensors[0].device) for rate in tensors]
            return torch.stack(tensors).max().clamp(min=most)
        return float(max(rates))

    def moved_by(self, objective: bool) -> list[Tensor]:
        return [p for optimizer in self.sides[-1 if objective else 0] for p in params_of(optimizer)]

    def zero_grad(self, set_to_none: bool) -> None:
        for optimizer in self.optimizers:
            if set_to_none and type(optimizer).zero_grad is Optimizer.zero_grad:
                for param in params_of(optimizer):
                    param.grad = None
            else:
                optimizer.zero_grad(set_to_none)

    def switch_mode(self, mode: str) -> None:
        """A schedule-free optimizer has a `train()` and an `eval()` of its own."""
        for optimizer in self:
            if callable(method := getattr(optimizer, mode, None)):
                method()


class _JoinedState(defaultdict):
    """The states of several optimizers as one dict. What is removed from it is removed in them."""

    def __init__(self, states: list[dict[Tensor, Any]]) -> None:
        super().__init__(dict, {param: own for state in states for param, own in state.items()})
        self._states = states

    def __reduce__(self) -> tuple:
        return defaultdict, (dict, dict(self))

    def copy(self) -> Any:
        return defaultdict(dict, self)

    __copy__ = copy

    def clear(self) -> None:
        for param in list(self):
            del self[param]

    def pop(self, param: Any, *default: Any) -> Any:
        for state in self._states:
            state.pop(param, None)
        return super().pop(param, *default)

    def __delitem__(self, param: Any) -> None:
        self.pop(param)


def _listed(item: Any) -> list[Any]:
    return [item] if isinstance(item, Optimizer | Tensor | dict) else list(item)


def _are_optimizers(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, Optimizer) for item in items)


def _optimizers(name: str, items: list[Any], lr: float | None) -> list[Optimizer]:
    """Bare parameters get the paper's plain gradient step."""
    if any(hasattr(item, "make_feasible") for item in items):
        raise TypeError(f"{name} is a torchcsa optimizer already. Wrap a plain optimizer.")
    if _are_optimizers(items):
        return items
    if any(isinstance(item, Optimizer) for item in items):
        raise TypeError(f"{name} mixes optimizers with parameters. Wrap those in an optimizer too.")
    for group in items:
        if isinstance(group, dict) and "lr" in group:
            non_negative("lr", group["lr"])
        elif lr is None:
            raise ValueError(
                f"{name} needs a step size. Pass lr or a policy, give every group an "
                '"lr", or pass an optimizer such as torch.optim.Adam(...).'
            )
    return [torch.optim.SGD(items, lr=items[0]["lr"] if lr is None and items else lr or 0)]
