"""Train PyTorch models under expectation constraints, with nothing to tune."""

from torchcsa import constraints, domains, schedules, switching
from torchcsa.constraints.constraint import Constraint
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.optim.csa import CSAOptimizer
from torchcsa.optim.cspa import CSPAOptimizer

__all__ = [
    "CSAOptimizer",
    "CSPAOptimizer",
    "Constraint",
    "NoFeasibleIterateError",
    "constraints",
    "domains",
    "schedules",
    "switching",
]
