"""A position that waits writes little, and loses nothing that a restart needs."""

import pytest

from agent.core.limits import Sizing
from agent.supervisor.secrets import pack, unpack
from tests.support import config
from tests.support.newsroom import Newsroom


class Waiting(Newsroom):
    """A seller in a weekly horizon, at prices that cause no order."""

    def __init__(self, text=""):
        super().__init__(text)
        self.quote(110)
        self.run(1, 110)
        self.writes, commit = 0, self.journal.commit

        def counted(*arguments):
            self.writes += 1
            commit(*arguments)

        self.journal.commit = counted

    def run(self, seconds, price):
        """Gives the number of checkpoints after which `state` was due on MQTT."""
        published = 0
        for _ in range(seconds):
            self.second += 1
            self.quote(price)
            self.runtime._state_due = False
            self.runtime.checkpoint_if_needed()
            published += self.runtime._state_due
        return published


@pytest.mark.parametrize(
    ("text", "writes"), [("", 1), ('agent.checkpoint_every = "1s"', 300), ('horizon.length = "1000s"', 300)]
)
async def test_it_writes_every_five_minutes_unless_told_otherwise_or_the_horizon_is_short(text, writes):
    room = Waiting(text)
    assert room.run(300, 105) == 300 and room.writes == writes


async def test_a_new_high_survives_a_crash_and_the_last_price_may_be_older():
    room = Waiting()
    room.run(1, 114)
    room.run(20, 103)
    room.restart()
    assert (room.engine.state.horizon.seen.high, room.engine.state.last_price) == (114, 114)


async def test_any_other_change_is_stored_at_the_next_checkpoint():
    room = Waiting()
    room.engine.note_sizing(sizing := Sizing("gemini", "BTC/USD"))
    room.run(1, 105)
    room.restart()
    assert room.engine.state.sizing == sizing


async def test_a_daemon_that_stops_stores_its_last_price():
    room = Waiting()
    room.run(20, 103)
    room.runtime.checkpoint()
    room.restart()
    assert room.engine.state.last_price == 103


@pytest.mark.parametrize("text", ["", 'agent.checkpoint_every = "1s"'])
def test_a_supervised_daemon_knows_whether_the_interval_was_set(text):
    assert ("agent.checkpoint_every" in unpack(pack(config(text))).stated) == bool(text)
