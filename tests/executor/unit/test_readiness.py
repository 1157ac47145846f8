"""Whether an executor may start, given its own journal and the agent's."""

import contextlib
from decimal import Decimal

import pytest

from agent.core.engine import Engine
from agent.core.errors import InputError
from agent.core.outputs import Fill
from agent.core.ticks import Ticks
from agent.core.times import DAY
from agent.executor import preflight
from agent.executor.exchange import ExchangeError
from agent.journal.store import SqliteJournal
from tests.executor.unit.exchange import LOST_REPLY
from tests.executor.unit.rig import BUYING, SELLING, START_US, day, horizon, outcome
from tests.support import config
from tests.support.engine import BLIND, FIXED

SMALL = "position.quantity = 1; executor.max_quantity = 3; "


def agents_config(rig, text=""):
    schedule = f'horizon.start = {day(0)}; orders.settlement = "confirmed"; '
    return config(f'agent.state_dir = "{rig.folder}/agent"; {FIXED}{BLIND}{schedule}{text}')


def leave_horizon(rig, text=SELLING, filled=0, abandoned=False):
    """Writes an agent's journal whose horizon has ended, with a report for only so much of it."""
    settings = agents_config(rig, text)
    engine, ended_us = Engine(settings.terms), START_US + DAY
    engine.on_ticks(Ticks.of([(START_US, 150.0 if settings.terms.buying else 100.0)]))
    engine.finish(ended_us)
    if filled:
        engine.on_fill(Fill(START_US, 1, Decimal(filled), Decimal(100), Decimal(0)), ended_us)
    if abandoned:
        engine.note_executor(True, "live", "executor", ended_us)
        engine.abandon(ended_us)
    assert len(engine.state.horizons) == 1
    with contextlib.closing(SqliteJournal(settings.agent.journal_path)) as journal:
        journal.commit(engine, [], [])


@pytest.mark.parametrize("mode", ["paper", "sandbox"])
def test_it_does_not_start_elsewhere_while_an_order_on_an_exchange_is_unresolved(rig, mode):
    rig.exchange.script |= {"place": [LOST_REPLY], "look_up": [ExchangeError("no answer")]}
    rig.start().send()
    with pytest.raises(InputError, match="orders on gemini are still unresolved"):
        rig.start(mode=mode)


def test_an_order_that_was_held_on_paper_is_never_placed_for_real(rig):
    rig.start(mode="paper").tell(paused=True)
    rig.send()
    rig.start().tell(paused=False)
    rig.wait(5)
    (report,) = rig.reports()
    assert (*outcome(report), report["mode"], rig.exchange.requests) == ("expired", "0", "paper", [])
    assert "waiting on paper" in report["reason"]


@pytest.mark.parametrize(
    ("earlier", "now", "words"),
    [
        (SELLING, BUYING, "to sell BTC/USD for 10 BTC"),
        (BUYING, SELLING.replace("50", "5000"), "to buy BTC/USD for 1,000.00 USD"),
        (SELLING, SELLING + 'market.symbol = "ETH/USD"', "to sell BTC/USD for 10 BTC"),
        (SELLING, SMALL, "to sell BTC/USD for 10 BTC"),
    ],
)
def test_a_horizon_that_its_owner_never_allowed_refuses_a_live_start_and_says_what_to_do(rig, earlier, now, words):
    leave_horizon(rig, earlier)
    with pytest.raises(InputError, match=f"{words} by {day(7)}.*ota ctl abandon"):
        rig.start(now)


@pytest.mark.parametrize("now", [BUYING, SMALL])
def test_one_start_with_the_earlier_config_allows_that_horizon(rig, now):
    leave_horizon(rig)
    assert outcome(rig.start(SELLING).start(now).report(coins=10)) == ("filled", "10")


def test_an_earlier_config_with_another_quantity_does_not(rig):
    rig.start(SELLING.replace("10", "11"))
    leave_horizon(rig)
    with pytest.raises(InputError, match="earlier config"):
        rig.start(BUYING)


def test_a_config_that_was_refused_has_allowed_nothing(rig):
    leave_horizon(rig)
    with pytest.raises(InputError):
        rig.start(BUYING)
    report = rig.start(SELLING).report(side="buy", quantity="100", context={"horizon_quantity": "1000"})
    assert "may only sell" in report["reason"]


@pytest.mark.parametrize(
    ("now", "filled"),
    [("position.quantity = 10; executor.max_quantity = 3", 0), (SMALL, 7), ("position.quantity = 1", 0)],
)
def test_a_horizon_with_the_configs_quantity_or_whose_rest_fits_the_cap_is_served(rig, now, filled):
    leave_horizon(rig, filled=filled)
    assert outcome(rig.start(now).report(coins=3)) == ("filled", "3")


def test_a_rest_that_is_larger_than_the_cap_by_one_lot_is_not(rig):
    leave_horizon(rig, filled="6.99999999")
    with pytest.raises(InputError, match="earlier config"):
        rig.start(SMALL)


def test_a_horizon_that_was_abandoned_stands_in_nobodys_way(rig):
    leave_horizon(rig, abandoned=True)
    assert rig.start(BUYING).statuses[-1]["state"] == "online"


def test_nor_does_an_open_one_that_has_sold_out(rig):
    settings = agents_config(rig, SELLING)
    engine = Engine(settings.terms)
    (order,) = [each for each in engine.on_ticks(Ticks.of([(START_US, 150.0)])) if hasattr(each, "sequence")]
    engine.on_fill(Fill(START_US, order.sequence, order.quantity, order.price, Decimal(0)), START_US)
    assert engine.state.horizon.phase == "sold_out"
    with contextlib.closing(SqliteJournal(settings.agent.journal_path)) as journal:
        journal.commit(engine, [], [])
    assert rig.start(BUYING).statuses[-1]["state"] == "online"


def test_on_paper_that_horizon_and_no_other_is_served_without_asking(rig):
    leave_horizon(rig)
    rig.start(BUYING, mode="paper").start(BUYING, mode="paper")
    assert outcome(rig.report(coins=1, context={"horizon_quantity": "11"})) == ("rejected", "0")
    assert outcome(rig.report(coins=10)) == ("filled", "10")
    assert outcome(rig.report(**horizon(7, 14))) == ("rejected", "0")


def test_the_agents_journal_is_read_while_the_agent_has_it_open(rig):
    leave_horizon(rig)
    with contextlib.closing(SqliteJournal(agents_config(rig).agent.journal_path)), pytest.raises(InputError):
        rig.start(BUYING)


def test_an_agents_journal_that_cannot_be_read_does_not_stop_the_executor(rig):
    leave_horizon(rig)
    agents_config(rig).agent.journal_path.write_bytes(b"not a database")
    assert rig.start().report()["status"] == "filled"


def test_serving_it_on_paper_forgets_no_earlier_config(rig):
    rig.start(SELLING + 'market.symbol = "ETH/USD"', mode="paper")
    leave_horizon(rig)
    assert rig.start(BUYING, mode="paper").report(symbol="ETH/USD")["status"] == "filled"


def test_nor_does_one_that_belongs_to_another_user(rig, monkeypatch):
    def forbidden(path, read_only):
        raise PermissionError(path)

    leave_horizon(rig)
    monkeypatch.setattr(preflight, "SqliteJournal", forbidden)
    assert rig.start().report()["status"] == "filled"
