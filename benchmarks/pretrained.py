"""The pruning of a pretrained network, under both rules and Cooper, with no repair."""

from typing import Any

from benchmarks.common import print_table, remembered, table_options
from benchmarks.problems.problem import Batch, Instance, Problem
from benchmarks.problems.training import run_ours, run_peer
from examples.pruning import GatedClassifier
from torchcsa import Constraint

DENSITY = 0.1
METHODS = ("tracked", "soft", 0.01, 0.1, 1.0)


def pruning(_: Any) -> Instance:
    net = GatedClassifier()

    def batch(_: int) -> Batch:
        return net.batch_loss(), {"density": Constraint(net.open_chances().mean() - DENSITY)}

    def truth() -> tuple[Any, Any]:
        return net.disagreement(net.learned_gates()), net.open_chances().mean() - DENSITY

    return Instance([net.odds], batch, truth)


PROBLEMS = [
    Problem("DistilBERT, density 10%: answers changed", pruning, "Adam", 0.2, 300, 0.005, 0.0),
]


def run(place: int, method: Any) -> tuple[float, float]:
    """A number stands for Cooper's nuPI at that dual rate, with the better of its two outputs."""
    problem = PROBLEMS[place]
    if isinstance(method, str):
        return run_ours(problem, method, 1.0, 0, None)[:2]
    setting = {"rate": method, "gain": 10 * method, "pace": 1.0}
    outputs = run_peer(problem, "Cooper nuPI", setting, 0, None).values()
    return min(outputs, key=lambda out: (max(out.violation, problem.over_limit), out.cost))[:2]


def main() -> None:
    args = table_options(__doc__)
    jobs = [(place, method) for place in range(len(PROBLEMS)) for method in METHODS]
    cells = (
        f"{cost:.3f} / {over:+.3f}" for cost, over in remembered(run, jobs, args, "pretrained")
    )
    rows = [[problem.name, *(next(cells) for _ in METHODS)] for problem in PROBLEMS]
    header = [method if isinstance(method, str) else f"Cooper, {method}" for method in METHODS]
    print_table("Cost / violation", ["problem: cost", *header], rows)


if __name__ == "__main__":
    main()
