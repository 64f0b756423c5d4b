"""Turning the run of a format 1 checkpoint (commits 63c68f5 to 1877650) into today's parts.

Tensors are stored alike in both formats. The old controller's pressures become multipliers, whose
gains the first probes then set.
"""

import math
from typing import Any

import numpy as np

from torchcsa._common import padded
from torchcsa._state import DamagedStateError
from torchcsa.estimators.estimator import Estimator
from torchcsa.estimators.history import History, new_history
from torchcsa.estimators.pooling import KINDS, Estimators
from torchcsa.feasibility.diagnostics import Diagnostics
from torchcsa.feasibility.evidence import Evidence
from torchcsa.feasibility.verdicts import Finding
from torchcsa.optim.output.iterates import AveragingWindow
from torchcsa.optim.step.presence import Presence
from torchcsa.switching.controller import Controller
from torchcsa.switching.dense import DenseMultipliers
from torchcsa.switching.strategy import Strategy


def migrate(old: dict[str, Any], strategy: Strategy) -> dict[str, Any]:
    """The `parts` of format 2."""
    monitor = old["monitor"]
    slots = {name: fields["slots"] for name, _, fields in old["ledger"]}
    estimators = Estimators({name: _estimator(kind, saved) for name, kind, saved in old["ledger"]})
    window = AveragingWindow()
    window.age = float(monitor["steps"]) if math.isfinite(old["output"]["log_total"]) else 0.0
    if isinstance(strategy, Controller):
        rule = _controller(type(strategy)(), old, slots)
    else:
        rule = {"rule": old["rule"], "slots": slots}
    total = old["output"]["log_total"]
    return {
        "estimators": estimators.state(),
        "strategy": rule,
        "evidence": _evidence(monitor, slots).state(),
        "output": {**old["output"], "log_total": None if total == -math.inf else total},
        "window": window.state(),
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


def _controller(
    controller: Controller, run: dict[str, Any], slots: dict[str, Any]
) -> dict[str, Any]:
    old, sides = run["rule"], len(run["setup"]["group sizes"])
    pressure, units = old["controller"]["pressure"], old["units"]
    if not np.isfinite(pressure).all():
        raise DamagedStateError("the rule's pressures hold NaN or infinity")
    # A pressure swings widely, and its entry's share of the steps tells the usual level.
    shares = padded(run["monitor"]["entries"]["share"], len(pressure))[: len(pressure)]
    pressure = np.maximum(pressure, shares / max(1 - shares.sum(), 0.1))
    norms = padded(units["entries"]["norm"], len(pressure))
    weights = pressure * units["objective"] / np.where(norms > 0, norms, np.inf)
    for name, own in slots.items():
        own = own[own < len(pressure)]
        part = controller.parts[name] = DenseMultipliers()
        part.grow(old["controller"]["mean"][own])
        part.multiplier = (pressure if sides > 1 else weights)[own]
        part.trend.noise, part.arrived = old["controller"]["variance"][own], old["arrived"]
        part.weight = part.applied_mean = part.multiplier
        part.objective_mean, part.unprobed = 1.0, bool(part.multiplier.any())
    return controller.state()


def _evidence(monitor: dict[str, Any], slots: dict[str, Any]) -> Evidence:
    evidence = Evidence()
    for key in ("steps", "skipped", "objective_steps", "tolerance", "mean_tolerance"):
        setattr(evidence, key, monitor[key])
    evidence.objective = monitor["objective"] if math.isfinite(monitor["objective"]) else None
    for name, own in slots.items():
        own = own[own < len(monitor["entries"]["mean"])]
        entries = {key: vector[own] for key, vector in monitor["entries"].items()}
        evidence.histories[name] = _history(entries, monitor["steps"], monitor["mean_tolerance"])
    for name, value in (monitor["repaired"] or {}).items():
        evidence.checks[name] = Finding("verified", "", estimate=value, quantity=value)
    evidence.moved = bool(monitor["repaired"])
    return evidence


def _history(entries: dict[str, Any], steps: int, eta: float) -> History:
    past = new_history(len(entries["mean"]), indexed=False)
    past.count = past.last_step = steps
    past.share, past.latest = float(entries["share"].sum()), entries["value"]
    past.mass = (entries["evidence"] > 0) * 1.0
    mean = entries["mean"] / np.maximum(entries["evidence"], 1e-300) + eta * past.mass
    variance = np.maximum(entries["square"] - entries["mean"] ** 2, 0.0)
    past.total, past.square, past.recent = mean, variance + mean * mean, mean
    past.concentration = past.mass * 16 / 7 / max(steps, 3)
    past.peak = np.abs(mean) + np.sqrt(variance)
    past.noise_1 = past.noise_2 = past.noise_3 = past.noise_4 = variance
    return past
