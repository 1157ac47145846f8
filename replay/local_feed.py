"""A synthetic market on loopback that speaks Gemini's protocol, for trying the daemon without an exchange."""

import asyncio
import contextlib
import functools
import itertools
import json
import logging
import math
import random
import re
import time
from collections import deque
from typing import Any

from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.exceptions import ConnectionClosed

from agent.core.errors import OtaError
from agent.core.times import SECOND, YEAR
from agent.plumbing.failures import listen_failure
from agent.plumbing.process import service
from agent.venues.exchanges.gemini import Gemini

STEP_S = 0.1
VOLATILITY = 0.8
MAX_REQUEST_BYTES = 16_384
FIRST_PRICE = 40_000.0
PAST_MINUTES, PAST_STEP_S = 1440, 2
_LIMITS = {"tick_size": 1e-8, "quote_increment": 0.01, "min_order_size": "0.00001", "status": "open"}

_SILENT = logging.Logger("feed", logging.CRITICAL)  # websockets logs a traceback for each client that it turns away


def _deviation(step_s: float) -> float:
    return VOLATILITY * math.sqrt(step_s * SECOND / YEAR)


class _Market:
    """A random walk of the price, with a candle for each minute of its last day."""

    def __init__(self, seed: int) -> None:
        self._draw, self.price = random.Random(seed).gauss, FIRST_PRICE
        self._candles: deque[list[float]] = deque(maxlen=PAST_MINUTES)  # start in seconds, open, high, low, close
        draw, count, now_s = random.Random(f"past {seed}").gauss, PAST_MINUTES * 60 // PAST_STEP_S, time.time()
        deviation = _deviation(PAST_STEP_S)
        backwards = list(itertools.accumulate(draw(0, deviation) for _ in range(count)))
        for steps in range(count, 0, -1):
            self._note(now_s - steps * PAST_STEP_S, FIRST_PRICE * math.exp(backwards[steps - 1]))

    def step(self) -> None:
        self.price *= math.exp(self._draw(0, _deviation(STEP_S)))
        self._note(time.time(), self.price)

    def _note(self, time_s: float, price: float) -> None:
        if not self._candles or self._candles[-1][0] < time_s // 60 * 60:
            self._candles.append([time_s // 60 * 60, *[price] * 4])
        candle = self._candles[-1]
        candle[2:] = max(candle[2], price), min(candle[3], price), price

    def answer(self, path: str) -> object | None:
        """What Gemini's REST API has at a path, for the candles and the limits."""
        for step_s, name in Gemini.steps.items():
            if path == f"/v2/candles/BTCUSD/{name}":
                return self._candles_of(step_s)[::-1]
        return _LIMITS if path == "/v1/symbols/details/btcusd" else None

    def _candles_of(self, step_s: int) -> list[list[float]]:
        found = []
        for number, minutes in itertools.groupby(self._candles, lambda each: int(each[0] // step_s)):
            _, opens, highs, lows, closes = zip(*minutes, strict=True)
            prices = (round(each, 2) for each in (opens[0], max(highs), min(lows), closes[-1]))
            found.append([number * step_s * 1000, *prices, 1])
        return found


class _Connection(ServerConnection):
    """A connection that also answers requests for the market's past, and tells whoever asks for anything else what this
    port is. websockets would hang up on all but a GET."""

    def __init__(self, market: _Market, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._market = market

    _request = b""
    _is_websocket: bool | None = None

    def data_received(self, data: bytes) -> None:
        if self._is_websocket is not None:
            return super().data_received(data) if self._is_websocket else None
        request = self._request = self._request + data
        unfinished = not re.search(rb"\n\r?\n", request) and len(request) < MAX_REQUEST_BYTES
        if unfinished and (b"GET ".startswith(request[:4]) or b"HEAD ".startswith(request[:5])):
            return None
        self._is_websocket = request.startswith(b"GET ") and bool(re.search(rb"(?im)^upgrade:.*websocket", request))
        if self._is_websocket:
            return super().data_received(request)
        path = re.match(rb"GET ([\w/]+)", request)
        if path and (answer := self._market.answer(path[1].decode())):
            return self._reply("200 OK\r\nConnection: close\r\nContent-Type: application/json", json.dumps(answer))
        return self._explain(request.startswith(b"HEAD "))

    def _explain(self, head_only: bool) -> None:
        body = (
            f'This is `ota feed`, a WebSocket of synthetic prices, and not a web page. Set [market] ws_url = "ws://'
            f'127.0.0.1:{self.local_address[1]}" for `ota run`, whose dashboard is at [web] listen.\n'
        )
        status = "426 Upgrade Required\r\nUpgrade: websocket\r\nConnection: Upgrade, close"
        self._reply(f"{status}\r\nContent-Type: text/plain; charset=utf-8", body, head_only)

    def _reply(self, status_and_headers: str, body: str, head_only: bool = False) -> None:
        head = f"HTTP/1.1 {status_and_headers}\r\nContent-Length: {len(body)}\r\n\r\n"
        self.transport.write((head if head_only else head + body).encode())
        with contextlib.suppress(OSError):
            self.transport.write_eof()  # closing while a request's body still arrives would lose the answer


async def serve_feed(port: int, seed: int) -> None:
    """Quotes BTC/USD, until a stop signal."""
    clients: set[ServerConnection] = set()

    async def attend(client: ServerConnection) -> None:
        with contextlib.suppress(ConnectionClosed):
            await client.recv()
            await client.send('{"id": 1, "status": 200}')
            clients.add(client)
            await client.wait_closed()
        clients.discard(client)

    market = _Market(seed)
    connection: Any = functools.partial(_Connection, market)
    try:
        server = await serve(attend, "127.0.0.1", port, create_connection=connection, logger=_SILENT)
    except OSError as error:
        raise OtaError(
            f"cannot listen on 127.0.0.1:{port}: {listen_failure(error)}. Choose another with --port"
        ) from None
    async with server, service() as stop:
        print(f"A SYNTHETIC BTC/USD market at ws://127.0.0.1:{port}. Stop it with Ctrl-C.", flush=True)
        while not stop.is_set():
            market.step()
            quote = {
                "E": time.time_ns(),
                "s": "btcusd",
                "b": f"{market.price:.2f}",
                "B": "1",
                "a": f"{market.price + 0.5:.2f}",
                "A": "1",
            }
            broadcast(clients, json.dumps(quote))
            await asyncio.sleep(STEP_S)
