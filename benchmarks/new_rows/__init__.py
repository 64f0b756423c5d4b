"""Limits that must hold in the population, at 95% confidence, and what that costs."""
