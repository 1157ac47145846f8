"""A changed schedule never converts one period twice, and never loses a deadline that is owed."""

import random

import msgspec
import pytest

from agent.core.errors import InputError
from agent.core.outputs import Event, Order
from agent.core.state import State
from agent.core.terms import HorizonTerms
from agent.core.times import DAY, HOUR, MINUTE, NEVER, parse_time, to_datetime, to_us
from agent.daemon.resume import resume
from tests.support import config
from tests.support.engine import BLIND, FIXED

TERMS = config(FIXED + BLIND + 'strategy.name = "one-max"').terms
MONDAY = parse_time("2026-03-23")  # summer time begins in Berlin six days later
START = {"start": to_datetime(MONDAY)}
DAILY = {"every": "day", "at": "17:00"}


class Daemon:
    """The engine as the daemon starts and restarts it, at a price at which only a deadline converts."""

    def __init__(self, keys, now_us=MONDAY):
        self.now_us, self.stored, self.state = now_us, None, State()
        self.horizons, self.outputs = [], []  # a horizon is its start, its deadline and its terms
        self.start(keys)

    def start(self, keys, confirmed=True):
        wanted = msgspec.structs.replace(TERMS, horizon=HorizonTerms(**keys))
        state = msgspec.json.decode(msgspec.json.encode(self.state), type=State)
        self.engine, events = resume(wanted, self.stored, state, self.now_us)
        self.keys, self.state, self.stored = keys, state, self.engine.terms
        self.outputs += events
        if confirmed:
            self.engine.confirm_schedule()

    def try_to_start(self, keys, confirmed=True):
        """If a single horizon is refused for a start before the last deadline, the owner goes back."""
        try:
            self.start(keys, confirmed)
        except InputError:
            self.start(msgspec.structs.asdict(self.stored.horizon))

    def run(self, until_us):
        """A price comes at each start and deadline, and at the end."""
        while True:
            self.outputs += self.engine.on_clock(self.now_us) + self.engine.on_tick(self.now_us, 101)
            if self.engine.last_horizon and self.engine.done:
                self.try_to_start(self.keys)
                continue
            horizon = self.state.horizon
            if horizon and (horizon.start_us, horizon.end_us) not in [each[:2] for each in self.horizons]:
                self.horizons.append((horizon.start_us, horizon.end_us, self.stored.horizon))
            if self.now_us >= until_us:
                return self
            self.now_us = min(until_us, horizon.end_us if horizon else self.engine.next_start_us or NEVER)

    @property
    def sold_at_h(self):
        return [(each.time_us - MONDAY) / HOUR for each in self.outputs if isinstance(each, Order)]

    @property
    def skipped(self):
        """The messages about skipped horizons. One about a changed schedule has its row in the record too."""
        said = [each.message for each in self.outputs if isinstance(each, Event) and each.kind == "horizons_skipped"]
        noted = sum(each.count for each in self.state.skipped_runs if each.cause == "changed")
        assert noted == sum("changed schedule" in each for each in said)
        return said


@pytest.mark.parametrize("changed_h", [16.75, 17, 17.25, 17.75])
@pytest.mark.parametrize("window", [{}, {"window": "30m"}], ids=["whole", "window"])
@pytest.mark.parametrize("start", [{}, START], ids=["free", "fixed"])
@pytest.mark.parametrize("at_h", [16, 18])
def test_a_deadline_that_moves_by_an_hour_converts_once_a_day(at_h, start, window, changed_h):
    daemon = Daemon(DAILY | start | window).run(MONDAY + int(changed_h * HOUR))
    daemon.start(DAILY | start | window | {"at": f"{at_h}:00"})
    second_h = 24 + (at_h if window or changed_h < 17 else 17)  # a horizon that is open keeps its deadline
    assert daemon.run(MONDAY + 3 * DAY).sold_at_h == [17, second_h, 48 + at_h]


