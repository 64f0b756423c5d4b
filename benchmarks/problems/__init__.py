"""Long runs on many small problems. All of them were looked at during development."""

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

# The peers are tuned on these.
FAMILIES = {
    "Hock–Schittkowski problems and systems of equalities": classical.PROBLEMS,
    "Constraints for each row, and rare measurements": rows.PROBLEMS,
    "Sparsity gates and autoencoders": networks.PROBLEMS,
    "Rates and fairness of classifiers": tables.PROBLEMS,
    "Physics-informed networks": physics.PROBLEMS,
    "Policy gradients": policies.PROBLEMS,
    "Allocation": allocation.PROBLEMS,
    "Shape, size and distance of a network": shapes.PROBLEMS,
    "Hard equalities": equalities.PROBLEMS,
}
WITH_PEERS = [problem for family in FAMILIES.values() for problem in family]
# CVXPY gives the optima of these.
GENERATED = generated.PROBLEMS
BY_NAME = {problem.name: problem for problem in WITH_PEERS + GENERATED}
