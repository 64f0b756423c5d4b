"""Converts the saved run of a released checkpoint format into that of the next format.

Each function maps plain dicts to plain dicts and imports no live class, so that a change to the
optimizer cannot change how an old checkpoint is read. Tensors are stored alike in all formats.
"""

import math
from typing import Any

import numpy as np

from torchcsa._common import Array, padded
from torchcsa._state import DamagedStateError

Saved = dict[str, Any]


def migrated(meta: Saved, version: int, keeps_multipliers: bool) -> Saved:
    """The parts of the run in format 5, from the decoded `csa_run` of format `version`."""
    parts = _format_1_to_2(meta, keeps_multipliers) if version == 1 else meta["parts"]
    if version <= 2:
        parts = _format_2_to_3(parts, keeps_multipliers)
    if version <= 3:
        parts = _format_3_to_4(parts)
    return _format_4_to_5(parts) if version <= 4 else parts


# Format 1 (commits 63c68f5 to 1877650). Its controller's "pressures" become multipliers. Only the
# fields that `_format_2_to_3` reads are filled in.


def _format_1_to_2(old: Saved, keeps_multipliers: bool) -> Saved:
    monitor, total = old["monitor"], old["output"]["log_total"]
    slots = {name: saved["slots"] for name, _, saved in old["ledger"]}
    rule = _controller_1(old, slots) if keeps_multipliers else {"rule": old["rule"], "slots": slots}
    age = float(monitor["steps"]) if math.isfinite(total) else 0.0
    return {
        "estimators": [[n, kind, _estimator_1(kind, saved)] for n, kind, saved in old["ledger"]],
        "strategy": rule,
        "evidence": _evidence_1(monitor, slots),
        "output": {**old["output"], "log_total": None if total == -math.inf else total},
        "window": {"age": age, "idle": 0, "peak_lr": 0.0},
        "presence": {"uneven": False, "step": 0, "seen": {}},
        "diagnostics": {"given": [], "heard": {}, "in_range": {}},
        "unused": {"joined": old["joined"], "constraints_reach": old["constraints_reach"]},
    }


def _estimator_1(kind: str, old: Saved) -> Saved:
    new: Saved = {
        "equality": False,
        "has_surrogate": False,
        "last_move": 0.0,
        "limit_is_noisy": False,
    }
    new |= {"is_rate": False, "centred": False, "form": None, **old, "size": len(old["slots"])}
    if kind == "plain":
        shape = old["signature"].partition("(")[2].rstrip(",)")
        new["dimensions"] = [int(length) for length in shape.split(",") if length]
    elif kind == "mean":
        new |= {"is_scalar": "by group" not in old["signature"], "rows": 0.0, "unshuffled": 0.0}
        # The cells' means were not kept, so each cell counts as unseen until its next batch.
        cells = len(old["keys"]) * len(old["columns"])
        new |= {key: np.zeros(cells) for key in ("running", "average", "last_seen")}
    return new


def _controller_1(run: Saved, slots: Saved) -> Saved:
    old, sides = run["rule"], len(run["setup"]["group sizes"])
    pressure, units = old["controller"]["pressure"], old["units"]
    if not np.isfinite(pressure).all():
        raise DamagedStateError("the rule's pressures hold NaN or infinity")
    # A pressure oscillates widely, and its entry's share of the steps tells its usual level.
    shares = padded(run["monitor"]["entries"]["share"], len(pressure))[: len(pressure)]
    pressure = np.maximum(pressure, shares / max(1 - shares.sum(), 0.1))
    norms = padded(units["entries"]["norm"], len(pressure))
    weights = pressure * units["objective"] / np.where(norms > 0, norms, np.inf)
    parts = []
    for name, own in slots.items():
        values = (pressure if sides > 1 else weights)[own[own < len(pressure)]]
        part = {"multiplier": values, "arrived": bool(old["arrived"]), "applied": 0 * values}
        parts.append(
            [name, part | {"applied_mean": values, "objective": 0.0, "objective_mean": 1.0}]
        )
    return {"multipliers": parts, "is_estimated": True}


