"""The preview in money: `ota plan --today`, and the scenarios."""

import json

import numpy as np
import pytest

from agent.core.bars import Period
from agent.core.errors import OtaError
from agent.core.planning import new_forecaster, plan_horizon
from agent.core.scenarios import scenarios_of
from agent.core.times import HOUR, WEEK
from agent.strategy.learner import Learner
from tests.support import config, write_config
from tests.support.candle_venue import DeepVenue
from tests.support.exchange import FakeExchange
from tests.support.terminal import ota_here

BOUNDS = 'bounds.method = "relative"; bounds.low = 0.5; bounds.high = 2; prediction.method = "none"; '


@pytest.fixture
def plan(capsys):
    def plan(*flags):
        ota_here("plan", *flags)
        said = capsys.readouterr().out
        return json.loads(said) if "--json" in flags else said

    return plan


def test_today_has_the_price_the_accounts_fee_and_scenarios_and_only_the_flag_makes_a_request(plan, monkeypatch):
    with DeepVenue("kraken") as venue, FakeExchange("kraken") as exchange:
        for name, value in exchange.env.items():
            monkeypatch.setenv(name, value)
        venue.price = 90_000
        write_config(f'{venue.settings}{exchange.settings}position.quantity = 2; strategy.name = "guarded"')
        assert plan("--json")["scenarios"] is None and not (venue.attempts or venue.sizes or exchange.requests)
        today, said = plan("--today", "--json"), plan("--today")
    assert (today["opening_price"], today["fee"], today["expected"] is None) == (90_000, 0.002, False)
    scenarios = today["scenarios"]
    for way in ("amount", "twap"):
        assert 150_000 < scenarios["bad"][way] < scenarios["middling"][way] < scenarios["good"][way] < 220_000
    assert "a middling week" in said and "0.2% as a taker, and 0.05% as a maker" in said and "an example" not in said
    assert not exchange.book.trades


def test_without_keys_it_says_that_no_fee_is_counted_and_for_a_target_what_is_given(plan):
    with DeepVenue("kraken") as venue:
        venue.price = 90_000
        write_config(f'{venue.settings}position.quantity = 0.034; position.target = "3000 USD"')
        today, said = plan("--today", "--json"), plan("--today")
    assert "No fee is counted" in today["notes"][0] and today["holding"] > 0.034
    assert (today["scenarios"]["amounts_are"], today["scenarios"]["unit"]) == ("given", "BTC")
    assert "get 3000 USD for at most 0.034 BTC" in said and "The quantity is less than that" in said


def test_an_exchange_that_gives_no_price_is_an_error(plan, venue, monkeypatch):
    monkeypatch.setattr("agent.daemon.preview.PRICE_S", 0.1)
    venue.rest_status = 404
    write_config(venue.settings)
    with pytest.raises(OtaError, match="has given no price"):
        plan("--today")


def scenarios(text, steps):
    """Of weeks that open at any price, and stand at a multiple of that from their second hour on."""
    terms, periods = config(BOUNDS + text).terms, []
    for index, step in enumerate(steps):
        prices = 7.0 * (index + 1) * np.array([1, *[step] * 167])
        times = index * WEEK + HOUR * np.arange(1, 169) - 1
        periods.append(Period(index * WEEK, (index + 1) * WEEK, times, np.tile(prices, (4, 1))))
    return scenarios_of(terms, plan_horizon(terms, 100, new_forecaster(terms, WEEK), Learner())[0], 100, periods)


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("position.quantity = 2", 198),
        ('position.side = "buy"; position.quantity = 202', 2.02),
        ('position.side = "buy"; position.quantity = 202; position.fee_included = true', 2),
        ("position.quantity = 9; position.target = 198", 2),
        ('position.side = "buy"; position.quantity = 900; position.target = 2', 202),
    ],
)
def test_at_a_steady_price_every_scenario_is_the_plain_sum_after_the_fee(text, amount):
    found = scenarios(f"market.fee = 0.01; {text}", [1] * 5)
    assert [each for scenario in found.by_name.values() for each in scenario] == pytest.approx([amount] * 6)


def test_a_bad_week_is_one_in_which_the_price_went_against_the_job():
    steps = [1 + step / 50 for step in range(-5, 6)]
    sold, raised = scenarios("", steps), scenarios("position.quantity = 9; position.target = 100", steps)
    assert [each.twap for each in sold.by_name.values()] == pytest.approx([92, 100, 108], rel=1e-3)
    assert [each.twap for each in raised.by_name.values()] == pytest.approx([1 / 0.92, 1, 1 / 1.08], rel=1e-3)


def test_weeks_that_a_limit_leaves_unfinished_are_counted_and_few_weeks_give_nothing():
    assert scenarios("position.limit_price = 95; position.carry = true", [0.9, 0.9, 1, 1, 1]).short == 2
    assert scenarios("", [1] * 4) is None


def test_a_limit_on_the_rate_finishes_every_week_though_prices_end_early():
    terms = config(f'{BOUNDS}position.quantity = 25; orders.max_order = 0.5; orders.min_gap = "1m"').terms
    starts, bars = range(0, 5 * WEEK, WEEK), np.full((4, 167), 7.0)
    periods = [Period(start, start + WEEK, start + HOUR * np.arange(1, 168), bars) for start in starts]
    found = scenarios_of(terms, plan_horizon(terms, 100, new_forecaster(terms, WEEK), Learner())[0], 100, periods)
    assert found.short == 0 and found.by_name["bad"].amount == pytest.approx(2500)
