"""The user's optimizers, which make the actual updates, presented as one."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchcsa._common import non_negative
from torchcsa.control.strategy import Plan, StepRecord
from torchcsa.optim._projection import NormalCone, step_within
from torchcsa.optim._unused import UnusedParameters
from torchcsa.schedules import Policy


def params_of(optimizer: Any) -> list[Tensor]:
    """All the parameters of a torch optimizer, or of `InnerOptimizers`, in order."""
    params = []
    for each in optimizer.optimizers if type(optimizer) is InnerOptimizers else [optimizer]:
        for group in each.param_groups:
            params += group["params"]
    return params


class InnerOptimizers:
    """The wrapped optimizers, and one update by them.

    Their groups and state are looked up on each use, since loading a state dict replaces those.

    Args:
        given: For each side, its name in messages and its parameters or optimizers.

    Attributes:
        sides: A list of optimizers for each side. CSA has one side. CSPA has two: x, which
            constraint steps move, and y, which objective steps move.
        are_wrapped: Whether the user gave optimizers, and not bare parameters.
        is_sgd: Whether a step is proportional to the gradient. Adam's and most others' are not.
        cones: The correction for each parameter that an adaptive optimizer moves within a domain.
        placeholders: Parameters whose state was made only to give a checkpoint its shape.
        was_shaped: Whether `make_placeholder_state` has been called.
        replayed_plan: During a step of LBFGS, the plan that every call of the closure must follow.
    """

    def __init__(self, given: dict[str, Any], lr: float | None, policy: Any) -> None:
        if lr is not None and policy is not None:
            raise ValueError("A policy sets the step size. Leave lr unset.")
        items = {name: _listed(item) for name, item in given.items()}
        self.are_wrapped = all(map(_are_optimizers, items.values()))
        if lr is not None:
            if self.are_wrapped:
                raise ValueError(
                    "lr is for bare parameters. Set it on the optimizer that you wrap."
                )
            lr = non_negative("lr", lr)
        elif isinstance(policy, Policy):
            lr = policy.step_size(1, True, 1)
        self.sides = [_optimizers(name, own, lr) for name, own in items.items()]
        self.optimizers = [optimizer for side in self.sides for optimizer in side]
        self.is_sgd = all(isinstance(each, torch.optim.SGD | torch.optim.ASGD) for each in self)
        self.needs_closure = any(isinstance(each, torch.optim.LBFGS) for each in self)
        self.unused, self.was_shaped = UnusedParameters(), False
        self.cones: dict[Tensor, NormalCone] = {}
        self.placeholders: list[Tensor] = []
        self.replayed_plan: Plan | None = None
        refuse_ascent(self.param_groups)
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

    def largest_lr(self) -> float | Tensor:
        """The largest learning rate of any group. An optimizer that sets its own counts as 1."""
        largest, tensors = 0.0, []
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                if isinstance(lr := group.get("lr"), Tensor):
                    tensors.append(lr.reshape(()))
                else:
                    largest = max(largest, 1.0 if lr is None else float(lr))
        if tensors:
            return (
                torch.stack([lr.to(tensors[0].device) for lr in tensors]).max().clamp(min=largest)
            )
        return largest

    def moved_by(self, objective: bool) -> list[Tensor]:
        """The parameters that an objective step moves, or those that a constraint step moves."""
        return [p for optimizer in self.sides[-1 if objective else 0] for p in params_of(optimizer)]

    def step(self, record: StepRecord, params: list[Tensor], closure: Any, sharded: bool) -> None:
        """Update `params`, the side that the record's plan moves, from their final gradients."""
        plan = record.plan
        while self.placeholders:
            param = self.placeholders.pop()
            for optimizer in self.optimizers:
                optimizer.state.pop(param, None)
        first = len(self.moved_by(False)) if plan.objective and len(self.sides) > 1 else 0
        self.unused.fill_gradients(params, first, record, bool(record.graphs) and not sharded)

        for optimizer in self.sides[-1 if plan.objective else 0]:
            is_lbfgs = self.needs_closure and isinstance(optimizer, torch.optim.LBFGS)
            rates, has_domain = [], False
            for group in optimizer.param_groups:
                has_domain |= group.get("domain") is not None
                # Without momentum a longer step is taken in full at once, and might be unstable.
                momentum = group["betas"][0] if "betas" in group else group.get("momentum")
                if plan.lr_factor != 1 and group.get("lr") is not None and (momentum or 0) >= 0.5:
                    rates.append((group, group["lr"]))
                    group["lr"] = group["lr"] * plan.lr_factor
            self.replayed_plan = plan if is_lbfgs else None
            try:
                if has_domain or is_lbfgs:  # Option: domains.
                    step_within(optimizer, self.cones, closure if is_lbfgs else None)
                else:
                    optimizer.step()
            finally:
                self.replayed_plan = None
                for group, lr in rates:
                    group["lr"] = lr

    def explain_missing_gradients(self, plan: Plan) -> None:
        """For a step on which no parameter has a gradient: raise, unless that can be legitimate."""
        if plan.objective:
            raise RuntimeError(
                "step() found no gradients. Call backward() on the tensor that select returns, "
                "and check that the objective depends on the optimizer's parameters."
            )
        if not self.unused.had_constraint_step:
            raise ValueError(
                f"The constraints {list(plan.weights)} gave no gradient to the parameters that a "
                "constraint step moves. Call backward() on what select returns; if you did, pass "
                "Constraint(value, surrogate=...) with a surrogate that depends on them."
            )

    def make_placeholder_state(self) -> None:
        """Answer torch.distributed.checkpoint, which steps with lr 0 to learn the state's keys."""
        self.was_shaped = True
        for optimizer in self.optimizers:
            known = set(optimizer.state)
            optimizer.step()
            self.placeholders += [param for param in optimizer.state if param not in known]

    @property
    def has_modes(self) -> bool:
        """Whether some optimizer has a `train()` and an `eval()`, as a schedule-free one does."""
        return any(callable(getattr(optimizer, "eval", None)) for optimizer in self.optimizers)

    def switch_mode(self, mode: str) -> None:
        """Call the method `mode`, "train" or "eval", of each optimizer that has it."""
        for optimizer in self.optimizers:
            if callable(method := getattr(optimizer, mode, None)):
                method()


def refuse_ascent(groups: list[dict[str, Any]]) -> None:
    if any(group.get("maximize") for group in groups):
        raise ValueError(
            "maximize=True would ascend the constraints as well as the objective. Leave it out, "
            "and pass the negated objective to select."
        )


class _JoinedState(defaultdict):
    """The states of several optimizers as one dict. Removing a key removes it in them too."""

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
    """The optimizers of one side. Bare parameters get the paper's plain gradient step."""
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