def _evidence_1(monitor: Saved, slots: Saved) -> Saved:
    keys = ("steps", "skipped", "objective_steps", "tolerance", "mean_tolerance")
    histories, repaired = {}, monitor["repaired"] or {}
    for name, own in slots.items():
        own = own[own < len(monitor["entries"]["mean"])]
        entries = {key: vector[own] for key, vector in monitor["entries"].items()}
        histories[name] = _history_1(entries, monitor["steps"], monitor["mean_tolerance"])
    return {
        **{key: monitor[key] for key in keys},
        "objective": monitor["objective"] if math.isfinite(monitor["objective"]) else None,
        "histories": histories,
        "checks": {
            name: {"verdict": "verified", "advice": "", "estimate": value, "quantity": value}
            for name, value in repaired.items()
        },
        "moved": bool(repaired),
    }


def _history_1(entries: Saved, steps: int, tolerance: float) -> Saved:
    mass = (entries["evidence"] > 0) * 1.0
    mean = entries["mean"] / np.maximum(entries["evidence"], 1e-300) + tolerance * mass
    variance = np.maximum(entries["square"] - entries["mean"] ** 2, 0.0)
    return {
        **{"count": steps, "last_step": steps, "share": float(entries["share"].sum())},
        **{"pending": [], "latest": entries["value"], "recent": mean},
        **{"mass": mass, "total": mean, "square": variance + mean * mean},
        "concentration": mass * 16 / 7 / max(steps, 3),
        "peak": np.abs(mean) + np.sqrt(variance),
        **{f"noise_{number}": variance for number in range(1, 5)},
    }


# Format 2 (up to commit acc88c5). The multipliers and the evidence carry over. The gradient norms
# do not, so training goes on with probes.


def _format_2_to_3(old: Saved, keeps_multipliers: bool) -> Saved:
    evidence, rule = old["evidence"], old["strategy"]
    estimators = {name: {**saved, "kind": kind} for name, kind, saved in old["estimators"]}
    tracks = {
        name: _track_2(history, estimators[name]["kind"] == "indexed")
        for name, history in evidence["histories"].items()
    }
    if keeps_multipliers:
        parts = [(name, own) for name, own in rule["multipliers"] if len(own["multiplier"])]
        rule = {
            **_filled("descents calm_steps", 0),
            **_filled("ordinary objective objective_peak pushing owed", 0.0),
            # Multipliers that are only estimated need the start-up boost of a new run.
            "steps": 0 if rule.get("is_estimated") else evidence["steps"],
            **{
                "lr": rule.get("lr", 0.0),
                "peak_lr": old["window"]["peak_lr"],
                "is_candidate": False,
            },
            "probes": {
                **{"stage": "idle", "name": "", "tensors": 0, "entries": 0, "amplitude": 0.0},
                **_filled("objective_squares direction", np.zeros(0)),
            },
            "multipliers": [[name, _multipliers_2(own, estimators[name])] for name, own in parts],
        }
    return {
        **old,
        "strategy": rule,
        "evidence": {**evidence, "mean_objective": evidence["objective"], "tracks": tracks},
        "growth": {"steps": 0, "rises": 0, "start": 1.0, "latest": 0.0},
        "tally": {"steps": 0, "sums": {}},
        "overwrites": {"witness": -1, "sample": None},
    }


