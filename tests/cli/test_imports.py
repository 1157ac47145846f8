"""A command loads only the libraries that it uses."""

import math
import subprocess
import sys

import pytest

from agent.strategy import one_way, solvers
from tests.support import OTA, free_port
from tests.support.newsroom import Newsroom


def loaded_by(*command):
    done = subprocess.run([sys.executable, "-X", "importtime", *command], capture_output=True, text=True)
    lines = done.stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines if line.startswith("import time:")}, lines[-1]


@pytest.mark.parametrize("arguments", ["ledger", "ledger --format koinly", "status"])
async def test_reading_a_journal_or_a_status_loads_no_heavy_library(arguments):
    Newsroom(f"mqtt.embedded_port = {free_port()}").quote(120)
    modules, last_line = loaded_by(OTA, *arguments.split())
    assert "cannot connect" in last_line if arguments == "status" else "agent.journal.store" in modules
    assert not modules & {"numpy", "scipy", "structlog", "rich", "pydantic", "aiohttp", "polars", "replay"}


def test_a_rule_is_solved_without_the_whole_of_scipys_optimizers():
    modules, _ = loaded_by("-c", "from agent.strategy import one_way; one_way(1, 2, 1.5, 0.5)")
    assert any(name.startswith("scipy.special") for name in modules)
    assert not any(name.startswith("scipy.optimize") for name in modules)


@pytest.mark.parametrize("broken", [ImportError, lambda *_: 1.0])
def test_brentq_itself_takes_over_and_gives_the_very_same_rules(monkeypatch, broken):
    def rules():
        return [one_way(1, theta, theta ** (step / 9), 0.6) for theta in (1.01, 2, 50) for step in range(10)]

    def compiled():
        if broken is ImportError:
            raise broken
        return broken

    assert solvers._brent() is not solvers.public_brent
    usual = rules()
    monkeypatch.setattr(solvers, "compiled_brent", compiled)
    monkeypatch.setattr(solvers, "_brent", solvers._brent.__wrapped__)
    assert solvers._brent() is solvers.public_brent and rules() == usual


def test_a_function_that_is_not_a_number_has_no_root():
    with pytest.raises(ValueError, match="NaN"):
        solvers.root(lambda x: 1 if x == 0 else -1 if x == 1 else math.nan, 0, 1)
