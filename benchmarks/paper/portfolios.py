"""Section 4 of Lan and Zhou: the CVaR portfolio tables."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.common.pages import Table
from benchmarks.common.runner import Runner
from benchmarks.portfolios.markets import TAIL, FactorMarket
from benchmarks.portfolios.solvers import saa_weights
from torchcsa import CSAOptimizer, schedules, theory
from torchcsa.applications import cvar_portfolio
from torchcsa.applications.saa import threshold_range
from torchcsa.domains import Box, Simplex

# Table 4.1's c_e, and the objective and constraint of Tables 4.2 and 4.3 at each N.
TOLERANCE_SCALES = {500: 0.005, 1000: 0.05}
HORIZONS = (500, 1000, 2000, 5000)
PUBLISHED = {
    (500, "CSA"): ((-4.698, 2.009), (-4.658, 1.754), (-4.867, 2.411), (-4.856, 1.646)),
    (500, "SAA"): ((-4.977, 14.42), (-4.977, 9.178), (-4.984, 6.807), (-4.984, 4.538)),
    (1000, "CSA"): ((-4.531, 15.59), (-4.665, 15.49), (-4.634, 15.67), (-4.883, 17.86)),
    (1000, "SAA"): ((-4.994, 35.30), (-4.994, 37.01), (-4.994, 29.79), (-4.994, 19.08)),
}


def papers_csa(market: FactorMarket, steps: int) -> Tensor:
    """Algorithm 1 on (x, τ), one scenario per step, with Corollary 6 and Table 4.1's factors."""
    assets = len(market.mean)
    weights = torch.full_like(market.mean, 1 / assets, requires_grad=True)
    threshold = market.mean.mean().neg().requires_grad_()
    widest = max(map(market.deviation, torch.eye(assets, dtype=torch.float64)))
    simplex, box = Simplex(entropic=True), Box(*threshold_range(market.mean, widest, TAIL))

    def sample() -> tuple[Tensor, Tensor]:
        loss = -market.sample(1)[0] @ weights
        return -market.mean @ weights, threshold + (loss - threshold).relu() / TAIL

    *bounds, _ = theory.estimate_constants([weights, threshold], sample, dual_norm=math.inf)
    diameter = math.hypot(simplex.diameter([assets]), box.diameter([1]))
    scale = TOLERANCE_SCALES.get(assets, 0.05)
    policy = schedules.Corollary6(steps, diameter, *bounds, step_scale=0.5, tolerance_scale=scale)
    groups = [{"params": [weights], "domain": simplex}, {"params": [threshold], "domain": box}]
    opt = CSAOptimizer(groups, switch="sampled", policy=policy)
    for _ in range(steps):
        opt.zero_grad()
        opt.select(*sample()).backward()
        opt.step()
    opt.eval()
    return weights.detach()


def saa(market: FactorMarket, steps: int) -> Tensor:
    return torch.tensor(saa_weights(market.sample(steps), 0.0, mean=market.mean))


def ours(market: FactorMarket, steps: int) -> Tensor:
    return torch.tensor(cvar_portfolio(market.sample, 0.0, steps=steps).weights)


METHODS: dict[str, Callable[[FactorMarket, int], Tensor]] = {
    "default": ours,
    "CSA": papers_csa,
    "SAA": saa,
}


def fresh_cvar(market: FactorMarket, portfolios: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """The CVaR of each row of `portfolios` on fresh scenarios, and its standard error."""
    losses = -torch.cat([market.sample(rows // 10) @ portfolios.T for _ in range(10)])
    threshold = losses.quantile(1 - TAIL, dim=0)
    terms = threshold + (losses - threshold).relu() / TAIL
    return terms.mean(0), terms.std(0) / math.sqrt(rows)


def run(assets: int, horizons: tuple[int, ...]) -> list[list[str]]:
    """The rows for one market: each method, what the paper published for it, and the optimum."""
    torch.manual_seed(0)
    market, rows = FactorMarket(assets), []
    for name, method in METHODS.items():
        portfolios = torch.stack([method(market, steps) for steps in horizons])
        results = zip(
            -portfolios @ market.mean, *fresh_cvar(market, portfolios, 50_000), strict=True
        )
        rows.append([name, *(f"{f:.3f} / {g:+.2f} ± {error:.2f}" for f, g, error in results)])
        if published := PUBLISHED.get((assets, name)):
            rows.append([f"{name}, as published", *(f"{f:.3f} / {g:+.2f}" for f, g in published)])
    return [*rows, ["the exact optimum", *[f"{-market.best_mean(0.0):.3f}"] * len(horizons)]]


def portfolio_table(runner: Runner) -> Table:
    sizes, horizons = ((30,), (100,)) if runner.quick else (tuple(TOLERANCE_SCALES), HORIZONS)
    results = runner.map(run, [(assets, horizons) for assets in sizes])
    rows = [[assets, *row] for assets, own in zip(sizes, results, strict=True) for row in own]
    return Table("portfolios", ["assets", "method", *(f"N = {steps}" for steps in horizons)], rows)
