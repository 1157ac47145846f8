"""The executor of `ota run --execute` loads only the exchanges that it trades on."""

import subprocess
import sys
from pathlib import Path

from tests.support import PATIENCE_S, ROOT

SCRIPT = """
import asyncio, sys
from agent.supervisor.lean_ccxt import load_only

load_only(["no_such_exchange"])
assert "ccxt" not in sys.modules
load_only(["binance", "binanceus", "coinbase", "gemini", "kraken"])

from agent.executor.exchanges import NAMES, open_exchange
from tests.support import config
from tests.support.exchange import FakeExchange
import os

async def balance(name):
    with FakeExchange(name.removesuffix("us")) as server:
        os.environ.update(server.env)
        settings = config(f'market.venue = "{name}"; {server.settings}')
        async with open_exchange(settings.market, settings.executor) as exchange:
            return await exchange.balance("BTC")

print(*(asyncio.run(balance(name)) for name in NAMES), "ccxt.okx" in sys.modules)
"""


def test_each_exchange_takes_a_signed_request_with_no_other_loaded(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    Path("script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.stdout.split() == [*["1000"] * 5, "False"], done.stderr
