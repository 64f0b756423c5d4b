"""Saves and loads a run. docs/checkpoints.md describes the format, and `_legacy.py` reads old ones.

torch.distributed.checkpoint keeps only per-parameter tensors and group keys, and loads into the
shapes that a fresh optimizer shows. So all that has no fixed shape goes into one JSON string.
Large arrays go beside that string in a tuple, which that library saves as a single object.
"""

import copy
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsa._distributed import any_sharded, is_sharded, local
from torchcsa._state import DamagedStateError, from_json, to_json
from torchcsa.control.estimators import load_estimators, save_estimators
from torchcsa.control.rules import BUILT_IN
from torchcsa.control.statistics import Statistics
from torchcsa.optim._digest import SavedDigest, checksum, sample
from torchcsa.optim._inner import InnerOptimizers, params_of
from torchcsa.optim._legacy import migrated
from torchcsa.optim._projection import NormalCone, bounded_params
from torchcsa.optim._run import Run
from torchcsa.optim._solution import Solution
from torchcsa.optim._unused import UnusedParameters

# Any change to what a release saves needs the next version here, and a migration in `_legacy.py`.
FORMAT_VERSION = 5
VERSION, RUN, OUTPUT, ITERATE = "csa_version", "csa_run", "csa_output", "csa_iterate"
# For each inner optimizer, the state whose keys are not parameters.
EXTRA = "csa_extra"
# The attributes of a `Run` that are saved under their own names, and load without any context.
_SIMPLE_PARTS = ("presence", "batch_sizes", "diagnostics", "growth", "clipping")


def save(run: Run) -> dict[str, Any]:
    """The inner optimizers' state dicts as one, with the averaged parameters and the run added."""
    inner, solution, params = run.inner, run.solution.with_writes_noticed(), params_of(run.inner)
    state: dict[int, dict[str, Any]] = {}
    groups: list[dict[str, Any]] = []
    extra: list[dict[Any, Any]] = []
    for optimizer in inner:
        own, first = optimizer.state_dict(), sum(len(group["params"]) for group in groups)
        indices = {index for group in own["param_groups"] for index in group["params"]}
        state |= {first + key: dict(entry) for key, entry in own["state"].items() if key in indices}
        extra.append({key: entry for key, entry in own["state"].items() if key not in indices})
        for group in own["param_groups"]:
            kept = {key: value for key, value in group.items() if key != "domain"}
            groups.append({**kept, "params": [first + index for index in group["params"]]})

    # torch.distributed.checkpoint loads only into keys that exist, so missing tensors get
    # stand-ins. An Adam that has no state yet is not ready for such a load, and needs none.
    has_stand_ins = bool(state) or inner.was_shaped or inner.is_sgd
    is_distributed = run.group() is not None or any_sharded(params)
    iterate = solution.training_weights or {}
    placeholders = set(inner.placeholders)
    real_keys = []
    for index, param in enumerate(params):
        entry = state.pop(index, {})
        real = [] if param in placeholders else list(entry)
        for key, tensors in ((OUTPUT, solution.output.tensors), (ITERATE, iterate)):
            if param in tensors:
                entry[key] = tensors[param]
                real.append(key)
        if has_stand_ins and param.requires_grad:
            if OUTPUT not in entry:
                entry[OUTPUT] = solution.output.copy_of(param)
            if ITERATE not in entry and is_distributed:
                entry[ITERATE] = param.detach().clone()
        if entry:
            state[index] = entry
        real_keys.append({key: _shape(entry[key]) for key in real})

    parts = {
        name: getattr(run, name).state() for name in ("strategy", "statistics", *_SIMPLE_PARTS)
    }
    parts["estimators"] = save_estimators(run.estimators)
    parts["shifts"] = {n: e.shifts for n, e in run.estimators.items() if e.shifts is not None}
    parts["output"], parts["unused"] = solution.output.state(), inner.unused.state()
    parts["cones"] = [[i, inner.cones[p].state()] for i, p in enumerate(params) if p in inner.cones]
    parts["window"], parts["solution"] = solution.window.state(), solution.state()
    settings = [list(group) for group in groups]
    meta = {"setup": _setup(run), "keys": real_keys, "settings": settings, "parts": parts}
    groups[0] |= {VERSION: FORMAT_VERSION, RUN: to_json(meta)} | (
        {EXTRA: extra} if any(extra) else {}
    )
    return {"state": state, "param_groups": groups}


