# Each target sets up its own environment, and needs only Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs wheel notebooks bench

demo: $(VENV)/.all
	$(BIN)/jaxdme compare island r=0.1 lam=0.002 m=3 --initial r=0.05,lam=0.005,m=1 \
		--until 50 --saves 26 --plot demo.png --overwrite
	@echo "Wrote demo.png"

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --quiet --strict

wheel:
	.ci/check-wheel $(PYTHON)

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter execute --inplace --NbClientApp.timeout=3600 notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each installed extra. dev includes two others.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ $(if $(filter dev,$*),$(VENV)/.test $(VENV)/.docs)