def _track_2(old: Saved, is_indexed: bool) -> Saved:
    mass, total, square, concentration, recent = (
        old[key] for key in ("mass", "total", "square", "concentration", "recent")
    )
    # Format 2 had not yet added these latest samples to its sums.
    for samples, rate in old["pending"]:
        if np.shape(samples) != mass.shape or not 0 <= rate <= 1:
            raise DamagedStateError("a history's pending samples do not fit it")
        weight, samples = rate * ~np.isnan(samples), np.nan_to_num(samples)
        mass, total = (1 - rate) * mass + weight, (1 - rate) * total + weight * samples
        square = (1 - rate) * square + weight * samples**2
        concentration = (1 - rate) ** 2 * concentration + weight * rate
        recent = recent + (samples - recent) / 10
    variance = np.minimum.reduce([old[f"noise_{n}"] for n in range(1, 2 if is_indexed else 5)])
    return {
        **{key: old[key] for key in ("count", "last_step", "share")},
        **{"size": len(mass), "visits": old["count"], "repeats": 0, "steps": 1},
        **{"gap": max(old["last_step"] / max(old["count"], 1), 1.0), "stray": [], "stray_age": 0.0},
        **_filled("fresh wait grain", 1.0),
        **{"mass": mass, "total": total, "square": square, "concentration": concentration},
        **{"variance": variance, "quiet": mass * variance, "seen": (old["peak"] > 0) * 1.0},
        **{"latest": np.nan_to_num(old["latest"]), "largest": old["peak"]},
        "lowest": np.minimum(recent, 0.0),
        **_filled("level drift slow_drift", recent),
        **_filled("slope bias jump", np.zeros(len(mass))),
    }


def _multipliers_2(old: Saved, estimator: Saved) -> Saved:
    multiplier, is_indexed = old["multiplier"], estimator["kind"] == "indexed"
    size = len(multiplier)
    prices: Saved = {"size": size, "pushed": 0.0, "descended": 0.0, "steps": 230.0}
    if is_indexed:
        # At 40 visits, a row's impulse and its mean weight counted equally in its multiplier.
        blend = old["visits"] ** 2 / (old["visits"] ** 2 + 40**2)
        impulse = old["impulse"] / (old["objective"] or 1.0)
        average, time = old["applied"] + blend * (impulse - old["applied"]), 230.0**3 * 10
        prices |= {"applied": average, "objective": time, "impulse": average * time}
        prices["visits"] = np.full(size, 8.0)
    else:
        steps = old["objective_mean"] + old["objective"] or 1.0
        prices |= {
            "applied": (old["applied_mean"] + old["applied"]) / steps * 10,
            "objective": 10.0,
        }
    is_shared = is_indexed or size > 8
    items = 1 if is_shared else size
    return {
        **_filled("idle probes_used quiet", 0),
        **_filled("patience wait batch", 1.0),
        **_filled("carry length least_length urgency engaged drive", 0.0),
        **_filled("usual_gain usual_reach target", 0.0),
        **_filled("unprobed calm", False),
        **{"equality": estimator["equality"], "arrived": old["arrived"], "prices": prices},
        "law": {
            **{"size": size, "strain": 0.0, "span": np.full(size, 1e-150 * old["arrived"])},
            **_filled("multiplier weight", multiplier),
            **_filled("threat gain pace firmness fastest speed outside wariness", np.zeros(size)),
        },
        "sensitivity": {
            **{"size": items, "is_shared": is_shared, **_filled("probes flat first due", 0)},
            **_filled("norm steepest inverse_norm balance top_speed probed_at", np.zeros(items)),
        },
    }


def _filled(keys: str, value: float | Array) -> Saved:
    """`value` under each of `keys`. Each key gets its own copy of an array."""
    return {key: value.copy() if isinstance(value, np.ndarray) else value for key in keys.split()}


# Format 3 (commit 2f1b96e). Everything carries over. Format 4 renames fields, written here as
# old=new, and adds a few, which start as in a new run.

_CONTROLLER = """calm_steps=steady_steps ordinary=usual_norm objective=objective_norm
    pushing=constraint_share owed=credit"""
_MULTIPLIERS = """idle=unmeasured_steps probes_used=min_norm_probe carry=pending_steps
    patience=max_unmeasured wait=interval length=gradient_norm least_length=min_gradient_norm
    urgency=relative_weight unprobed=needs_probe arrived=has_reached_limit calm=is_steady
    quiet=idle_batches engaged=active_rows drive=weight_norm usual_reach=usual_response"""
