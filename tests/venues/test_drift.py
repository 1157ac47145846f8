"""The feed goes on measuring the exchange's time, so that a clock which drifts is noticed."""

import asyncio
import contextlib
from email.utils import formatdate

import pytest

from agent.core.times import SECOND
from agent.plumbing.clock import SystemClock
from agent.plumbing.tasks import alongside
from agent.venues import feed, load_venue
from agent.venues.base import Quote
from agent.venues.stream import ParsedFrame
from tests.support.simulation import VirtualLoop

EPOCH_S = 1_800_000_000


class Exchange:
    """A stream on a virtual clock. This machine's clock gains `gain` seconds in each second."""

    def __init__(self, gain=0.0, has_stamps=True, lag_s=lambda now_s: 0, date_error_s=0):
        self.gain, self.has_stamps, self.lag_s, self.date_error_s = gain, has_stamps, lag_s, date_error_s
        self.requests, self.worst_s = 0, 0

    async def receive(self):
        await asyncio.sleep(1)
        now_s = self.now_s()
        self.worst_s = max(self.worst_s, abs(self.clock.now_us() / SECOND - EPOCH_S - now_s))
        time_us = round((EPOCH_S + now_s - self.lag_s(now_s)) * SECOND) if self.has_stamps else None
        return ParsedFrame(str(now_s).encode(), [Quote(100, 101, time_us)], "book")

    async def ask_time(self):
        self.requests += 1
        self.clock.witness_date(formatdate(EPOCH_S + self.now_s() + self.date_error_s, usegmt=True))

    def follow(self, seconds, monkeypatch):
        @contextlib.asynccontextmanager
        async def open_stream(venue, url, rest_url, witness, tap):
            witness(formatdate(EPOCH_S + self.now_s(), usegmt=True))
            yield self

        async def run():
            self.now_s = now_s = asyncio.get_running_loop().time
            self.clock = SystemClock(
                lambda: round((EPOCH_S + now_s() * (1 + self.gain)) * SECOND), lambda: round(now_s() * SECOND)
            )
            async with alongside(feed.Feed(load_venue("gemini", "BTC/USD"), None, 15 * SECOND, self.clock).run()):
                await asyncio.sleep(seconds)
            return self.clock.now_us() / SECOND - EPOCH_S - now_s()

        monkeypatch.setattr(feed, "open_stream", open_stream)
        monkeypatch.setattr(feed, "POLL_S", 5)
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            return runner.run(run())


@pytest.mark.parametrize(("gain", "words"), [(0.05, "ahead of"), (-0.05, "behind")])
def test_quotes_that_disagree_have_the_time_asked_for(gain, words, monkeypatch):
    exchange = Exchange(gain)
    assert abs(exchange.follow(600, monkeypatch)) < 1 and exchange.worst_s < 10
    (alert,) = exchange.clock.alerts
    assert words in alert


def test_without_stamps_the_time_is_asked_for_every_hour(monkeypatch):
    exchange = Exchange(0.01, has_stamps=False)
    assert abs(exchange.follow(3700, monkeypatch)) < 1 and exchange.requests == 2 and exchange.clock.alerts


def test_quotes_that_agree_need_no_request(monkeypatch):
    exchange = Exchange()
    assert exchange.follow(3700, monkeypatch) == pytest.approx(0, abs=0.01) and exchange.requests == 0


def test_quotes_that_lag_move_no_clock_and_cost_a_request_a_minute(monkeypatch):
    exchange = Exchange(lag_s=lambda now_s: min(10, now_s / 2))
    exchange.follow(600, monkeypatch)
    assert exchange.worst_s < 0.01 and 9 <= exchange.requests <= 10 and not exchange.clock.alerts


def test_one_wrong_date_is_overruled_by_quotes_that_agree(monkeypatch):
    exchange = Exchange(lag_s=lambda now_s: 6 * (20 < now_s < 22), date_error_s=3600)
    monkeypatch.setattr(feed.Freshness, "fresh", lambda *_: True)
    exchange.follow(100, monkeypatch)
    assert exchange.requests == 1 and exchange.worst_s < 0.01 and not exchange.clock.alerts