def load(run: Run, saved: dict[str, Any]) -> None:
    """Restore a run, and write nothing into the model. A refused state changes nothing."""
    inner, params = run.inner, params_of(run.inner)
    with _refusing_damage():
        meta = _read_meta(saved)
        rule = meta["setup"]["switch rule"]
        adopts_rule = run.switch == "auto" and rule in BUILT_IN
        receiver = run.new_strategy(rule) if adopts_rule else run.strategy
        _require_setup(meta["setup"], _setup(run) | {"switch rule": receiver.name})
        version = saved["param_groups"][0][VERSION]
        with _refusing_other_layouts(version):
            state = migrated(meta, version, receiver.keeps_multipliers)
            estimators = load_estimators(state["estimators"])
            for name, shifts in state["shifts"].items():
                if len(shifts) > estimators[name].size or not np.isfinite(shifts).all():
                    raise DamagedStateError(f"the shifts of constraint {name!r} do not fit it")
                estimators[name].shifts = shifts
            strategy = receiver.from_state(state["strategy"], estimators)
            parts = {name: type(getattr(run, name))().load(state[name]) for name in _SIMPLE_PARTS}
            parts["statistics"] = Statistics.from_state(state["statistics"], estimators)
            solution = parts["solution"] = Solution(inner, copy.copy(run.solution.output))
            solution.output.load(state["output"])
            solution.window.load(state["window"])
            solution.load(state["solution"])
            unused = UnusedParameters(**state["unused"])
            cones = {params[i]: NormalCone(params[i]).load(own) for i, own in state["cones"]}
        entries = _read_entries(saved, meta)
        solution.output.tensors, iterate = (_take(key, entries, run) for key in (OUTPUT, ITERATE))
        solution.training_weights = iterate or None
        if version <= 4:
            solution.digest = _digest_of_an_old_format(solution, state["samples"])
    # After a `finish`, `train()` must still put the modules back into train mode.
    if (training_state := run.solution.training_state) is not None:
        solution.training_state = training_state.without_buffers()

    with _undoing_on_failure(inner):
        _load_inner(inner, saved["param_groups"], entries)
    inner.unused, inner.cones, inner.placeholders = unused, cones, []
    vars(run).update(parts, estimators=estimators)
    run.use(receiver.replaced_by(strategy))
    run.has_stacks = any(estimator.kind == "stack" for estimator in estimators.values())
    run.accumulation.records = []


def _digest_of_an_old_format(solution: Solution, samples: dict[str, Any]) -> SavedDigest | None:
    """As much as formats 1 to 4 tell of the weights that were in the model."""
    params = params_of(solution.inner)
    known: dict[Tensor, Any] = {}
    if solution.is_swapped_in:
        # The swap may have projected the output onto a domain.
        bounded = dict(bounded_params(solution.inner.param_groups))
        outputs = solution.output.tensors.items()
        known = {p: checksum(own.to(p.dtype)) for p, own in outputs if p not in bounded}
    elif samples["values"] is not None and not any_sharded(params):
        sampled = [params[index] for index in samples["indices"]]
        ends = np.cumsum([len(sample(param)) for param in sampled])
        known = dict(zip(sampled, np.split(samples["values"], ends[:-1]), strict=True))
    return SavedDigest(known) if known else None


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


