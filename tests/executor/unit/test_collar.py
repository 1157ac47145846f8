"""The collar's arithmetic, at its edges. Prices are given by how much worse than 100 they are, for both sides."""

import contextlib
from decimal import Decimal

import msgspec
import pytest

from agent.core.times import HOUR, SECOND
from agent.executor.collar import Collar
from agent.executor.journal import ExecutorJournal
from agent.mqtt.messages import OrderMessage
from tests.executor.unit.rig import DEADLINE, START_US

WIDTH = Decimal("0.01")


class Probe:
    """`recent` is the order's recent past, and None stands for an order of version 0.1.0."""

    def __init__(self, rig, journal):
        self.rig, self.side, self.journal = rig, rig.side, journal
        self.restart()

    def restart(self):
        self.collar = Collar(self.journal, "here", self.side.buying)

    def order(self, recent=(0, 0), price=0, **changes):
        context = recent and self.side.recent(*recent)
        order = self.rig.order(**DEADLINE | {"context": context, "price": str(self.side.worse(price))} | changes)
        return msgspec.convert(order, OrderMessage)

    def look(self, near, far, at_s=0, **order):
        book = self.side.book(self.side.worse(near), self.side.worse(far))
        return self.collar.limit(self.order(**order), book, WIDTH, START_US + round(at_s * SECOND))

    def base(self, *arguments, **order):
        """Where the collar is measured from, or None while a fall is being confirmed."""
        limit = self.look(*arguments, **order)
        return self._base(limit) if limit.is_final else None

    def base_without_book(self, at_s=0, **order):
        limit = self.collar.limit_without_book(self.order(**order), WIDTH, START_US + round(at_s * SECOND))
        return limit and self._base(limit)

    def is_moot(self, limit, reason="pace", at_s=0, **order):
        order = self.order(limit_price=str(self.side.worse(limit)), reason=reason, **order)
        return self.collar.is_moot(order, WIDTH, START_US + at_s * SECOND)

    def _base(self, limit):
        return round(float((100 - limit.price / self.side.less(1)) / (100 - self.side.worse(1))), 6)


@pytest.fixture
def probe(rig, side, folder):
    with contextlib.closing(ExecutorJournal(folder / "journal.db")) as journal:
        yield Probe(rig, journal)


@pytest.mark.parametrize(
    ("near", "far", "base"),
    [
        (0, 0, 0),
        (-5, -5, -5),  # the market has moved our way
        ("0.1", 0, 0.1),  # the same price, for our purpose
        ("0.11", 0, 0),  # our side has given way alone
        (50, 0, 0),
        (50, -20, 0),
        (2, 2, 2),  # both sides have fallen
        (50, 2, 2),  # our side has fallen further than the other
        (0, 50, 0),  # a stray quote on the far side
        (0, -50, 0),
    ],
)
def test_the_collar_is_measured_from_what_both_sides_and_the_recent_past_support(probe, near, far, base):
    assert probe.base(near, far) == base


def test_a_fall_is_followed_by_the_share_that_the_far_side_has_fallen(probe, side):
    far = side.less(side.worse(-2), "0.025")
    assert probe.base(50, (100 - far) / (100 - side.worse(1)), recent=(0, -2)) == 2.5


@pytest.mark.parametrize("recent", [(0, 0), None])
def test_a_better_book_becomes_the_anchor_for_good(probe, recent):
    probe.look(0, 0, recent=recent)
    probe.look(-2, -2, recent=recent)
    probe.restart()
    assert probe.base(0, -2, recent=recent) == -2
    assert probe.base(50, -1, recent=recent) == -1


@pytest.mark.parametrize(("near", "far"), [(-2, 0), (-2, -9)])
def test_a_book_that_is_crossed_or_has_one_side_does_not(probe, near, far):
    assert (probe.base(near, far), probe.base(0, 0)) == (near, 0)


def test_a_spread_of_five_percent_still_counts_as_two_sides(probe, side):
    book = (Decimal("85.5"), Decimal(90)) if side.buying else (Decimal("104.5"), Decimal(110))
    near, far = (abs(100 - price) * -1 for price in side.book(*book))
    probe.look(near, far)
    assert probe.base(near + 1, far) == float(near)


def test_better_recent_prices_move_the_anchor_and_worse_ones_do_not(probe):
    probe.look(0, 0)
    assert probe.base(50, 0, recent=(2, 0)) == 0
    assert probe.base(50, -2, recent=(-2, -2)) == -2


