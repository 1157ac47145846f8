PYTHON ?= python3
PEER_PYTHON ?= python3.12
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

bench: .venv/installed-dev $(if $(PEERS),.peers/installed)
	$(BIN)/python -m tests.benchmarks $(ONLY) $(if $(PEERS),--peers)

# The peers live in an environment of their own. NautilusTrader needs Python 3.12.
.peers/installed:
	$(PEER_PYTHON) -m venv .peers
	.peers/bin/python -m pip install --quiet nautilus_trader==1.231.0 backtrader==1.9.78.123
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	@echo "Installing into .venv; this takes a minute the first time."
	@$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed
