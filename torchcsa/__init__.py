"""Train PyTorch models under expectation constraints, with nothing to tune."""

from torchcsa import constraints, domains, objectives, schedules, switching, theory
from torchcsa.batchnorm import fresh_batchnorm
from torchcsa.constraints.constraint import Constraint
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.feasibility.certificate import certify
from torchcsa.feasibility.checks import make_feasible, verify
from torchcsa.optim.csa import CSAOptimizer
from torchcsa.optim.cspa import CSPAOptimizer
from torchcsa.optim.two_phase import two_phase_cspa

__all__ = [
    "CSAOptimizer",
    "CSPAOptimizer",
    "Constraint",
    "NoFeasibleIterateError",
    "certify",
    "constraints",
    "domains",
    "fresh_batchnorm",
    "make_feasible",
    "objectives",
    "schedules",
    "switching",
    "theory",
    "two_phase_cspa",
    "verify",
]
