"""The starts of positions that share a process, and what may happen during them."""

import asyncio
import contextlib

import pytest

from agent.core.bars import Bar
from agent.core.times import SECOND
from agent.daemon.start_queue import CONNECTIONS_A_TURN, StartQueue
from agent.journal.database import JournalError
from agent.journal.group_commit import GroupCommit
from agent.journal.store import SqliteJournal
from tests.support.engine import BLIND, FIXED
from tests.support.simulation import EPOCH_US
from tests.support.stage import Stage


async def test_steps_run_in_order_and_an_error_or_a_cancellation_concerns_only_its_own():
    queue, ran = StartQueue(GroupCommit(), lambda: None), []
    steps = [lambda: ran.append(1) or "one", lambda: 1 / 0, lambda: ran.append(3), lambda: ran.append(4)]
    tasks = [asyncio.create_task(queue.run(step)) for step in steps]
    await asyncio.sleep(0)
    tasks[2].cancel()
    first, failed, cancelled, _ = await asyncio.gather(*tasks, return_exceptions=True)
    assert (first, type(failed), type(cancelled), ran) == ("one", ZeroDivisionError, asyncio.CancelledError, [1, 4])


async def test_a_step_is_over_only_when_its_commit_is():
    commits, stored = GroupCommit(), []
    await StartQueue(commits, lambda: None).run(lambda: commits.add(lambda: stored.append(True)))
    assert stored == [True]


async def test_a_deadline_batch_goes_before_the_steps_that_are_left():
    seen, batches = [], []

    async def batch():
        for _ in range(5):
            await asyncio.sleep(0)
        seen.append("orders")
        batches.clear()

    queue = StartQueue(GroupCommit(), lambda: next(iter(batches), None))
    await asyncio.gather(
        *(queue.run(lambda: None, connects=True) for _ in range(CONNECTIONS_A_TURN - 1)),
        queue.run(lambda: batches.append(asyncio.create_task(batch())), connects=True),
        queue.run(lambda: seen.append("step")),
    )
    assert seen == ["orders", "step"]


class SlowCandles(Stage):
    """A stage on which a warm-up lasts until a given second."""

    over_s, bars = 0, ()

    async def candles(self, *_):
        await self.until(self.over_s)
        return list(self.bars)


async def first_prices(stage):
    for second in (2.1, 3.1, 4.1):
        await stage.until(second)
        stage.quote(101)
    await stage.until(5)


def restarted(folder, count, script):
    """Positions with a deadline at 90 s, which are restarted at 70 s, and get their candles only at 200 s."""

    texts = [f'{FIXED}horizon.length = "90s"; prediction.method = "previous-max"'] * count
    first = SlowCandles(folder, texts, shared=True).play(first_prices)
    stage = SlowCandles(folder, texts, shared=True)
    stage.over_s, stage.now_us = 130, lambda: first.now_us() + 70 * SECOND
    return stage.play(script)


@pytest.mark.parametrize("count", [1, 3])
def test_a_deadline_that_falls_during_a_warm_up_is_met_on_time(tmp_path, count):
    async def script(stage):
        await stage.until(25)
        assert not stage.listeners

    stage = restarted(tmp_path, count, script)
    sent = [(body["reason"], body["late"], at_us) for _, where, body, at_us in stage.published if where == "orders"]
    assert sent == [("deadline", False, pytest.approx(EPOCH_US + 90 * SECOND, abs=0.02 * SECOND))] * count


def test_a_command_during_a_warm_up_is_obeyed_at_once(tmp_path):
    async def script(stage):
        await stage.until(6.1)
        stage.command("p0", "finish")
        await stage.until(6.5)
        assert not stage.listeners

    stage = restarted(tmp_path, 2, script)
    assert (len(stage.of("p0", "orders")), stage.of("p1", "orders")) == (1, [])


@pytest.mark.parametrize("failing", [1, 2], ids=["the first commit", "that of the candles"])
def test_a_commit_that_fails_during_a_start_stops_only_its_own_position(tmp_path, monkeypatch, failing):
    stage = SlowCandles(tmp_path, [f'{BLIND}horizon.length = "90s"'] * 3, shared=True)
    stage.bars = [Bar(EPOCH_US - 2 * SECOND, EPOCH_US - SECOND, 100, 100, 100, 100)]
    take_unfinished, taken = SqliteJournal.take_unfinished, []

    def take(journal):
        commit = take_unfinished(journal)
        if commit and journal is stage.positions["p1"].journal:
            taken.append(commit)
            commit._failure = JournalError("the disk is full") if len(taken) == failing else None
        return commit

    monkeypatch.setattr(SqliteJournal, "take_unfinished", take)

    stage.play(first_prices)
    assert list(stage.errors) == ["p1"] and not stage.of("p1", "orders")
    for name in ("p0", "p2"):
        with contextlib.closing(SqliteJournal(stage.positions[name].config.agent.journal_path)) as journal:
            assert journal.state.horizon and journal.bars()
