"""A classifier whose auxiliary losses each have a cap in place of a weight."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.common import tasks
from benchmarks.problems.problem import mlp
from benchmarks.several_limits.job import Job, Setup, Sides
from torchcsa import constraints as C


def auxiliary_losses(folder: Path | None) -> Setup:
    """The code of a digit must also rebuild its pixels, stay small, and withstand noise."""
    digits = tasks.load("digits", folder)[0]
    x, y = digits.features.flatten(1), digits.labels
    noisy = x + 0.2 * torch.randn_like(x)
    encoder, head, decoder = mlp(64, 32, 8), nn.Linear(8, 10), nn.Linear(8, 64)

    def sides(rows: Tensor | slice, _: str | None) -> Sides:
        codes = encoder(x[rows])
        limits = {
            "pixel error": C.at_most((16 * (decoder(codes) - x[rows])).square().mean(1), 8.5),
            "code size": C.at_most(codes.square().mean(1), 0.1),
            "change under noise": C.at_most((encoder(noisy[rows]) - codes).square().sum(1), 0.06),
        }
        return Sides(F.cross_entropy(head(codes), y[rows]), limits)

    return Setup(nn.ModuleList([encoder, head, decoder]), sides, len(y))


JOBS = [Job("Digits: three auxiliary losses", auxiliary_losses, 1e-2, has_rates=False, batch=128)]
