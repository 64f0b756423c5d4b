"""A program written against a release keeps working: its names and arguments stay."""

import dataclasses
import importlib
import inspect
import json
from functools import cached_property, reduce
from pathlib import Path

import pytest

# Each was written at the commit in its name. A later release adds its own file, and changes none.
FILES = sorted(Path(__file__).parent.glob("fixtures/interface_*.json"))
RELEASED = [item for file in FILES for item in json.loads(file.read_text()).items()]


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def find(path):
    module, _, name = path.partition(":")
    return reduce(getattr, name.split("."), importlib.import_module(module))


@pytest.mark.parametrize("module", sorted({path.partition(":")[0] for path, _ in RELEASED}))
def test_every_released_call_still_binds(module):
    for path, released in RELEASED:
        if path.partition(":")[0] != module:
            continue
        if released == "field":
            owner, _, name = path.rpartition(".")
            assert name in [field.name for field in dataclasses.fields(find(owner))], path
        elif released == "property":
            assert isinstance(find(path), property | cached_property), path
        elif released == "name":
            assert find(path) is not None
        else:
            assert_compatible(path, released, arguments(find(path)))


def assert_compatible(path, before, now):
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(before):
        assert name in places, f"{path} lost {name}"
        new_place, new_kind, new_default = places.pop(name)
        is_by_name = kind == "KEYWORD_ONLY" or kind == new_kind == "VAR_KEYWORD"
        assert is_by_name or (new_place, new_kind) == (place, kind), f"{path}: {name}"
        assert default in (None, new_default), f"{path} changed the default of {name}"
    required = [n for n, (_, kind, d) in places.items() if d is None and "VAR_" not in kind]
    assert not required, f"{path} now requires {required}"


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
    with pytest.raises(AssertionError):
        assert_compatible("f", arguments(lambda a, b=1: 0), arguments(changed))