@pytest.mark.parametrize(("shift_h", "sold_at_h"), [(-1, [24, 71]), (1, [24, 49, 73])])
def test_under_a_length_a_horizon_that_would_overlap_is_passed_over_and_that_is_said(shift_h, sold_at_h):
    daemon = Daemon(START | {"length": "1d"}).run(MONDAY + HOUR)
    daemon.start({"start": to_datetime(MONDAY + shift_h * HOUR), "length": "1d"})
    assert daemon.run(MONDAY + 80 * HOUR).sold_at_h == sold_at_h and len(daemon.skipped) == 1


def test_a_new_start_before_the_last_deadline_does_not_convert_a_single_window_again():
    single = DAILY | {"window": "30m", "repeat": False}
    daemon = Daemon(single | START).run(MONDAY + 17 * HOUR)
    with pytest.raises(InputError, match="start must be 2026-03-23T17:00:00Z or later"):
        daemon.start(single | {"at": "18:00", "start": to_datetime(MONDAY + HOUR)})
    daemon.start(single | {"at": "18:00", "start": to_datetime(MONDAY + 17 * HOUR)})
    assert daemon.run(MONDAY + 2 * DAY).sold_at_h == [17, 18]


def test_a_single_horizon_stays_used_through_starts_whose_clock_was_never_confirmed():
    daemon = Daemon(START | {"end": to_datetime(MONDAY + HOUR)}).run(MONDAY + 2 * HOUR)
    later = {"end": to_datetime(MONDAY + 5 * HOUR)}
    for keys in (START | later, later, later):
        daemon.start(keys, confirmed=False)
    assert daemon.run(MONDAY + DAY).sold_at_h == [1]


def test_a_second_single_horizon_that_has_not_opened_follows_its_deadline():
    daemon = Daemon(DAILY | {"window": "30m"}).run(MONDAY + 18 * HOUR)
    for keys in ({"at": "20:00"}, {"at": "20:00", "repeat": False}, {"at": "12:00", "repeat": False}):
        daemon.start(DAILY | {"window": "30m"} | keys)
    assert daemon.run(MONDAY + 4 * DAY).sold_at_h == [17, 36]


def test_a_deadline_that_was_passed_over_does_not_come_back_as_a_single_horizon():
    keys = DAILY | START | {"window": "30m"}
    daemon = Daemon(keys).run(MONDAY + 17 * HOUR)
    daemon.start(keys | {"at": "18:00"})
    daemon.start(keys | {"at": "18:00", "repeat": False})
    assert daemon.run(MONDAY + DAY).sold_at_h == [17]


@pytest.mark.parametrize("repeat", [True, False])
@pytest.mark.parametrize("start", [{}, START], ids=["free", "fixed"])
@pytest.mark.parametrize("change", [{}, {"window": "20m"}, {"window": "1h"}], ids=["unchanged", "shorter", "longer"])
def test_a_window_that_was_withdrawn_opens_again_after_a_restart(start, change, repeat):
    daemon = Daemon(DAILY | start | {"window": "30m", "repeat": repeat}).run(MONDAY + 16 * HOUR + 40 * MINUTE)
    daemon.state.withdraw(daemon.state.horizon, reopen=True)
    daemon.start(daemon.keys | change)
    assert daemon.run(MONDAY + DAY).sold_at_h == [17]


