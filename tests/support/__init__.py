"""Helpers for tests and benchmarks."""

import collections
import contextlib
import json
import os
import secrets
import shutil
import socket
import time
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest

from agent.config import parse_config
from tests.support.forking import OTA as OTA
from tests.support.forking import run_ota

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
BTC = "history/bitfinex-btcusd-5min-2015-2020.csv.gz"
# The limit of every wait. A wait ends as soon as its condition holds, so only a failing test ever spends this long.
PATIENCE_S = 150
_claims = collections.deque()


def missing(what):
    """Skips, but fails where OTA_REQUIRE_ALL is set, as it is in CI."""
    (pytest.fail if os.environ.get("OTA_REQUIRE_ALL") else pytest.skip)(f"{what} is missing")


def shared(name):
    return SHARED / name if (SHARED / name).exists() else missing(f"../shared/{name}")


def shared_json(name):
    return json.loads(shared(name).read_text())


def reference(name):
    """Expected values that are committed with the tests."""
    return json.loads((ROOT / "tests/reference" / name).read_text())


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin") or missing(name)


def free_port():
    """A TCP port that stays free until its user listens on it, and while that user restarts.

    It lies below the range from which the system hands out ports by itself. Holding the UDP port of the same number
    keeps parallel test processes from choosing it too.
    """
    while len(_claims) > 50:
        _claims.popleft().close()
    for _ in range(1000):
        address = ("127.0.0.1", 20_000 + secrets.randbelow(12_000))
        _claims.append(claim := socket.socket(type=socket.SOCK_DGRAM))
        with contextlib.suppress(OSError), socket.socket() as probe:
            claim.bind(address)
            probe.bind(address)
            return address[1]
        _claims.pop().close()
    raise OSError("no port on loopback is free")


def until(condition, timeout_s=PATIENCE_S, what="the condition"):
    began = time.monotonic()
    while not (value := condition()):
        waited_s = time.monotonic() - began
        assert waited_s < timeout_s, f"timed out waiting for {what}"
        time.sleep(0.01 if waited_s < 1 else 0.05)  # a long wait would cost much CPU time otherwise
    return value


def wait_past(time_us):
    """For a moment that matters to the product, such as a deadline that is to pass while it is down."""
    until(lambda: time.time_ns() // 1000 > time_us, what="the clock")


def config(text=""):
    """From TOML with dotted keys, in which '; ' may stand for a new line."""
    return parse_config(tomllib.loads(text.replace("; ", "\n"), parse_float=Decimal))


def write_config(text, path="config.toml"):
    Path(path).write_text(text.replace("; ", "\n"))
    return Path(path)


def ota(*arguments, status=0, env=None, stdin=""):
    """Runs the command to its end, and checks its exit status."""
    done = run_ota(arguments, stdin, os.environ | (env or {}), PATIENCE_S)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def ota_json(*arguments, **options):
    return json.loads(ota(*arguments, "--json", **options).stdout)


def doc_block(page, marker):
    """The code block of a docs page that holds `marker`."""
    blocks = (ROOT / page).read_text().split("```")[1::2]
    (block,) = [block for block in blocks if marker in block]
    return block.split("\n", 1)[1]
