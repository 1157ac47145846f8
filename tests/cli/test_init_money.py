"""`ota init` for jobs in money, and deadlines in a person's words."""

import re
import shlex
from decimal import Decimal

import pytest

from agent.cli.setup.answers import Answers, config_of
from agent.cli.setup.deadlines import calendar_in, understood
from agent.config import load_positions
from agent.core.errors import InputError
from agent.core.times import parse_time
from replay.run import replay_now
from replay.synthetic import synthetic_history
from tests.support.terminal import ota_here


@pytest.mark.parametrize(
    ("words", "every", "on"),
    [
        ("month", "month", None),
        ("Monthly", "month", None),
        ("the 28th", "month", "28"),
        ("by the 1st of each month", "month", "1"),
        ("the end of the month", "month", "last"),
        ("every Friday", "week", "fri"),
        ("date", None, None),
        ("7 days", None, None),
    ],
)
def test_deadlines_in_words(words, every, on):
    assert (calendar_in(words).get("every"), calendar_in(words).get("on")) == (every, on)


@pytest.mark.parametrize(
    ("now", "day", "end"),
    [
        ("2027-03-10T12:00:00Z", "the 28th", "2027-03-29"),
        ("2027-03-28T23:00:00Z", "the 28th", "2027-03-29"),
        ("2027-12-29T00:00:01Z", "the 28th", "2028-01-29"),
        ("2027-02-10T12:00:00Z", "the 31st", "2027-03-01"),
        ("2027-02-10T12:00:00Z", "month", "2027-03-01"),
    ],
)
def test_one_deadline_on_the_next_such_day_counts_that_day_in_full(now, day, end):
    config = config_of(understood(Answers(end=day), parse_time(now)))
    assert config.horizon.end.isoformat() == f"{end}T00:00:00+00:00"


@pytest.mark.parametrize(("now", "on"), [("2027-03-10T12:00:00Z", 9), ("2027-03-01T12:00:00Z", "last")])
def test_a_length_of_a_month_has_its_first_deadline_a_month_away(now, on):
    horizon = config_of(understood(Answers(length="1 month"), parse_time(now))).horizon
    assert (horizon.every, horizon.on, horizon.length) == ("month", on, None)


def test_a_month_from_late_in_the_month_is_not_a_few_days():
    now_us = parse_time("2027-03-30T12:00:00Z")
    assert config_of(understood(Answers(length="month"), now_us)).horizon.on == 29


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ('--target "3000 USD" --carry', "Drop carry"),
        ("--quantity 1 --deposits join", "--deposits has no use without --quantity balance"),
        ("--carry --once", "Drop carry"),
        ('--split "BTC/EUR=70%,ETH/EUR=30%" --quantity 100 --limit-price 5', "each coin has its own price"),
        ('--end "the 32nd"', "not a date"),
    ],
)
def test_flags_that_contradict_each_other(flags, advice):
    with pytest.raises(InputError, match=advice):
        ota_here("init", *shlex.split(flags))


def test_carrying_gets_a_cap_with_room_for_it_and_its_bound_is_said(capsys):
    ota_here("init", "--quantity", "2", "--limit-price", "78000", "--carry")
    assert load_positions()[0].executor.max_quantity == 10 and "At most 6 BTC can pile up" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "least"),
    [
        ("--quantity 100", 20),
        ("--quantity 5000", None),
        ("--quantity 100 --min-order 7", 7),
        ("--quantity balance", None),
    ],
)
def test_only_a_small_amount_gets_a_smallest_order(flags, least, capsys):
    ota_here("init", "--side", "buy", *flags.split())
    assert load_positions()[0].position.min_order == least
    costs = re.findall(r"best price from ([\d.]+)% to ([\d.]+)%", capsys.readouterr().out)
    assert [float(before) > float(after) for before, after in costs] == [True] * (least == 20)


def test_a_hundred_a_week_on_two_coins_makes_at_most_five_trades_a_week():
    ota_here("init", "--split", "BTC/EUR=70%,ETH/EUR=30%", "--quantity", "100", "--fee-included", "--every", "week")
    weeks = zip(*(replay_now(part, synthetic_history()).results for part in load_positions()), strict=True)
    figures = [(btc.orders + eth.orders, btc.converted + eth.converted) for btc, eth in weeks]
    assert len(figures) > 20 and max(figures)[0] <= 5 and {spent for _, spent in figures} == {Decimal(100)}
