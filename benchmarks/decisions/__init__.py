"""Decisions on test rows, against moved thresholds and Cooper; and rates as objectives."""
