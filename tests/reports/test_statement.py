"""`ota report` and the tax files, from journals."""

import contextlib
import csv
import io
import json
import re
import uuid
from datetime import UTC
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from agent.core.errors import InputError
from agent.core.times import parse_time
from agent.executor.journal import ExecutorJournal, OrderRecord
from agent.mqtt.messages import FillMessage, TradeDetails, encode
from agent.output.trades import CREDITS_MAY_HAVE_PAID
from agent.reports.period import Period
from tests.formats.samples import agents_contents, format_of, restore
from tests.support import ota_json, write_config
from tests.support.bittytax import audit
from tests.support.engine import BUYING, CONFIRMED
from tests.support.newsroom import START, Newsroom

DAILY = CONFIRMED + 'horizon.length = "1d"; '


def a_day(room, first, later, mode="live", **report):
    """The price is `first` for a quarter of the day. All goes at the deadline, with the next day's first price."""
    room.quote(first)
    room.wait(6 * 3600 - 1, step=6 * 3600 - 1)
    room.second += 1
    room.quote(later)
    room.wait(18 * 3600 - 1, step=18 * 3600 - 1)
    room.price = None
    room.wait(1)
    room.fill(mode, **report)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


async def test_each_horizon_and_the_total_beside_twap_and_at_once_in_money(run):
    room = Newsroom(DAILY)
    a_day(room, 101, 105, fee="1.05")
    a_day(room, 112, 104, fee="1.04")
    statement = run("report", "--json")
    figures = ("converted", "average_price", "fees", "proceeds", "received", "twap_received", "at_once_received")
    assert [[each[name] for name in figures] for each in (*statement["horizons"], *statement["totals"])] == [
        pytest.approx([1, 105, 1.05, 103.95, 103.95, 104 * 0.99, 101 * 0.99]),
        pytest.approx([1, 104, 1.04, 102.96, 102.96, 106 * 0.99, 112 * 0.99]),
        pytest.approx([2, 104.5, 2.09, 206.91, 206.91, 210 * 0.99, 213 * 0.99]),
    ]
    text = run("report")
    assert re.search(r"6 Jan 2026 00:00 UTC +converted +1 +105.00 +1.05 USD +103.95 +102.96 +99.99", text)
    assert "206.91 USD: 0.99 USD (0.48%) less than TWAP, and 3.96 USD (1.88%) less than converting at once" in text
    assert "REAL trades" in text and "changed the account by -2 BTC, +206.91 USD." in text


async def test_a_buyer_is_compared_in_coins(run):
    a_day(Newsroom(DAILY + BUYING), 150, 140, fee="6")
    (day,) = run("report", "--json")["horizons"]
    assert day["account"] == pytest.approx({"USD": -606, "BTC": 600 / 140})
    assert [day["twap_received"], day["at_once_received"]] == pytest.approx([150 / 150 + 450 / 140, 4])


async def test_a_horizon_has_every_field_of_a_replays(run):
    Path("prices.csv").write_text(
        "time,price\n2026-01-05T00:00:00Z,101\n2026-01-05T06:00:00Z,105\n2026-01-05T23:59:59Z,105\n2026-01-06T00:00:00Z,105"
    )
    a_day(Newsroom(DAILY), 101, 105, fee="0")
    replayed, (stated,) = ota_json("replay", "prices.csv", "--broker", "none"), run("report", "--json")["horizons"]
    assert {name: stated[name] for name in replayed["horizons"][0]} == pytest.approx(replayed["horizons"][0])


async def test_practice_is_kept_apart_and_out_of_the_tax_files(run):
    room = Newsroom(DAILY)
    a_day(room, 101, 105, "paper")
    assert len(run("ledger", "--format", "koinly").splitlines()) == 1 and "no real trade" in run.warnings
    a_day(room, 101, 106, "sandbox")
    a_day(room, 101, 107, "live")
    assert [(each["mode"], each["average_price"]) for each in run("report", "--json")["totals"]] == [
        ("paper", 105),
        ("sandbox", 106),
        ("real", 107),
    ]
    assert re.findall(r"for USD: (\w+) trades", run("report")) == ["PAPER", "SANDBOX", "REAL"]
    assert [row["Buy Quantity"] for row in rows(run("ledger", "--format", "bittytax"))] == ["107"]
    assert "left out: 2" in run.warnings


async def test_a_change_of_side_never_adds_cash_to_coins(run):
    room = Newsroom(DAILY)
    a_day(room, 101, 105)
    room.restart(DAILY + BUYING)
    a_day(room, 150, 140)
    assert [(each["side"], each["converted"]) for each in run("report", "--json")["totals"]] == [
        ("sell", 1),
        ("buy", 600),
    ]


