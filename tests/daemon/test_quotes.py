"""A price needs both sides of the book, and stray quotes can neither move it nor pin it."""

import pytest

from agent.core.times import SECOND
from agent.daemon.quotes import Quotes
from agent.venues.base import Quote
from agent.venues.filters import Freshness, JumpFilter


class Market:
    """A jump is more than 3%, and is confirmed after a second. Times are in seconds."""

    def __init__(self, buying=False, last=100):
        self.quotes = Quotes(buying, 0.03, SECOND, last)

    def show(self, bid, ask, *seconds):
        """The prices that reach the engine."""
        prices = []
        for now_us in (round(second * SECOND) for second in seconds):
            prices += [*self.quotes.accept(Quote(bid, ask, None), now_us), *self.quotes.waited(now_us)]
        return prices


@pytest.mark.parametrize(("buying", "price"), [(False, 99), (True, 101)])
def test_a_seller_goes_by_the_bid_and_a_buyer_by_the_ask(buying, price):
    market = Market(buying)
    assert market.show(99, 101, 1) == [price] and not market.quotes.in_doubt
    assert market.quotes.why_no_price == "no fresh price has come"


@pytest.mark.parametrize(("buying", "bid", "ask", "side"), [(False, 50, 100, "bid"), (True, 100, 200, "ask")])
def test_our_side_of_the_book_jumping_away_alone_gives_no_price(buying, bid, ask, side):
    market = Market(buying)
    market.show(100, 100, 1)
    assert market.show(bid, ask, 2, 3, 60, 601) == []
    assert market.quotes.in_doubt and f"the {side} has jumped away alone" in market.quotes.why_no_price
    assert market.quotes.recent[:2] == (100, 100)
    assert market.show(100, 100, 601.5) == [100] and not market.quotes.in_doubt


@pytest.mark.parametrize(("buying", "bid", "ask"), [(False, 100, 200), (True, 50, 100)])
def test_the_other_side_jumping_away_does_not_matter(buying, bid, ask):
    assert Market(buying).show(bid, ask, 1) == [100]


def test_a_side_that_has_stood_alone_for_ten_minutes_is_the_market():
    market = Market()
    assert market.show(50, 100, 1, 600, 601, 601.5) == []
    assert market.show(50, 100, 602, 603) == [50, 50] and not market.quotes.in_doubt


def test_the_ten_minutes_begin_again_after_any_sound_quote():
    market = Market()
    market.show(50, 100, 1), market.show(100, 100, 500)
    assert market.show(50, 100, 501, 700, 702) == []


def test_when_both_sides_have_fallen_the_price_follows_after_a_second():
    market = Market()
    assert market.show(50, 50.1, 1, 1.5) == [] and market.quotes.in_doubt
    assert "none is confirmed" in market.quotes.why_no_price
    assert market.show(50, 50.1, 2) == [50] and not market.quotes.in_doubt


def test_a_market_whose_spread_is_always_wide_is_followed_when_it_falls():
    market = Market()
    market.show(100, 104, 1)
    assert market.show(80, 83.2, 2, 3) == [80]


def test_a_fall_on_a_quiet_feed_is_followed_unless_the_bid_has_since_gone():
    quiet, emptied = Market(), Market()
    for market in (quiet, emptied):
        market.show(90, 90.1, 1, 1.1)
    emptied.show(40, 90.1, 1.2)
    assert quiet.quotes.waited(2 * SECOND) == (90,) and quiet.quotes.recent[:2] == (90, 90.1)
    assert emptied.quotes.waited(2 * SECOND) == ()


@pytest.mark.parametrize("buying", [False, True])
def test_the_recent_quote_is_the_middle_one_of_two_minutes(buying):
    market = Market(buying)
    assert market.quotes.recent is None
    market.show(100, 100.5, *range(1, 201))
    market.show(98, 98.5, *range(201, 260))
    assert market.quotes.recent.bid == 100
    market.show(98, 98.5, 260, 261)
    assert market.quotes.recent.bid == 98


def test_a_flood_of_quotes_counts_only_for_the_time_that_it_lasts():
    market = Market()
    market.show(100, 100.5, 1, 2, 3)
    market.show(98, 98.5, *(4 + step / 100 for step in range(100)))
    assert market.quotes.recent.bid == 100


def test_a_book_with_one_side_is_never_the_recent_quote():
    market = Market()
    assert market.show(100, 200, 1, 2, 3) == [100] * 3 and market.quotes.recent is None


def flicker(usual, stray, place):
    """Five seconds of ten quotes a second after a price of 100. One quote in each second is the stray one."""
    jumps = JumpFilter(0.03, SECOND, 100)
    quotes = [(step / 10, stray if step % 10 == place else usual) for step in range(50)]
    return [(second, seen) for second, price in quotes for seen in jumps.accept(price, round(second * SECOND))]


@pytest.mark.parametrize("place", range(10))
@pytest.mark.parametrize("stray", [100, 150])
def test_one_stray_quote_a_second_does_not_pin_the_price(stray, place):
    assert [price for second, price in flicker(80, stray, place) if second >= 2] == [80] * 27


@pytest.mark.parametrize("place", range(10))
def test_one_stray_quote_a_second_never_becomes_the_price(place):
    assert [price for _, price in flicker(100, 50, place)] == [100] * 45


def test_a_price_that_is_quoted_half_of_the_time_never_wins():
    jumps = JumpFilter(0.03, SECOND, 100)
    seen = {seen for step in range(100) for seen in jumps.accept(100 if step % 4 > 1 else 80, step * SECOND // 10)}
    assert seen == {100}


def test_a_contradicted_jump_does_not_ripen_on_a_quiet_feed():
    jumps = JumpFilter(0.03, SECOND, 100)
    for now_us, price in [(0, 80), (SECOND // 2, 80), (SECOND * 6 // 10, 100)]:
        jumps.accept(price, now_us)
    assert jumps.in_doubt and jumps.waited(60 * SECOND) == ()
    assert jumps.accept(100, 61 * SECOND) == (100,) and not jumps.in_doubt


@pytest.mark.parametrize("ahead", [3, 3600])
def test_one_quote_that_is_stamped_ahead_does_not_make_the_next_ones_look_old(ahead):
    freshness = Freshness(15 * SECOND)
    stamps = [(100, 100), (101 + ahead, 101), (101, 101), (102, 102)]
    verdicts = [freshness.fresh(theirs * SECOND, ours * SECOND, ours * SECOND) for theirs, ours in stamps]
    assert verdicts[2:] == [True, True]


def test_a_crossed_book_is_never_the_recent_quote():
    market = Market()
    assert market.show(100, 99, 1, 2) == [100] * 2 and market.quotes.recent is None
