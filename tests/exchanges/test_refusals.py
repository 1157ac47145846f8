"""Which answers to an order are a clear no, which ask us to wait, and which leave its outcome unknown."""

import time
from decimal import Decimal
from email.utils import formatdate

import pytest

from agent.executor.exchange import ExchangeError, KeyRefusal, OrderRequest, Refusal, Throttled, Unreached
from agent.executor.exchanges import open_exchange
from tests.support import config, free_port

TICKET = OrderRequest("7f0c1a52-9d5e-4c57-8f0e-0d6f6f1c2b3a", "sell", Decimal("0.5"), Decimal(99))


def kraken(error):
    return "kraken", 200, {"error": [error]}


def binance(status, code, text):
    return "binance", status, {"code": code, "msg": text}


def gemini(status, reason):
    return "gemini", status, {"result": "error", "reason": reason, "message": "no"}


ANSWERS = [
    (*kraken("EService:Market in cancel_only mode"), Refusal),
    (*kraken("EService:Market in post_only mode"), Refusal),
    (*kraken("EService:Deadline elapsed"), Refusal),
    (*kraken("EGeneral:Invalid arguments:volume"), Refusal),
    (*kraken("EService: Throttled: 1700000000"), Throttled),
    (*kraken("EOrder:Rate limit exceeded"), Throttled),
    (*kraken("EAPI:Invalid signature"), KeyRefusal),
    (*kraken("EAccount:Invalid permissions"), KeyRefusal),
    (*kraken("EService:Unavailable"), ExchangeError),
    (*kraken("EService:Busy"), ExchangeError),
    (*kraken("EGeneral:Internal error"), ExchangeError),
    (*kraken("ENew:Something that we have never seen"), ExchangeError),
    (*binance(400, -1013, "Market is closed."), Refusal),
    (*binance(400, -2010, "Market is closed."), Refusal),
    ("binance", 403, "<html>Request blocked</html>", Refusal),
    (*binance(451, 0, "Service unavailable from a restricted location"), Refusal),
    (*binance(401, -2015, "Invalid API-key, IP, or permissions for action."), KeyRefusal),
    (*binance(400, -2015, "Invalid API-key, IP, or permissions for action."), KeyRefusal),
    (*binance(429, -1015, "Too many new orders."), Throttled),
    (*binance(400, -1006, "Execution status unknown."), ExchangeError),
    (*binance(400, -2010, "Duplicate order sent."), ExchangeError),
    (*binance(503, -1008, "Server is currently overloaded"), ExchangeError),
    (*gemini(429, "Too Many Requests"), Throttled),
    (*gemini(403, "ApiKeyIpFilteringFailure"), KeyRefusal),
    (*gemini(403, "MissingRole"), KeyRefusal),
    (*gemini(400, "MarketNotOpen"), Refusal),
    (*gemini(502, "System"), ExchangeError),
    ("coinbase", 403, {"error": "PERMISSION_DENIED", "message": "Missing required scopes"}, KeyRefusal),
    ("coinbase", 400, {"error": "INVALID_ARGUMENT", "message": "Orderbook is in cancel only mode"}, Refusal),
    ("coinbase", 200, {"success": False, "failure_reason": "UNKNOWN_FAILURE_REASON"}, ExchangeError),
    ("coinbase", 429, "Too Many Requests", Throttled),
    ("coinbase", 408, "Request Timeout", ExchangeError),
    ("coinbase", 200, "<html>not JSON</html>", ExchangeError),
]


async def test_each_answer_to_an_order_is_taken_for_what_it_is(desk):
    answers = [answer for answer in ANSWERS if answer[0] == desk.exchange.name]
    settings, taken = config(desk.text), []
    for _, status, body, _ in answers:
        desk.answer("place", (status, body))
        async with open_exchange(settings.market, settings.executor) as adapter:
            with pytest.raises(ExchangeError) as raised:
                await adapter.place(TICKET)
        taken.append((body, raised.type))
    assert taken == [(body, kind) for _, _, body, kind in answers] != []


async def test_a_request_that_found_no_connection_has_surely_not_traded(desk):
    settings = config(desk.text.replace(desk.exchange.url, f"http://127.0.0.1:{free_port()}"))
    async with open_exchange(settings.market, settings.executor) as adapter:
        with pytest.raises(Unreached):
            await adapter.place(TICKET)


async def test_a_clear_refusal_is_reported_with_its_cause_and_nothing_is_looked_up(desk):
    _, status, body, _ = next(each for each in ANSWERS if each[0] == desk.exchange.name and each[3] is Refusal)
    async with desk.running():
        desk.answer("place", (status, body))
        report = await desk.report()
        assert "look-up" not in desk.exchange.requests and desk.exchange.requests.count("place") == 1
        assert report["status"] == "rejected" and any(word in report["reason"] for word in ("cancel", "losed", "Open"))
        assert (await desk.report())["status"] == "filled"


@pytest.mark.parametrize("as_a_date", [False, True])
async def test_no_request_of_any_kind_leaves_while_the_exchange_has_asked_for_silence(desk, as_a_date):
    async with desk.running():
        wait = formatdate(time.time() + 600, usegmt=True) if as_a_date else "600"
        desk.answer("place", (429, "Too Many Requests", {"Retry-After": wait}))
        expires_at = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 5))
        first, second = desk.send(expires_at=expires_at), desk.send(expires_at=expires_at)
        assert [(await desk.report(each))["status"] for each in (first, second)] == ["expired", "expired"]
    assert desk.exchange.requests[desk.exchange.requests.index("place") :] == ["place"]
    assert sum("asked for no requests" in alert for alert in desk.alerts) == 1


async def test_an_order_is_placed_once_the_wait_is_over(desk):
    arrivals = []
    async with desk.running():
        desk.answer("place", (429, "Too Many Requests", {"Retry-After": "2"}))
        answering = desk.exchange.instead
        desk.exchange.instead = lambda name: arrivals.append((name, time.monotonic())) or answering(name)
        assert (await desk.report())["status"] == "filled"
    refused = [name for name, _ in arrivals].index("place")
    assert arrivals[refused + 1][1] - arrivals[refused][1] >= 2 and len(desk.book.trades) == 1


@pytest.mark.parametrize("desk", ["binance"], indirect=True)
async def test_a_start_during_a_ban_waits_where_a_check_gives_up(desk):
    ban = 418, {"code": -1003, "msg": "Way too much request weight used"}, {"Retry-After": "1"}
    desk.answer("balance", ban, ban)
    with pytest.raises(Throttled):
        async with desk.running():
            pass
    async with desk.running(patient=True):
        assert "keys: accepted" in desk.notes


@pytest.mark.parametrize("desk", ["kraken"], indirect=True)
async def test_a_start_during_maintenance_waits_for_the_exchange(desk):
    desk.answer("balance", *[(200, {"error": ["EService:Unavailable"]})] * 2)
    async with desk.running(patient=True):
        assert "balance: 1,000 BTC" in desk.notes
