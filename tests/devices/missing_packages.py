"""Importing the tests without their optional packages, and skipping only the tests that use one.

Most test files import a reference library, such as CVXPY, that few of their tests call.
"""

import builtins
import os
from contextlib import contextmanager
from unittest import mock

import pytest

_IMPORTERS = ("tests", "benchmarks", "examples")
_REQUIRED = ("torch", "torchcsa", *_IMPORTERS)


class Placeholder:
    """Stands for a missing package: calls do nothing during import, and skip during a test."""

    def __init__(self, package):
        self._package = package

    def __call__(self, *args, **kwargs):
        if "PYTEST_CURRENT_TEST" in os.environ:
            pytest.skip(f"needs {self._package}")
        return self

    __getitem__ = __or__ = __ror__ = __array__ = __call__

    def __getattr__(self, name):
        if name.startswith("_") or name in ("pytestmark", "func"):
            raise AttributeError(name)
        return self()

    def __iter__(self):
        self()
        return iter(())

    def __mro_entries__(self, bases):
        return ()


@contextmanager
def placeholders_for_missing_packages():
    """Give the project's tests and benchmarks a `Placeholder` for each package that is missing.

    Other libraries still get their `ImportError`.
    """
    usual_import = builtins.__import__

    def lenient_import(name, globals=None, locals=None, fromlist=(), level=0):
        try:
            return usual_import(name, globals, locals, fromlist, level)
        except ModuleNotFoundError:
            package, importer = name.partition(".")[0], (globals or {}).get("__name__", "")
            if package in _REQUIRED or importer.partition(".")[0] not in _IMPORTERS:
                raise
            return Placeholder(package)

    with mock.patch.object(builtins, "__import__", lenient_import):
        yield
