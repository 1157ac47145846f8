"""A process's duties as a service: stop signals, and systemd's readiness and watchdog."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
from collections.abc import AsyncIterator, Iterator

from agent.plumbing.tasks import alongside

_PR_SET_PDEATHSIG, _PR_SET_DUMPABLE = 1, 4


@contextlib.asynccontextmanager
async def service(*, is_ready: bool = True, on_hangup: bool = False) -> AsyncIterator[asyncio.Event]:
    """Yields an event that SIGTERM and SIGINT set, and with `on_hangup` also SIGHUP, except under nohup. The watchdog
    is fed from the event loop, so a hung loop starves it. Without `is_ready`, call `announce_ready` later."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    if on_hangup and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        loop.add_signal_handler(signal.SIGHUP, stop.set)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    if is_ready:
        announce_ready()
    async with alongside(_feed_watchdog()):
        yield stop
    _notify("STOPPING=1")


@contextlib.contextmanager
def holding_sigterm() -> Iterator[None]:
    """Keeps a SIGTERM waiting until `service` can take it. A container's first process would otherwise never get one
    that came early, and would start to trade while it is being stopped."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def announce_ready() -> None:
    _notify("READY=1")


def watchdog_s() -> float:
    """How long systemd waits for a sign of life, or 0 if it waits for none."""
    period_us = os.environ.get("WATCHDOG_USEC", "")
    return int(period_us) / 1e6 if period_us.isdecimal() else 0


def die_with_parent() -> None:
    """Has Linux kill this process when its parent ends, even if it hangs or is suspended."""
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def hide_memory() -> None:
    """Has Linux hide this process's memory from others of the same user, and leave no core dump of it."""
    _prctl(_PR_SET_DUMPABLE, 0)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


async def _feed_watchdog() -> None:
    while period_s := watchdog_s():
        _notify("WATCHDOG=1")
        await asyncio.sleep(period_s / 3)


def _notify(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
