import subprocess
import sys
from pathlib import Path

import pytest

from agent.core.times import SECOND, WEEK
from agent.daemon.market_limits import LimitsSource
from agent.daemon.services import Services
from agent.journal.database import JournalError
from agent.journal.store import SqliteJournal
from agent.plumbing.clock import SystemClock
from agent.venues.candles import CandleError
from agent.venues.limits import NoLimits
from tests.support import config, until, wait_past
from tests.support.fleet import Fleet


def test_every_position_converts_once_if_someone_kills_one_of_several_daemons(venue, mosquitto):
    venue.price = 120
    with Fleet(mosquitto, venue.port, processes=2, each=6, seconds=25) as fleet:
        until(lambda: len(fleet.orders()) == 12, what="the first orders")
        venue.price = 125
        fleet.daemons[0].kill()
        fleet.daemons[0].start()
        wait_past(fleet.deadline_s * SECOND)
        fleet.check_each_converted_once()


def test_the_lock_of_a_journal_and_the_one_that_earlier_versions_take_keep_each_other_out():
    take = "import sqlite3; lock = sqlite3.connect('a.lock', timeout=0); lock.executescript('BEGIN EXCLUSIVE'); "
    journal = SqliteJournal(Path("a.sqlite"))
    with pytest.raises(JournalError, match="already running"):  # which must not release it
        SqliteJournal(Path("a.sqlite").absolute())
    assert b"database is locked" in subprocess.run([sys.executable, "-c", take], capture_output=True).stderr
    journal.close()
    holder = [sys.executable, "-uc", take + "print(); input()"]
    with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as earlier:
        earlier.stdout.readline()
        with pytest.raises(JournalError, match="already running"):
            SqliteJournal(Path("a.sqlite"))
        earlier.communicate(b"\n")
    SqliteJournal(Path("a.sqlite")).close()


async def test_a_failure_that_positions_share_does_not_keep_what_each_was_working_on(venue):
    """An exception that is raised again adds to its traceback, which holds every caller's local variables."""
    venue.rest_status, market = 500, config(venue.settings).market
    services, limits = Services(SystemClock()), LimitsSource()
    for ask in (lambda: services.candles(market, WEEK, None), lambda: limits.get(market)):
        depths = set()
        for _ in range(3):
            with pytest.raises((CandleError, NoLimits)) as caught:
                await ask()
            depths.add(len(caught.traceback))
        assert len(depths) == 1
