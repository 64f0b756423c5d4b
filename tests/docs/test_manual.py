"""Every Python block of a page runs, in order.

The README, the tutorial and the page on CSPA run on their own, and must print what they show. The
other pages run on the small problem of `conftest.py`.
"""

import ast
import importlib
import re
from functools import partial
from pathlib import Path

import pytest
import torch

import torchcsa
from docs import make_api
from tests.helpers import network
from torchcsa import Constraint, constraints
from torchcsa.control import constants, pid
from torchcsa.optim.base import CooperativeOptimizer

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
BENCHMARKS = sorted(ROOT.glob("docs/benchmarks/*.md"))
GALLERY = sorted(ROOT.glob("docs/gallery/*.md"))
README, TUTORIAL, CSPA = ROOT / "README.md", ROOT / "docs/tutorial.md", ROOT / "docs/cspa.md"
STANDALONE = README, TUTORIAL, CSPA
# The blocks of the API reference are signatures.
GUIDES = [page for page in PAGES if page not in STANDALONE and page.name != "api.md"]
# CPUs round differently, so a printed decimal may be off by 2% or by 0.002, whichever is more.
PRINTED_TOLERANCE = {"rel": 0.02, "abs": 0.002}


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL)


def is_same_output(printed, shown):
    """Whether two texts differ only in their spacing, and slightly in their decimals."""
    ours, theirs = (re.split(r"(\d+\.\d+)", " ".join(text.split())) for text in (printed, shown))
    decimals, expected = ([float(part) for part in parts[1::2]] for parts in (ours, theirs))
    return ours[::2] == theirs[::2] and decimals == pytest.approx(expected, **PRINTED_TOLERANCE)


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("100 steps  gap 0.0501, verified", True),
        ("100 steps gap 0.06, verified", False),
        ("101 steps gap 0.05, verified", False),
        ("100 steps gap 0.05, violated", False),
        ("100 steps gap -0.05, verified", False),
    ],
)
def test_only_last_digits_may_differ(printed, is_same):
    assert is_same_output(printed, "100 steps gap 0.05, verified") == is_same


def run_standalone(page, capsys):
    """Run the blocks, and compare each one's output with the text block that follows it."""
    names = {"__name__": "page"}
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for block, shown in re.findall(pattern, read(page), re.MULTILINE | re.DOTALL):
        exec(block, names)
        printed = capsys.readouterr().out
        assert is_same_output(printed, shown), f"{page.name} should show:\n{printed}"
    return names


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [README, CSPA], ids=lambda page: page.name)
def test_a_page_prints_what_it_shows(page, capsys):
    assert run_standalone(page, capsys)["report"].holds


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_the_tutorial_ends_in_a_checked_file_and_its_tensorboard_page(
    tmp_path, monkeypatch, capsys
):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    monkeypatch.chdir(tmp_path)
    assert run_standalone(TUTORIAL, capsys)["certificate"].holds
    assert Path("model.pt").exists()
    tags = EventAccumulator(re.search(r"--logdir (\S+)", read(TUTORIAL))[1]).Reload().Tags()
    assert {"constraints/recall/bound", "constraints/parity/multiplier"} <= set(tags["scalars"])
    assert "custom_scalars__config__" in tags["tensors"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", list(filter(blocks, GUIDES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_run(page, run_blocks):
    run_blocks(page.name, blocks(page))


def test_the_guide_calls_every_constraint_rightly(table_names):
    opening = read(ROOT / "docs/constraints.md").split("\n## ")[0]
    table = [line for line in opening.splitlines() if line[:1] == "|"]
    calls = re.findall(r"`(.*?)`", "\n".join(table))
    assert all(isinstance(eval(call, table_names), Constraint) for call in calls)
    called = {ast.parse(call).body[0].value.func.id for call in calls}
    assert called == set(constraints.__all__) - {"Constraint"}


@pytest.mark.parametrize("page", GALLERY, ids=lambda page: page.name)
def test_a_gallery_page_quotes_its_script(page):
    """test_examples.py runs the scripts."""
    script = read(ROOT / re.search(r"examples/\w+\.py", read(page))[0])
    assert blocks(page)
    for block in blocks(page):
        assert " ".join(block.split()) in " ".join(script.split())


@pytest.mark.slow
def test_the_api_reference_is_current():
    # torch patches an optimizer's class on first use, which must not change the page.
    torchcsa.CSAOptimizer(network().parameters(), lr=0.1)
    assert read(make_api.PAGE) == make_api.page(), "Run `python -m docs.make_api`."


def test_the_api_reference_has_every_public_module():
    files = [file for file in ROOT.glob("torchcsa/**/*.py") if "\n__all__ = " in read(file)]
    paths = {".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files}
    public = {path.removesuffix(".__init__") for path in paths}
    assert public == set(make_api.MODULES)


@pytest.mark.slow
def test_the_api_reference_has_every_public_name():
    headings = re.findall(r"^#+ `(.*)`$", read(make_api.PAGE), re.MULTILINE)
    for module in map(importlib.import_module, make_api.MODULES):
        for name in module.__all__:
            is_at_top = getattr(module, name) is getattr(torchcsa, name, None)
            assert f"{'torchcsa' if is_at_top else module.__name__}.{name}" in headings
    methods = [name for name in vars(CooperativeOptimizer) if not name.startswith(("_", "join_"))]
    assert {f"CSAOptimizer.{name}" for name in methods} <= set(headings)


def test_the_fewest_rows_for_a_floor_are_as_the_guide_says():
    model = torch.nn.ParameterList([torch.ones(())])

    def finish(floor, groups, rows):
        ones, group = torch.ones(groups * rows), torch.arange(groups * rows) % groups
        perfect = partial(constraints.recall, labels=ones, at_least=floor, groups=group)
        return torchcsa.make_feasible(model, lambda: perfect(9 * model[0] * ones), confidence=0.95)

    table = re.findall(r"^\| (0\.\d+) \| (\d+) \| (\d+) ", read(ROOT / "docs/new-rows.md"), re.M)
    assert len(table) == 3
    for floor, *counts in table:
        for groups, rows in zip((1, 5), map(int, counts), strict=True):
            assert finish(float(floor), groups, rows).holds
            with pytest.raises(torchcsa.NoFeasibleIterateError, match="too few rows"):
                finish(float(floor), groups, rows - 1)


def test_the_rules_page_has_the_equations_and_constants_of_the_code():
    page = read(ROOT / "docs/rules.md")
    for equation in filter(None, re.search(r"```text\n(.*?)```", page, re.DOTALL)[1].splitlines()):
        assert equation in pid.__doc__
    assert set(re.findall(r"`([A-Z]+_[A-Z_]+)`", page)) <= set(vars(constants))


@pytest.mark.parametrize("page", PAGES + GALLERY + BENCHMARKS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
