"""Looking like one `torch.optim.Optimizer` while others do the updates."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchcsa._common import non_negative
from torchcsa.optim import checkpoint
from torchcsa.optim.distributed import active_group, any_sharded, is_sharded
from torchcsa.optim.projection import bounded_params, enter_domains
from torchcsa.optim.run import Run
from torchcsa.schedules import Policy


def inner_optimizers(given: dict[str, Any], lr: float | None, policy: Any) -> list[Optimizer]:
    """Each of `given` as an optimizer. Bare parameters get the paper's plain gradient step."""
    if lr is not None:
        if policy is not None:
            raise ValueError("A policy sets the step size. Leave lr unset.")
        if all(isinstance(item, Optimizer) for item in given.values()):
            raise ValueError("lr is for bare parameters. Set it on the optimizer that you wrap.")
        lr = non_negative("lr", lr)
    elif isinstance(policy, Policy):
        lr = policy.step_size(1, True, 1)
    inners = []
    for name, item in given.items():
        if isinstance(item, OptimizerWrapper):
            raise TypeError(f"{name} is a torchcsa optimizer already. Wrap a plain optimizer.")
        if isinstance(item, Optimizer):
            inners.append(item)
            continue
        items: list[Any] = [item] if isinstance(item, Tensor | dict) else list(item)
        for group in items:
            if isinstance(group, dict) and "lr" in group:
                non_negative("lr", group["lr"])
            elif lr is None:
                raise ValueError(
                    f"{name} needs a step size. Pass lr or a policy, give every group an "
                    '"lr", or pass an optimizer such as torch.optim.Adam(...).'
                )
        inners.append(
            torch.optim.SGD(items, lr=items[0]["lr"] if lr is None and items else lr or 0)
        )
    return inners


class OptimizerWrapper(Optimizer):
    """Shares the groups and state of its inner optimizers, so schedulers and scalers reach them.

    They are looked up on each use, because loading a state dict replaces them.
    """

    def __init__(self, inners: list[Optimizer], run: Run, process_group: Any) -> None:
        if process_group not in (None, False) and not isinstance(
            process_group, torch.distributed.ProcessGroup
        ):
            raise TypeError(
                "process_group must be None (the default group, if there is one), False (off) "
                f"or a ProcessGroup, but it is {process_group!r}."
            )
        # This sets up the hooks; `Optimizer.__init__` would also make groups of its own.
        super().__setstate__({"_inners": inners, "_run": run, "_process_group": process_group})
        enter_domains(bounded_params(self.param_groups))

    _inners: list[Optimizer]
    _run: Run
    _process_group: Any

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        if len(self._inners) == 1:
            return self._inners[0].param_groups
        return [group for inner in self._inners for group in inner.param_groups]

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        for inner in self._inners[:-1]:
            count = len(inner.param_groups)
            inner.param_groups, groups = groups[:count], groups[count:]
        self._inners[-1].param_groups = groups

    @property
    def state(self) -> defaultdict[Tensor, Any]:
        if len(self._inners) == 1:
            return self._inners[0].state
        return defaultdict(dict, {p: s for inner in self._inners for p, s in inner.state.items()})

    @state.setter
    def state(self, state: defaultdict[Tensor, Any]) -> None:
        for inner in self._inners:
            inner.state = defaultdict(dict, {p: state[p] for p in params_of(inner) if p in state})

    @property
    def defaults(self) -> dict[str, Any]:
        first, last = self._inners[0].defaults, self._inners[-1].defaults
        return first if first is last else {key: last[key] for key in last if key in first}

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        for inner in self._inners:
            inner.defaults.update(defaults)

    @torch.compiler.disable
    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, and forget the batches that they came from."""
        if self._run.window.records:
            self._run.window.gradients_cleared(self._gradients_are_empty)
        for inner in self._inners:
            if set_to_none and type(inner).zero_grad is Optimizer.zero_grad:
                for param in params_of(inner):
                    param.grad = None
            else:
                inner.zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        """The whole run, the output included. It loads with `weights_only=True`."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        shared = active_group(self._process_group) or any_sharded(params_of(self))
        state = checkpoint.save(self._run, self._inners, fixed_keys=bool(shared))
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume a run. A mismatched, truncated or newer state raises, and changes nothing."""
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, dict(state_dict)) or state_dict
        checkpoint.load(self._run, self._inners, state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        # As in torch, hooks and a scheduler's patch of `step` stay with the original.
        return {
            name: value
            for name, value in vars(self).items()
            if name != "step" and not name.startswith("_optimizer_")
        }

    def _gradients_are_empty(self) -> bool:
        # FSDP2 keeps accumulating gradients out of sight.
        return all(param.grad is None and not is_sharded(param) for param in params_of(self))

    def _add_group(self, inner: Optimizer, group: dict[str, Any]) -> None:
        if self._run.swap.iterate is not None:
            raise RuntimeError(
                "The solution is swapped in. Call opt.train() before adding a group."
            )
        known = params_of(self)
        inner.add_param_group(group)
        try:
            if set(known) & set(inner.param_groups[-1]["params"]):
                raise ValueError("Some of these parameters are in the optimizer already.")
            enter_domains(bounded_params(inner.param_groups[-1:]))
        except Exception:
            inner.param_groups.pop()
            raise
        self._run.gaps.renumber(known, params_of(self))

    def _shape_inner_state(self) -> None:
        """Answer torch.distributed.checkpoint, which steps with lr 0 to see the state's keys."""
        for inner in self._inners:
            known = set(inner.state)
            inner.step()
            self._run.placeholders += [param for param in inner.state if param not in known]

    def _drop_placeholders(self) -> None:
        for param in self._run.placeholders:
            for inner in self._inners:
                inner.state.pop(param, None)
        self._run.placeholders = []


def params_of(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]
