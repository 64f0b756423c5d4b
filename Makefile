PYTHON ?= python3
# Which PyTorch to install. Any build that meets pyproject.toml will do: make test TORCH=torch
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test smoke

demo: .venv/demo.installed
	$(BIN)/python examples/demo.py

test: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

# Every benchmark in its quick mode.
smoke: .venv/test.installed
	$(BIN)/python -m benchmarks --quick

.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
