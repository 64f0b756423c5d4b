"""A gradient's size in the inner optimizer's own metric, for the controller's probes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torchcsa._common import in_pieces, widen
from torchcsa._distributed import local, whole
from torchcsa.optim.inner.optimizers import Inner
from torchcsa.optim.step.gradients import rank_share
from torchcsa.switching.strategy import Metric, Scale

_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "sum")


def metric_roots(
    inner: Inner, scale: Scale, output: dict[Tensor, Tensor], group: Any
) -> list[Tensor]:
    """Scalars on the device, whose squares summed over the ranks are what `read_metric` takes."""
    top, roots = inner.lr, []
    totals = []
    for optimizer in inner:
        for settings in optimizer.param_groups:
            pace = float(settings.get("lr", 1.0) or 0.0) / top if top else 1.0
            for param in settings["params"]:
                if param.grad is None:
                    if param.requires_grad:
                        roots.append(widen(local(param).new_zeros(())))
                    continue
                gradient, share = local(param.grad), rank_share(param, group)
                gradient = gradient.to_dense() if gradient.is_sparse else gradient
                square = _square(optimizer, settings, param, gradient, scale)
                roots.append((square * (pace * share)).sqrt())
                pieces = in_pieces(gradient, local(output.get(param, param)), local(param))
                speed, slope = sum(_speed_and_slope(*piece) for piece in pieces)  # type: ignore[misc]
                own = torch.stack([pace * speed, slope.relu(), (-slope).relu()])
                totals.append(share * own.to(roots[0].device))
    total = torch.stack(totals).sum(0) if totals else roots[0].new_zeros(3)
    return [*roots, *total.sqrt()]


def read_metric(inner: Inner, squares: list[float]) -> tuple[Metric, float]:
    """The metric, and the gradient times the way from the iterate to the output."""
    *by_tensor, speed, uphill, downhill = squares
    plain = all(isinstance(optimizer, torch.optim.SGD | torch.optim.ASGD) for optimizer in inner)
    return Metric(np.array(by_tensor), math.inf if plain else speed), uphill - downhill


def _square(
    optimizer: Optimizer, settings: dict[str, Any], param: Tensor, gradient: Tensor, scale: Scale
) -> Tensor:
    """hᵀPh, where a steady gradient h makes steps of −lr·Ph."""
    momentum = 1 / (1 - min(settings.get("momentum") or 0.0, 0.999))
    if isinstance(optimizer, torch.optim.SGD | torch.optim.ASGD):
        momentum *= 1 - settings.get("dampening", 0.0)
        domain = settings.get("domain")
        if domain is not None and not domain.euclidean and gradient.shape == param.shape:
            slope = gradient.double()
            point = domain.prox(whole(param).double(), 0 * slope)
            nudge = 1e-4 / slope.abs().max().clamp(min=1e-300)
            moved = (point - domain.prox(point, nudge * slope)) / nudge
            return momentum * (moved * (slope - slope.mean())).sum().abs()
        return momentum * _sum_of_squares(gradient)
    state = optimizer.state.get(param, {})
    key = next((key for key in _SECOND_MOMENTS if key in state), None)
    if key is None or state[key].shape != param.shape or "acc_delta" in state:
        # Muon, Lion, Adafactor and the like move each weight by about lr, whatever the gradient.
        return (_sum_of_squares(gradient) * gradient.numel()).sqrt() / scale.usual
    correction = 1.0
    if "betas" in settings:
        momentum, steps = 1.0, state.get("step", settings.get("k", math.inf))
        correction = 1 - settings["betas"][1] ** steps + 1e-30
    parts = []
    for piece, moment in in_pieces(gradient, local(state[key])):
        size = widen(piece).abs().reshape(-1)
        root = (widen(moment) / correction).sqrt_().reshape(-1)
        # A weight that only this gradient moves would soon have its square as the moment.
        root.clamp_(min=size * (scale.usual * scale.least)).add_(settings.get("eps", 1e-8) + 1e-30)
        parts.append(size.dot(torch.div(size, root, out=root)))
    return momentum * sum(parts[1:], parts[0])


def _sum_of_squares(gradient: Tensor) -> Tensor:
    return torch.stack([widen(piece).square().sum() for (piece,) in in_pieces(gradient)]).sum()


def _speed_and_slope(gradient: Tensor, mean: Tensor, param: Tensor) -> Tensor:
    gradient = widen(gradient)
    way = (mean.to(param.device) - param).to(gradient.dtype)
    return torch.stack([gradient.abs().sum(), gradient.reshape(-1).dot(way.reshape(-1))])
