"""The bounds within which a dead connection is noticed, at the default `stale_after`, on a made-up clock."""

import pytest

from agent.core.terms import MarketTerms
from agent.core.times import SECOND, parse_duration
from agent.venues import load_venue
from agent.venues.base import Quote
from agent.venues.watchdog import EMPTY, OLD, FeedWatchdog
from tests.support.venue import VENUES

TOP, MOVED = Quote(100, 101, None), Quote(90, 91, None)


def priced(name):
    watchdog = FeedWatchdog(load_venue(name, "BTC/USD"), parse_duration(MarketTerms().stale_after), 0)
    watchdog.on_quote(TOP, 0)
    return watchdog


def lasts(watchdog, alive=True, book=None):
    """The second in which it gives the connection up, and why."""
    for second in range(1, 3600):
        if alive:
            watchdog.on_life(second * SECOND)
        if book and watchdog.book_due(second * SECOND):
            watchdog.on_book(book, second * SECOND)
        if problem := watchdog.problem(second * SECOND):
            return second, problem
    return None, None


@pytest.mark.parametrize("name", VENUES)
def test_a_socket_without_signs_of_life_is_given_up_whatever_the_book_says(name):
    assert lasts(priced(name), alive=False, book=TOP) == (15, "no price has come for 15 s, nor any sign of life")


@pytest.mark.parametrize("name", VENUES)
def test_signs_of_life_alone_bridge_the_longest_recorded_gap_but_not_much_more(name):
    watchdog = priced(name)
    assert watchdog.on_life(53 * SECOND)
    assert lasts(watchdog)[0] == (120 if name == "kraken" else 60) and not watchdog.on_life(120 * SECOND)


@pytest.mark.parametrize("name", VENUES)
def test_a_book_that_agrees_keeps_the_socket_for_good(name):
    assert lasts(priced(name), book=TOP) == (None, None)


@pytest.mark.parametrize("name", VENUES)
def test_a_book_that_moves_in_silence_shows_a_dead_subscription(name):
    second, problem = lasts(priced(name), book=MOVED)
    assert second == (605 if name == "coinbase" else 12) and "subscription" in problem


def test_a_quote_that_follows_the_book_closely_clears_the_subscription():
    watchdog = priced("binance")
    watchdog.on_book(MOVED, 10 * SECOND)
    watchdog.on_quote(MOVED, 11 * SECOND)
    assert watchdog.problem(20 * SECOND) is None


@pytest.mark.parametrize("flaw", [OLD, EMPTY])
def test_no_price_stands_after_a_bad_quote(flaw):
    watchdog = priced("kraken")
    watchdog.on_flaw(flaw, SECOND)
    assert not watchdog.on_life(2 * SECOND) and lasts(watchdog) == (15, f"for 15 s, {flaw}")


def test_a_book_that_is_crossed_for_a_moment_after_a_long_quiet_costs_no_connection():
    watchdog = priced("bitstamp")
    watchdog.on_life(39 * SECOND)
    watchdog.on_flaw(EMPTY, 40 * SECOND)
    assert watchdog.problem(41 * SECOND) is None and watchdog.problem(42 * SECOND)
