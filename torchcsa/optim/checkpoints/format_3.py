"""Turns the run of a format 3 checkpoint (commit 2f1b96e) into that of format 4.

Everything carries over. Format 4 adds a few fields, which start as in a new run.
"""

from typing import Any

import numpy as np


def migrate(old: dict[str, Any]) -> dict[str, Any]:
    rule, old = old["strategy"], {**old, "cones": []}
    old = {**old, "window": migrated_window(old["window"])}
    if "multipliers" not in rule:
        return old
    parts = [[name, _multipliers(fields)] for name, fields in rule["multipliers"]]
    probes = {**rule["probes"], "round_start": 0.0}
    return {**old, "strategy": {**rule, "probes": probes, "multipliers": parts}}


def migrated_window(old: dict[str, Any]) -> dict[str, Any]:
    """The newest iterate keeps its share, which was 4/(age + 3) and is now 8/(age + 7)."""
    return {**old, "age": max(2 * old["age"] - 1, 0.0)}


def _multipliers(old: dict[str, Any]) -> dict[str, Any]:
    units = np.ones(old["sensitivity"]["size"])
    sensitivity = {**old["sensitivity"], "units": units, "is_growing": False}
    return {
        **old,
        "sensitivity": sensitivity,
        "stall": {"steps": 0, "entry": 0, "start": 0.0},
        "divergence": {"steps": 0, "earlier": 0.0, "is_found": False},
    }
