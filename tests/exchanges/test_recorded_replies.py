"""The adapters, through real ccxt, on replies that were recorded from the exchanges or taken from their docs."""

import contextlib
import json
from decimal import Decimal as D

import pytest

from agent.core.limits import Limits
from agent.executor.exchange import Execution, Failed, Itemised, OrderRequest, Working
from agent.executor.exchanges import open_exchange
from agent.venues.limits import fetch_limits
from tests.support import config, shared

TICKET = OrderRequest("7f0c1a52-9d5e-4c57-8f0e-0d6f6f1c2b3a", "sell", D(1), D(99))


def kind_of(outcome):
    return Execution if type(outcome) is Itemised else type(outcome)


def reply(name):
    return 200, shared(f"exchanges/replies/{name}.json").read_text()


@contextlib.asynccontextmanager
async def answering(desk, name, symbol="BTC/USD"):
    answer, settings = reply(name), config(f'{desk.text}market.symbol = "{symbol}"')
    desk.exchange.instead = lambda _: answer
    async with open_exchange(settings.market, settings.executor) as adapter:
        yield adapter


@pytest.mark.parametrize(
    ("desk", "name", "limits"),
    [
        ("gemini", "gemini_details", Limits(D("1e-8"), D("0.01"), D("0.00001"), D(0))),
        ("coinbase", "coinbase_product", Limits(D("1e-8"), D("0.01"), D("1e-8"), D(1), D(3400), D(150_000_000))),
        ("kraken", "kraken_asset_pairs", Limits(D("1e-8"), D("0.1"), D("0.00005"), D("0.5"))),
        ("binance", "binance_exchange_info", Limits(D("1e-5"), D("0.01"), D("1e-5"), D(5), D(9000), D(9_000_000))),
    ],
    indirect=["desk"],
)
async def test_the_executor_and_the_daemon_read_the_same_limits(desk, name, limits):
    async with answering(desk, name) as adapter:
        assert await adapter.limits() == await fetch_limits(desk.exchange.name, "BTC/USD", desk.exchange.url) == limits


@pytest.mark.parametrize(
    ("desk", "name", "ask", "amount"),
    [
        ("gemini", "gemini_book", "11385.22", "5.34093158"),
        ("coinbase", "coinbase_product_book", "68923.67", "0.16987193"),
        ("kraken", "kraken_order_book", "105944.3", "0.136"),
        ("binance", "binance_depth", "32085.66", "2.048437"),
    ],
    indirect=["desk"],
)
async def test_books(desk, name, ask, amount):
    async with answering(desk, name) as adapter:
        (bids, asks), top = await adapter.depth(), await adapter.top_of_book()
    assert asks[0] == (D(ask), D(amount)) and top == (bids[0][0], D(ask)) and bids[1][0] < bids[0][0] < D(ask)


@pytest.mark.parametrize(
    ("desk", "name", "free"),
    [
        ("gemini", "gemini_balances", "2015"),
        ("coinbase", "coinbase_accounts", "1.23456789"),
        ("binance", "binance_account", "0"),
    ],
    indirect=["desk"],
)
async def test_balances(desk, name, free):
    async with answering(desk, name) as adapter:
        assert await adapter.balance("BTC") == D(free)


@pytest.mark.parametrize("desk", ["gemini"], indirect=True)
async def test_geminis_fee(desk):
    async with answering(desk, "gemini_notionalvolume") as adapter:
        assert await adapter.fee() == D("0.0035")


@pytest.mark.parametrize(
    ("desk", "name", "outcome"),
    [
        ("gemini", "gemini_order_new", Working("265555413")),
        ("kraken", "kraken_add_order_spot", Working("OUF4EM-FRGI2-MQMWZD")),
        ("binance", "binance_new_order_full", Execution(D(10), D(10), D("39.983"))),
    ],
    indirect=["desk"],
)
async def test_placing(desk, name, outcome):
    async with answering(desk, name, "BTC/USDT") as adapter:
        placed = await adapter.place(TICKET)
    assert (kind_of(placed), placed) == (type(outcome), outcome)


@pytest.mark.parametrize(
    ("desk", "name", "outcome"),
    [
        ("gemini", "gemini_status_trades", Execution(D("0.001"), D("3.206"), D("0.003206"))),
        ("gemini", "gemini_status_cancelled", Failed(D(0), D(0), D(0), "gemini cancelled it: Requested")),
        ("kraken", "kraken_query_closed", Execution(D("0.1"), D("7.105741"), D("0.018475"))),
    ],
    indirect=["desk"],
)
async def test_looking_up(desk, name, outcome):
    async with answering(desk, name, "ETH/USD" if name == "gemini_status_trades" else "BTC/USD") as adapter:
        found = await adapter.look_up(TICKET.client_id, "reference", 0)
    assert (kind_of(found), found) == (type(outcome), outcome)


@pytest.mark.parametrize("desk", ["coinbase"], indirect=True)
async def test_looking_up_in_coinbases_list(desk):
    async with answering(desk, "coinbase_orders") as adapter:
        desk.exchange.instead = lambda _: (200, {"orders": [], "has_next": False})
        desk.answer("look-up", reply("coinbase_orders"))
        found = await adapter.look_up("a0f970a2-05fa-4e1f-9517-f6702c33cfd1", None, 0)
    assert (type(found), found) == (Itemised, Execution(D(10), D("3.92"), D("0.03136")))


@pytest.mark.parametrize(
    ("desk", "name", "expected"),
    [
        ("coinbase", "coinbase_orders", ("ADA/USDT", "sell", 1700993987423220, D(10), D(0), D("3.92"))),
        ("kraken", "kraken_query_closed", ("LTC/USDT", "buy", 1705260547472000, D("0.1"), D(0), D("7.105741"))),
        ("gemini", "gemini_status_trades", ("ETH/USD", "sell", 1629872367328000, D("0.001"), D(3206), D("3.206"))),
    ],
    indirect=["desk"],
)
async def test_an_order_in_the_list(desk, name, expected):
    body = json.loads(reply(name)[1])
    page = {"coinbase": body, "gemini": [body], "kraken": {"error": [], "result": {"closed": body.get("result")}}}
    async with desk.running():
        desk.answer("list", (200, page[desk.exchange.name]))
        (order,) = (await desk.adapter.list_orders([expected[0]], 0)).orders
    assert (*order[2:7], order.outcome.cost) == expected
