"""Writes docs/api.md from the docstrings. In the repository's root: `python -m docs.make_api`."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("api.md")
# The page lists each module's `__all__`. An object that two modules export appears under the first.
MODULES = [
    "torchcsa",
    "torchcsa.optim.report",
    "torchcsa.certificate",
    "torchcsa.constraints",
    "torchcsa.objectives",
    "torchcsa.domains",
    "torchcsa.switching",
    "torchcsa.schedules",
    "torchcsa.theory",
    "torchcsa.applications",
    "torchcsa.integrations.tensorboard",
    "torchcsa.integrations.lightning",
    "torchcsa.integrations.transformers",
]
OPENING = """<!-- Generated from the docstrings by `python -m docs.make_api`. Do not edit. -->

# API reference

Equation numbers such as (2.6), and symbols such as γ and η, are those of [the paper](paper.md). The
*output* of a run is its [solution](feasibility.md#the-solution), which is *swapped in* while the
model holds it in place of the training weights.
The [guide](constraints.md#several-at-once-and-your-own) defines an *entry*."""
SECTION = re.compile(r"^(Args|Attributes|Raises|Returns|Yields|Examples):\n((?: .*\n|\n)+)", re.M)
WIDTH = 100


def markdown(docstring: str | None) -> str:
    """A docstring in Google's style, with its sections as lists and its examples as code."""

    def section(found: re.Match) -> str:
        title, body = found[1], textwrap.dedent(found[2]).strip()
        if title == "Examples":
            return f"```pycon\n{body}\n```\n\n"
        if title in ("Args", "Attributes", "Raises"):
            items = (item.split(": ", 1) for item in re.sub(r"\n +", " ", body).splitlines())
            body = "\n".join(f"- `{names}`: {text}" for names, text in items)
        return f"**{'Arguments' if title == 'Args' else title}**\n\n{body}\n\n"

    return SECTION.sub(section, inspect.cleandoc(docstring or "") + "\n").strip()


def signature(name: str, item: Any) -> str:
    """The call, without the arguments' types: those print differently in each Python version."""
    found = inspect.signature(item)
    shown = [p for key, p in found.parameters.items() if key != "self" and not key.startswith("_")]
    arguments = str(inspect.Signature([p.replace(annotation=p.empty) for p in shown]))
    result = found.return_annotation
    if getattr(result, "__module__", "").startswith("torchcsa"):
        arguments += f" -> {result.__name__}"
    call = f"{'class' if inspect.isclass(item) else 'def'} {name}{arguments}"
    # Lines may break only after a comma, so the other spaces are hidden from `fill`.
    lines = textwrap.fill(re.sub("(?<!,) ", "\0", call), WIDTH, subsequent_indent="    ")
    return "```python\n" + lines.replace("\0", " ") + "\n```"


def members(owner: type, listed: dict[Any, str]) -> Iterator[tuple[str, Any]]:
    """The methods and properties that users call, less those that an earlier class covers."""
    seen = set()
    for base in _bases(owner):
        if base is not owner and any(base in other.__mro__ for other in _classes(listed)):
            continue
        for name, member in vars(base).items():
            is_member = isinstance(member, property | cached_property)
            if inspect.isfunction(member):
                # Building an optimizer makes torch copy the inherited `step` into the subclass.
                is_member = member.__qualname__.startswith(f"{base.__name__}.")
            if name.startswith(("_", "join_")) or name in seen or not is_member:
                continue
            seen.add(name)
            # An override without a docstring, such as a trainer's hook, adds nothing to its base.
            if member.__doc__ or not any(hasattr(parent, name) for parent in base.__mro__[1:]):
                yield name, member


def entry(path: str, item: Any, listed: dict[Any, str]) -> Iterator[str]:
    """The paragraphs on one function or class. `listed` has the paths of those before it."""
    name = path.rpartition(".")[2]
    yield f"### `{path}`"
    if not inspect.isabstract(item):
        yield signature(name, item)
    yield markdown(item.__doc__)
    if not inspect.isclass(item):
        return
    if relatives := [other for other in _classes(listed) if set(_bases(other)) & set(_bases(item))]:
        yield f"The methods listed under {_link(listed[relatives[0]])} apply here too."
    for key, member in members(item, listed):
        yield f"#### `{name}.{key}`"
        if inspect.isfunction(member):
            yield from (signature(key, member), markdown(member.__doc__))
        else:
            yield f"*Property.* {markdown(member.__doc__)}".strip()


def page() -> str:
    listed: dict[Any, str] = {}
    index, body = ["| Module | Names |", "| --- | --- |"], []
    for module in map(importlib.import_module, MODULES):
        items = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
        paths = [p for p, item in items.items() if not (inspect.ismodule(item) or item in listed)]
        # A base class comes before its subclasses.
        paths.sort(key=lambda path: not inspect.isabstract(items[path]))
        index.append(f"| `{module.__name__}` | {', '.join(map(_link, paths))} |")
        body.append(f"## `{module.__name__}`")
        if not (module.__doc__ or "").startswith("The public import path"):
            body.append(markdown(module.__doc__))
        for path in paths:
            body += entry(path, items[path], listed)
            listed[items[path]] = path
    return "\n\n".join(filter(None, [OPENING, "\n".join(index), *body])) + "\n"


def _bases(owner: type) -> list[type]:
    """The class itself, and those of its bases that belong to torchcsa."""
    return [base for base in owner.__mro__ if base.__module__.startswith("torchcsa")]


def _classes(listed: dict[Any, str]) -> Iterator[type]:
    return filter(inspect.isclass, listed)


def _link(path: str) -> str:
    return f"[`{path.rpartition('.')[2]}`](#{path.replace('.', '').lower()})"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
