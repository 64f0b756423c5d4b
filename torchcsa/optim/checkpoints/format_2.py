"""Turning the run of a format 2 checkpoint (up to commit acc88c5) into today's.

The multipliers and the evidence carry over. The pulls do not, so training goes on with probes.
"""

from typing import Any

import numpy as np

from torchcsa._state import DamagedStateError
from torchcsa.estimators.estimator import Reading
from torchcsa.estimators.pooling import Estimators
from torchcsa.optim.checkpoints.format_3 import migrated_window
from torchcsa.optim.output.overwrite import Overwrites
from torchcsa.optim.step.backlog import Tally
from torchcsa.optim.step.faults import Growth
from torchcsa.switching import constants as c
from torchcsa.switching.multipliers import Multipliers, RowMultipliers
from torchcsa.switching.track import Track

# At this many visits, a row's impulse and its mean weight counted equally in its multiplier.
_SMOOTH_VISITS = 40


def migrate(old: dict[str, Any], strategy: Any) -> dict[str, Any]:
    estimators, evidence, rule = (
        Estimators.from_state(old["estimators"]),
        old["evidence"],
        old["strategy"],
    )
    tracks = {
        name: _track(history, estimators[name].width is None)
        for name, history in evidence["histories"].items()
    }
    if strategy.keeps_multipliers:
        controller = type(strategy)()
        # Multipliers that are only estimated need the start-up boost of a new run.
        controller.steps = 0 if rule.get("is_estimated") else evidence["steps"]
        controller.lr, controller.peak_lr = rule.get("lr", 0.0), old["window"]["peak_lr"]
        for name, fields in rule["multipliers"]:
            if len(fields["multiplier"]):
                controller.parts[name] = _multipliers(fields, estimators[name])
        rule = controller.state()
    saved_tracks = {name: track.state() for name, track in tracks.items()}
    return {
        **old,
        "strategy": rule,
        "evidence": {**evidence, "mean_objective": evidence["objective"], "tracks": saved_tracks},
        "window": migrated_window(old["window"]),
        "growth": Growth().state(),
        "cones": [],
        "tally": Tally().state(),
        "overwrites": Overwrites().state([]),
    }


def _track(history: dict[str, Any], is_indexed: bool) -> Track:
    track, pending = Track(), history["pending"]
    track.grow(len(history["mass"]))
    for name in ("mass", "total", "square", "concentration", "share"):
        setattr(track, name, history[name])
    noises = [history[f"noise_{number}"] for number in range(1, 2 if is_indexed else 5)]
    track.variance, track.seen = np.minimum.reduce(noises), (history["peak"] > 0) * 1.0
    track.level, track.drift = history["recent"], history["recent"].copy()
    track.slow_drift = track.drift.copy()
    track.quiet, track.largest = track.mass * track.variance, history["peak"]
    track.latest, track.lowest = np.nan_to_num(history["latest"]), np.minimum(track.level, 0.0)
    track.count = track.visits = history["count"] - len(pending)
    track.last_step = history["last_step"] - len(pending)
    track.gap = max(track.last_step / max(track.count, 1), 1.0)
    for samples, rate in pending:
        if np.shape(samples) != (track.size,) or not 0 <= rate <= 1:
            raise DamagedStateError("a history's pending samples do not fit it")
        reading = Reading(np.nan_to_num(samples), samples == samples)
        track.observe(reading, track.size, track.last_step + 1, 1, rate)
    return track


def _multipliers(old: dict[str, Any], estimator: Any) -> Multipliers:
    part = RowMultipliers() if estimator.width is None else Multipliers()
    part.grow(estimator, len(old["multiplier"]))
    if estimator.width is None:
        trust = old["visits"] ** 2 / (old["visits"] ** 2 + _SMOOTH_VISITS**2)
        prices = old["applied"] + trust * (
            old["impulse"] / (old["objective"] or 1.0) - old["applied"]
        )
    else:
        steps = old["objective_mean"] + old["objective"] or 1.0
        prices = (old["applied_mean"] + old["applied"]) / steps
    part.prices.start_from(prices)
    law, part.arrived = part.law, old["arrived"]
    law.multiplier, law.weight = old["multiplier"], old["multiplier"].copy()
    if part.arrived:
        law.span = np.full(law.size, c.TINY)
    return part
