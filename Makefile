PYTHON ?= python3
# Which PyTorch to install. Any build that meets pyproject.toml will do: make test TORCH=torch
TORCH ?= torch==2.13.0
# Which tests to run. Empty means all, the slow ones too.
MARKS ?= not slow
BIN := .venv/bin
OLDEST := .venv-oldest
OLDEST_TESTS ?= tests/optim/checkpoints/test_formats.py tests/repair/test_make_feasible.py \
	tests/constraints/test_values.py tests/domains/test_complex.py tests/repair/test_shipping.py \
	tests/optim/test_writes.py tests/optim/step/test_unsafe_loops.py
# Two workers on two cores leave no room for more threads.
test test-slow test-oldest smoke: export OMP_NUM_THREADS = 1

.PHONY: demo lint test test-slow test-oldest smoke docs gpu-check

demo: .venv/demo.installed
	$(BIN)/python examples/demo.py

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest -q -n 2 --dist worksteal -m "$(MARKS)"

# Long statistical runs, two ranks, and pretrained models from Hugging Face.
test-slow: .venv/test.installed
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/python -m pytest -q -n 2 --dist worksteal -m "not slow" $(OLDEST_TESTS)

# Every benchmark in its quick mode.
smoke: .venv/test.installed
	$(BIN)/python -m benchmarks --quick

docs: .venv/docs.installed
	$(BIN)/mkdocs build --strict

# Installs nothing: it uses PYTHON as it is, which needs a CUDA build of torch, and pytest.
gpu-check:
	$(PYTHON) -m tests.devices.gpu_check

# Compiling every module up front is slow, and few are imported. Those few must then be cached.
unexport PYTHONDONTWRITEBYTECODE

# The test extra holds the docs extra, so `make -j docs smoke` need not install beside a run.
.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile "$(TORCH)"
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@ $(if $(filter test,$*),.venv/docs.installed)

# The oldest Python and torch that pyproject.toml admits.
$(OLDEST)/installed: pyproject.toml
	@command -v micromamba >/dev/null || { echo "test-oldest needs micromamba: https://mamba.readthedocs.io"; exit 1; }
	micromamba create --yes --quiet --prefix "$(CURDIR)/$(OLDEST)" --override-channels -c conda-forge \
		python=3.10 pip "pytorch=2.6=cpu_generic*"
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --editable . \
		cvxpy fairlearn hypothesis pytest pytest-xdist schedulefree torchmetrics
	touch $@
