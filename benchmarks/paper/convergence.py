"""Gap and violation against N, on problems whose optima are known, with fitted slopes.

In every problem the gradients are noisy. The rules differ in what the switch reads: the
constraint's exact value, or one noisy sample of it.
"""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks.common.pages import Block, Picture, Table
from benchmarks.common.runner import Runner
from torchcsa import Constraint, CSAOptimizer, CSPAOptimizer, NoFeasibleIterateError, schedules
from torchcsa.domains import L2Ball

SIZE = 16
PROBLEMS = ("CSA, convex", "CSA, strongly convex", "CSPA, convex", "CSPA, strongly convex")
# The rule, the deviation of the values that it reads, and the factor on the corollary's η.
RULES = {
    "tracked, one sample": ("tracked", 1.0, 0.0),
    "sampled, exact values": ("sampled", 0.0, 0.01),
    "sampled, one sample": ("sampled", 1.0, 0.01),
}


def functions(problem: str, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The objective minus its constrained optimum, and the constraint."""
    if problem == "CSA, convex":
        # On the ball of radius 2, the optimum is (1, √3, 0, ...).
        return (3 + math.sqrt(3)) - 3 * x[0] - x[1], x[0] - 1
    if problem == "CSA, strongly convex":
        # The point of the unit ball nearest to (4, 0, ...).
        return x @ x / 2 - 4 * x[0] + 3.5, (x @ x - 1) / 2
    if problem == "CSPA, convex":
        return (y - x).norm(), x.norm() - 0.1
    return (y - x).square().sum() / 2, (x @ x - 0.01) / 2


def policy(problem: str, steps: int, tolerance_scale: float) -> schedules.Policy:
    diameter, scale = L2Ball(2.0).diameter([SIZE]), {"tolerance_scale": tolerance_scale}
    return {
        "CSA, convex": schedules.Corollary6(steps, diameter, 3.4, 1.5, **scale),
        "CSA, strongly convex": schedules.Corollary11(steps, diameter, 6.1, 2.3, 1, 1, **scale),
        "CSPA, convex": schedules.Corollary17(steps, diameter, 1.5, **scale),
        "CSPA, strongly convex": schedules.Corollary21(2.3, 1, 1, **scale),
    }[problem]


def run(problem: str, rule: str, steps: int, seed: int) -> tuple[float, float]:
    """The output's distance from the optimal value, and its violation."""
    switch, deviation, tolerance_scale = RULES[rule]
    torch.manual_seed(seed)
    x, y = (
        torch.full((SIZE,), start, dtype=torch.float64, requires_grad=True) for start in (0.4, 0)
    )
    groups = [{"params": [side], "domain": L2Ball(2.0)} for side in (x, y)]
    options = {"switch": switch, "policy": policy(problem, steps, tolerance_scale)}
    two_sided = problem.startswith("CSPA")
    opt = CSPAOptimizer(*groups, **options) if two_sided else CSAOptimizer(groups[:1], **options)
    noises = torch.randn(steps, 2, SIZE, dtype=torch.float64) / math.sqrt(SIZE)
    for (zeta, xi), error in zip(noises, (deviation * torch.randn(steps)).tolist(), strict=True):
        objective, value = functions(problem, x, y)
        opt.zero_grad()
        noisy = objective + zeta @ (y if two_sided else x)
        opt.select(noisy, Constraint(value + error, value + xi @ x)).backward()
        opt.step()
    try:
        with warnings.catch_warnings():
            # Short runs end over the limit, which is what this benchmark measures.
            warnings.simplefilter("ignore")
            with opt.solution():
                gap, value = (number.item() for number in functions(problem, x, y))
    except NoFeasibleIterateError:
        return math.nan, math.nan
    return abs(gap), max(value, 0.0)


def slope(horizons: list[int], errors: np.ndarray) -> str:
    shown = errors > 0
    if shown.sum() < 2:
        return "none to fit"
    return f"{np.polyfit(np.log(horizons)[shown], np.log(errors[shown]), 1)[0]:+.2f}"


def convergence_rates(runner: Runner) -> Iterator[Block]:
    horizons, seeds = ([50, 100], 1) if runner.quick else ([100, 400, 1600, 6400], 4)
    jobs = [
        (p, r, n, seed) for p in PROBLEMS for r in RULES for n in horizons for seed in range(seeds)
    ]
    results = np.array(runner.map(run, jobs))
    means = np.nanmean(results.reshape(len(PROBLEMS), len(RULES), len(horizons), seeds, 2), axis=3)

    figure = Figure(figsize=(13, 6), layout="constrained")
    axes = figure.subplots(2, 4, sharex=True)
    rows = []
    for problem, panels, curves in zip(PROBLEMS, axes.T, means, strict=True):
        for rule, curve in zip(RULES, curves, strict=True):
            cells = [f"{slope(horizons, errors)} ({errors[-1]:.1e})" for errors in curve.T]
            rows.append([problem, rule, *cells])
            for panel, errors in zip(panels, curve.T, strict=True):
                panel.loglog(horizons, np.where(errors > 0, errors, np.nan), "o-", label=rule)
        panels[0].set(title=problem, ylabel="|gap|")
        panels[1].set(xlabel="N", ylabel="violation")
    axes[0, 0].legend()
    yield Table("convergence", ["problem", "rule", "gap", "violation"], rows)
    yield Picture("convergence", figure)
