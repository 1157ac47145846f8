"""A config, said back in words."""

import time

import pytest

from agent.core.times import parse_duration, parse_time
from agent.output.config_summary import length_in_words, summarize_config
from agent.plumbing.zone import machine_zone
from tests.support import config

NOW = parse_time("2027-03-10T12:00:00Z")  # a Wednesday
BERLIN = 'horizon.timezone = "Europe/Berlin"'


@pytest.fixture(autouse=True)
def set_zone():
    with pytest.MonkeyPatch.context() as patch:

        def set_zone(name):
            patch.setenv("TZ", name)
            time.tzset()

        set_zone("UTC")
        yield set_zone
    time.tzset()


def said(text, now_us=NOW):
    return " ".join(summarize_config(config(text), now_us))


def test_the_two_usual_slips_are_seen():
    assert summarize_config(config('position.quantity = 100; horizon.length = "1m"'), NOW) == [
        "It will sell 100 BTC for USD on gemini, in each horizon.",
        "A horizon lasts 1 minute. The next begins as it ends, and so on until you stop the agent.",
        "If it first starts now, the first horizon opens at once and the whole amount is due by Wednesday 10 March "
        "2027 at 12:01 UTC, which is in 1 minute.",
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('position.quantity = "balance"; position.keep = 0.5', "all the BTC in the account, less a reserve of 0.5 BTC"),
        ('position.quantity = "balance"', "paid in later waits for the next one"),
        ('position.quantity = "balance"; horizon.repeat = false', "paid in later is left alone"),
        ('position.side = "buy"; position.quantity = 1e3', "spend 1000 USD to buy BTC"),
        ('position.side = "buy"; position.quantity = 100', "fee comes on top of the 100 USD"),
        ('position.side = "buy"; position.quantity = 100; position.fee_included = true', "no more than 100 USD leaves"),
        ('orders.max_order = 0.5; orders.min_gap = "10m"', "larger than 0.5 BTC. Orders are at least 10 minutes apart"),
        ("horizon.repeat = false", "on gemini, once. The horizon lasts 7 days."),
        ('horizon.every = "day"', "midnight at the end of each day, in the time zone UTC"),
        ('horizon.every = "day"', "due by Wednesday 10 March 2027 at 24:00 UTC, which is in 12 hours"),
        ('horizon.every = "week"', "the end of each Sunday"),
        ('horizon.every = "month"; horizon.on = 28', "day 28 of each month, in"),
        ('horizon.every = "month"; horizon.on = 30', "day 30 of each month, or on the last day of a month that is"),
        ('horizon.every = "quarter"; horizon.at = "09:30"', "09:30 on the last day of March, June, September and"),
        # Summer time has begun by then.
        (
            f'horizon.every = "month"; horizon.at = "17:00"; {BERLIN}',
            "due by Wednesday 31 March 2027 at 17:00 Europe/Berlin (15:00 on this machine's clock), "
            "which is in 21 days and 3 hours",
        ),
        (
            'horizon.every = "week"; horizon.on = "mon"; horizon.at = "20:00"; horizon.window = "8h"',
            "opens on Monday 15 March 2027 at 12:00 UTC, and the whole amount is due by Monday 15 March 2027 at 20:00",
        ),
        ('horizon.every = "day"; horizon.at = "13:00"; horizon.window = "8h"', "opens at once"),
        ('horizon.every = "week"; horizon.window = "1d"; horizon.repeat = false', "the horizon opens on Saturday 13"),
        ("horizon.end = 2027-04-01T17:00:00+02:00", "Thursday 1 April 2027 at 17:00 UTC+02:00"),
        ("horizon.end = 2027-03-01T17:00:00Z", "The deadline, Monday 1 March 2027 at 17:00 UTC, has passed already."),
        ("horizon.start = 2027-01-01T08:00:00Z", "opens at once and the whole amount is due by Friday 12 March"),
        ("horizon.end = 2027-04-01T01:00:00+02:00", "(Wednesday 31 March 2027 at 23:00 on this machine's clock)"),
        ('market.ws_url = "wss://me:secret@feed.example:9/a?key=secret"', "come from feed.example:9, which"),
        ("executor.sandbox = true", "go to the exchange's sandbox"),
        ("horizon.start = 2027-06-01T08:00:00Z", "opens on Tuesday 1 June 2027 at 08:00 UTC"),
        (
            'horizon.start = 2027-01-01; horizon.every = "week"; horizon.window = "1h"',
            "opens on Sunday 14 March 2027 at 23:00 UTC",
        ),
    ],
)
def test_each_setting_is_said(text, words):
    assert words in said(text)


def test_a_config_without_a_zone_goes_by_this_machines_clock(set_zone):
    set_zone("JST-9")
    assert "due by Wednesday 17 March 2027 at 21:00 JST, which" in said("")


@pytest.mark.parametrize(
    ("length", "words"),
    [
        ("1w", "7 days"),
        ("36h", "1 day and 12 hours"),
        ("3661s", "1 hour, 1 minute and 1 second"),
        ("0.5s", "0.5 seconds"),
    ],
)
def test_lengths_are_exact(length, words):
    assert length_in_words(parse_duration(length)) == words


@pytest.mark.parametrize(
    ("variable", "link", "file", "zone"),
    [
        ("Asia/Tokyo", "/usr/share/zoneinfo/Europe/Berlin", None, "Asia/Tokyo"),
        (":Asia/Tokyo", None, None, "Asia/Tokyo"),
        ("JST-9", "/usr/share/zoneinfo/Europe/Berlin", None, "UTC"),
        ("", None, None, "UTC"),
        (None, "../usr/share/zoneinfo/Europe/Berlin", "Asia/Tokyo", "Europe/Berlin"),
        (None, "/usr/share/zoneinfo/Etc/UTC", None, "UTC"),
        (None, None, "America/Sao_Paulo\n", "America/Sao_Paulo"),
        (None, None, None, "UTC"),
    ],
)
def test_the_machines_zone(variable, link, file, zone, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("TZ") if variable is None else patch.setenv("TZ", variable)
        if link:
            (tmp_path / "localtime").symlink_to(link)
        if file:
            (tmp_path / "timezone").write_text(file)
        assert machine_zone(tmp_path) == zone
