"""The real daemon asks the exchange for the sizes that its config leaves out."""

import contextlib
import os
from decimal import Decimal
from pathlib import Path

from agent.journal.store import SqliteJournal
from tests.support import until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.exchange import FEE, FakeExchange
from tests.support.processes import Process


def sizing():
    with contextlib.closing(SqliteJournal(Path("state/btc.sqlite"), read_only=True)) as journal:
        return journal.state.sizing


def test_the_exchange_is_asked_the_config_wins_and_a_failure_keeps_what_is_known(venue, mosquitto):
    with FakeExchange() as exchange:
        exchange.book.step, exchange.book.minimum, venue.price = Decimal("0.01"), Decimal("0.1"), 130
        exchange.instead = lambda name: (404, "no candles") if "candles" in name else None
        market = f'market.ws_url = "{venue.ws_url}"; market.rest_url = "{exchange.url}"; '
        common = f'agent.state_dir = "state"; mqtt.url = "{mosquitto.url}"; {market}{exchange.settings}{FIXED}{BLIND}'
        for name in ("own", "asked"):
            write_config(
                f'{common}agent.id = "{name}"; ' + "market.lot_size = 0.0001" * (name == "own"), f"{name}.toml"
            )
        write_config(f"{common}executor.max_quantity = 2")
        heard = mosquitto.subscribe()
        with (
            Process("run", "own.toml", "asked.toml", "config.toml"),
            Process("execute", "--live", env=os.environ | exchange.env),
        ):
            own, asked = (Decimal(heard.wait("orders", agent=name)["quantity"]) for name in ("own", "asked"))
            assert own % Decimal("0.01") and asked == own // Decimal("0.01") * Decimal("0.01")
            until(lambda: (known := sizing()) and known.fee == FEE)
        exchange.instead = lambda name: (503, "busy")
        with Process("run") as daemon:
            daemon.logged("Going on with steps of 0.01, and orders of at least 0.1")