async def test_what_is_short_or_unconfirmed_is_not_counted(run):
    room = Newsroom(DAILY + 'orders.give_up_after = "10s"')
    a_day(room, 101, 105, status="partial", quantity="0.25")
    room.wait(3)
    room.reject()
    room.wait(8, step=8)
    text, (day,) = run("report"), run("report", "--json")["horizons"]
    assert (day["outcome"], day["converted"], day["unconverted"], day["received"]) == ("short", 0.25, 0.75, 26.15)
    assert "closed short: 0.75 BTC stays unconverted" in text
    room.quote(130)
    room.wait(86400, step=43200)
    room.wait(11)
    unknown = run("report", "--json")["horizons"][1]
    assert (unknown["outcome"], unknown["received"], unknown["twap_received"]) == ("unconfirmed", 0, None)
    assert "no report says what became of 1 BTC" in run("report")
    assert len(rows(run("ledger", "--format", "bittytax"))) == 1 and "may have traded" in run.warnings


async def test_a_range_of_dates(run):
    room = Newsroom(DAILY)
    for price in (105, 106, 107):
        a_day(room, 101, price)

    def prices(*flags):
        return [each["average_price"] for each in run("report", "--json", *flags)["horizons"]]

    assert prices("--from", "2026-01-06", "--to", "2026-01-06") == [106]
    assert prices("--from", "2026-01-06") == [106, 107] and prices("--to", "2026") == [105, 106, 107]
    assert "No horizon has its deadline" in run("report", "--to", "2025-12")
    for layout in ("csv", "koinly"):
        assert len(rows(run("ledger", "--format", layout, "--to", "2026-01-07"))) == 2


def test_dates_are_those_of_the_configs_time_zone():
    period = Period.parse("2026-02", "2026-03", ZoneInfo("Europe/Berlin"))
    assert (period.start_us, period.end_us) == (parse_time("2026-01-31T23:00"), parse_time("2026-03-31T22:00"))


@pytest.mark.parametrize(
    "dates", [("31/01/2026", None), (None, "2026-02-30"), ("2027", "2026"), ("", None), ("26", None)]
)
def test_a_bad_range_is_refused(dates):
    with pytest.raises(InputError, match=r"--from|--to"):
        Period.parse(*dates, UTC)


async def test_a_trade_that_only_the_executor_knows_of_reaches_the_tax_file_once(run):
    room = Newsroom(DAILY)
    room.quote(130)
    room.fill()
    room.quote(140)
    with contextlib.closing(ExecutorJournal(room.config.agent.executor_journal_path)) as journal:
        for payload, _ in room.journal.orders_and_fills():
            order = json.loads(payload)
            report = FillMessage(
                order_id=order["id"], status="filled", quantity=order["quantity"], price=order["price"]
            )
            journal.save(OrderRecord(order["id"], payload, "kraken", "done", 0, Decimal(1), None, encode(report)))
    trades = rows(run("ledger", "--format", "bittytax"))
    assert [row["Wallet"] for row in trades] == ["Kraken"] * 2 and "fee is not known" in run.warnings
    (day,) = run("report", "--json")["open_horizons"]
    assert day["trades"] == 2 and day["converted"] + day["unconverted"] == 1
    room.journal.close()
    room.config.agent.journal_path.unlink()
    assert rows(run("ledger", "--format", "bittytax")) == trades
    (lost,) = run("report", "--json")["open_horizons"]
    assert (lost["outcome"], lost["end"], lost["account"]) == ("unbooked", day["end"], day["account"])
    assert "The agent's journal has no record of the horizon" in run("report")
    (total,) = run("report", "--json")["totals"]
    assert (total["horizons"], total["account"], total["twap_received"]) == (1, day["account"], None)
    assert total["proceeds"] == total["received"] == day["received"]


