"""Turning the run of a format 1 checkpoint (commits 63c68f5 to 1877650) into that of format 2.

Tensors are stored alike in all formats. The old controller's pressures become multipliers. Only
the fields that `format_2.py` reads are filled in.
"""

import math
from typing import Any

import numpy as np

from torchcsa._common import padded
from torchcsa._state import DamagedStateError
from torchcsa.estimators.estimator import Estimator
from torchcsa.estimators.pooling import KINDS, Estimators
from torchcsa.feasibility.diagnostics import Diagnostics
from torchcsa.feasibility.verdicts import Finding
from torchcsa.optim.step.presence import Presence
from torchcsa.switching.strategy import Strategy


def migrate(old: dict[str, Any], strategy: Strategy) -> dict[str, Any]:
    monitor, total = old["monitor"], old["output"]["log_total"]
    slots = {name: fields["slots"] for name, _, fields in old["ledger"]}
    estimators = Estimators({name: _estimator(kind, saved) for name, kind, saved in old["ledger"]})
    rule = {"rule": old["rule"], "slots": slots}
    age = float(monitor["steps"]) if math.isfinite(total) else 0.0
    return {
        "estimators": estimators.state(),
        "strategy": _controller(old, slots) if strategy.keeps_multipliers else rule,
        "evidence": _evidence(monitor, slots),
        "output": {**old["output"], "log_total": None if total == -math.inf else total},
        "window": {"age": age, "idle": 0, "peak_lr": 0.0},
        "presence": Presence().state(),
        "diagnostics": Diagnostics().state(),
        "unused": {"joined": old["joined"], "constraints_reach": old["constraints_reach"]},
    }


def _estimator(kind: str, saved: dict[str, Any]) -> Estimator:
    estimator = KINDS[kind]()
    estimator.size = len(saved["slots"])
    for key in estimator.SCHEMA.keys() & saved.keys():
        setattr(estimator, key, saved[key])
    if kind == "plain":
        shape = saved["signature"].partition("(")[2].rstrip(",)")
        estimator.dimensions = [int(length) for length in shape.split(",") if length]
    elif kind == "mean":
        estimator.is_scalar = "by group" not in saved["signature"]
        estimator.rows = estimator.unshuffled = 0.0
        # The cells' means were not kept, so each counts as unseen until its next batch.
        estimator.running = estimator.average = estimator.last_seen = np.zeros(estimator.cells)
    return estimator


def _controller(run: dict[str, Any], slots: dict[str, Any]) -> dict[str, Any]:
    old, sides = run["rule"], len(run["setup"]["group sizes"])
    pressure, units = old["controller"]["pressure"], old["units"]
    if not np.isfinite(pressure).all():
        raise DamagedStateError("the rule's pressures hold NaN or infinity")
    # A pressure swings widely, and its entry's share of the steps tells the usual level.
    shares = padded(run["monitor"]["entries"]["share"], len(pressure))[: len(pressure)]
    pressure = np.maximum(pressure, shares / max(1 - shares.sum(), 0.1))
    norms = padded(units["entries"]["norm"], len(pressure))
    weights = pressure * units["objective"] / np.where(norms > 0, norms, np.inf)
    parts = []
    for name, own in slots.items():
        held = (pressure if sides > 1 else weights)[own[own < len(pressure)]]
        prices = {
            "applied": 0 * held,
            "applied_mean": held,
            "objective": 0.0,
            "objective_mean": 1.0,
        }
        parts.append([name, {"multiplier": held, "arrived": bool(old["arrived"]), **prices}])
    return {"multipliers": parts, "is_estimated": True}


def _evidence(monitor: dict[str, Any], slots: dict[str, Any]) -> dict[str, Any]:
    keys = ("steps", "skipped", "objective_steps", "tolerance", "mean_tolerance")
    histories, repaired = {}, monitor["repaired"] or {}
    for name, own in slots.items():
        own = own[own < len(monitor["entries"]["mean"])]
        entries = {key: vector[own] for key, vector in monitor["entries"].items()}
        histories[name] = _history(entries, monitor["steps"], monitor["mean_tolerance"])
    return {
        **{key: monitor[key] for key in keys},
        "objective": monitor["objective"] if math.isfinite(monitor["objective"]) else None,
        "histories": histories,
        "checks": {
            name: Finding("verified", "", estimate=value, quantity=value)._asdict()
            for name, value in repaired.items()
        },
        "moved": bool(repaired),
    }


def _history(entries: dict[str, Any], steps: int, eta: float) -> dict[str, Any]:
    mass = (entries["evidence"] > 0) * 1.0
    mean = entries["mean"] / np.maximum(entries["evidence"], 1e-300) + eta * mass
    variance = np.maximum(entries["square"] - entries["mean"] ** 2, 0.0)
    return {
        **{"count": steps, "last_step": steps, "share": float(entries["share"].sum())},
        **{"pending": [], "latest": entries["value"], "recent": mean},
        **{"mass": mass, "total": mean, "square": variance + mean * mean},
        "concentration": mass * 16 / 7 / max(steps, 3),
        "peak": np.abs(mean) + np.sqrt(variance),
        **{f"noise_{number}": variance for number in range(1, 5)},
    }
