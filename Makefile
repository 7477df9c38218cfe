# Each target creates the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-newest quick lint docs benchmark gpu

demo: $(VENV)/.base
	$(BIN)/python -m experiments.demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist loadfile -m slow $(TESTS)

# JAX's newest release needs a later Python than jaxlife does. pyenv finds one only when it is given the version.
NEWEST_PYTHON ?= PYENV_VERSION=3.13 python3.13
NEWEST_TESTS ?= tests/backend tests/numerics tests/formula tests/distributions/test_formulas.py tests/extension/test_changed_code.py

test-newest:
	$(MAKE) VENV=$(VENV)-newest PYTHON="$(NEWEST_PYTHON)" $(VENV)-newest/.dev
	$(VENV)-newest/bin/python -m pip install --quiet --upgrade jax
	$(VENV)-newest/bin/python -m pytest -n auto --dist loadfile -W error::DeprecationWarning $(NEWEST_TESTS)

# While working: stop at the first failure, and try the last failures first.
quick: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --dist loadfile -m "not slow" --exitfirst --failed-first $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m experiments.benchmarks paper
	$(BIN)/python -m experiments.benchmarks waits
	$(BIN)/python -m experiments.benchmarks speed

# Compiles for an A100, and needs no GPU. The compiler is 1.2 GB, so it has an environment of its own.
gpu: $(VENV)-gpu/.installed
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/python -m experiments.benchmarks gpu $(ONLY)

$(VENV)-gpu/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . nvidia-cuda-nvcc-cu12
	version=$$($(@D)/bin/python -c "import jaxlib; print(jaxlib.__version__)"); \
	$(@D)/bin/python -m pip install --quiet jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