@pytest.mark.parametrize("text", [DAILY, 'horizon.length = "1d"; '], ids=["confirmed", "assumed"])
@pytest.mark.parametrize(
    ("place", "quantity", "outcome"),
    [
        ("kraken", "1", "converted"),
        ("kraken", "0.25", "short"),
        ("kraken", "0", "short"),
        ("paper", "0", "unconfirmed"),
    ],
)
async def test_a_report_that_the_agent_never_heard_completes_its_horizon(run, text, place, quantity, outcome):
    room = Newsroom(text + 'orders.give_up_after = "10s"')
    room.executor()
    room.quote(101)
    room.wait(86400, step=43200)
    room.executor(state="offline")
    room.wait(400, step=20)
    ((payload, _),) = room.journal.orders_and_fills()
    key, status = json.loads(payload)["id"], {"1": "filled", "0": "expired"}.get(quantity, "partial")
    report = FillMessage(order_id=key, status=status, quantity=quantity, price="104", fee="0.1")
    with contextlib.closing(ExecutorJournal(room.config.agent.executor_journal_path)) as journal:
        journal.save(OrderRecord(key, payload, place, "done", 0, Decimal(quantity), None, encode(report)))
    statement, sold = run("report", "--json"), float(quantity)
    (day,), (total,) = statement["horizons"], statement["totals"]
    assert (day["outcome"], day["converted"], day["unconverted"]) == (outcome, sold, 1 - sold)
    assert total["account"]["BTC"] == -sold and total["proceeds"] == total["received"] == (sold and sold * 104 - 0.1)


def keep_in_executors_journal(room, payload, quantity, reference=None):
    key = json.loads(payload)["id"]
    report = FillMessage(order_id=key, status="filled", quantity=quantity, price="110", fee="0", mode="live")
    record = OrderRecord(key, payload, "kraken", "done", room.now_us(), Decimal(quantity), reference, encode(report))
    with contextlib.closing(ExecutorJournal(room.config.agent.executor_journal_path)) as journal:
        journal.save(record)


def recover(room, quantity, **changes):
    """Gives the executor's journal a trade that was found on the account, in the horizon of the first order."""
    first = json.loads(room.journal.orders_and_fills()[0][0])
    order = {name: value for name, value in first.items() if name != "context"}
    keep_in_executors_journal(room, json.dumps(order | {"id": str(uuid.uuid4()), **changes}).encode(), quantity, "TX-9")


@pytest.mark.parametrize(
    ("booked", "found", "outcome", "left", "excess"),
    [("0.25", "0.5", "short", 0.25, 0), ("0.25", "0.75", "converted", 0, 0), ("1", "0.82", "converted", 0, 0.82)],
)
async def test_trades_beyond_a_stored_result_are_shown_as_they_were(run, booked, found, outcome, left, excess):
    room = Newsroom(DAILY + 'orders.give_up_after = "10s"')
    a_day(room, 101, 105, status="filled" if booked == "1" else "partial", quantity=booked, fee="0")
    room.wait(3)
    room.reject()
    room.wait(8, step=8)
    recover(room, found)
    statement, sold = run("report", "--json"), float(Decimal(booked) + Decimal(found))
    (day,), (total,) = statement["horizons"], statement["totals"]
    assert (day["outcome"], day["converted"], day["unconverted"], day["excess"]) == (outcome, sold, left, excess)
    assert (total["converted"], total["unconverted"]) == (sold, left)
    assert total["proceeds"] == day["proceeds"] == pytest.approx(float(booked) * 105 + float(found) * 110)
    assert ("has traded 0.82 BTC more than its quantity" in run("report")) == bool(excess)


async def test_an_unbooked_horizon_is_in_the_total_and_out_of_the_comparison(run):
    a_day(room := Newsroom(DAILY), 101, 105, fee="0")
    recover(room, "2", horizon_start="2026-01-04T00:00:00Z")
    (total,) = run("report", "--json", "--out", "statement.html")["totals"]
    assert (total["horizons"], total["converted"], total["proceeds"], total["twap_received"]) == (2, 3, 325, None)
    assert "The closed horizons brought 105.00 USD: 1.00 USD (0.96%) more than TWAP" in run("report")
    assert run("report", "--json", "--to", "2026-01-04")["totals"] == []  # or two statements would count it
    assert "Its deadline is not known either" in run("report")
    assert [each["end_known"] for each in run("report", "--json")["open_horizons"]] == [False]


async def test_the_plain_ledger_says_that_it_lacks_trades_which_only_the_executors_journal_has(run):
    a_day(room := Newsroom(DAILY), 101, 105)
    run("ledger")
    assert run.warnings == ""
    recover(room, "2", horizon_start="2026-01-04T00:00:00Z")
    assert len(rows(run("ledger"))) == 1 and "only the executor's journal has: 1." in run.warnings


