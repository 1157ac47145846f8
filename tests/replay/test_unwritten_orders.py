"""A replay without a broker writes its orders' messages only when they are read."""

import asyncio
import dataclasses
import pickle

from agent.mqtt.encoder import MessageEncoder
from replay import summary
from replay.run import WRITTEN_AT_ONCE, Replay, replay, replay_now
from tests.support import config
from tests.support.histories import walk

GUARDED = 'strategy.name = "guarded"'


def test_they_are_the_messages_that_a_broker_gets():
    published = asyncio.run(replay(config(f'{GUARDED}; mqtt.url = "embedded"'), walk(3000))).orders
    assert len(published) > WRITTEN_AT_ONCE
    assert asyncio.run(replay(config(f'{GUARDED}; mqtt.url = "none"'), walk(3000))).orders == published
    assert replay_now(config(GUARDED), walk(3000)).orders == published


def test_a_summary_writes_none_and_is_that_of_the_messages(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(MessageEncoder, "orders")
        done = replay_now(config(GUARDED), walk(1000))
        text, document = summary.as_text(done), summary.replay_document(done)
    fields = {field.name: getattr(done, field.name) for field in dataclasses.fields(done) if field.name != "given"}
    by_hand = Replay(**fields)
    assert (summary.as_text(by_hand), summary.replay_document(by_hand)) == (text, document)
    assert document["orders"] == len(done.orders) > 0


def test_copies_keep_their_messages():
    done = replay_now(config(GUARDED), walk(1000))
    assert pickle.loads(pickle.dumps(done)).orders == dataclasses.replace(done, skipped=1).orders == done.orders != []
    assert dataclasses.replace(done, orders=done.orders[:1]).orders == done.orders[:1]
    assert dataclasses.replace(done, orders=[]).orders == []
    assert replay_now(config(GUARDED), walk(1000), orders=False).orders == []
