"""An executor that has lost its journal, while the agent has horizons from two configs."""

import contextlib

import pytest

from agent.core.engine import Engine
from agent.core.errors import InputError
from agent.core.times import DAY
from agent.journal.store import SqliteJournal
from tests.executor.unit.rig import BUYING, SELLING, START_US
from tests.executor.unit.test_readiness import agents_config, leave_horizon


def test_following_the_refusals_advice_lets_it_start(rig):
    leave_horizon(rig, SELLING)
    settings = agents_config(rig, BUYING + '; orders.give_up_after = "30d"')
    with contextlib.closing(SqliteJournal(settings.agent.journal_path)) as journal:
        engine = Engine(settings.terms, journal.state)
        engine.on_tick(START_US + 8 * DAY, 150.0)
        assert [horizon.buying for horizon in engine.state.horizons] == [False, True]
        journal.commit(engine, [], [])
    rig.skip(8)
    with pytest.raises(InputError, match="start the executor once with the earlier"):
        rig.start(BUYING)
    rig.start(SELLING).start(BUYING)
    assert rig.statuses[-1]["state"] == "online"
