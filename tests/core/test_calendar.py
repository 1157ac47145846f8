"""Which instants a calendar means, and which configs it refuses."""

import random
from bisect import bisect_right
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from agent.core.errors import InputError
from agent.core.schedule import MOST_PERIODS, Schedule, anchor, make_schedule, schedule_from
from agent.core.terms import HorizonTerms
from agent.core.times import DAY, HOUR, MINUTE, SECOND, WEEK, iso, parse_duration, parse_time, period_name
from tests.support import config

BERLIN, SYDNEY, LORD_HOWE = "Europe/Berlin", "Australia/Sydney", "Australia/Lord_Howe"
WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


def spans(start, count, **keys):
    schedule = make_schedule(HorizonTerms(**keys), parse_time(start))
    start_us, found = schedule.first_start_us, []
    for _ in range(count):
        found.append((iso(start_us)[:16], iso(end_us := schedule.end_of(start_us))[:16]))
        start_us = schedule.next_start(end_us)
    return found


@pytest.mark.parametrize(
    ("keys", "start", "expected"),
    [
        (("day", None, None, None), "2026-12-31T05:00", "2027-01-01T00:00 2027-01-02T00:00"),
        (("week", None, None, None), "2026-01-01", "2026-01-05T00:00 2026-01-12T00:00"),
        (("week", "mon", "9:30", None), "2026-01-05T09:30", "2026-01-12T09:30"),
        (("month", None, None, None), "2026-01-15", "2026-02-01T00:00 2026-03-01T00:00 2026-04-01T00:00"),
        (("month", "last", "17:00", BERLIN), "2024-02-01", "2024-02-29T16:00 2024-03-31T15:00 2024-04-30T15:00"),
        (("month", 30, "12:00", None), "2023-01-01", "2023-01-30T12:00 2023-02-28T12:00 2023-03-30T12:00"),
        (("month", "29", "12:00", None), "2100-02-01", "2100-02-28T12:00 2100-03-29T12:00"),
        (("month", 29, "12:00", None), "2000-02-01", "2000-02-29T12:00"),
        (("month", 1, "00:00", "Pacific/Kiritimati"), "2026-12-01", "2026-12-31T10:00 2027-01-31T10:00"),
        (("quarter", 31, "12:00", None), "2026-04-01", "2026-06-30T12:00 2026-09-30T12:00 2026-12-31T12:00"),
        (("quarter", 15, "12:00", None), "2026-12-16", "2027-03-15T12:00"),
        # A skipped time moves forward by the gap, and a doubled one means the first.
        (("day", None, "02:30", BERLIN), "2026-03-28", "2026-03-28T01:30 2026-03-29T01:30 2026-03-30T00:30"),
        (("day", None, "02:30", BERLIN), "2026-10-24", "2026-10-24T00:30 2026-10-25T00:30 2026-10-26T01:30"),
        (("day", None, "02:30", SYDNEY), "2026-10-02", "2026-10-02T16:30 2026-10-03T16:30 2026-10-04T15:30"),
        (("day", None, "02:30", SYDNEY), "2026-04-03", "2026-04-03T15:30 2026-04-04T15:30 2026-04-05T16:30"),
        (("day", None, "02:15", LORD_HOWE), "2026-10-03", "2026-10-03T15:45 2026-10-04T15:15"),
        (("day", None, "01:45", LORD_HOWE), "2026-04-04", "2026-04-04T14:45 2026-04-05T15:15"),
        # São Paulo's clocks changed at midnight, and Samoa had no 30 December 2011.
        (("day", None, "24:00", "America/Sao_Paulo"), "2017-10-15", "2017-10-15T03:00 2017-10-16T02:00"),
        (("day", None, "23:30", "America/Sao_Paulo"), "2018-02-18", "2018-02-18T01:30 2018-02-19T02:30"),
        (("day", None, "17:00", "Pacific/Apia"), "2011-12-30", "2011-12-30T03:00 2011-12-31T03:00 2012-01-01T03:00"),
        (("week", "fri", "17:00", "Pacific/Apia"), "2011-12-25", "2011-12-31T03:00 2012-01-06T03:00"),
    ],
)
def test_horizons_run_from_the_start_to_each_deadline_in_turn(keys, start, expected):
    edges = [iso(parse_time(start))[:16], *expected.split()]
    keys = dict(zip(("every", "on", "at", "timezone"), keys, strict=True))
    assert spans(start, len(edges) - 1, **keys) == list(pairwise(edges))


