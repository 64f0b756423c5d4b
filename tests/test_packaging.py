"""The package installs, and runs the README's example, away from the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
TRAIN = f"""
{re.search(r"```python(.*?)```", README, re.DOTALL)[1]}
import sys, torchcsa
assert not {{"lightning", "transformers", "tensorboard"}} & set(sys.modules)
print(torchcsa.__file__)
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(action, *arguments):
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"
    run(sys.executable, "-m", "pip", action, *offline, *arguments)


def wheel_of(source):
    pip("wheel", "--wheel-dir", source / "dist", source)
    return next(source.glob("dist/*.whl"))


def git_url_of(source):
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Import"]):
        run(*git, *arguments, cwd=source)
    return f"git+{source.as_uri()}"


def files_of(package):
    found = (path for path in package.rglob("*") if path.suffix in (".py", ".typed"))
    return {path.relative_to(package) for path in found}


@pytest.mark.slow
@pytest.mark.parametrize("distribute", [wheel_of, git_url_of])
def test_an_installed_copy_is_whole_and_trains(distribute, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torchcsa", source / "torchcsa", ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip("install", "--target", site, distribute(source))

    assert files_of(site / "torchcsa") == files_of(ROOT / "torchcsa") >= {Path("py.typed")}
    environment = {**os.environ, "PYTHONPATH": str(site)}
    *report, location = run(sys.executable, "-c", TRAIN, cwd=tmp_path, env=environment).splitlines()
    assert Path(location).is_relative_to(site)
    assert "at most 0.05, verified" in "\n".join(report)
