PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench docs

demo: $(VENV)/.installed
	@$(BIN)/python experiments/randhie.py
	@$(BIN)/mlpricing run experiments/demo.yaml --out out/demo
	@$(BIN)/mlpricing run experiments/demo_forecast.yaml --out out/demo-forecast

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n auto --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# make bench DATA=folder [ARGS="--only euhealth_visits"]; see docs/benchmarks.md.
bench: $(VENV)/.installed-dev
	@test -n "$(DATA)" || { echo "Name the folder of public data: make bench DATA=folder"; exit 2; }
	$(BIN)/python benchmarks/pricing.py "$(DATA)" $(ARGS)

# The site is in site/; `.venv/bin/mkdocs serve` shows it with its search. A broken link fails it.
docs: $(VENV)/.installed-dev
	$(BIN)/python docs/write_keys.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	@touch $@ $(VENV)/.installed
