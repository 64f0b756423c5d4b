"""The problem suite. No default was chosen by looking at the families that are set aside."""

from benchmarks.problems import (
    allocation,
    classical,
    equalities,
    generated,
    networks,
    physics,
    policies,
    rows,
    shapes,
    tables,
)

DEVELOPMENT = classical.PROBLEMS + rows.PROBLEMS + networks.PROBLEMS + tables.PROBLEMS
FURTHER = physics.PROBLEMS + policies.PROBLEMS + allocation.PROBLEMS + shapes.PROBLEMS
HARD_EQUALITIES = equalities.PROBLEMS
GENERATED, SET_ASIDE = generated.PROBLEMS, generated.SET_ASIDE
# The peers are tuned on these. The generated problems have CVXPY's optima to answer to.
WITH_PEERS = DEVELOPMENT + FURTHER + HARD_EQUALITIES
FOR_TUNING = WITH_PEERS + GENERATED
BY_NAME = {problem.name: problem for problem in FOR_TUNING + SET_ASIDE}
