"""`ota init` with flags."""

import shlex
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.cli.setup.advice import tradable_venues
from agent.cli.setup.text import in_toml
from agent.config import load_config, template
from agent.core.errors import InputError
from agent.core.schedule import make_schedule
from agent.core.times import parse_time
from agent.executor.exchanges import NAMES
from agent.executor.risk import TradingLimit
from agent.plumbing.notices import shown_by
from tests.support import ROOT, ota
from tests.support.terminal import ota_here

NOW = parse_time("2027-03-10T12:00:00Z")


@pytest.fixture
def init(capsys, monkeypatch):
    monkeypatch.setattr("agent.plumbing.clock._wall_us", lambda: NOW)

    def init(flags=""):
        ota_here("init", *shlex.split(flags))
        return capsys.readouterr().out

    return init


def written(path="config.toml"):
    return tomllib.loads(Path(path).read_text("utf-8"))


@pytest.mark.parametrize(("flags", "name"), [("", "btc"), ("--id x", "x")])
def test_without_a_job_it_writes_the_defaults(init, flags, name):
    init(flags)
    defaults = tomllib.loads(template())
    assert written() == defaults | {"agent": {"id": name}, "orders": {"settlement": "assumed", "resting": True}}


@pytest.mark.parametrize(
    ("flags", "symbol", "rests"),
    [
        ("--quantity 100", "BTC/USD", True),
        ("--length 1m", "BTC/USD", True),
        ("--id x --venue Binance", "BTC/USDT", False),
        ("--symbol ETH/EUR --force", "ETH/EUR", True),
    ],
)
def test_any_flag_that_tells_of_a_job_gets_the_recommended_settings(init, flags, symbol, rests):
    init(flags)
    config = load_config()
    assert (config.strategy.name, config.orders.settlement, config.orders.resting) == ("guarded", "confirmed", rests)
    assert (config.market.symbol, config.executor.max_quantity) == (symbol, 2 * config.position.quantity)
    assert config.agent.id == ("x" if "--id" in flags else "btc")  # as released, for its topics and its journal


def test_the_help_sends_a_person_with_a_job_to_init():
    assert "If you have something to sell or buy, start with `ota init`" in " ".join(ota("--help").stdout.split())


def test_a_savers_slips_are_said_back(init):
    said = init("--quantity 100 --length 1m")
    assert "sell 100 BTC" in said and "lasts 1 minute" in said and "give --side buy" in said


@pytest.mark.parametrize("flags", ["--quantity 100", "--id x", "--demo", "--once"])
def test_a_flag_that_answers_is_never_followed_by_a_question(init, flags, monkeypatch):
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert init(flags).startswith("Wrote config.toml.")


def test_the_demo_is_copied_and_explained(init):
    assert "lasts 2 minutes" in init("--demo")
    assert Path("config.toml").read_bytes() == (ROOT / "agent/demo.toml").read_bytes()


def test_a_job_is_written_short_and_in_the_configs_own_forms(init):
    said = init(
        "--id saver --side Buy --symbol btc/eur --quantity '100 EUR' --fee-included --every weekly --on Monday "
        "--at 8pm --timezone europe/berlin --window '8 hours' --max-order 50 --min-gap '1 minute' --venue Kraken"
    )
    assert written() == {
        "agent": {"id": "saver"},
        "market": {"venue": "kraken", "symbol": "BTC/EUR"},
        "position": {"side": "buy", "quantity": "100", "fee_included": True},
        "horizon": {"every": "week", "on": "mon", "at": "20:00", "timezone": "Europe/Berlin", "window": "8h"},
        "strategy": {"name": "guarded"},
        "orders": {"settlement": "confirmed", "resting": True, "max_order": "50", "min_gap": "1m"},
        "executor": {"max_quantity": "200"},
    }
    assert "opens on Monday 15 March 2027 at 12:00 Europe/Berlin" in said


@pytest.mark.parametrize(
    "flags",
    [
        "--side sell",
        "--length 1h --once",
        "--end 2027-06-01",
        "--every day --timezone Europe/Berlin",
        "--every day --window 1h",
        "--every week --at 2:30 --timezone Australia/Sydney",
        "--every month",
        "--every month --on 30 --window 3d",
        "--every quarter",
        "--every quarter --once",
    ],
)
def test_the_cap_is_what_the_horizons_in_one_period_can_order(init, flags):
    init(f"--quantity 25 {flags}")
    config = load_config()
    mandate, schedule = TradingLimit.of(config), make_schedule(config.horizon, NOW)
    spans, start_us = [], schedule.first_start_us
    while start_us is not None and len(spans) < 800:
        spans.append((start_us, schedule.end_of(start_us)))
        start_us = schedule.next_start(spans[-1][1])
    reached = max(
        sum(start_us < end_us + mandate.period_us for start_us, _ in spans[index : index + 9])
        for index, (_, end_us) in enumerate(spans)
    )
    assert mandate.cap == 25 * reached


@pytest.mark.parametrize(
    ("flags", "balance", "cap"),
    [
        ("", 1, None),
        ("--side buy --keep 50", 150, None),
        ("--keep 0.5 --max-quantity 0.2", Decimal("0.6"), Decimal("0.2")),
        ("--paper-balance 3", 3, None),
    ],
)
def test_a_balance_can_run_on_paper_and_its_cap_is_never_guessed(init, flags, balance, cap):
    said = init(f"--quantity balance {flags}")
    assert (load_config().paper.balance, load_config().executor.max_quantity) == (balance, cap)
    assert ("set [executor] max_quantity" in said) == (cap is None)