@pytest.mark.parametrize(("later_us", "base"), [(6 * HOUR, 0), (6 * HOUR + 1, 2), (-6 * HOUR - 1, 2)])
def test_an_anchor_that_no_order_has_used_for_six_hours_is_dropped(probe, later_us, base):
    probe.look(0, 0)
    assert probe.base(2, 0, at_s=later_us / SECOND, recent=(2, 0)) == base


@pytest.mark.parametrize(("fall", "base"), [(3, 3), ("3.01", None)])
def test_a_fall_of_over_three_percent_is_not_followed_at_once(probe, fall, base):
    assert probe.base(fall, fall) == base


def test_until_it_is_confirmed_the_limit_stays_where_it_was(probe, side):
    probe.look(2, 2)
    limit = probe.look(20, 20)
    assert (limit.price, limit.is_final) == (side.less(side.worse(2)), False)


@pytest.mark.parametrize(
    ("seconds", "base"),
    [((0, 7.999), None), ((0, 8), 20), ((0, 4, 4, 8), 20), ((0, 8, 8), 20), ((0, 16), 20), ((0, 16.001), None)],
)
def test_two_looks_confirm_it_if_they_are_eight_to_sixteen_seconds_apart(probe, seconds, base):
    assert [probe.base(20, 20, at_s=second) for second in seconds][-1] == base


def test_the_wait_begins_anew_when_the_clock_is_set_back(probe):
    assert [probe.base(20, 20, at_s=second) for second in (100, 0, 8)] == [None, None, 20]


def test_and_when_the_market_has_recovered_in_between(probe):
    looks = [(20, 0), (0, 4), (20, 8), (20, 15), (20, 16)]
    assert [probe.base(fall, fall, at_s=second) for fall, second in looks] == [None, 0, None, None, 20]


def test_a_fall_is_confirmed_once_even_over_a_restart(probe):
    for second in (0, 8):
        probe.look(20, 20, at_s=second)
    probe.restart()
    assert (probe.base(21, 21, at_s=30), probe.base_without_book(at_s=31)) == (21, 21)


@pytest.mark.parametrize(("recent", "base"), [((20, 20), 20), ((4, 0), None)])
@pytest.mark.parametrize("at_s", [30, 300])
def test_the_agents_recent_prices_vouch_for_a_fall_only_if_both_sides_have_fallen(probe, at_s, recent, base):
    probe.look(0, 0)
    assert probe.base(20, 20, at_s=at_s, recent=recent) == base


def test_a_fall_must_be_confirmed_again_after_the_market_has_long_been_back(probe):
    for second in (0, 8):
        probe.look(20, 20, at_s=second)
    assert probe.base(20, 20, at_s=3600, recent=(1, 1)) is None


def test_without_a_book_only_a_past_with_two_sides_gives_a_limit(probe):
    assert probe.base_without_book(recent=None) is None
    probe.look(50, 0, recent=None)
    assert probe.base_without_book(recent=None) is None
    assert probe.base_without_book(recent=(1, 1)) == 1
    probe.restart()
    assert probe.base_without_book(recent=(3, 1)) == 1


@pytest.mark.parametrize("missing", ["recent_bid", "recent_ask"])
def test_half_a_recent_past_is_none(probe, missing):
    assert probe.base_without_book(context={missing: None}) is None


@pytest.mark.parametrize(
    ("price", "near", "far", "base"),
    [
        (0, 50, 0, 0),  # the order's price is the only past
        (50, 50, 0, 5),  # it was itself the lone offer, so the far side less the widest spread is all that is known
        (50, 2, 0, 2),
        (0, 2, 0, 0),
        (0, "0.1", 0, 0.1),
        (0, 2, 1, 2),  # both sides are past the order's price
    ],
)
def test_an_order_without_a_recent_past(probe, price, near, far, base):
    assert probe.base(near, far, price=price, recent=None) == base


def test_a_lone_offer_in_one_orders_price_gives_way_to_a_better_price_in_the_next(probe):
    probe.look(50, 0, price=50, recent=None)
    assert probe.base(2, 0, recent=None) == 0


def test_retries_without_a_recent_past_keep_the_anchor_alive(probe):
    probe.look(0, 0, recent=None)
    assert [probe.base(2, 0, at_s=hours * 3600, price=2, recent=None) for hours in (5, 10)] == [0, 0]


