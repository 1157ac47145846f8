"""One statement, ledger and tax file for several positions."""

import shutil
from datetime import UTC
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from agent.core.errors import InputError
from agent.reports.period import common_zone
from tests.reports.books import START_US, Books
from tests.reports.test_statement import DAILY, a_day, rows
from tests.support import config, write_config
from tests.support.exchange import Book
from tests.support.newsroom import Newsroom

SPLIT = 'position.split = { "BTC/EUR" = "70%", "ETH/EUR" = "30%" }'


@pytest.fixture
def positions():
    """Three trades in turn, of which the second is of ETH, and a position that has not begun."""
    book, btc, eth = Book(), Books("coin"), Books("eth", "ETH/USD")
    for minute, books in enumerate((btc, eth, btc), 1):
        terms = {"amount": minute, "symbol": books.config.market.symbol, "time_s": START_US / 1e6 + 60 * minute}
        books.keep(book.record(books.client_id(), **terms))
    Books("new", "BTC/EUR")
    return btc, eth


def test_a_file_has_one_header_and_its_rows_in_order_of_time(run, positions):
    taxed = rows(run("ledger", "--format", "koinly", "jobs"))
    assert [(row["Sent Amount"], row["Sent Currency"]) for row in taxed] == [("1", "BTC"), ("2", "ETH"), ("3", "BTC")]
    assert run.warnings == "ota: warning: new has no journal yet, so nothing of it is listed.\n"
    every = rows(run("ledger", "--executor", "jobs"))
    assert [(row["agent"], row["exchange_id"]) for row in every] == [("coin", "1"), ("eth", "2"), ("coin", "3")]
    assert "new has no journal yet" in run.warnings


def test_a_config_that_is_named_twice_counts_once(run, positions):
    twice = "jobs", "--config", "jobs/eth.toml", Path("jobs/coin.toml").absolute()
    assert run("report", "--json", *twice)["account"] == run("report", "--json", "jobs")["account"]
    assert len(rows(run("ledger", "--format", "bittytax", *twice))) == 3


def test_a_journal_and_its_backup_are_refused(run, positions):
    shutil.copytree("state", "backup")
    Books("eth", "ETH/USD", state="backup", name="copy")
    for command in (["report"], ["ledger", "--format", "koinly"], ["reconcile"]):
        with pytest.raises(InputError, match="would be counted twice"):
            run(*command, "jobs")


async def test_one_statement_leads_with_the_money_of_all(run, positions):
    a_day(Newsroom(DAILY), 101, 105, fee="1")
    statement = run("report", "--json", "jobs", "config.toml")
    assert (statement["agent"], statement["agents"]) == (None, ["coin", "eth", "new", "btc"])
    assert [(each["agent"], each["converted"]) for each in statement["totals"]] == [("btc", 1), ("coin", 4), ("eth", 2)]
    assert statement["account"] == {"BTC": -5, "ETH": -2, "USD": 702.8}
    assert statement["horizons"] == run("report", "--json")["horizons"]
    text = run("report", "jobs", "config.toml", "--out", "all.html")
    assert text.splitlines()[1].endswith("have changed the balances by -5 BTC, +702.80 USD, -2 ETH.")
    for output in (text, Path("all.html").read_text()):
        assert "Selling ETH for USD (eth): REAL trades" in output and "new has no journal yet" in output


def test_a_split_is_read_as_its_positions(run):
    write_config('agent.state_dir = "state"; position.side = "buy"; position.quantity = "100"; ' + SPLIT)
    statement = run("report", "--json")
    assert len(statement["agents"]) == len(statement["notes"]) == 2 and statement["totals"] == []


def test_the_trades_on_the_page_fit_a_phone(run, positions, page):
    btc, _ = positions
    btc.keep(Book().record(btc.client_id()), exchange_id="01b6e467b659432f9490c7cefe949564" * 2)
    run("report", "jobs", "--out", "all.html")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(Path("all.html").absolute().as_uri())
    page.click("summary")
    assert "01b6e467" in page.inner_text("details") and page.evaluate("document.documentElement.scrollWidth") <= 360


def test_no_file_of_any_position_is_overwritten(run, positions):
    for name in ("jobs/new.toml", "state/eth+executor.sqlite"):
        with pytest.raises(InputError, match="will not overwrite"):
            run("ledger", "jobs", "--out", name)


@pytest.mark.parametrize(
    ("zones", "common"), [(["Europe/Berlin"] * 2, ZoneInfo("Europe/Berlin")), (["Europe/Berlin", "Asia/Tokyo"], UTC)]
)
def test_dates_are_in_the_zone_that_the_calendars_share(zones, common):
    calendars = [config(f'horizon.every = "day"; horizon.timezone = "{zone}"').horizon for zone in zones]
    assert common_zone([config().horizon, *calendars]) == common
