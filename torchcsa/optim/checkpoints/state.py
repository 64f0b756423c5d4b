"""The checkpoint format. docs/checkpoints.md describes it; released versions must keep loading.

torch.distributed.checkpoint keeps only per-parameter tensors and group keys, and loads into the
shapes that a fresh optimizer shows. So all that has no fixed shape goes into one JSON string.
Large arrays go beside that string in a tuple, which it also saves as a single object.
"""

import copy
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchcsa._distributed import any_sharded, local
from torchcsa._state import DamagedStateError, from_json, to_json
from torchcsa.estimators.pooling import Estimators
from torchcsa.feasibility.evidence import Evidence
from torchcsa.optim.checkpoints import format_1, format_2, format_3
from torchcsa.optim.inner.normal_cone import NormalCone
from torchcsa.optim.inner.optimizers import Inner, params_of
from torchcsa.optim.inner.unused import UnusedParameters
from torchcsa.optim.inner.update import Updater
from torchcsa.optim.output.overwrite import Overwrites
from torchcsa.optim.output.solution import Solution
from torchcsa.optim.output.swap import Swap, write
from torchcsa.optim.step.backlog import Backlog

FORMAT_VERSION = 4
VERSION, RUN, OUTPUT, ITERATE = "csa_version", "csa_run", "csa_output", "csa_iterate"
# The attributes of a `Learner` that declare their own state, under the same keys in the format.
_PLAIN_PARTS = ("window", "presence", "diagnostics", "growth", "tally")
_LEARNED = ("estimators", "strategy", "evidence", *_PLAIN_PARTS)


def save(updater: Updater, solution: Solution) -> dict[str, Any]:
    learner, output, params = solution.learner, solution.output, solution.params
    learner.settle()
    # Across ranks, stand-ins keep the keys from depending on how far the run is.
    fixed_keys = solution.group or any_sharded(params)
    state: dict[int, dict[str, Any]] = {}
    groups: list[dict[str, Any]] = []
    for inner in updater.inner:
        own, first = inner.state_dict(), sum(len(group["params"]) for group in groups)
        state.update({first + index: dict(entry) for index, entry in own["state"].items()})
        for group in own["param_groups"]:
            kept = {key: value for key, value in group.items() if key != "domain"}
            groups.append({**kept, "params": [first + index for index in group["params"]]})

    placeholders = set(updater.placeholders)
    iterate = solution.swap.iterate or solution.swap.loaded or {}
    keys = []
    for index, param in enumerate(params):
        entry = state.pop(index, {})
        real = [] if param in placeholders else list(entry)
        for key, tensors in ((OUTPUT, output.tensors), (ITERATE, iterate)):
            if param in tensors:
                entry[key] = tensors[param]
                real.append(key)
        if param.requires_grad and OUTPUT not in entry:
            entry[OUTPUT] = output.copy_of(param)
        if param.requires_grad and ITERATE not in entry and fixed_keys:
            entry[ITERATE] = param.detach().clone()
        if entry:
            state[index] = entry
        keys.append({key: _shape(entry[key]) for key in real})

    settings = [list(group) for group in groups]
    groups[0][VERSION] = FORMAT_VERSION
    parts = {name: getattr(learner, name).state() for name in _LEARNED}
    parts |= {"output": output.state(), "unused": updater.unused.state()}
    cones = updater.cones
    parts["cones"] = [[i, cones[p].state()] for i, p in enumerate(params) if p in cones]
    parts["overwrites"] = solution.overwrites.state([iterate.get(p, p) for p in params])
    groups[0][RUN] = to_json(
        {"setup": _setup(solution), "keys": keys, "settings": settings, "parts": parts}
    )
    return {"state": state, "param_groups": groups}


def load(updater: Updater, solution: Solution, saved: dict[str, Any]) -> None:
    """Check everything first, so that a refused state changes nothing."""
    learner, output = solution.learner, copy.copy(solution.output)
    with _refusing_damage():
        meta = _read_meta(saved, _setup(solution))
        version = saved["param_groups"][0][VERSION]
        with _refusing_other_layouts(version):
            state = _migrated(meta, version, learner.strategy)
            estimators = Estimators.from_state(state["estimators"])
            learned = {
                "estimators": estimators,
                "strategy": learner.strategy.loaded(state["strategy"], estimators),
                "evidence": Evidence.from_state(state["evidence"], estimators),
                **{name: type(getattr(learner, name))().load(state[name]) for name in _PLAIN_PARTS},
            }
            output.load(state["output"])
            unused = UnusedParameters().load(state["unused"])
            params = solution.params
            cones = {params[i]: NormalCone(params[i]).load(own) for i, own in state["cones"]}
            overwrites = Overwrites.from_state(state["overwrites"], params)
        entries = _read_entries(saved, meta)
        output.tensors, iterate = (_take(key, entries, solution) for key in (OUTPUT, ITERATE))

    _load_inner(updater.inner, saved["param_groups"], entries)
    # Weights that still equal the old output were not loaded by the user, so they go back.
    if solution.swap.iterate is not None and solution.swap.foreign() is None:
        solution.swap.surroundings = None
        solution.swap.leave()
    learned["strategy"] = learner.strategy.adopt(learned["strategy"])
    vars(learner).update(learned, backlog=Backlog(), has_output=bool(output.tensors))
    updater.unused, updater.cones, updater.placeholders = unused, cones, []
    solution.output, solution.swap, solution.overwrites = output, Swap(), overwrites
    if iterate:
        write(iterate)
        solution.swap.loaded = iterate
    if overwrites.versions:
        overwrites.excuse(solution.params, [0] * len(solution.params))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, AttributeError, json.JSONDecodeError, DamagedStateError) as e:
        cause = f"it lacks {e}" if isinstance(e, KeyError) else str(e)
        raise ValueError(
            f"The optimizer state is truncated or damaged: {cause}. Load another checkpoint."
        ) from e