def some_schedule(rng, now_us):
    at = f"{rng.randrange(24)}:{rng.choice(['00', '30'])}"
    calendar = {"at": at, "timezone": rng.choice(["UTC", "Europe/Berlin", "America/New_York", "Asia/Kolkata"])}
    keys = rng.choice(
        [
            {"every": "day", **calendar},
            {"every": "day", **calendar},
            {"every": "week", "on": rng.choice(["mon", "tue", "fri", "sun"]), **calendar},
            {"every": "month", "on": rng.choice([1, 25, "last"]), **calendar},
            {"length": rng.choice(["20h", "1d", "3d", "7d"])},
        ]
    )
    if "every" in keys and rng.random() < 0.6:
        keys["window"] = rng.choice(["30m", "8h", "22h"])
    if rng.random() < 0.6:
        keys["start"] = to_datetime(rng.choice([MONDAY, now_us // HOUR * HOUR + rng.randint(-30, 30) * HOUR]))
    return keys | {"repeat": rng.random() < 0.85}


def a_change(rng, keys, now_us):
    """A new schedule, or the same one with one or two keys changed."""
    other = some_schedule(rng, now_us)
    if rng.random() < 0.25:
        return other
    names = ["start", "repeat", *(["at", "at", "timezone", "window"] if keys.get("every") else ["length"])]
    changed = keys | {name: other.get(name) for name in rng.sample(names, rng.randint(1, 2))}
    return {name: value for name, value in changed.items() if value is not None}


def cycle_us(terms):
    return terms.deadlines.mean_cycle_us if terms.deadlines else terms.length_from(0)


def deadline_after(terms, time_us, origin_us):
    """Worked out from the terms alone. `origin_us` is where horizons of one length are counted from."""
    if terms.deadlines:
        return terms.deadlines.around(time_us)[1]
    return time_us + cycle_us(terms) - (time_us - origin_us) % cycle_us(terms)


def test_any_changes_convert_each_period_once(seeds=range(40)):
    for seed in seeds:
        rng = random.Random(seed)
        daemon = Daemon(some_schedule(rng, MONDAY))
        for _ in range(rng.randint(1, 4)):
            near_us = (daemon.state.used_until_us or daemon.now_us) + rng.randint(-90, 90) * MINUTE
            daemon.run(max(daemon.now_us, rng.choice([near_us, daemon.now_us + rng.randrange(3 * 24) * HOUR])))
            daemon.now_us += rng.choice([0, 0, 10 * MINUTE, 5 * HOUR, 2 * DAY])  # it is down for that long
            daemon.try_to_start(a_change(rng, daemon.keys, daemon.now_us), confirmed=rng.random() < 0.7)
            daemon.run(daemon.now_us)
            if daemon.engine.last_horizon and rng.random() < 0.8:
                daemon.run(daemon.state.used_until_us)
        check_what_follows(daemon, rng, seed)
        for (_, before_us, _), (start_us, end_us, terms) in zip(daemon.horizons, daemon.horizons[1:], strict=False):
            is_asked_for = not terms.repeats and terms.start and to_us(terms.start) >= before_us
            assert start_us >= before_us, seed
            assert is_asked_for or 2 * (end_us - before_us) >= cycle_us(terms), f"converted twice, with seed {seed}"


def check_what_follows(daemon, rng, seed):
    """From now on the daemon stays up, but for restarts. A schedule that repeats must meet each of its deadlines."""
    terms, used_us = HorizonTerms(**daemon.keys), daemon.state.used_until_us
    if not terms.repeats:
        return
    from_us = max(daemon.now_us, used_us or 0, to_us(terms.start) if terms.start else 0)
    for _ in range(4):
        daemon.run(max(from_us, daemon.now_us) + rng.randrange(cycle_us(terms) // MINUTE) * MINUTE)
        daemon.start(daemon.keys)
    daemon.run(daemon.now_us + 2 * cycle_us(terms))
    origin_us = to_us(terms.start) if terms.start else daemon.state.start_us
    owed = [deadline_after(terms, from_us, origin_us)]
    while owed[-1] <= daemon.now_us:
        owed.append(deadline_after(terms, owed[-1], origin_us))
    if used_us and (2 if terms.deadlines else 1) * (owed[0] - used_us) < cycle_us(terms):
        del owed[0]
    sold_us = [each.time_us for each in daemon.outputs if isinstance(each, Order) and each.time_us > from_us]
    assert sold_us == owed[:-1], f"with seed {seed}"
