"""A batch's value travels one way through the package, and so do the imports."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchcsa"
# Each layer may import from itself and from those above it here.
LAYERS = [
    "_common _state _distributed errors batchnorm",
    "constraints domains schedules",
    "estimators objectives theory",
    "switching feasibility",
    "optim certificate",
    "integrations",
    "applications",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (parts[1] for parts in names if parts[0] == "torchcsa")


@pytest.mark.parametrize(
    "part", sorted({path.stem for path in PACKAGE.glob("[a-z_][a-z]*")} - {"py"})
)
def test_imports_go_one_way(part):
    files = list((PACKAGE / part).glob("*.py")) or [PACKAGE / f"{part}.py"]
    for path in files:
        for other in imported(path):
            # A name from the package's top level stands for `optim`.
            depth = DEPTH.get(other, DEPTH["optim"])
            assert other == part or depth < DEPTH[part] or depth == 0, f"{path} imports {other}"
