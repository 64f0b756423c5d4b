"""A batch's value travels one way through the package, and so do the imports."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchcsa"
# Each layer may import from itself and from those above it here.
LAYERS = [
    "_common _state _distributed errors",
    "constraints domains schedules switching",
    "objectives theory",
    # These two are on one line, so neither may import the other.
    "control repair",
    "optim certificate",
    "integrations",
    "applications",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def imported_names(node):
    if not isinstance(node, ast.ImportFrom | ast.Import):
        return []
    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
    return [prefix + alias.name for alias in node.names]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = (name.split(".") for name in imported_names(node))
        yield from (parts[1] for parts in names if parts[0] == "torchcsa")


@pytest.mark.parametrize(
    "part", sorted({path.stem for path in PACKAGE.glob("[a-z_][a-z]*")} - {"py"})
)
def test_imports_go_one_way(part):
    files = list((PACKAGE / part).rglob("*.py")) or [PACKAGE / f"{part}.py"]
    for path in files:
        for other in imported(path):
            # A name from the package's top level stands for `optim`.
            depth = DEPTH.get(other, DEPTH["optim"])
            assert other == part or depth < DEPTH[part] or depth == 0, f"{path} imports {other}"


def test_the_repair_imports_nothing_from_the_training_side():
    used = {other for path in (PACKAGE / "repair").glob("*.py") for other in imported(path)}
    assert used == {"repair", "constraints", "domains", "errors", "_common", "_distributed"}


def test_nothing_searches_memory():
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        assert "gc" not in {name.split(".")[0] for node in nodes for name in imported_names(node)}


def files_imported_by(path):
    """A package's `__init__` counts only where a name is taken from it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        for name in imported_names(node):
            target = PACKAGE.parent.joinpath(*name.split("."))
            places = (target, target.parent)
            files = (f for p in places for f in (p.with_suffix(".py"), p / "__init__.py"))
            if name.startswith("torchcsa.") and (found := next(filter(Path.exists, files), None)):
                yield found


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(files_imported_by(path)) for path in PACKAGE.rglob("*.py")}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index(PACKAGE / "control/pid.py") < order.index(PACKAGE / "optim/_step.py")
    users = {path.name for path, used in graph.items() if PACKAGE / "optim/_step.py" in used}
    assert users <= {"base.py"}


def test_no_private_name_of_torch_is_imported_with_a_module():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            for name in imported_names(node):
                assert not (name.startswith("torch.") and "._" in name), f"{path} imports {name}"
