# Every target first sets up .venv with the tested versions, if that has not been done yet.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest

.PHONY: solve test lint wheel lowest install

solve: install  ## Solve the paper's cell, or your own file: make solve ARGS="channels.mat --axes batch,user,tx ..."
	$(BIN)/fmplayer solve $(ARGS)

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 $(ARGS)

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

wheel: install  ## Build the wheel, and use it from outside the checkout.
	bash .ci/check-wheel $(BIN)/python

lowest: $(LOWEST)/installed  ## The tests, with the lowest versions that pyproject.toml allows, and kernels of their own.
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest --numprocesses 2 $(ARGS)

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch==2.13.0
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

$(LOWEST)/installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/constraints.txt
	PIP_CONSTRAINT=$(abspath $(LOWEST))/constraints.txt $(LOWEST)/bin/pip install --quiet --editable ".[dev]"
	touch $@
