"""The public import path of `fresh_batchnorm`, which lives in `torchcsa.feasibility`."""

from torchcsa.feasibility.batchnorm import fresh_batchnorm

__all__ = ["fresh_batchnorm"]
