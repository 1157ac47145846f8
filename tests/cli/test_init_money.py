"""`ota init` for jobs in money, and deadlines in a person's words."""

import re
import shlex
from decimal import Decimal
from pathlib import Path

import pytest

from agent.cli.setup.answers import Answers, config_of
from agent.cli.setup.deadlines import calendar_in, understood
from agent.cli.setup.questions import Interview
from agent.config import load_positions
from agent.core.errors import InputError
from agent.core.times import parse_time
from agent.plumbing.clock import SimulatedClock
from replay.run import replay_now
from replay.synthetic import synthetic_history
from tests.support.candle_venue import DeepVenue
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


def test_init_says_what_its_guarantee_assumes_and_plan_agrees_until_it_has_past_prices(capsys):
    ota_here("init", "--venue", "kraken", "--side", "buy", "--quantity", "100", "--every", "week")
    said = capsys.readouterr().out
    (figure,) = re.findall(r"best price from [\d.]+% to ([\d.]+%)", said)
    assert "assume a volatility of 100% a year" in said and "`ota plan --today` and the daemon measure" in said
    ota_here("plan")
    assert f"at least {figure}" in capsys.readouterr().out
    with DeepVenue("kraken") as venue:
        addresses = f'[market]\nws_url = "{venue.ws_url}"\nrest_url = "{venue.url}"\n'
        Path("config.toml").write_text(Path("config.toml").read_text().replace("[market]\n", addresses))
        assert load_positions()[0].market.rest_url == venue.url
        ota_here("plan", "--today")
    assert f"at least {figure}" not in capsys.readouterr().out


def test_under_a_limit_on_the_rate_the_cost_is_that_for_a_price_that_lasts(capsys):
    ota_here("init", "--side", "buy", "--quantity", "100", "--every", "week", "--min-gap", "10m")
    ((before, after),) = re.findall(r"best price that lasts from ([\d.]+)% to ([\d.]+)%", capsys.readouterr().out)
    ota_here("plan")
    assert float(before) > float(after) and f"and {after}% if you count only" in capsys.readouterr().out


@pytest.fixture
def interview(monkeypatch, capsys):
    def interview(typed):
        """The position that the answers make, and why some of them were asked for again."""
        answers = typed.split("|")
        monkeypatch.setattr("builtins.input", lambda prompt: answers.pop(0))
        position = config_of(Interview(SimulatedClock(0), "UTC").run()).position
        assert not answers
        return position, [line for line in capsys.readouterr().out.splitlines() if line.startswith("That cannot")]

    return interview


@pytest.mark.parametrize("unclear", ["78.000", "78.000 USD", "$78.000", "78,000"])
def test_an_unclear_limit_is_asked_for_again(unclear, interview):
    position, (cause,) = interview(f"sell|||1|length|7d|no|{unclear}|78000|||kraken")
    assert position.limit_price == 78000 and "could mean 78000 or 78" in cause


@pytest.mark.parametrize("side", ["sell|||{}|1", "buy|||{}|100|yes", "buy|BTC, ETH|||{}|100|yes"])
@pytest.mark.parametrize("amount", ["3000 EUR", "€3,000.00", "3000 euros"])
def test_an_amount_in_another_currency_is_told_how_to_choose_that_one(side, amount, interview):
    no_limit = "" if "ETH" in side else "|"
    _, (cause,) = interview(f"{side.format(amount)}|length|7d|no{no_limit}|||kraken")
    assert "priced in USD" in cause and "answer EUR when it asks for the currency" in cause


def test_a_hundred_a_week_on_two_coins_makes_at_most_five_trades_a_week():
    ota_here("init", "--split", "BTC/EUR=70%,ETH/EUR=30%", "--quantity", "100", "--fee-included", "--every", "week")
    weeks = zip(*(replay_now(part, synthetic_history()).results for part in load_positions()), strict=True)
    figures = [(btc.orders + eth.orders, btc.converted + eth.converted) for btc, eth in weeks]
    assert len(figures) > 20 and max(figures)[0] <= 5 and {spent for _, spent in figures} == {Decimal(100)}
