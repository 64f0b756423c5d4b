"""Synthetic markets, and their exact optima."""

import math
from statistics import NormalDist

import cvxpy
import numpy as np
import torch
from torch import Tensor

TAIL = 0.05
# The CVaR of a standard normal loss.
NORMAL_CVAR = NormalDist().pdf(NormalDist().inv_cdf(1 - TAIL)) / TAIL


class FactorMarket:
    """Gaussian returns from 40 factors, a stand-in for the model that the paper only cites.

    The factors' covariance has a condition number of at most 20, the loadings are normal, each
    residual variance is a tenth of the asset's factor variance, and the means lie in [1, 5].
    """

    def __init__(self, assets: int, seed: int = 0) -> None:
        self.generator = torch.Generator().manual_seed(seed)
        options = {"generator": self.generator, "dtype": torch.float64}
        variances = 0.05 + 0.95 * torch.rand(40, 1, **options)
        self.loadings = variances.sqrt() * torch.randn(40, assets, **options)
        self.residual = (0.1 * self.loadings.square().sum(0)).sqrt()
        self.mean = 1 + 4 * torch.rand(assets, **options)

    def sample(self, rows: int) -> Tensor:
        # Drawing in float32 is several times faster.
        noise = torch.randn(rows, len(self.mean), generator=self.generator).double()
        factors = torch.randn(rows, 40, generator=self.generator).double()
        return noise.mul_(self.residual).add_(self.mean).addmm_(factors, self.loadings)

    def deviation(self, weights: Tensor) -> float:
        return math.hypot((self.loadings @ weights).norm(), (self.residual * weights).norm())

    def true_cvar(self, weights: Tensor) -> float:
        return NORMAL_CVAR * self.deviation(weights) - float(self.mean @ weights)

    def best_mean(self, limit: float) -> float:
        """The optimum over the true distribution, which is a cone program."""
        weights = cvxpy.Variable(len(self.mean), nonneg=True)
        mean = self.mean.numpy() @ weights
        parts = [self.loadings.numpy() @ weights, cvxpy.multiply(self.residual.numpy(), weights)]
        risk = NORMAL_CVAR * cvxpy.norm(cvxpy.hstack(parts)) - mean
        problem = cvxpy.Problem(cvxpy.Maximize(mean), [cvxpy.sum(weights) == 1, risk <= limit])
        return problem.solve(solver="CLARABEL")


def table_cvar(table: np.ndarray, weights: np.ndarray) -> float:
    """min over τ of τ + E(loss − τ)₊ / tail."""
    losses = -(table @ weights)
    threshold = np.quantile(losses, 1 - TAIL, method="inverted_cdf")
    return float(threshold + np.maximum(losses - threshold, 0).mean() / TAIL)
