PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
OLDEST_CVXPY := 1.6.0
OLD_CVXPY := .venv/cvxpy-$(OLDEST_CVXPY)

.PHONY: install demo test test-oldest-cvxpy lint bench-install

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Tailbound needs Python 3.11 or newer: make PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) -e .
	touch $@

demo: install
	$(BIN)/python examples/demo.py

test: install
	$(PIP) -e '.[test]'
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile
	$(MAKE) test-oldest-cvxpy

# Beside the environment, whose own CVXPY is the newest. constraints.txt would pin that one.
test-oldest-cvxpy: install
	test -d $(OLD_CVXPY) || $(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--no-deps --target $(OLD_CVXPY) cvxpy-base==$(OLDEST_CVXPY)
	PYTHONPATH=$(OLD_CVXPY) $(BIN)/python -m pytest tests/cvxpy_solver -k 'not (server or random or skfolio)'

lint: install
	$(PIP) -e '.[lint,test]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-install: install
	$(PIP) -e '.[bench]'
