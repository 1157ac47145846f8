"""Several real positions and their journals in one process, on a virtual clock."""

import asyncio
import collections
import contextlib
import json
import logging
import sqlite3

from agent.core.times import SECOND
from agent.daemon.group import PositionGroup
from agent.daemon.position import Position
from agent.journal.database import JournalError
from agent.mqtt.client import Received
from agent.plumbing.logs import configure_logs
from agent.plumbing.tasks import alongside
from agent.venues.base import Quote
from agent.venues.candles import CandleError
from tests.support import config
from tests.support.simulation import EPOCH_US, VirtualLoop


class Stage:
    """The clock, the feed and the broker of one process. It checks that an order is stored before it is published."""

    def __init__(self, folder, texts, shared):
        self.clock, self.listeners, self.inboxes, self.published = self, collections.Counter(), {}, []
        self.group, self.errors = PositionGroup(self) if shared else None, {}
        self.on_publish = lambda name, channel: None
        configs = [
            config(f'agent.id = "p{number}"; agent.state_dir = "{folder}"; {text.format(folder=folder)}')
            for number, text in enumerate(texts)
        ]
        self.positions = {each.agent.id: Position(each, 5, group=self.group) for each in configs}

    def now_us(self):
        return EPOCH_US + round(asyncio.get_running_loop().time() * SECOND)

    async def until(self, second):
        await asyncio.sleep(second - asyncio.get_running_loop().time())

    async def broker(self, settings):
        return self.connect

    async def subscribers_back(self, settings):
        pass

    async def candles(self, *_):
        raise CandleError("there is no network")

    async def listen(self, market, listener):
        self.listeners[listener] += 1
        try:
            await asyncio.Event().wait()
        finally:
            self.listeners -= collections.Counter([listener])

    @contextlib.asynccontextmanager
    async def connect(self, subscribe=(), will=None, session=None):
        inbox = asyncio.Queue()
        self.inboxes.update(dict.fromkeys(subscribe, inbox))

        async def messages():
            while True:
                yield await inbox.get()

        yield type("Connection", (), {"publish": self._publish, "messages": staticmethod(messages)})

    async def _publish(self, topic, payload, retain=False):
        _, _, name, channel = topic.split("/")
        if channel == "orders":
            with contextlib.closing(sqlite3.connect(self.positions[name].config.agent.journal_path)) as db:
                assert db.execute("SELECT 1 FROM orders WHERE id = ?", (json.loads(payload)["id"],)).fetchone()
        self.on_publish(name, channel)
        self.published.append((name, channel, json.loads(payload), self.now_us()))
        await asyncio.sleep(0.002)

    def tell(self, method, *arguments):
        for listener in list(self.listeners):
            getattr(listener, method)(*arguments)

    def quote(self, bid, ask=None):
        self.tell("on_quote", Quote(bid, ask or bid + 0.05, None), self.now_us())

    def command(self, name, command):
        payload = json.dumps({"command": command, "id": str(self.now_us())}).encode()
        self.inboxes[topic := f"ota/live/{name}/commands"].put_nowait(Received(topic, payload, False))

    def of(self, name, channel):
        return [body for who, where, body, _ in self.published if (who, where) == (name, channel)]

    def play(self, script):
        async def tend(position):
            try:
                await position.run(self, asyncio.Event())
            except JournalError as error:
                self.errors[position.name] = error

        async def main():
            async with alongside(*map(tend, self.positions.values())):
                await script(self)

        configure_logs(logging.CRITICAL)
        with contextlib.ExitStack() as stack, asyncio.Runner(loop_factory=VirtualLoop) as runner:
            for position in self.positions.values():
                stack.enter_context(position)
            runner.run(main())
        return self
