"""The pieces of a step: what it follows, what it measures, and what the host learns from it."""
