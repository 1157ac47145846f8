"""The exchange's steps, minimums and fee fill in what the config leaves out."""

from decimal import Decimal

import msgspec
import pytest

from agent.config import Config, parse_config, template
from agent.core.engine import Engine
from agent.core.limits import SIZING_KEYS, Sizing, sized
from agent.core.outputs import Order
from agent.core.state import State
from agent.core.terms import MarketTerms
from agent.core.times import DAY
from tests.support import config
from tests.support.engine import BLIND, FIXED, Driver

COARSE = Sizing("gemini", "BTC/USD", lot_size=Decimal("0.01"), min_quantity=Decimal("0.2"), min_notional=Decimal(0))


def orders(engine, prices, start_us=0):
    outputs = [each for at, price in enumerate(prices) for each in engine.on_tick(start_us + at + 1, price)]
    return [each.quantity for each in outputs + engine.on_clock(start_us + 7 * DAY + 1) if isinstance(each, Order)]


def test_a_key_counts_as_stated_even_at_its_default():
    assert config('market.lot_size = "0.00000001"; market.fee = 0').stated == {"market.lot_size", "market.fee"}
    assert Config(market=MarketTerms(fee=Decimal(0))).stated == {"market.fee"}
    assert not parse_config(msgspec.toml.decode(template())).stated & {f"market.{key}" for key in SIZING_KEYS}


def test_orders_keep_to_the_exchanges_step_and_minimum():
    engine = Engine(config(FIXED + BLIND).terms)
    engine.note_sizing(COARSE)
    given = orders(engine, range(101, 140))
    assert sum(given) == 1 and len(given) > 2
    assert all(quantity % Decimal("0.01") == 0 and quantity >= Decimal("0.2") for quantity in given)


def test_an_open_horizon_keeps_its_sizes_and_the_next_takes_the_stored_ones():
    terms = config(FIXED + BLIND).terms
    engine = Engine(terms)
    engine.on_tick(1, 101)
    engine.note_sizing(COARSE)
    assert min(orders(engine, range(101, 140), start_us=1)) < Decimal("0.2")
    restarted = Engine(terms, msgspec.json.decode(msgspec.json.encode(engine.state), type=State))
    assert min(orders(restarted, range(101, 140), start_us=7 * DAY + 2)) >= Decimal("0.2")


@pytest.mark.parametrize("text", ["position.quantity = 0.1", 'market.symbol = "ETH/USD"', 'market.venue = "kraken"'])
def test_values_that_the_position_does_not_fit_or_of_another_market_change_nothing(text):
    terms = config(text).terms
    assert sized(terms, COARSE) is terms


def test_a_position_that_is_no_whole_number_of_steps_keeps_its_lots_and_gets_the_minimum():
    market = sized(config("position.quantity = 1.234").terms, COARSE).market
    assert (market.lot_size, market.min_quantity) == (Decimal("1e-8"), Decimal("0.2"))


def test_the_engine_shows_the_terms_that_its_next_horizon_would_have():
    engine = Engine(config("").terms)
    engine.note_sizing(COARSE)
    assert (engine.sized_terms.market.lot_size, engine.terms.market.lot_size) == (Decimal("0.01"), Decimal("1e-8"))


@pytest.mark.parametrize("noted_at", [0, 50])
def test_the_deadlines_order_has_a_limit_whether_its_horizon_opened_before_the_exchange_spoke_or_after(noted_at):
    agent = Driver()
    for second in (0, 50, 99):
        if second == noted_at:
            agent.engine.note_sizing(COARSE)
        agent.ticks((second, 101))
    assert [(order.quantity, order.stale) for order in agent.clock(100)] == [(1, False)]


def test_the_deadlines_order_keeps_its_price_and_limit_when_the_exchange_has_changed_its_step():
    agent = Driver()
    agent.engine.note_sizing(COARSE)
    agent.ticks((0, 101))
    agent.engine.note_sizing(msgspec.structs.replace(COARSE, lot_size=Decimal("0.001")))
    agent.ticks((99, 105))
    assert [(order.price, order.stale) for order in agent.clock(100)] == [(105, False)]
