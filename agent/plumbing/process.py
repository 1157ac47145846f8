"""Being a good service: stop signals, and systemd's readiness and watchdog."""

import asyncio
import contextlib
import os
import signal
import socket
from collections.abc import AsyncIterator

from agent.plumbing.tasks import alongside


@contextlib.asynccontextmanager
async def service() -> AsyncIterator[asyncio.Event]:
    """Yields an event that SIGTERM and SIGINT set. The watchdog is fed from the event loop, so a hung loop starves
    it."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    _notify("READY=1")
    async with alongside(_feed_watchdog()):
        yield stop
    _notify("STOPPING=1")


async def _feed_watchdog() -> None:
    period_us = os.environ.get("WATCHDOG_USEC", "")
    while period_us.isdecimal() and int(period_us):
        _notify("WATCHDOG=1")
        await asyncio.sleep(int(period_us) / 3e6)


def _notify(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
