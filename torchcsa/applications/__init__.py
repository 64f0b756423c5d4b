"""The paper's applications: CVaR portfolios with their SAA baseline, and a metric-learning SVM."""

from torchcsa.applications.metric_svm import MetricSVM
from torchcsa.applications.portfolio import Portfolio, cvar_portfolio
from torchcsa.applications.saa import saa_portfolio

__all__ = ["MetricSVM", "Portfolio", "cvar_portfolio", "saa_portfolio"]
