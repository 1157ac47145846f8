"""A messaging service on loopback, which real Apprise can talk to, and which also takes heartbeats."""

import asyncio
import json

from aiohttp import web

from tests.support import until
from tests.support.venue import LoopbackServer

TOKEN = "s3cretT0ken"


class Phone(LoopbackServer):
    def __init__(self):
        super().__init__()
        self.json_url = f"json://127.0.0.1:{self.port}/{TOKEN}"
        self.ntfy_url = f"ntfy://127.0.0.1:{self.port}/{TOKEN}?mode=private"
        self.heartbeat_url = f"{self.url}/ping/{TOKEN}"
        self.env = {"OTA_NOTIFY": self.json_url, "OTA_HEARTBEAT": self.heartbeat_url}
        self.messages, self.attempts, self.beats = [], 0, 0
        self.status = lambda message: 200
        self.hangs, self.delay_s = False, 0

    async def handle(self, request):
        if request.method == "GET":
            self.beats += 1
            return web.Response(status=self.status({}))
        self.attempts += 1
        message = json.loads(await request.text())
        await asyncio.sleep(self.delay_s)
        while self.hangs:
            await asyncio.sleep(0.01)
        if (status := self.status(message)) == 200:
            self.messages.append(message)
        return web.json_response({"echo": TOKEN}, status=status)

    @property
    def titles(self):
        return [message["title"] for message in self.messages]

    def wait(self, title):
        """The text of the first message whose title holds that."""
        found = until(lambda: [each for each in self.messages if title in each["title"]], what=f"the message {title!r}")
        return found[0]["message"]