@pytest.mark.parametrize(
    ("start", "first"),
    [("2026-03-24", "2026-03-29T00:00"), ("2026-03-29T05:20", "2026-03-29T05:20")],
)
def test_a_window_is_elapsed_time_and_the_first_is_what_is_left_of_it(start, first):
    found = spans(start, 2, every="week", at="10:00", timezone=BERLIN, window="8h")
    assert found == [(first, "2026-03-29T08:00"), ("2026-04-05T00:00", "2026-04-05T08:00")]


def instant_s(wall, zone):
    """Walks through UTC to the first instant that shows `wall`. If the clock jumps over it, time is counted on."""
    step, moment = timedelta(minutes=15), wall.replace(tzinfo=UTC) - timedelta(hours=15)
    while (shown := moment.astimezone(zone).replace(tzinfo=None)) < wall:
        counted_on, moment = moment + (wall - shown), moment + step
    return int((moment if shown == wall else counted_on).timestamp())


def oracle(every, on, minute, zone, first_day, days):
    """Looks at every day, and never turns a local time into UTC with the library's help."""
    found = set()
    for day in (first_day + timedelta(number) for number in range(days)):
        is_last = (day + timedelta(1)).day == 1
        if every in ("month", "quarter"):
            is_due = (day.day == on or (is_last and day.day < on)) and (every == "month" or day.month % 3 == 0)
        else:
            is_due = every == "day" or WEEKDAYS[day.weekday()] == on
        if is_due:
            wall = datetime.combine(day, datetime.min.time()) + timedelta(minutes=minute)
            found.add(instant_s(wall, zone) * SECOND)
    return sorted(found)


CHANGES = [
    *[(BERLIN, day) for day in ("2024-03-31", "2021-10-31")],
    *[(SYDNEY, day) for day in ("2023-10-01", "2024-04-07")],
    *[(LORD_HOWE, day) for day in ("2023-10-01", "2024-04-07")],
    *[("America/Sao_Paulo", day) for day in ("2017-10-15", "2018-02-17")],
    *[("America/Havana", day) for day in ("2024-03-10", "2020-11-01")],
    ("Antarctica/Troll", "2024-03-31"),
    ("Pacific/Apia", "2011-12-30"),
    ("Asia/Kathmandu", "2024-02-29"),
]