_PID = """threat=predicted_violation span=error_scale gain=proportional_gain pace=integral_gain
    firmness=log_adaptive_gain fastest=peak_slope speed=step_change outside=infeasible_side
    wariness=extrapolation strain=jitter_excess"""
_SCALE = """steepest=max_norm balance=ratio top_speed=l1_norm flat=failures first=first_step
    due=next_step"""
_AVERAGED = "pushed=constraint_steps descended=objective_steps steps=time impulse=weight_sum"
_FILTER = """gap=mean_interval fresh=new_share wait=elapsed grain=variance_factor bias=innovation
    drift=moving_average slow_drift=double_average jump=difference mass=total_weight
    total=weighted_sum square=weighted_squares concentration=squared_weights quiet=noise_squares
    stray=jensen_gap stray_age=jensen_gap_window"""


def _format_3_to_4(old: Saved) -> Saved:
    rule, evidence, tally, watch = (old[k] for k in ("strategy", "evidence", "tally", "overwrites"))
    if "multipliers" in rule:
        parts = [[name, _multipliers_3(saved)] for name, saved in rule["multipliers"]]
        probes = {**rule["probes"], "round_start": 0.0}
        rule = {**_renamed(rule, _CONTROLLER), "probes": probes, "multipliers": parts}
    filters = {name: _renamed(track, _FILTER) for name, track in evidence["tracks"].items()}
    pending = {"pending": tally["sums"], "pending_steps": tally["steps"]}
    unused = old["unused"]
    return {
        **old,
        "strategy": rule,
        "evidence": {**_renamed(evidence, "moved=was_repaired"), **pending, "filters": filters},
        # The newest iterate keeps its share, which was 4/(age + 3) and is now 8/(length + 7).
        "window": {"length": max(2 * old["window"]["age"] - 1, 0.0), "idle": old["window"]["idle"]},
        "presence": _renamed(old["presence"], "uneven=is_uneven"),
        "unused": {"active": unused["joined"], "had_constraint_step": unused["constraints_reach"]},
        "edits": {"indices": [watch["witness"]], "samples": [None, None, watch["sample"]]},
        "batch_sizes": {"loop_scales_alike": None, "usual_rows": {}},
        "cones": [],
    }


def _multipliers_3(old: Saved) -> Saved:
    units = np.ones(old["sensitivity"]["size"])
    return {
        **_renamed(old, _MULTIPLIERS),
        "pid": _renamed(old["law"], _PID),
        "scale": {**_renamed(old["sensitivity"], _SCALE), "units": units, "is_growing": False},
        "averaged": _renamed(old["prices"], _AVERAGED),
        "stall": {"steps": 0, "entry": 0, "start": 0.0},
    }


# Format 4 (commit 5d7a24a). Its stored verdicts are dropped, and everything else carries over.


def _format_4_to_5(old: Saved) -> Saved:
    # The objective is taken to use every parameter, until its next step shows otherwise.
    unused = {**old["unused"], "of_objective": old["unused"]["active"]}
    sums = _filled("objective_sum objective_weight constraint_sum constraint_weight", 0.0)
    evidence, edits = old["evidence"], old["edits"]
    checks = [check["verdict"] for check in evidence["checks"].values()]
    is_repaired = evidence["was_repaired"] or set(checks) == {"verified"}
    return {
        **old,
        "statistics": evidence,
        "solution": {
            **{"checksums": [], "is_user_written": False, "is_repaired": is_repaired},
            **{"written": [], "written_before": [], "rewritten": []},
        },
        # In place of checksums, there is a sample of the weights that the last step left.
        "samples": {"indices": edits["indices"], "values": edits["samples"][-1]},
        "unused": unused,
        "growth": {**old["growth"], "skips": 0},
        "clipping": {"steps": 0, **sums},
        "shifts": {},
    }


def _renamed(saved: Saved, pairs: str) -> Saved:
    names = dict(pair.split("=") for pair in pairs.split())
    return {names.get(key, key): value for key, value in saved.items()}