@contextmanager
def _refusing_other_layouts(version: int) -> Iterator[None]:
    """JSON that parses was not cut short, so a missing field means that other code wrote it."""
    try:
        yield
    except KeyError as error:
        raise ValueError(
            f"The optimizer state is in an unknown format: it says version {version}, but lacks "
            f"{error}. It may come from a commit between two releases. Load it with the torchcsa "
            "that saved it, or load only the model's weights."
        ) from error


def _migrated(meta: dict[str, Any], version: int, strategy: Any) -> dict[str, Any]:
    if version == FORMAT_VERSION:
        return meta["parts"]
    if version == 3:
        return format_3.migrate(meta["parts"])
    return format_2.migrate(
        format_1.migrate(meta, strategy) if version == 1 else meta["parts"], strategy
    )


def _setup(solution: Solution) -> dict[str, Any]:
    """What the saving and the loading optimizer must have in common."""
    inner = solution.inner
    return {
        "algorithm": "CSA" if len(inner.sides) == 1 else "CSPA",
        "switch rule": solution.learner.strategy.name,
        "inner optimizers": [type(optimizer).__name__ for optimizer in inner],
        "group sizes": [[len(g["params"]) for g in each.param_groups] for each in inner],
        "parameter shapes": [list(param.shape) for param in params_of(inner)],
        "groups with a domain": [group.get("domain") is not None for group in inner.param_groups],
    }


def _read_meta(saved: dict[str, Any], setup: dict[str, Any]) -> dict[str, Any]:
    first = saved["param_groups"][0]
    if VERSION not in first:
        raise ValueError(
            "This is not the state of a torchcsa optimizer. To start from a plain optimizer's "
            "state, load it into that optimizer before you wrap it."
        )
    if first[VERSION] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The state has the unknown format version {first[VERSION]!r}, and this torchcsa reads "
            f"1 to {FORMAT_VERSION}. Upgrade torchcsa to load a newer checkpoint."
        )
    meta = from_json(first[RUN])
    for what, ours in setup.items():
        if meta["setup"][what] != ours:
            raise ValueError(
                f"The state does not match this optimizer's {what}: it has "
                f"{meta['setup'][what]}, not {ours}. Build the optimizer as it was when saved."
            )
    return meta


def _shape(value: Any) -> list[int] | None:
    return list(value.shape) if isinstance(value, Tensor) else None


def _read_entries(saved: dict[str, Any], meta: dict[str, Any]) -> list[dict[str, Any]]:
    """Each parameter's real state, without the stand-ins, once all of it is known to be there."""
    sizes = [size for inner in meta["setup"]["group sizes"] for size in inner]
    if [len(group["params"]) for group in saved["param_groups"]] != sizes:
        raise DamagedStateError("its parameter groups are not those that it lists")
    for group, settings in zip(saved["param_groups"], meta["settings"], strict=True):
        if missing := set(settings) - set(group):
            raise KeyError(min(missing))
        for key, value in group.items():
            numbers = value if isinstance(value, tuple | list) and key != RUN else [value]
            if any(isinstance(x, float | Tensor) and math.isnan(x) for x in numbers):
                raise DamagedStateError(f"a group's {key!r} is NaN")
    names = [name for group in saved["param_groups"] for name in group["params"]]
    entries = []
    for name, shapes in zip(names, meta["keys"], strict=True):
        entries.append({key: saved["state"][name][key] for key in shapes})
        for key, shape in shapes.items():
            if shape is not None and _shape(entries[-1][key]) != shape:
                raise DamagedStateError(f"{key} of parameter {name} should have the shape {shape}")
            if shape is not None and _is_poisoned(key, entries[-1][key]):
                raise DamagedStateError(f"{key} of parameter {name} holds NaN or infinity")
    return entries


@torch.no_grad()
def _is_poisoned(key: str, tensor: Tensor) -> bool:
    values = local(tensor.coalesce().values() if tensor.is_sparse else tensor)
    # A huge gradient can overflow a second moment, and the inner optimizer lives with that.
    return bool((values.isnan() if key.endswith("_sq") else ~values.isfinite()).any())


@torch.no_grad()
def _take(key: str, entries: list[dict[str, Any]], solution: Solution) -> dict[Tensor, Tensor]:
    """Our own tensors, which torch's loader would round to the parameter's dtype."""
    return {
        param: solution.output.copy_of(param).copy_(entry.pop(key))
        for param, entry in zip(solution.params, entries, strict=True)
        if key in entry
    }


def _load_inner(
    inners: Inner, saved_groups: list[dict[str, Any]], entries: list[dict[str, Any]]
) -> None:
    next_group, next_entry = iter(saved_groups), iter(entries)
    for inner in inners:
        domains = [group.get("domain") for group in inner.param_groups]
        own: list[dict[str, Any]] = []
        groups = []
        for live in inner.param_groups:
            group = {k: v for k, v in next(next_group).items() if k not in (VERSION, RUN)}
            groups.append(
                {**group, "params": list(range(len(own), len(own) + len(live["params"])))}
            )
            own += [next(next_entry) for _ in live["params"]]
        # A copy, or two optimizers loaded from one dict would share their moments.
        state = copy.deepcopy({index: entry for index, entry in enumerate(own) if entry})
        inner.load_state_dict({"state": state, "param_groups": groups})
        for group, domain in zip(inner.param_groups, domains, strict=True):
            if domain is not None:
                group["domain"] = domain
