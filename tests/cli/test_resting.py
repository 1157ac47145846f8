"""What `ota check`, `ota plan` and `ota init` say of resting orders."""

import importlib
import json
import shlex
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import pytest

from agent.check.resting import check_fee, check_resting, check_resting_on_paper
from agent.cli.setup.answers import NOT_RESTING, RESTING_VENUES
from agent.config import load_config
from agent.executor.exchanges import NAMES
from agent.executor.fee_gap import why_not_resting
from tests.cli.test_check import findings, set_up
from tests.support import config, doc_block, write_config
from tests.support.engine import CONFIRMED, FIXED
from tests.support.terminal import ota_here

ON = f'orders.resting = true; {CONFIRMED}strategy.name = "guarded"; '
KRAKEN = 'market.venue = "kraken"; '


def account(taker="0.008", maker="0.004", cannot_rest=None):
    return SimpleNamespace(known_fee=Decimal(taker), known_maker_fee=maker and Decimal(maker), cannot_rest=cannot_rest)


def resting(text, exchange=None, cash=100):
    (finding,) = check_resting(config(text), exchange or account(), Decimal(cash))
    return finding


async def test_check_shows_both_fees_and_a_years_saving_at_the_books_price(monkeypatch):
    with set_up("kraken", monkeypatch, ON + "executor.max_quantity = 2") as (_, exchange):
        exchange.book.maker_fee = Decimal(0)
        found = await findings()
    assert found["fee"].message == "The account's fee: 0.2% of each trade as a taker, and 0% as a maker."
    assert "saves about 4.69 USD a year, of about 5,210.00 USD" in found["resting"].message  # (0.95 × 0.2% − 0.1%)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('horizon.every = "month"', "about 3.36 USD a year"),
        ('horizon.every = "week"; horizon.window = "8h"', "about 14.60 USD a year"),
        ("horizon.repeat = false", "about 0.28 USD in this horizon"),
        ('orders.min_gap = "1m"', "at most about 14.60 USD"),
        ('position.quantity = "balance"', "if each horizon has today's balance"),
    ],
)
def test_the_saving_goes_by_the_schedule(text, said):
    assert said in resting(ON + KRAKEN + text).message


def test_the_docs_example_and_a_saving_without_an_amount():
    assert resting(ON + KRAKEN).message in doc_block("docs/commands.md", "ok      fee")
    assert "about 0.28% of what is converted" in resting(ON, cash=0).message


def test_with_resting_off_it_gives_the_saving_and_the_line_to_add_only_if_that_pays():
    said = check_fee(config(""), account(), "0.8%", Decimal(100)).message
    assert "would save at most about 14.60 USD a year" in said and "`resting = true` under [orders]" in said
    said = check_fee(config(""), account(maker="0.007"), "0.8%", Decimal(100)).message
    assert "none would rest" in said and "resting = true" not in said
    assert check_resting(config(""), account(), Decimal(100)) == check_resting_on_paper(config("")) == []


@pytest.mark.parametrize(
    ("text", "exchange", "cause"),
    [
        ("", account(maker="0.007"), "0.7%, is not more than 0.1 percentage points"),
        ("", account(maker=None), "the maker's fee is not known"),
        ("", account(cannot_rest="it cannot expire an order"), "it cannot expire an order"),
        ("market.maker_fee = 0.0075", account(), "remove [market] fee and maker_fee"),
    ],
)
def test_it_warns_with_the_cause_if_nothing_will_rest(text, exchange, cause):
    finding = resting(ON + text, exchange)
    assert finding.verdict == "warning" and cause in finding.message and ("remove" in finding.message) == bool(text)


def test_it_names_geminis_heartbeat_and_assumed_settlement():
    assert "Require Heartbeat" in resting(ON).message and "Heartbeat" not in resting(ON + KRAKEN).message
    assert "only under `ota run --execute`" in resting("orders.resting = true").message
    assert "--execute" not in resting(ON).message
    (without,), (with_fees,) = (
        check_resting_on_paper(config(ON + fees)) for fees in ("", "market.fee = 0.008; market.maker_fee = 0.004")
    )
    assert "no order will rest" in without.message and with_fees.verdict == "ok"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('strategy.name = "guarded"', "one order waits"),
        ('strategy.name = "one-max"', "one-max rests only its next order"),
        ('strategy.name = "guarded"; orders.max_order = 0.5; position.quantity = "balance"', "no order waits"),
    ],
)
def test_the_plan_says_what_rests_and_which_prices_count(text, said, capsys):
    write_config(f"{FIXED}orders.resting = true; {text}")
    ota_here("plan", "--price", "130", "--json")
    plan = json.loads(capsys.readouterr().out)
    assert plan["window_seconds"] == 3600 and "1h" in plan["promise"] and said in plan["resting"]
    assert "only under `ota run --execute`" in plan["resting"] and plan["first_share"] > 0
    ota_here("plan", "--price", "130")
    shown = capsys.readouterr().out
    assert said in shown and "is offered at once" in shown and "With a first price" not in shown


@pytest.mark.parametrize("flags", ["", "--side buy"])
@pytest.mark.parametrize("venue", [*NAMES, "bitstamp"])
def test_init_turns_resting_on_where_the_exchange_has_it_and_states_no_fee(venue, flags, capsys):
    ota_here("init", "--venue", venue.title(), *shlex.split(flags))
    written, said, text = load_config(), capsys.readouterr().out, Path("config.toml").read_text()
    assert written.orders.resting == (venue in RESTING_VENUES) == ("rest in the book to pay" in said)
    assert not {"market.fee", "market.maker_fee"} & written.stated
    assert ("cannot make an order expire" in said) == ("No order rests on" in text) == venue.startswith("binance")
    if written.orders.resting:
        Path("config.toml").write_text(text.replace("# fee =", "fee =").replace("# maker_fee =", "maker_fee ="))
        assert why_not_resting(load_config()) is None


def test_init_knows_which_adapters_can_rest():
    causes = {name: importlib.import_module(f"agent.executor.exchanges.{name}").ADAPTER.cannot_rest for name in NAMES}
    assert {name for name in NAMES if not causes[name]} == set(RESTING_VENUES)
    assert {name for name in NAMES if causes[name]} == set(NOT_RESTING)
