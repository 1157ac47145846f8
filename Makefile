PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench soak

run: .venv/installed
	@$(BIN)/ota replay

test: lint
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: .venv/installed-dev
	OTA_SEEDS=10000 OTA_KILLS=100 $(BIN)/pytest -n auto --dist worksteal --timeout 0 -k "simulation or kills"

bench: .venv/installed-dev
	$(BIN)/python -m tests.benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	@echo "Installing into .venv; this takes a minute the first time."
	@$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed
