"""`ota reconcile`, through real ccxt, against exchanges on loopback."""

import math
import time
from decimal import Decimal as D
from pathlib import Path

import pytest

from agent.core.errors import InputError, OtaError
from agent.executor.exchanges.kraken import Kraken
from agent.executor.exchanges.rate_limit import Bucket
from agent.reports import account_reader, reconciliation
from tests.reports.books import START_US, Books
from tests.support import ota
from tests.support.exchange import EXCHANGES, FakeExchange

EARLIER_S = START_US / 1e6 + 60
each_exchange = pytest.mark.parametrize("exchange", EXCHANGES, indirect=True)


@pytest.fixture
def exchange(request, monkeypatch):
    monkeypatch.setattr(account_reader, "PAUSE_S", 0.01)
    monkeypatch.setattr(reconciliation, "LIST_LAG_S", 0.01)
    monkeypatch.setitem(Kraken.rates, "private", Bucket(14, 60))
    with FakeExchange(getattr(request, "param", "kraken")) as exchange:
        for name, value in exchange.env.items():
            monkeypatch.setenv(name, value)
        yield exchange


def books_on(exchange, *names, text="", **options):
    return Books(*names, text=f'market.venue = "{exchange.name}"; {exchange.settings}{text}', **options)


def traded(exchange, books, side="sell", amount=1, *, released=False, **changes):
    terms = {"symbol": books.config.market.symbol, "time_s": EARLIER_S} | changes
    return exchange.book.record(books.client_id(released=released), side, amount, **terms)


def counts(found):
    return found["matched"], [each["kind"] for each in found["differences"]], found["others"], found["under_way"]


@each_exchange
def test_journals_that_agree_with_the_account_are_left_as_they_are(run, exchange):
    books, exchange.page_size = books_on(exchange), 3
    exchange.book.record(None, time_s=EARLIER_S - 120)  # before the first horizon
    books.keep(traded(exchange, books, released=True), itemised=False)
    books.keep(traded(exchange, books, amount="0.5", time_s=EARLIER_S + 1))
    exchange.book.record("another program's", "buy", time_s=EARLIER_S + 2)
    exchange.book.record(None, symbol="ETH/USD", time_s=EARLIER_S + 3)
    books.keep(exchange.book.trade(books.client_id(), "sell", "1", "200"))  # it finds no buyer
    stored = books.config.agent.executor_journal_path.read_bytes()
    found = run("reconcile", "--json", "jobs")
    assert (run.status, found["ok"], counts(found)) == (0, True, (2, [], 1, 0))
    first, others, verdict = run("reconcile", "jobs").splitlines()
    assert first.endswith(f"on {exchange.name} shows 1.5 BTC sold for 150.00 USD in 2 orders (fees: 0.30 USD).")
    assert others.startswith("Apart from that, 1 BTC was bought for 100.00 USD in 1 order")
    assert verdict == "The journals and the account do not differ: 2 orders that traded agree."
    assert set(exchange.requests) <= {"list", "rights", "look-up", "trades"}
    assert books.config.agent.executor_journal_path.read_bytes() == stored
    assert not books.config.agent.journal_path.exists()


@each_exchange
def test_each_kind_of_difference_is_told_with_both_ids(run, exchange):
    books = books_on(exchange)
    lacking = traded(exchange, books, amount=2)
    books.keep(traded(exchange, books, time_s=EARLIER_S + 1), cash="100.001")
    books.keep(traded(exchange, books, time_s=EARLIER_S + 2), coins="1.1", fees={"USD": "0.1"})
    books.keep(traded(exchange, books, time_s=EARLIER_S + 3), reported=False)
    books.keep(traded(exchange, books, amount=3, time_s=EARLIER_S + 4))
    exchange.book.trades.pop()
    found = run("reconcile", "--json", "jobs")
    assert (run.status, found["ok"], found["matched"]) == (1, False, 0)
    assert [(each["kind"], each["message"].partition(" (order")[0]) for each in found["differences"]] == [
        ("not_in_journals", "The account shows a sale of 2 BTC for 200 USD, and the journals lack it"),
        ("figures", "The account shows 100 USD where the journals have 100.001 USD"),
        (
            "figures",
            "The account shows 1 BTC and a fee of 0.2 USD where the journals have 1.1 BTC and a fee of 0.1 USD",
        ),
        ("not_in_journals", "The account shows a sale of 1 BTC for 100 USD, and the journals have no report of it"),
        ("not_on_account", "The journals have a sale of 3 BTC for 300 USD, which the account does not show"),
    ]
    first = found["differences"][0]
    assert (first["order_id"], first["journals"], first["account"]["cash"]) == (books.order_id(lacking), None, "200")
    for number, each in enumerate(found["differences"], 1):
        assert f"(order {each['order_id']} of " in each["message"] and f"exchange's id {number})." in each["message"]


@pytest.mark.parametrize("exchange", ["binance", "gemini"], indirect=True)
def test_a_fee_in_the_coin_agrees_with_a_released_report_that_has_only_its_worth(run, exchange):
    books = books_on(exchange)
    for itemised in (True, False):
        books.keep(traded(exchange, books, "buy", charged_in=("BTC",)), itemised=itemised)
    books.keep(traded(exchange, books, "buy", charged_in=("BTC",)), fees={"USD": "0.2"})
    assert counts(run("reconcile", "--json", "jobs")) == (2, ["figures"], 0, 0)


def test_a_second_trade_under_one_client_id_is_a_difference(run, exchange):
    books = books_on(exchange)
    first = books.keep(traded(exchange, books))
    exchange.book.record(first.client_id, amount="0.82")
    (difference,) = run("reconcile", "--json", "jobs")["differences"]
    assert (difference["exchange_id"], difference["account"]["coins"]) == ("1,2", "1.82")


def test_without_a_journal_the_span_is_one_horizon_unless_it_is_given(run, exchange):
    books = books_on(exchange, text='horizon.length = "1d"')
    traded(exchange, books, time_s=time.time() - 3 * 86400)
    traded(exchange, books)
    traded(exchange, books, released=True)
    found = run("reconcile", "--json", "jobs")
    assert counts(found) == (0, ["not_in_journals"], 1, 0) and "btc has no journal at" in found["notes"][0]
    assert len(run("reconcile", "--json", "jobs", "--from", "2020")["differences"]) == 2
    assert not Path("state").exists()
    with pytest.raises(InputError, match="has not come yet"):
        run("reconcile", "jobs", "--from", "2999")


def test_positions_on_one_key_share_one_reading_and_never_take_each_others_trades(run, exchange):
    btc, twin = books_on(exchange), books_on(exchange, "twin")
    eth = books_on(exchange, "btc", "ETH/USD", state="other", name="eth")
    for books in (btc, twin, eth):
        books.keep(traded(exchange, books, released=True), itemised=False)
        books.keep(traded(exchange, books))
    traded(exchange, eth)
    exchange.book.by_hand("sell", 1)
    found = run("reconcile", "--json", "jobs")
    assert counts(found) == (6, ["not_in_journals"], 1, 0) and found["differences"][0]["symbol"] == "ETH/USD"
    assert exchange.requests == ["rights", "list"]
    assert counts(run("reconcile", "--json", btc.path)) == (2, [], 3, 0)


def test_practice_and_another_exchanges_trades_are_not_looked_for(run, exchange):
    books = books_on(exchange)
    for place in ("paper", "kraken-sandbox", "gemini"):
        books.keep(traded(exchange, books), place=place)
    exchange.book.trades.clear()
    found = run("reconcile", "--json", "jobs")
    assert found["ok"] and found["notes"] == ["Trades that btc has made on another exchange are not compared: 1."]


def test_an_order_that_is_under_way_is_no_difference(run, exchange):
    books = books_on(exchange)
    books.keep(traded(exchange, books, time_s=time.time()), reported=False)
    assert counts(run("reconcile", "--json", "jobs")) == (0, [], 0, 1) and run.status == 0


def test_trades_that_are_made_while_the_account_is_read_are_no_difference(run, exchange):
    books = books_on(exchange)

    def trade_meanwhile(name):
        if name == "list":
            books.keep(traded(exchange, books, time_s=time.time()))
            books.keep(traded(exchange, books, time_s=time.time()))
            exchange.book.trades.pop()  # which is too late for the list

    exchange.instead = trade_meanwhile
    assert counts(run("reconcile", "--json", "jobs")) == (1, [], 0, 0)


def test_a_list_that_lags_behind_a_new_trade_is_read_again(run, exchange):
    books, lagging = books_on(exchange), [(200, {"error": [], "result": {"closed": {}, "count": 0}})]
    books.keep(traded(exchange, books, time_s=time.time()))
    exchange.instead = lambda name: lagging.pop() if name == "list" and lagging else None
    assert counts(run("reconcile", "--json", "jobs")) == (1, [], 0, 0)


def test_all_pages_are_read_through_rate_limits_refused_nonces_and_passing_errors(run, exchange):
    books, exchange.page_size = books_on(exchange), 1
    for _ in range(6):
        books.keep(traded(exchange, books))
    errors = ["EAPI:Rate limit exceeded"] * 4 + ["EAPI:Invalid nonce", "EService:Busy"]
    answers = [None, *((200, {"error": [error]}) for error in errors)]
    exchange.instead = lambda name: answers.pop(0) if name == "list" and answers else None
    assert counts(run("reconcile", "--json", "jobs")) == (6, [], 0, 0)
    assert run.warnings.count("waiting for kraken's rate limit") == 1


@pytest.mark.parametrize(
    ("answer", "cause", "requests"),
    [
        ((404, "{}"), "does not list an account's orders", 1),
        ((503, "busy"), "answered 503", 3),
        ((200, {"error": ["EAPI:Invalid key"]}), "the keys were refused", 1),
        ((429, "slow", {"Retry-After": "3600"}), "no requests for another", 1),
    ],
)
def test_an_account_that_cannot_be_read_is_never_called_right(run, exchange, answer, cause, requests):
    books_on(exchange)
    exchange.instead = lambda name: answer if name == "list" else None
    with pytest.raises(OtaError, match=f"nothing was compared.*{cause}") as failure:
        run("reconcile", "jobs")
    assert (failure.value.exit_status, exchange.requests.count("list")) == (1, requests)


def test_it_needs_a_key(run, exchange, monkeypatch):
    books_on(exchange)
    monkeypatch.delenv("OTA_API_KEY")
    with pytest.raises(InputError, match="no API key"):
        run("reconcile", "jobs")


def test_a_difference_ends_a_fresh_process_with_status_1(exchange, fresh_processes):
    traded(exchange, books_on(exchange), amount=D("0.5"))
    assert "The journals DIFFER from the account in 1 order" in ota("reconcile", "jobs", status=1).stdout


@pytest.mark.parametrize("exchange", ["kraken", "coinbase", "gemini"], indirect=True)
def test_a_resting_order_is_no_difference_until_its_report_is_overdue(run, exchange):
    books, book, exchange.heartbeat_s = books_on(exchange), exchange.book, math.inf

    def rest(share, ago_s, *, ended=False, reported=False):
        order = book.rest(books.client_id(), "sell", "1", "200")
        order.time_s -= ago_s
        book.fill(order, share)
        if ended:
            book.end(order)
        books.keep(order, reported=reported, rests_s=3600)

    rest(0, 3000, ended=True, reported=True)
    rest("0.5", 2000, ended=True, reported=True)
    rest("0.25", 1500)
    rest("0.5", 1000, ended=True)  # just now, so that the executor has yet to look it up
    assert counts(run("reconcile", "--json", "jobs"))[:3] == (1, [], 0)
    rest("0.5", 4000, ended=True)
    assert counts(run("reconcile", "--json", "jobs"))[:3] == (1, ["not_in_journals"], 0)
