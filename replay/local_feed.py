"""A synthetic market on loopback that speaks Gemini's protocol, for trying the daemon without an exchange."""

import asyncio
import contextlib
import json
import logging
import math
import random
import re
import time

from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.exceptions import ConnectionClosed

from agent.core.errors import OtaError
from agent.core.times import SECOND, YEAR
from agent.plumbing.failures import listen_failure
from agent.plumbing.process import service

STEP_S = 0.1
VOLATILITY = 0.8
MAX_REQUEST_BYTES = 16_384

_SILENT = logging.Logger("feed", logging.CRITICAL)  # websockets logs a traceback for each client that it turns away


class _Connection(ServerConnection):
    """A connection that tells whoever does not ask for a WebSocket what this port is. websockets would hang up on all
    but a GET."""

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
        return super().data_received(request) if self._is_websocket else self._explain(request.startswith(b"HEAD "))

    def _explain(self, head_only: bool) -> None:
        body = (
            f'This is `ota feed`, a WebSocket of synthetic prices, and not a web page. Set [market] ws_url = "ws://'
            f'127.0.0.1:{self.local_address[1]}" for `ota run`, whose dashboard is at [web] listen.\n'
        )
        head = (
            "HTTP/1.1 426 Upgrade Required\r\nUpgrade: websocket\r\nConnection: Upgrade, close\r\n"
            f"Content-Type: text/plain; charset=utf-8\r\nContent-Length: {len(body)}\r\n\r\n"
        )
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

    try:
        server = await serve(attend, "127.0.0.1", port, create_connection=_Connection, logger=_SILENT)
    except OSError as error:
        raise OtaError(
            f"cannot listen on 127.0.0.1:{port}: {listen_failure(error)}. Choose another with --port"
        ) from None
    draw, price, deviation = random.Random(seed).gauss, 40_000.0, VOLATILITY * math.sqrt(STEP_S * SECOND / YEAR)
    async with server, service() as stop:
        print(f"A SYNTHETIC BTC/USD market at ws://127.0.0.1:{port}. Stop it with Ctrl-C.", flush=True)
        while not stop.is_set():
            price *= math.exp(draw(0, deviation))
            quote = {
                "E": time.time_ns(),
                "s": "btcusd",
                "b": f"{price:.2f}",
                "B": "1",
                "a": f"{price + 0.5:.2f}",
                "A": "1",
            }
            broadcast(clients, json.dumps(quote))
            await asyncio.sleep(STEP_S)
