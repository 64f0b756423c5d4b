"""The best portfolio of 20 S&P 500 stocks for each CVaR limit, from skfolio's daily prices."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from skfolio.datasets import load_sp500_dataset

from torchcsa.applications import cvar_portfolio

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--logs", type=Path, default=Path("runs/portfolio"))
args = parser.parse_args()

returns = load_sp500_dataset().pct_change().dropna()
chosen = cvar_portfolio(returns, limit=0.025, max_weight=0.25, progress=True, log_dir=args.logs)
print(f"Mean daily return {chosen.mean_return:.4%}; mean loss on the worst 5% {chosen.cvar:.4%}")
held = chosen.weights[chosen.weights > 0].sort_values()
print(held.round(3).to_string())

frontier = [cvar_portfolio(returns, limit / 1000, max_weight=0.25) for limit in range(23, 38, 2)]
figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot([100 * p.cvar for p in frontier], [100 * p.mean_return for p in frontier], "o-")
left.set(xlabel="CVaR, % a day", ylabel="mean return, % a day", title="The frontier")
right.barh(held.index, held)
right.set(xlabel="weight", title="The weights at a limit of 2.5%")
figure.savefig(args.logs / "portfolio.png")
print(f"Wrote {args.logs / 'portfolio.png'}")