async def test_every_output_has_the_exchanges_id_from_the_report_or_the_executors_journal(run):
    room = Newsroom(DAILY)
    details = TradeDetails(venue="kraken", time=START, coins="1", cash="105", fees={}, exchange_id="=TX-1")
    a_day(room, 101, 105, trade=details)
    a_day(room, 101, 110)
    keep_in_executors_journal(room, room.journal.orders_and_fills()[1][0], "1", "TX-2")
    fills = [fill for day in run("report", "--json", "--out", "page.html")["horizons"] for fill in day["fills"]]
    assert [(fill["exchange_id"], fill["cash"]) for fill in fills] == [("=TX-1", "105"), ("TX-2", "110")]
    assert [row["exchange_id"] for row in rows(run("ledger"))] == ["'=TX-1", "TX-2"]
    assert [row["exchange_id"] for row in rows(run("ledger", "--executor"))] == ["TX-2"]
    for text in (run("report"), Path("page.html").read_text()):
        assert "=TX-1" in text and "TX-2" in text
    for layout, column in (("bittytax", "Note"), ("koinly", "Description")):
        note = rows(run("ledger", "--format", layout))[1][column]
        assert note.endswith(f"order {fills[1]['order_id']} (the exchange's order TX-2)")


async def test_the_agents_ledger_goes_without_an_executors_journal_that_cannot_be_read(run):
    a_day(room := Newsroom(DAILY), 101, 105)
    room.config.agent.executor_journal_path.write_text("This is no journal." * 20)
    assert [row["status"] for row in rows(run("ledger"))] == ["filled"] and "ids may be missing" in run.warnings


async def test_outside_text_is_no_formula_and_no_markup(run):
    hostile = TradeDetails(venue="=cmd()", time=START, coins="1", cash="105", fees={"USD": "1", "=<b>$x^{$": "2"})
    a_day(Newsroom(DAILY), 101, 105, trade=hostile)
    for layout in ("bittytax", "koinly"):
        cells = [cell for row in csv.reader(io.StringIO(run("ledger", "--format", layout))) for cell in row]
        assert "'=<b>$x^{$" in cells and not [cell for cell in cells if cell.startswith("=")]
    run("report", "--out", "statement.html")
    assert "=&lt;b&gt;" in (html := Path("statement.html").read_text()) and "<b>" not in html


def test_the_released_journals_are_read_and_left_as_they_are(run):
    path = restore("journal-1.sql", "state/btc.sqlite")
    stored = agents_contents(path)
    write_config('agent.state_dir = "state"')
    statement = run("report", "--json")
    assert [(each["outcome"], each["received"]) for each in statement["horizons"]] == [("converted", 149.2)]
    assert len(statement["open_horizons"]) == 2
    run("report", "--out", "statement.html")
    restore("executor-1.sql", "state/btc+executor.sqlite")
    run("ledger", "--format", "bittytax", "--out", "tax.csv")
    assert list(audit("tax.csv").values()) == [{"BTC": -1, "USD": Decimal("149.2")}]
    assert (format_of(path), agents_contents(path)) == (1, stored)


async def test_a_released_report_has_its_further_fee_only_in_words(run):
    a_day(Newsroom(DAILY), 101, 105, None, fee="0", reason="a further fee of 0.0003 BNB")
    (row,) = rows(run("ledger", "--format", "bittytax"))
    assert (row["Fee Quantity"], row["Fee Asset"]) == ("0.0003", "BNB")
    write_config('agent.state_dir = "state"; executor.sandbox = true')
    assert rows(run("ledger", "--format", "bittytax")) == [] and "SANDBOX" in run("report")


async def test_no_journal_or_secret_is_overwritten(run):
    with pytest.raises(InputError, match="there is no journal"):
        run("report")
    a_day(Newsroom(DAILY + 'notify.urls_file = "urls"'), 101, 105)
    Path("urls").touch()
    for command in ("report", "ledger"):
        for name in ("state/btc.sqlite", "state/btc.sqlite-wal", "config.toml", "urls"):
            with pytest.raises(InputError, match="will not overwrite"):
                run(command, "--out", name)


def test_the_page_has_its_charts_loads_nothing_and_fits_a_phone(run, page):
    restore("journal-1.sql", "state/btc.sqlite")
    write_config('agent.state_dir = "state"')
    run("report", "--out", "statement.html")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(Path("statement.html").absolute().as_uri())
    assert page.evaluate("[...document.images].map((image) => image.naturalWidth > 0)") == [True, True]
    assert page.evaluate("[...document.querySelectorAll('td')].every((td) => td.getBoundingClientRect().right <= 360)")
    assert "149.20" in page.inner_text("table")


async def test_a_fee_that_credits_may_have_paid_is_marked_in_the_statement_and_in_its_row(run):
    room = Newsroom(DAILY)
    a_day(room, 101, 105, fee="1.05", reason=CREDITS_MAY_HAVE_PAID)
    a_day(room, 112, 104, fee="1.04")
    assert "may have paid the fee of 1 of them" in " ".join(run("report").split())
    marked = ["credits may have paid" in row["Note"] for row in rows(run("ledger", "--format", "bittytax"))]
    assert marked == [True, False]