@pytest.mark.parametrize(
    ("flags", "end"),
    [
        ("--end 2027-07-01", "2027-07-01T00:00:00+00:00"),
        ("--end 2027-07-01 --at 24:00", "2027-07-02T00:00:00+00:00"),
        ("--end 2027-07-01 --at 5pm --timezone Europe/Berlin", "2027-07-01T17:00:00+02:00"),
        ("--end '2027-12-01 17:00' --timezone Europe/Berlin", "2027-12-01T17:00:00+01:00"),
        ("--end 2027-07-01T17:00:00-04:00 --once", "2027-07-01T17:00:00-04:00"),
        ("--end 2027-03-28 --at 2:30 --timezone Europe/Berlin", "2027-03-28T02:30:00+01:00"),  # skipped, so 03:30
        ("--end 2027-10-31 --at 2:30 --timezone Europe/Berlin", "2027-10-31T02:30:00+02:00"),  # the first of two
    ],
)
def test_one_date(init, flags, end):
    init(flags)
    assert load_config().horizon.end.isoformat() == end


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--keep 1", "--keep has no use without --quantity balance"),
        ("--paper-balance 1", "--paper-balance has no use without --quantity balance"),
        ("--fee-included", "--fee-included has no use without --side buy"),
        ("--on mon --length 7d", "--on has no use without --every"),
        ("--end 2027-07-01 --window 1d", "--window has no use without --every"),
        ("--length 1d --at 17:00", "--at has no use without --every or --end"),
        ("--timezone UTC", "--timezone has no use without --every or --end"),
        ("--every day --on mon", "has no use with every"),
        ("--every week --length 1d", "--every and --length each say by when"),
        ("--end 2027-07-01T17:00 --at 18:00", "--at has no use"),
        ("--end 2027-07-01T17:00Z --timezone Asia/Tokyo", "--timezone has no use"),
        ("--demo --once", "--demo takes no other settings"),
        ("--end 2027-03-01", "has passed"),
        ("--end 9999-12-31 --at 24:00", "between the years"),
        ("--end 01/02/2028", "either way round"),
        ("--every day --timezone Berlin", "Europe/Berlin"),
        ("--quantity 25 --max-quantity 10", "would never let 25 BTC through"),
        ("--quantity 25 --length 1h --max-order 0.5 --min-gap 10m", "50 orders"),
        ("--quantity balance --keep 2 --paper-balance 2", "leaves nothing to convert"),
        ("--side hold", "is not one of"),
        ("--id 'a\"\n[mqtt]\nurl = \"none'", "one MQTT topic level"),
        ("--id 'a\x7f' --once", "one MQTT topic level"),
        ("--config missing/config.toml", "cannot write"),
    ],
)
def test_a_flag_that_is_wrong_or_would_be_ignored_is_refused(init, flags, cause):
    with pytest.raises(InputError) as refusal:
        init(flags)
    assert cause in str(refusal.value) and not Path("config.toml").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--side buy", "No --quantity was given, so it is 1 USD."),
        ("--end 2027-07-01", "add --at 24:00"),
        ("--quantity 2 --max-quantity 3", "a cap under 4 BTC will hold orders back"),
        ("--venue binance --symbol BTC/USD", "on binance is BTC/USDT"),
        ("--quantity 25 --every day --at 13:00 --max-order 0.5 --min-gap 10m", "would refuse to start it now"),
    ],
)
def test_what_may_surprise_is_said(init, flags, words):
    assert words in init(flags)


def test_a_venue_for_paper_only_gets_no_advice_to_go_live(init):
    said = init("--venue bitstamp --once")
    assert "not on bitstamp" in said and "--execute paper" in said and "--execute live" not in said
    assert tradable_venues() == list(NAMES)


@given(st.text(st.characters(exclude_categories=["Cs"]) | st.sampled_from('"\\\n\x7f#')))
def test_any_text_stays_text(text):
    assert tomllib.loads(f"key = {in_toml(text)}") == {"key": text}


def leave_a_journal(path):
    journal = load_config(Path(path)).agent.journal_path
    journal.parent.mkdir(parents=True, exist_ok=True)
    journal.touch()


def test_each_file_gets_an_id_of_its_own_and_the_same_again(init):
    Path("other").mkdir()
    paths = ["config.toml", "second.toml", "other/config.toml", "config.toml"]
    ids = [init(f"--once --force --config {path}") and written(path)["agent"]["id"] for path in paths]
    assert len(set(ids)) == 3 and ids[0] == ids[-1]


def test_a_file_that_has_been_run_keeps_its_id_when_it_is_replaced(init):
    init("--id mine")
    leave_a_journal("config.toml")
    assert "continues that position" in init("--force --every month")
    assert written()["agent"]["id"] == "mine"
    assert "whatever the old one has converted" in init("--force --every month --id fresh")


def test_a_file_that_no_longer_loads_keeps_its_id_too(init):
    init("--id mine --once")
    leave_a_journal("config.toml")
    Path("config.toml").write_text(Path("config.toml").read_text() + "oops")
    init("--force --once")
    assert written()["agent"]["id"] == "mine"


def test_another_files_warnings_are_not_shown(init):
    Path("other.toml").write_text("market.fee = 0.4")
    with shown_by((warnings := []).append):
        init("--side buy --quantity balance --max-quantity 5 --end 2027-07-01 --once")
        load_config()
    assert warnings == []


def test_an_id_that_is_in_use_is_reported(init):
    Path("pyproject.toml").write_text("[project]")
    assert " id " not in init("--config first.toml").split("See what")[0]
    assert "first.toml has the id btc too" in init("--quantity 2")
    leave_a_journal("first.toml")
    Path("other").mkdir()
    assert "The id btc has been run before" in init("--config other/config.toml")