@contextmanager
def _undoing_on_failure(inners: InnerOptimizers) -> Iterator[None]:
    """If one inner optimizer refuses its state, those that have loaded theirs get the old back."""
    # `load_state_dict` replaces these two objects, and does not write into them.
    before = [(inner, inner.state, inner.param_groups) for inner in inners]
    try:
        yield
    except BaseException:
        for inner, state, groups in before:
            inner.state, inner.param_groups = state, groups
        raise


def _setup(run: Run) -> dict[str, Any]:
    """What the saving and the loading optimizer must have in common."""
    inner = run.inner
    return {
        "algorithm": "CSA" if len(inner.sides) == 1 else "CSPA",
        "switch rule": run.strategy.name,
        "inner optimizers": [type(optimizer).__name__ for optimizer in inner],
        "group sizes": [[len(g["params"]) for g in each.param_groups] for each in inner],
        "parameter shapes": [list(param.shape) for param in params_of(inner)],
        "groups with a domain": [group.get("domain") is not None for group in inner.param_groups],
    }


def _read_meta(saved: dict[str, Any]) -> dict[str, Any]:
    """The decoded JSON, once its version is known."""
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
    return from_json(first[RUN])


def _require_setup(saved: dict[str, Any], setup: dict[str, Any]) -> None:
    for what, ours in setup.items():
        if saved[what] != ours:
            raise ValueError(
                f"The state does not match this optimizer's {what}: it has "
                f"{saved[what]}, not {ours}. Build the optimizer as it was when saved."
            )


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
            if shape is not None and _is_not_finite(key, entries[-1][key]):
                raise DamagedStateError(f"{key} of parameter {name} holds NaN or infinity")
    return entries


def _is_opaque(value: Any) -> bool:
    """Whether `value` is a tensor subclass with few operations, like torchao's 8-bit moments."""
    return isinstance(value, Tensor) and type(value) is not Tensor and not is_sharded(value)


@torch.no_grad()
def _is_not_finite(key: str, tensor: Tensor) -> bool:
    if _is_opaque(tensor):
        return False
    values = local(tensor.coalesce().values() if tensor.is_sparse else tensor)
    # A huge gradient can overflow a second moment, and the inner optimizer lives with that.
    return bool((values.isnan() if key.endswith("_sq") else ~values.isfinite()).any())


@torch.no_grad()
def _take(key: str, entries: list[dict[str, Any]], run: Run) -> dict[Tensor, Tensor]:
    """Remove the tensors `key` from `entries`. torch would round them to the parameter's dtype."""
    return {
        param: run.solution.output.copy_of(param).copy_(entry.pop(key))
        for param, entry in zip(params_of(run.inner), entries, strict=True)
        if key in entry
    }


def _load_inner(
    inners: InnerOptimizers, saved_groups: list[dict[str, Any]], entries: list[dict[str, Any]]
) -> None:
    next_group, next_entry = iter(saved_groups), iter(entries)
    extras = saved_groups[0].get(EXTRA) or [{} for _ in inners]
    for inner, extra in zip(inners, extras, strict=True):
        domains = [group.get("domain") for group in inner.param_groups]
        own: list[dict[str, Any]] = []
        groups = []
        for live in inner.param_groups:
            group = {k: v for k, v in next(next_group).items() if k not in (VERSION, RUN, EXTRA)}
            if group.get("maximize"):
                # Such a run's moments are those of the negated objective, which is now passed.
                group["maximize"] = False
            groups.append(
                {**group, "params": list(range(len(own), len(own) + len(live["params"])))}
            )
            own += [next(next_entry) for _ in live["params"]]
        # A copy, or two optimizers loaded from one dict would share their moments.
        state = {
            index: {key: v if _is_opaque(v) else copy.deepcopy(v) for key, v in entry.items()}
            for index, entry in enumerate(own)
            if entry
        }
        inner.load_state_dict({"state": state | copy.deepcopy(extra), "param_groups": groups})
        for group, domain in zip(inner.param_groups, domains, strict=True):
            if domain is not None:
                group["domain"] = domain
