"""The time, the Python calls and the memory of one training step."""
