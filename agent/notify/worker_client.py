"""The daemon's side of the worker process that sends to one service."""

import asyncio
import contextlib
import os
import re
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Collection

from agent.notify.addresses import Service
from agent.notify.queue import Tone
from agent.plumbing.child_process import ChildProcess

LOADING_S, ANSWER_S = 120, 40  # the first allows for a small machine that is busy

Send = Callable[[str, str, Tone], Awaitable[None]]


class Undelivered(Exception):
    """The error for a message that was not delivered. The text gives the cause, and holds no secret."""


class BadUrl(Undelivered):
    """The error for a URL with which trying again cannot help."""


@contextlib.asynccontextmanager
async def worker_for(service: Service, withheld: Collection[str] = ()) -> AsyncIterator[Send]:
    """Yields a function that sends a title, a body and a tone. The variables in `withheld` are kept from the process,
    and the URL goes through a socket, since a command line is open to every user."""
    environment = {name: value for name, value in os.environ.items() if name not in withheld}
    for name in [name for name in environment if name.lower().endswith("_proxy")]:
        environment[name] = re.sub("^socks://", "socks5h://", environment[name])  # as the daemon itself reads it
    try:
        worker = await ChildProcess.start("agent.notify.worker", (), environment, is_silent=True)
    except OSError as error:
        raise Undelivered(f"no process could be started for it ({error.strerror})") from None

    async def ask(question: object, patience_s: float) -> str:
        worker.send(question)
        try:
            async with asyncio.timeout(patience_s):
                answer = await worker.receive()
        except TimeoutError:
            worker.signal(signal.SIGKILL)  # or its late answer would pass for that to the next message
            raise Undelivered(f"it did not answer within {patience_s} s") from None
        if answer is None:
            raise Undelivered("the process that sends messages has ended. Is the package apprise installed?")
        return str(answer)

    async def send(title: str, body: str, tone: Tone) -> None:
        if cause := await ask([title, body, tone], ANSWER_S):
            raise Undelivered(cause)

    async with contextlib.aclosing(worker):
        if cause := await ask(service.url, LOADING_S):
            raise BadUrl(cause)
        yield send
