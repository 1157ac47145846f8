"""The real dashboard over newsrooms, whose clocks and reports a test controls."""

import asyncio
import contextlib
import threading
from pathlib import Path
from types import SimpleNamespace

from agent.config import WebSettings
from agent.mqtt.messages import CommandMessage
from agent.web.server import serve_web
from tests.support import PATIENCE_S, free_port
from tests.support.newsroom import Newsroom


class Dashboard(contextlib.ExitStack):
    """The server and the rooms live in a thread of their own, since Playwright has this one's event loop. So a room is
    only touched through `do`. Each room has a folder of its name."""

    def __init__(self, **texts):
        super().__init__()
        self._texts, self._loop, self._rooms, self._watched = texts, asyncio.new_event_loop(), {}, {}
        self._settings, self._server = WebSettings(listen=str(free_port())), contextlib.AsyncExitStack()
        self.url = self._settings.url

    def __enter__(self):
        (thread := threading.Thread(target=self._loop.run_forever, daemon=True)).start()
        self.callback(self._loop.close)
        self.callback(thread.join)
        self.callback(self._loop.call_soon_threadsafe, self._loop.stop)
        self.callback(lambda: self._run(self._server.aclose()))
        self._run(self._start())
        return self

    async def _start(self):
        for name, text in self._texts.items():
            Path(name).mkdir()
            with contextlib.chdir(name):
                room = self._rooms[name] = Newsroom(text)
            self._server.callback(lambda room=room: room.journal.close())
            self._watched[name] = SimpleNamespace(name=name, runtime=room.runtime, failure=None)
        await self._server.enter_async_context(serve_web(self._settings, list(self._watched.values())))

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE_S)

    def do(self, name, action):
        """Calls `action` with a room, and gives what it returns."""

        async def call():
            with contextlib.chdir(name):
                result = action(self._rooms[name])
            self._watched[name].runtime = self._rooms[name].runtime  # it may have restarted
            return result

        return self._run(call())


def command(room, name):
    room.hear("commands", CommandMessage(command=name))


def cell(page, table, name):
    return page.locator(f"#{table} td[data-name='{name}']")
