# Each target sets up its own environment, and needs only Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := el_nino hidden_schedule paper_ornstein_uhlenbeck

.PHONY: demo test test-long lint docs examples wheel notebooks quick-notebooks bench

demo: $(VENV)/.all
	$(BIN)/jaxdme compare island r=0.1 lam=0.002 m=3 --initial r=0.05,lam=0.005,m=1 \
		--methods dme,matrices,paths --until 50 --saves 26 \
		--plot demo.png --overwrite
	@echo "Wrote demo.png"

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -m "quick or not long" $(ARGS)

test-long: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -m "long and not quick" $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

# myst-nb leaves the notebooks' plots beside the site, so it is built under build/.
docs: $(VENV)/.docs
	rm -rf site build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/docs/pages . build/docs/site
	mv build/docs/site site

examples: $(VENV)/.test
	$(BIN)/python -m tests.manual $(ARGS)

wheel:
	.ci/check-wheel $(PYTHON)

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py --store notebooks/*.ipynb

quick-notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py $(QUICK:%=notebooks/%.ipynb)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each installed extra. dev includes two others.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ $(if $(filter dev,$*),$(VENV)/.test $(VENV)/.docs)
