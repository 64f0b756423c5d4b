"""Write docs/api.md from the docstrings: python docs/build_api.py."""

import importlib
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from torchcsa import certificate
from torchcsa.optim import report, two_phase

PAGE = Path(__file__).with_name("api.md")
MODULES = (
    "torchcsa torchcsa.constraints torchcsa.domains torchcsa.schedules torchcsa.theory "
    "torchcsa.switching torchcsa.applications torchcsa.integrations.tensorboard "
    "torchcsa.integrations.lightning torchcsa.integrations.transformers"
)
RESULTS = (
    report.Report,
    report.ConstraintReport,
    certificate.Certificate,
    certificate.CertifiedConstraint,
    two_phase.TwoPhaseResult,
    two_phase.Candidate,
)


def markdown(docstring: str) -> str:
    """Sections such as "Args:" become lists, and doctests become code blocks."""
    blocks = []
    for block in inspect.cleandoc(docstring).split("\n\n"):
        title, _, body = block.partition("\n")
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif title in ("Args:", "Attributes:", "Raises:", "Returns:"):
            items = re.split(r"\n    (?=\w+: )", "\n" + body)
            items = [re.sub(r"^(\w+): ", r"`\1`: ", " ".join(i.split())) for i in items if i]
            block = "\n".join([title, "", *(f"- {item}" for item in items)])
        blocks.append(block)
    return "\n\n".join(blocks)


def call(name: str, function: Any) -> str:
    """Without annotations, whose spelling depends on the version of Python."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"`{name}{inspect.Signature(bare)}`"


def members(cls: type, shown: set[Any]) -> Iterator[str]:
    """The documented methods and properties, each under the first class that has it."""
    names = set()
    for base in cls.__mro__:
        for name, member in vars(base).items() if base.__module__.startswith("torchcsa") else ():
            is_property = isinstance(member, property | cached_property)
            if name[0] == "_" or name in names or not (is_property or inspect.isfunction(member)):
                continue
            if member.__doc__ and member not in shown:
                names.add(name)
                shown.add(member)
                title = f"`{name}`" if is_property else call(name, member)
                yield f"#### {title}\n\n{markdown(member.__doc__)}"


def entry(item: Any, shown: set[Any], constructed: bool = True) -> Iterator[str]:
    shown.add(item)
    yield f"### {item.__name__}"
    is_class = inspect.isclass(item)
    if constructed and not (is_class and (inspect.isabstract(item) or issubclass(item, Exception))):
        yield call(item.__name__, item)
    yield markdown(item.__doc__)
    if is_class:
        yield from members(item, shown)


def page() -> str:
    parts = [
        "# API reference",
        "Built from the docstrings by `python docs/build_api.py`. A name that is not on this page "
        "is private, and may change.",
    ]
    shown: set[Any] = set()
    for module in map(importlib.import_module, MODULES.split()):
        parts += [f"## {module.__name__}", markdown(module.__doc__)]
        items = [getattr(module, name) for name in module.__all__]
        # A base class goes first, so that the methods that all share stand under it.
        for item in sorted(items, key=lambda item: not inspect.isabstract(item)):
            if not inspect.ismodule(item) and item not in shown:
                parts += entry(item, shown)
    parts.append("## Results")
    for result in RESULTS:
        parts += entry(result, shown, constructed=False)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
