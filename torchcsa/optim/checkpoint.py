"""The checkpoint format. docs/checkpoints.md describes it; released versions must keep loading.

torch.distributed.checkpoint keeps only per-parameter tensors and group keys, and loads into the
shapes that a fresh optimizer shows. So all that has no fixed shape goes into one JSON string.
"""

import copy
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torchcsa.optim.ledger import Ledger
from torchcsa.optim.outputs import wide_copy
from torchcsa.optim.run import Run
from torchcsa.optim.swap import Swap, holds, write

FORMAT_VERSION = 1
VERSION, RUN, OUTPUT, ITERATE = "csa_version", "csa_run", "csa_output", "csa_iterate"


def save(run: Run, inners: Sequence[Optimizer], fixed_keys: bool) -> dict[str, Any]:
    """`fixed_keys` adds stand-ins, so that the keys do not depend on how far the run is."""
    state: dict[int, dict[str, Any]] = {}
    groups: list[dict[str, Any]] = []
    for inner in inners:
        own, first = inner.state_dict(), sum(len(group["params"]) for group in groups)
        state.update({first + index: dict(entry) for index, entry in own["state"].items()})
        for group in own["param_groups"]:
            kept = {key: value for key, value in group.items() if key != "domain"}
            groups.append({**kept, "params": [first + index for index in group["params"]]})

    placeholders = set(run.placeholders)
    iterate = run.swap.iterate or run.swap.loaded or {}
    keys = []
    for index, param in enumerate(_params(inners)):
        entry = state.pop(index, {})
        real = [] if param in placeholders else list(entry)
        for key, tensors in ((OUTPUT, run.output.tensors), (ITERATE, iterate)):
            if param in tensors:
                entry[key] = tensors[param]
                real.append(key)
        if param.requires_grad and OUTPUT not in entry:
            entry[OUTPUT] = wide_copy(param)
        if param.requires_grad and ITERATE not in entry and fixed_keys:
            entry[ITERATE] = param.detach().clone()
        if entry:
            state[index] = entry
        keys.append({key: _shape(entry[key]) for key in real})

    settings = [list(group) for group in groups]
    groups[0][VERSION] = FORMAT_VERSION
    groups[0][RUN] = json.dumps(
        {
            "setup": _setup(run, inners),
            "keys": keys,
            "settings": settings,
            "rule": run.rule.state_dict(),
            "output": run.output.state(),
            "ledger": run.ledger.state(),
            "monitor": run.monitor.state(),
            "joined": sorted(run.gaps.joined),
            "constraints_reach": run.constraints_reach,
        },
        default=_encode,
    )
    return {"state": state, "param_groups": groups}


def load(run: Run, inners: Sequence[Optimizer], saved: dict[str, Any]) -> None:
    """Check everything first, so that a refused state changes nothing."""
    params = _params(inners)
    try:
        meta = _read_meta(saved, _setup(run, inners))
        entries = _read_entries(saved, meta)
        copy.deepcopy(run.rule).load_state_dict(copy.deepcopy(meta["rule"]))
        output = copy.copy(run.output)
        output.load(meta["output"])
        fresh = Run(run.rule, output, Ledger.from_state(meta["ledger"]))
        fresh.constraints_reach, fresh.gaps.joined = meta["constraints_reach"], set(meta["joined"])
        fresh.monitor.load(meta["monitor"])
        ours = {key: _take(key, entries, params) for key in (OUTPUT, ITERATE)}
    except (KeyError, IndexError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"The optimizer state is truncated or damaged ({error!r}). Load another checkpoint."
        ) from error

    _load_inners(inners, saved["param_groups"], entries)
    run.rule.load_state_dict(meta["rule"])
    # Weights that still equal the old output were not loaded by the user, so they go back.
    if run.swap.iterate is not None and holds(run.output.tensors):
        run.swap.leave()
    output.tensors, fresh.swap = ours[OUTPUT], Swap()
    if ours[ITERATE]:
        write(ours[ITERATE])
        fresh.swap.loaded = ours[ITERATE]
    vars(run).update(vars(fresh))


def _params(inners: Sequence[Optimizer]) -> list[Tensor]:
    return [p for inner in inners for group in inner.param_groups for p in group["params"]]


def _setup(run: Run, inners: Sequence[Optimizer]) -> dict[str, Any]:
    """What the saving and the loading optimizer must have in common."""
    groups = [group for inner in inners for group in inner.param_groups]
    return {
        "algorithm": "CSA" if len(inners) == 1 else "CSPA",
        "switch rule": getattr(run.rule, "name", type(run.rule).__name__),
        "inner optimizers": [type(inner).__name__ for inner in inners],
        "group sizes": [[len(g["params"]) for g in inner.param_groups] for inner in inners],
        "parameter shapes": [list(param.shape) for param in _params(inners)],
        "groups with a domain": [group.get("domain") is not None for group in groups],
    }


def _read_meta(saved: dict[str, Any], setup: dict[str, Any]) -> dict[str, Any]:
    first = saved["param_groups"][0]
    if VERSION not in first:
        raise ValueError(
            "This is not the state of a torchcsa optimizer. To start from a plain optimizer's "
            "state, load it into that optimizer before you wrap it."
        )
    if first[VERSION] != FORMAT_VERSION:
        raise ValueError(
            f"The state has format version {first[VERSION]}, and this torchcsa reads version "
            f"{FORMAT_VERSION}. Upgrade torchcsa to load a newer checkpoint."
        )
    meta = json.loads(first[RUN], object_hook=_decode)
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
        raise IndexError("param_groups")
    for group, settings in zip(saved["param_groups"], meta["settings"], strict=True):
        if missing := set(settings) - set(group):
            raise KeyError(*missing)
    names = [name for group in saved["param_groups"] for name in group["params"]]
    entries = []
    for name, shapes in zip(names, meta["keys"], strict=True):
        entries.append({key: saved["state"][name][key] for key in shapes})
        for key, shape in shapes.items():
            if shape is not None and _shape(entries[-1][key]) != shape:
                raise IndexError(f"{key} of parameter {name} should have the shape {shape}")
    return entries


@torch.no_grad()
def _take(key: str, entries: list[dict[str, Any]], params: list[Tensor]) -> dict[Tensor, Tensor]:
    """Our own tensors, which torch's loader would round to the parameter's dtype."""
    return {
        param: wide_copy(param).copy_(entry.pop(key))
        for param, entry in zip(params, entries, strict=True)
        if key in entry
    }


def _load_inners(
    inners: Sequence[Optimizer], saved_groups: list[dict[str, Any]], entries: list[dict[str, Any]]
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


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return {"array": value.ravel().tolist(), "dtype": value.dtype.name, "shape": value.shape}
    raise TypeError(
        f"A switch rule's state holds a {type(value).__name__}. Override its state_dict to "
        "return only numbers, strings, NumPy arrays, lists and dicts."
    )


def _decode(fields: dict[str, Any]) -> Any:
    if fields.keys() == {"array", "dtype", "shape"}:
        return np.array(fields["array"], dtype=fields["dtype"]).reshape(fields["shape"])
    return fields
