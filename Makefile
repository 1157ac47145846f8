PYTHON ?= python3
PEER_PYTHON ?= python3.12
VENV := .venv
BIN := $(VENV)/bin

# A quick selection, with one real process of each kind.
QUICK := $(patsubst %,tests/core/test_%.py,engine settlement results) \
	tests/strategy/test_thresholds.py tests/test_config.py \
	tests/formats tests/executor/unit tests/venues/test_parsers.py \
	$(patsubst %,tests/daemon/test_%.py,clock journal counterpart) \
	tests/release/test_release.py::test_every_released_python_name_can_be_imported_and_called_as_before \
	tests/daemon/test_daemon.py::test_the_embedded_broker_and_systemd \
	tests/executor/test_live.py::test_buying_never_spends_more_than_the_order \
	tests/mqtt/test_asyncapi.py tests/venues/test_feed.py::test_quotes_arrive_and_subscriptions_are_restored

.PHONY: run test test-only test-extended test-all test-quick lint docs bench soak mutate

run: $(VENV)/installed
	@$(BIN)/ota replay --set strategy.name=guarded --brief

# Every process that a test starts would otherwise compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

test: $(VENV)/installed-dev
	@$(MAKE) --no-print-directory -j 2 lint test-only

# There are more workers than cores, since the tests with real processes mostly wait. So threads would only spin.
FORKED = POLARS_MAX_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 10 --dist worksteal --fork

test-only: $(VENV)/compiled
	$(FORKED) -m "not thorough and not extended"

test-extended: $(VENV)/compiled
	$(FORKED) -m extended

# Otherwise every worker would compile the same modules at once.
$(VENV)/compiled: $(VENV)/installed-dev
	@$(BIN)/pytest --collect-only -q >/dev/null
	@touch $@

# No process is forked here: each is started as a user starts it.
test-all: lint
	$(BIN)/pytest -n 5 --dist worksteal

# For another Python, give it an environment of its own: make test-quick PYTHON=python3.13 VENV=.venv-3.13
test-quick: $(VENV)/installed-dev
	$(BIN)/pytest $(QUICK)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Writes those parts of the reference pages that come from the code.
docs: $(VENV)/installed-dev
	$(BIN)/python -m docs.generate

soak: $(VENV)/installed-dev
	OTA_SEEDS=10000 OTA_KILLS=100 $(BIN)/pytest -n auto --dist worksteal --timeout 0 -k "simulation or kills"

# ONLY=core.horizon narrows it to the mutants whose names hold that text. AGAIN=1 tries only the last run's survivors.
mutate: $(VENV)/installed-dev
	$(BIN)/python -m tests.mutation $(ONLY) $(if $(AGAIN),--again) $(if $(WORKERS),--workers $(WORKERS))

bench: $(VENV)/installed-dev $(if $(PEERS),.peers/installed)
	$(BIN)/python -m tests.benchmarks $(ONLY) $(if $(PEERS),--peers)

# The peers live in an environment of their own. NautilusTrader needs Python 3.12.
.peers/installed:
	$(PEER_PYTHON) -m venv .peers
	.peers/bin/python -m pip install --quiet nautilus_trader==1.231.0 backtrader==1.9.78.123
	@touch $@

# BittyTax checks the tax file. Its licence is the AGPL, so it is kept out of our environment.
.bittytax/installed:
	$(PYTHON) -m venv .bittytax
	.bittytax/bin/python -m pip install --quiet --no-compile BittyTax==0.6.0
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV); this takes a minute the first time."
	@$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable '.[dev]'
	@touch $@ $(VENV)/installed
