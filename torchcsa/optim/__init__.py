"""The optimizers. Import them from `torchcsa`. To read how they work, start with `_step.py`."""
