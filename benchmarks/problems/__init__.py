"""The problem suite. No default was chosen by looking at the families that are set aside."""

from benchmarks.problems import (
    allocation,
    classical,
    equalities,
    networks,
    physics,
    policies,
    rows,
    shapes,
    tables,
)

DEVELOPMENT = classical.PROBLEMS + rows.PROBLEMS + networks.PROBLEMS + tables.PROBLEMS
SET_ASIDE = physics.PROBLEMS + policies.PROBLEMS + allocation.PROBLEMS + shapes.PROBLEMS
HARD_EQUALITIES = equalities.PROBLEMS
BY_NAME = {problem.name: problem for problem in DEVELOPMENT + SET_ASIDE + HARD_EQUALITIES}
