"""A synthetic market on loopback that speaks Gemini's protocol, for trying the daemon without an exchange."""

import asyncio
import contextlib
import json
import math
import random
import time

from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.exceptions import ConnectionClosed

from agent.core.errors import OtaError
from agent.core.times import SECOND, YEAR
from agent.plumbing.process import service

STEP_S = 0.1
VOLATILITY = 0.8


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
        server = await serve(attend, "127.0.0.1", port)
    except OSError as error:
        raise OtaError(f"cannot listen on port {port}: {error.strerror}") from None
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
