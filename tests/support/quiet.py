"""Feeds in tests, and a venue whose market can be quiet while its socket, its subscription or its REST side lives."""

import asyncio
import contextlib
import json
import time

from aiohttp import WSMsgType, web

from agent.core.times import SECOND, iso
from agent.plumbing.clock import SystemClock
from agent.plumbing.tasks import alongside
from agent.venues import load_venue
from agent.venues.feed import Feed
from tests.support import PATIENCE_S, until
from tests.support.venue import LoopbackServer


class Ears:
    def __init__(self):
        self.quotes, self.losses, self.standing, self.tapped = [], [], [], []
        self.clock = SystemClock()

    @property
    def bids(self):
        return [quote.bid for quote in self.quotes]

    def on_quote(self, quote, now_us):
        self.quotes.append(quote)

    def on_quiet(self, now_us, vouched):
        self.standing.append(now_us)

    def on_feed_lost(self, cause):
        self.losses.append(cause)


@contextlib.asynccontextmanager
async def following(name, symbol, url, rest_url=None, stale_s=10 * PATIENCE_S):
    venue, ears = load_venue(name, symbol), Ears()
    venue.retry_s = 0.1
    feed = Feed(venue, url, int(stale_s * SECOND), ears.clock, rest_url=rest_url, tap=ears.tapped.append)
    feed.listeners = (ears,)
    async with alongside(feed.run()):
        yield ears


async def soon(condition):
    await asyncio.to_thread(until, condition)


class QuietVenue(LoopbackServer):
    """Sends `frames` to whoever has subscribed, and then only signs of life."""

    def __init__(self, venue, frames=()):
        super().__init__()
        self.venue, self.frames, self.ws_url = venue, list(frames), f"ws://127.0.0.1:{self.port}"
        self.alive, self.refusal = True, None  # whether it gives signs of life, and a status for every request
        self.replies = {}  # by path: a body, or a function from the query to a body or a response
        self.sockets, self.requests, self.said = [], [], []

    def send(self, frame):
        self.call(self.sockets[-1].send_str(frame if isinstance(frame, str) else json.dumps(frame)))

    async def handle(self, request):
        if self.refusal:
            return web.Response(status=self.refusal, text="no")
        if request.headers.get("Upgrade", "").lower() != "websocket":
            self.requests.append(request.path_qs)
            reply = self.replies.get(request.path, web.Response(status=404, text="Not found"))
            reply = reply(request.query) if callable(reply) else reply
            return reply if isinstance(reply, web.Response) else web.json_response(reply)
        socket = web.WebSocketResponse(autoping=False)
        await socket.prepare(request)
        if (first := await socket.receive()).type is not WSMsgType.TEXT:  # it only wanted the time
            return socket
        self.said.append((request.path, first.data))
        self.sockets.append(socket)
        with contextlib.suppress(ConnectionError):
            for frame in self.frames:
                await socket.send_str(frame if isinstance(frame, str) else json.dumps(frame))
            async with alongside(self._beat(socket)):
                async for message in socket:
                    await self._answer(socket, message)
        return socket

    async def _answer(self, socket, message):
        if self.alive and self.venue == "okx":  # it knows only its own kind of ping
            if message.data == "ping":
                await socket.send_str("pong")
        elif self.alive and message.type is WSMsgType.PING:
            await socket.pong(message.data)

    async def _beat(self, socket):
        while channel := {"kraken": "heartbeat", "coinbase": "heartbeats"}.get(self.venue):
            await asyncio.sleep(0.1)
            if self.alive:
                await socket.send_json({"channel": channel, "timestamp": iso(time.time_ns() // 1000)})
