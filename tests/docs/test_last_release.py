"""A program that follows the latest release's manual keeps working."""

import inspect
import math
import pkgutil
import re
from pathlib import Path

import pytest

from torchcsa import Constraint

MANUAL = (Path(__file__).parents[1] / "fixtures/manual_5d7a24a.md").read_text(encoding="utf-8")
SECTIONS = {
    title: re.findall(r"^```\w+\n(.*?)^```", body, re.MULTILINE | re.DOTALL)
    for title, _, body in (part.partition("\n") for part in MANUAL.split("\n## ")[1:])
}
(TABLE,), (API,) = SECTIONS.pop("The table of constraints"), SECTIONS.pop("The API reference")
# The arguments whose new defaults CHANGELOG.md announces.
NEW_DEFAULTS = {"switch", "finish"}
# The arguments whose removal CHANGELOG.md announces.
REMOVED = {"torchcsa.switching.Choice": ["shares", "max_norm", "stretch"]}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", SECTIONS)
@pytest.mark.slow
def test_the_programs_run(page, run_blocks):
    names = run_blocks(page, SECTIONS[page])
    if page in ("README.md", "tutorial.md"):
        assert names["report"].holds


def test_the_table_of_constraints_can_be_called(table_names):
    assert all(isinstance(eval(call, table_names), Constraint) for call in TABLE.splitlines())


@pytest.mark.slow
def test_every_documented_call_still_binds():
    for line in API.splitlines():
        path, _, arguments = line.partition("(")
        found = pkgutil.resolve_name(path)
        if arguments:
            released = eval(f"lambda {arguments[:-1]}: None", {"nan": math.nan, "inf": math.inf})
            assert breaks(released, found) == REMOVED.get(path, []), path


def breaks(released, present):
    """The arguments with which a call of `released` would fail or differ on `present`."""
    before = inspect.signature(released).parameters
    now = {k: p for k, p in inspect.signature(present).parameters.items() if k != "self"}
    now = {name: parameter for name, parameter in now.items() if not name.startswith("_")}

    def is_kept(place, old):
        new = now.get(old.name)
        if new is None:
            return False
        is_by_name = old.kind in (old.KEYWORD_ONLY, old.VAR_KEYWORD)
        is_placed = is_by_name or (list(now).index(old.name), new.kind) == (place, old.kind)
        any_default = old.default in (old.empty, ...) or old.name in NEW_DEFAULTS
        return is_placed and (any_default or repr(old.default) == repr(new.default))

    lost = [old.name for place, old in enumerate(before.values()) if not is_kept(place, old)]
    added = [new for name, new in now.items() if name not in before]
    return lost + [p.name for p in added if p.default is p.empty and "VAR_" not in p.kind.name]


@pytest.mark.parametrize(
    "changed",
    [
        lambda a: 0,
        lambda b=1, a=0: 0,
        lambda a, b=2: 0,
        lambda a, b=1, *, c: 0,
        lambda a, *, b=1: 0,
    ],
)
def test_a_break_is_noticed(changed):
    assert breaks(lambda a, b=1: 0, changed)
