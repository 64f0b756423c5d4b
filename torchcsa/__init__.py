"""Train PyTorch models under expectation constraints, with nothing to tune."""

from torchcsa import constraints, domains, objectives, schedules, switching, theory
from torchcsa.constraints.constraint import Constraint
from torchcsa.errors import NoFeasibleIterateError
from torchcsa.optim.csa import CSAOptimizer
from torchcsa.optim.cspa import CSPAOptimizer
from torchcsa.optim.two_phase import two_phase_cspa
from torchcsa.repair.certificate import certify
from torchcsa.repair.checks import make_feasible, verify
from torchcsa.repair.normalisation import fresh_batchnorm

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
