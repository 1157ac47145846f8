"""The probe, against an exchange of each kind, and against ones that break each belief in turn."""

import asyncio
import json
import re
import signal
import time
from decimal import Decimal
from pathlib import Path

import pytest

from agent.check import Capture, probe, run_checks
from agent.check.probe import Probe
from agent.executor.client_ids import read_client_id
from agent.executor.exchanges import open_exchange
from agent.executor.exchanges.rate_limit import RateLimiter
from tests.cli.test_check import set_up
from tests.support import config, ota, until
from tests.support.exchange import ACCOUNT, Book
from tests.support.playback import Playback
from tests.support.processes import Process
from tests.support.terminal import ota_here

BELIEFS = ["unknown id", "order", "client id", "open list", "hold", "cancel", "ended", "history", "release"]


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    """The waits for an exchange to catch up, and for Kraken's rate limit, are tried with real processes."""

    async def at_once(*_):
        pass

    monkeypatch.setattr(probe, "PATIENCE_S", 0.1)
    monkeypatch.setattr(probe, "AGAIN_S", 0.02)
    monkeypatch.setattr(RateLimiter, "make_room", at_once)


async def probed(text, now_us=None):
    settings = config(text)
    async with open_exchange(settings.market, settings.executor) as adapter:
        done = Probe(settings, adapter, print, now_us or time.time_ns() // 1000)
        await done.run(print)
    return done


def failed(done):
    return {each.name.removeprefix("probe: "): each.message for each in done.findings if not each.ok}


@pytest.mark.parametrize("side", ["sell", "buy"])
async def test_every_belief_holds_and_the_account_is_as_it_was(desk, side):
    done = await probed(f'{desk.text}position.side = "{side}"')
    assert [(each.name, each.verdict) for each in done.findings] == [(f"probe: {name}", "ok") for name in BELIEFS]
    (order,) = desk.book.trades
    assert (order.post_only, order.side, order.asked, order.state) == (True, side, desk.book.minimum, "cancelled")
    assert order.limit == Decimal("104.06" if side == "sell" else "96") and desk.book.balances == Book().balances
    assert (order.expires_s < time.time() + 200) == (desk.exchange.name in ("kraken", "coinbase"))
    assert done.standing.endswith("Nothing was traded.")


def while_open(desk, change):
    """Has the change made to the probe's order before each request that comes while it is open."""
    desk.exchange.instead = lambda name: [change(order) for order in desk.book.resting] and None


async def test_an_exchange_that_forgets_client_ids(desk):
    while_open(desk, lambda order: setattr(order, "client_id", "another"))
    faults = failed(await probed(desk.text))
    assert {"client id", "open list", "ended"} <= set(faults) and "traded twice" in faults["client id"]
    assert not desk.book.resting


async def test_an_exchange_that_is_not_clear_about_an_unknown_id(desk):
    desk.exchange.instead = lambda name: name == "look-up" and not desk.book.trades and (500, "oops")
    assert list(failed(await probed(desk.text))) == ["unknown id"]


@pytest.mark.parametrize("belief", ["open list", "history"])
async def test_a_list_that_lacks_the_order(desk, belief):
    empty = {
        "kraken": {"error": [], "result": {"open": {}, "closed": {}, "count": 0}},
        "coinbase": {"orders": []},
    }.get(desk.exchange.name, [])
    desk.exchange.instead = lambda name: (
        name in ("list", "open orders") and bool(desk.book.resting) == (belief == "open list") and (200, empty)
    )
    assert list(failed(await probed(desk.text))) == [belief]


@pytest.mark.parametrize("belief", ["hold", "release"])
async def test_a_balance_that_hides_the_hold_or_keeps_it(desk, belief):
    hold = desk.book._hold
    desk.book._hold = lambda order, sign: belief == "release" and sign > 0 and hold(order, sign)
    assert list(failed(await probed(desk.text))) == [belief]


@pytest.mark.parametrize("is_refused", [False, True])
async def test_a_cancel_that_does_nothing_leaves_the_id_and_what_to_do(desk, is_refused):
    desk.exchange.queues_cancels = True
    desk.exchange.instead = lambda name: is_refused and name == "cancel" and (403, "no")
    done = await probed(desk.text)
    assert list(failed(done)) == ["cancel"] * is_refused + ["ended"] and not done.is_settled
    assert all(each in done.standing for each in ("MAY STILL BE OPEN", desk.book.resting[0].client_id, "'s id 1)"))
    assert ("has no expiry" in done.standing) == (desk.exchange.name in ("gemini", "binance"))


@pytest.mark.parametrize("when", ["look-up", "balance", "cancel"])
async def test_an_order_that_trades_is_told_and_breaks_no_belief(desk, when):
    desk.exchange.instead = lambda name: name == when and [desk.book.fill(each) for each in desk.book.resting] and None
    done = await probed(desk.text)
    assert "HAS TRADED" in done.standing and "sold 0.001 BTC for 0.10406 USD" in done.standing and not failed(done)


async def test_an_order_that_is_refused_or_whose_reply_is_lost(desk):
    desk.exchange.faults = ["funds", "unknown"]
    refused, lost = await probed(desk.text), await probed(desk.text)
    assert "It needs 0.001 BTC free" in failed(refused)["order"] and refused.standing == "Nothing was traded."
    assert not failed(lost) and [each.state for each in desk.book.trades] == ["cancelled"]


@pytest.mark.parametrize("desk", ["binance"], indirect=True)
async def test_the_order_stays_inside_a_narrow_band(desk):
    filters = [
        {"filterType": "PRICE_FILTER", "tickSize": "0.01"},
        {"filterType": "LOT_SIZE", "stepSize": "0.001", "minQty": "0.001"},
        {"filterType": "NOTIONAL", "minNotional": "5"},
        {
            "filterType": "PERCENT_PRICE_BY_SIDE",
            "askMultiplierUp": "1.02",
            "bidMultiplierDown": "0.2",
            "avgPriceMins": 1,
        },
    ]
    desk.answer("limits", (200, {"symbols": [{"filters": filters}]}))
    await probed(desk.text)
    assert (desk.book.trades[0].limit, desk.book.trades[0].asked) == (Decimal("101.06"), Decimal("0.05"))


@pytest.mark.parametrize("name", ["gemini", "coinbase", "kraken", "binance"])
def test_its_saved_traffic_holds_no_secret_and_plays_back(name, monkeypatch):
    with set_up(name, monkeypatch, places_orders=True) as (_, exchange):
        exchange.book.by_hand("sell", "0.31337")
        ota_here("check", "--probe", "--yes", "--save", "traffic.json")
    saved = Path("traffic.json").read_text()
    assert not any(
        each in saved for each in (exchange.key, exchange.secret[30:50] or "-!-", ACCOUNT, ".31337", ".31415")
    )
    now_us = read_client_id(json.loads(saved)["probe"]["client_id"]).horizon_start_us
    monkeypatch.setattr(Probe, "_is_held", lambda *_, **__: asyncio.sleep(0))  # no balance is saved
    with Playback("traffic.json") as playback:
        settings = config(playback.settings + "executor.max_quantity = 2")

        async def then(adapter):
            await (done := Probe(settings, adapter, print, now_us)).run(print)
            return done.findings

        findings = asyncio.run(run_checks(settings, Capture(settings.market), print, then))
    verdicts = {each.name: each.ok for each in findings if each.name.startswith("probe")}
    assert verdicts == {f"probe: {belief}": True for belief in BELIEFS}


def test_it_asks_first_and_places_nothing_without_a_yes(monkeypatch):
    with set_up("gemini", monkeypatch, places_orders=True) as (_, exchange):
        for answer in ("", "n\n"):
            assert "your real account on gemini" in ota("check", "--probe", stdin=answer, status=1).stderr
        assert not exchange.requests
        document = json.loads(ota("check", "--probe", "--json", stdin="y\n").stdout)
    assert document["ok"] and document["probe"]["client_id"] == exchange.book.trades[0].client_id
    assert (document["probe"]["may_be_open"], document["probe"]["traded"]) == (False, "0")


def test_a_key_that_cannot_trade_gets_no_order(monkeypatch):
    with set_up("gemini", monkeypatch) as (_, exchange):
        exchange.can_trade = False
        assert "No order was placed" in ota("check", "--probe", "--yes", status=1).stdout


@pytest.mark.parametrize(("stop", "is_answered"), [(signal.SIGTERM, True), (signal.SIGINT, False)])
def test_a_probe_that_is_stopped_prints_its_order_and_cancels_it(stop, is_answered, monkeypatch):
    with set_up("gemini", monkeypatch, places_orders=True) as (_, exchange):
        exchange.answers_orders, exchange.book._hold = is_answered, lambda *_: None  # so that it waits for something
        with Process("check", "--probe", "--yes") as process:
            (order,) = until(lambda: exchange.book.resting, what="the order")
            process.process.send_signal(stop)
            assert process.wait() == 1
            assert re.search(f"MAY STILL BE OPEN.*{order.client_id}.*cancel it there", process.log)
            assert order.state == "cancelled" and "has left the book" in process.log.splitlines()[-2]


async def test_a_rate_limit_that_an_earlier_check_has_used_up_is_waited_for(desk, monkeypatch):
    monkeypatch.setattr(probe, "PATIENCE_S", 0)
    desk.answer("look-up", (429, "slow down"), (429, "slow down"))
    assert not failed(await probed(desk.text))


async def test_an_outage_is_not_called_a_broken_belief(desk):
    desk.exchange.instead = lambda name: bool(desk.book.resting) and (503, "away")
    done = await probed(desk.text)
    assert failed(done) and all("could not be tested" in said for said in failed(done).values())
    assert done.traded is None and "may have traded" in done.standing


async def test_an_order_that_ends_by_itself_proves_nothing_of_an_open_one(desk):
    while_open(desk, desk.book.end)
    faults = failed(await probed(desk.text))
    assert list(faults) == ["client id", "open list", "hold", "cancel"] and "cancel" not in desk.exchange.requests
    assert all("could not be tested" in said and "ended by itself" in said for said in faults.values())


async def test_a_part_fill_breaks_no_belief(desk):
    while_open(desk, lambda order: order.amount or desk.book.fill(order, Decimal("0.6")))
    done = await probed(desk.text)
    assert not failed(done) and done.traded == Decimal("0.0006")