@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize(("every", "reach"), [("day", 6), ("week", 30), ("month", 130), ("quarter", 400)])
def test_every_lookup_agrees_with_brute_force(zone, change, every, reach):
    draw, day = random.Random(f"{zone} {change} {every}"), date.fromisoformat(change)
    for _ in range(5):
        on = {"day": None, "week": draw.choice([WEEKDAYS[day.weekday()], *WEEKDAYS[::3]])}
        on = on.get(every, draw.choice([day.day, 31, draw.randint(1, 31)]))
        minute = 15 * draw.choice([*range(13), 94, 96, draw.randrange(97)])
        window = draw.choice([None, "1m", "5h", "20h"])
        terms = HorizonTerms(every=every, on=on, at=f"{minute // 60}:{minute % 60:02}", timezone=zone, window=window)
        deadlines = oracle(every, on, minute, ZoneInfo(zone), day - timedelta(reach), 2 * reach)
        whole = [(end - parse_duration(window) if window else last, end) for last, end in pairwise(deadlines)]
        times = [edge + shift for span in whole[1:-1] for edge in span for shift in (-1, 0, 1, draw.randrange(HOUR))]
        start_us = draw.choice(times[:12])
        horizons = [(max(start, start_us), end) for start, end in whole if end > start_us]
        starts, schedule = [start for start, _ in horizons], make_schedule(terms, start_us)
        assert schedule_from(terms, starts[0]).first_start_us == schedule.first_start_us == starts[0]
        assert [(start, schedule.end_of(start)) for start in starts] == horizons
        for time in draw.sample(times, 20):
            if time <= starts[-1]:
                assert schedule.next_start(time) == min(start for start in starts if start >= time)
            if time >= starts[0]:
                assert schedule.start_of(time) == starts[bisect_right(starts, time) - 1]
                assert schedule.current_or_next(time) == next(start for start, end in horizons if end > time)
            other = draw.choice(times)
            assert schedule.count_between(time, other) == sum(time <= start and end <= other for start, end in horizons)
            first, last = schedule.period_of(time)
            assert first <= time < last and schedule.period_of(first) == schedule.period_of(last - 1) == (first, last)
            assert schedule.period_of(last)[0] == last


@pytest.mark.parametrize("window", ["1s", "1h", "8h", "5d", "27d"])
def test_a_window_is_one_period_and_a_cycle_has_few(window):
    schedule = make_schedule(HorizonTerms(every="month", window=window), 0)
    periods = [schedule.period_of(0)]
    while periods[-1][1] < 31 * DAY:
        periods.append(schedule.period_of(periods[-1][1]))
    assert periods[-1] == (31 * DAY - parse_duration(window), 31 * DAY) and len(periods) <= MOST_PERIODS + 3


@pytest.mark.parametrize("every", ["day", "week", "month", "quarter"])
@pytest.mark.parametrize("far", ["0001-01-01T00:00:00+14:00", "3870-01-01", "9999-12-31T23:59:59-12:00"])
def test_any_time_that_a_message_can_name_has_an_answer(every, far):
    schedule, time_us = make_schedule(HorizonTerms(every=every, timezone=SYDNEY), 0), parse_time(far)
    start_us = schedule.start_of(time_us)
    assert start_us <= time_us < schedule.end_of(start_us) <= start_us + 93 * DAY
    span = time_us - 400 * DAY, time_us
    assert schedule.count_between(*span) == Schedule.count_between(schedule, *span)


@pytest.mark.parametrize(
    ("keys", "least_us"),
    [
        ({"every": "day"}, DAY),
        ({"every": "day", "timezone": BERLIN}, 23 * HOUR),
        ({"every": "day", "timezone": LORD_HOWE}, DAY - 30 * MINUTE),
        ({"every": "week", "timezone": SYDNEY}, WEEK - HOUR),
        ({"every": "month", "timezone": BERLIN}, 28 * DAY),
        ({"every": "month", "on": 20, "timezone": "America/New_York"}, 28 * DAY - HOUR),
        ({"every": "quarter"}, 90 * DAY),
        ({"every": "quarter", "timezone": BERLIN}, 90 * DAY - HOUR),
    ],
)
def test_the_least_cycle_allows_for_summer_time(keys, least_us):
    assert HorizonTerms(**keys).cycle_us == HorizonTerms(**keys).shortest_us == least_us
    windowed = HorizonTerms(**keys, window="8h")
    assert (windowed.cycle_us, windowed.shortest_us) == (least_us, 8 * HOUR)
    assert period_name(least_us) == keys["every"]


def test_a_single_horizon_with_a_start_is_as_short_as_it_really_is():
    terms = HorizonTerms(every="quarter", repeat=False, start=datetime(2026, 3, 30, tzinfo=UTC))
    assert terms.shortest_us == 2 * DAY and not terms.repeats


