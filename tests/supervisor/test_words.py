"""What the one command and `ota status` say, held against what the engine does."""

import re
from decimal import Decimal

import pytest
from msgspec.structs import replace

from agent.cli.status import _describe
from agent.core.errors import InputError, OtaError
from agent.core.outputs import Fill, Order, Result
from agent.core.state import State
from agent.core.times import DAY, parse_time
from agent.daemon.preview import _with_stand_in, at_once
from agent.daemon.resume import resume
from agent.journal.store import SqliteJournal
from agent.mqtt.encoder import MessageEncoder
from agent.mqtt.topics import Topics
from agent.supervisor import journals
from tests.support import config
from tests.support.engine import BLIND, FIXED

NOW_US = parse_time("2030-01-02T12:00:00Z")
TERMS = f'{FIXED}{BLIND}agent.state_dir = "state"; orders.settlement = "confirmed"; '


def started(terms):
    return resume(terms, None, State(), NOW_US).engine


def said(text, price):
    terms = config(TERMS + text).terms
    scratch = started(_with_stand_in(terms) if terms.position.from_balance else terms)
    return " ".join(at_once(scratch, terms, price, "the present price", NOW_US))


@pytest.mark.parametrize(
    ("text", "price"),
    [
        ("position.quantity = 25", 130),
        ('strategy.name = "one-max"', 130),
        ('strategy.name = "guarded"; strategy.pace = "twap"; horizon.start = 2029-12-30', 124),
        ('position.side = "buy"; position.quantity = 100; position.fee_included = true; market.fee = 0.004', 110),
        ('position.quantity = 25; orders.max_order = 0.5; orders.min_gap = "10m"', 140),
    ],
)
def test_what_is_said_to_go_at_once_is_what_the_first_price_orders(text, price):
    outputs = started(config(TERMS + text).terms).on_tick(NOW_US, price)
    ordered = sum(each.quantity for each in outputs if isinstance(each, Order))
    assert (
        0
        < round(ordered, 2 if "buy" in text else 8)
        == Decimal(re.search(r"(\S+) \w+ goes at once", said(text, price))[1])
    )


def test_nothing_at_once_a_share_of_the_balance_and_a_later_start():
    assert "nothing goes at once" in said("", 101)
    share = re.search(r"\S+%", said("", 130))[0]
    of_balance = said('position.quantity = "balance"; orders.max_order = 0.5', 130)
    assert f"{share} of what the balance leaves" in of_balance and "no more than 0.5 BTC" in of_balance
    later = said("horizon.start = 2030-02-01", 130)
    assert "opens at 2030-02-01" in later and share in later


def run_a_horizon(settings, mode, share):
    """Leaves a journal in which that share of a single horizon has filled, and the account had no more."""
    engine = started(settings.terms)
    engine.note_executor(True, mode, "executor", NOW_US)
    outputs = engine.on_tick(NOW_US, 101) + engine.on_clock(end_us := NOW_US + 7 * DAY)
    (order,) = [each for each in outputs if isinstance(each, Order)]
    fill = Fill(order.horizon_start_us, 1, Decimal(share), Decimal(101), Decimal(0), exhausted=True)
    outputs = engine.on_report(order, fill, mode, end_us)
    journal = SqliteJournal(settings.agent.journal_path)
    journal.commit(engine, [], [each for each in outputs if isinstance(each, Result)])
    journal.close()


def test_a_horizon_on_paper_is_neither_a_real_conversion_nor_a_real_beginning():
    settings = config(TERMS + "horizon.repeat = false")
    assert not journals.has_begun(settings, live=False)
    run_a_horizon(settings, "paper", 1)
    assert journals.verdict(settings, live=False) == "Converted 1 BTC on paper, at an average of 101.00."
    assert journals.has_begun(settings, live=False) and not journals.has_begun(settings, live=True)
    with pytest.raises(InputError, match="nothing has really been converted"):
        journals.verdict(settings, live=True)


def test_a_short_horizon_in_a_sandbox_is_a_failure_and_bars_paper():
    settings = config(TERMS + "horizon.repeat = false; executor.sandbox = true")
    run_a_horizon(settings, "sandbox", "0.4")
    with pytest.raises(OtaError, match=r"closed short, and 0\.6 BTC") as caught:
        journals.verdict(settings, live=True)
    assert caught.value.exit_status == 1 and journals.has_begun(settings, live=True)
    assert not journals.has_begun(replace(settings, executor=replace(settings.executor, sandbox=False)), live=True)
    with pytest.raises(InputError, match="--execute live"):
        journals.require_not_real(settings)


def test_the_status_of_a_position_that_waits_for_its_balance():
    terms = config(TERMS + 'position.quantity = "balance"').terms
    engine = started(terms)
    engine.on_tick(NOW_US, 130)
    rows = dict(_describe(MessageEncoder(terms, Topics("live", "btc")).state(engine, NOW_US)))
    assert "waits for the executor to report the balance" in rows["horizon"] and "BTC balance" in rows["quantity"]