def test_a_far_side_that_has_drawn_away_does_not_tighten_the_limit(probe):
    probe.look(0, 0)
    assert probe.base_without_book(at_s=300, recent=(0, -2)) == 0


def test_the_first_book_with_two_sides_outweighs_the_prices_of_later_orders(probe):
    probe.look(0, 0, recent=None)
    assert probe.base(2, 0, price=2, recent=None) == 0
    assert probe.base_without_book(price=-9, recent=None) == 0


@pytest.mark.parametrize(("limit", "is_moot"), [("1.1", True), ("1.11", False)])
def test_the_book_is_not_needed_for_an_order_whose_own_limit_is_within_the_collar(probe, limit, is_moot):
    assert probe.is_moot(limit) == is_moot


@pytest.mark.parametrize("reason", ["deadline", "finish"])
def test_it_is_always_needed_for_a_compulsory_order(probe, reason):
    assert not probe.is_moot(0, reason)


def test_without_a_recent_past_only_a_new_best_price_of_the_released_agent_vouches_for_itself(probe):
    assert probe.is_moot(0, "threshold", recent=None)
    assert not probe.is_moot(0, "pace", recent=None)
    assert not probe.is_moot(0, "threshold", context={"recent_bid": None})


def test_an_order_that_needed_no_book_still_sets_the_anchor(probe):
    assert probe.is_moot("0.5")
    assert not probe.is_moot("1.5", recent=(1, 0))


def test_such_orders_keep_the_anchor_alive_over_a_restart(probe):
    for hours in (0, 5):
        assert probe.is_moot("0.5", at_s=hours * 3600, recent=(hours / 10, 0))
    probe.restart()
    assert probe.base(2, 0, at_s=10 * 3600, recent=(2, 0)) == 0


def test_a_burst_of_them_does_not_write_to_the_journal_each_time(probe, monkeypatch):
    probe.is_moot("0.5")
    probe.restart()
    written = []
    monkeypatch.setattr(probe.journal, "keep_note", lambda _, anchor: written.append(anchor.used_us - START_US))
    for second in range(1, 25):
        probe.is_moot("0.5", at_s=second)
    assert written == [11 * SECOND, 22 * SECOND]


@pytest.mark.parametrize(("before", "after"), [(0, -3), (-2, -1)])
def test_an_anchor_that_rises_keeps_the_narrower_of_its_two_spreads(probe, before, after):
    """The near side rises by 1, and the narrower spread is 0. Then it is gone, and the far side is back at 100."""
    probe.look(0, before, recent=(0, before))
    probe.look(-1, after, recent=(0, before))
    assert probe.base(20, 0, recent=(0, before)) == 0


def test_after_two_sweeps_the_collar_is_measured_from_the_first_price_if_that_was_better(probe):
    probe.look(0, 0)
    probe.collar.note_swept(START_US)
    assert probe.is_moot("0.9", recent=("0.6", "0.6"))
    probe.collar.note_swept(START_US)
    assert probe.base("1.2", "1.2", recent=("0.6", "0.6")) == 0


def test_and_from_the_second_if_the_market_rose_in_between(probe):
    for price in (0, -1):
        probe.look(price, price)
        probe.collar.note_swept(START_US)
    assert probe.base("0.2", "0.2") == -1


def test_a_sweep_counts_from_its_very_moment(probe):
    probe.look(0, 0)
    probe.collar.note_swept(START_US)
    assert probe.base("1.2", "1.2") == 0


def test_a_sweep_that_the_market_has_outrun_does_not_count_again_later(probe):
    probe.look(0, 0)
    probe.collar.note_swept(START_US)
    assert [probe.base(at, at, at_s=second) for at, second in ((1, 1), (2, 2), (1, 700))] == [0, 2, 1]


@pytest.mark.parametrize(
    ("first", "then", "base"),
    [
        (((0.05, 0), (0, -4)), ((2.5, 0), (0, -4)), 0.05),  # the book has shown that the spread is narrow again
        (((0, -4), (0, -4)), ((2.5, 0), (0.05, 0)), 0.05),  # the agent's recent prices have
        (((-1, -5), (0, 0)), ((1.5, -1), (0, 0)), -1),  # the spread widened as the market rose
    ],
)
def test_a_wide_spread_in_the_past_is_no_room_to_walk_our_side_down(probe, first, then, base):
    for book, recent in (first, then):
        found = probe.base(*map(str, book), recent=tuple(map(str, recent)))
    assert found == pytest.approx(base, abs=0.01)