def test_other_lengths_have_no_calendar_name():
    names = [period_name(length) for length in (HOUR, 8 * HOUR, DAY + MINUTE, 14 * DAY, 32 * DAY, 31 * DAY + HOUR)]
    assert names == ["hour", "horizon", "horizon", "horizon", "horizon", "month"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('every = "day"; timezone = "Europe/Berln"', 'Did you mean "Europe/Berlin"'),
        ('every = "day"; timezone = "Asia/Berlin"', 'Did you mean "Europe/Berlin"'),
        ('every = "day"; timezone = "UTC+2"', "Name a region and a city"),
        ('every = "day"; on = "mon"', 'no use with every = "day"'),
        ('every = "week"; on = 3', "must be one of mon, tue"),
        ('every = "month"; on = "mon"', 'set every = "week"'),
        ('every = "month"; on = 0', "from 1 to 31"),
        ('every = "quarter"; on = 32', "from 1 to 31"),
        ('every = "day"; at = "24:01"', "a time of day"),
        ('every = "day"; at = "17:60"', "a time of day"),
        ('every = "day"; length = "1d"', "every or length, not both"),
        ('every = "day"; end = 2030-01-01T00:00:00Z', "set repeat = false"),
        ('on = "mon"', "on belongs to a calendar: add every"),
        ('at = "17:00"', "at belongs to a calendar"),
        ('timezone = "UTC"', "timezone belongs to a calendar"),
        ('window = "1h"', "window belongs to a calendar"),
        ('every = "month"; window = "30d"', r"longer than the shortest month of this calendar \(28d\)"),
        ('every = "day"; timezone = "Europe/Berlin"; window = "24h"', r"\(23h\)"),
        ('every = "day"; window = "0s"', "window must be a number"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        config(f"[horizon]; {keys}")


@pytest.mark.parametrize(
    "name",
    ["", "/etc/localtime", "../UTC", "Europe/../UTC", "Europe", "localtime", "zone.tab", "UTC\0", "\x1b[2J", "A" * 999],
)
def test_only_the_name_of_a_zone_is_a_zone(name):
    with pytest.raises(ValueError, match="is not the name of a time zone") as caught:
        HorizonTerms(every="day", timezone=name)
    assert str(caught.value).isprintable() and len(str(caught.value)) < 250


def test_seconds_count():
    assert make_schedule(HorizonTerms(every="day", at="17:00:30"), 0).end_of(0) == 17 * HOUR + 30 * SECOND


@pytest.mark.parametrize(("at", "start_h"), [("18:00", 18), ("16:00", 17), ("17:00", 17)])
def test_a_deadline_that_is_moved_a_little_later_adds_no_horizon(at, start_h):
    assert anchor(HorizonTerms(every="day", at=at), 17 * HOUR + SECOND, 17 * HOUR) == start_h * HOUR


def test_a_single_window_that_was_used_cannot_be_moved():
    moved = HorizonTerms(every="day", at="20:00", window="1h", repeat=False)
    assert schedule_from(moved, 16 * HOUR, 16 * HOUR, None).first_start_us == 19 * HOUR
    assert schedule_from(moved, 16 * HOUR, 16 * HOUR, 17 * HOUR).next_start(17 * HOUR) is None
    assert schedule_from(moved, 17 * HOUR, 16 * HOUR, 17 * HOUR).next_start(17 * HOUR) == 19 * HOUR


@pytest.mark.parametrize(("at", "next_h"), [("16:00", 41), ("17:00", 41), ("18:00", 42)])
def test_nor_does_one_that_is_moved_earlier_lose_a_horizon_where_the_start_is_fixed(at, next_h):
    schedule = schedule_from(HorizonTerms(every="day", at=at), 0, 0, 41 * HOUR)
    assert schedule.next_start(41 * HOUR) == schedule.start_of(50 * HOUR) == next_h * HOUR
    assert schedule.end_of(next_h * HOUR) == (48 + int(at[:2])) * HOUR
