"""The daemon's side of a sender's process."""

import asyncio
import contextlib
import json
import os
import signal
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Collection

from agent.notify.addresses import Service
from agent.notify.queue import Tone

LOADING_S, ANSWER_S = 120, 40  # the first allows for a small machine that is busy

Send = Callable[[str, str, Tone], Awaitable[None]]


class Undelivered(Exception):
    """The text gives the cause, and holds no secret."""


class BadUrl(Undelivered):
    """Trying again cannot help."""


@contextlib.asynccontextmanager
async def line_to(service: Service, withheld: Collection[str] = ()) -> AsyncIterator[Send]:
    """Yields a function that sends a title, a body and a tone. The variables in `withheld` are kept from the process,
    and the URL goes through a pipe, since a command line is open to every user."""
    try:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "agent.notify.worker"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.DEVNULL,
            env={name: value for name, value in os.environ.items() if name not in withheld},
            start_new_session=True,  # Ctrl-C is for the daemon, which may have last messages to send
        )
    except OSError as error:
        raise Undelivered(f"no process could be started for it ({error.strerror})") from None

    async def ask(question: object, patience_s: float) -> str:
        assert process.stdin and process.stdout
        try:
            async with asyncio.timeout(patience_s):
                process.stdin.write(json.dumps(question).encode() + b"\n")
                await process.stdin.drain()
                answer = await process.stdout.readline()
        except TimeoutError:
            _end(process)  # or its late answer would pass for that to the next message
            raise Undelivered(f"it did not answer within {patience_s} s") from None
        except OSError:
            answer = b""
        if not answer:
            raise Undelivered("the process that sends messages has ended. Is the package apprise installed?")
        return answer.decode(errors="replace").strip()

    async def send(title: str, body: str, tone: Tone) -> None:
        if cause := await ask([title, body, tone], ANSWER_S):
            raise Undelivered(cause)

    try:
        if cause := await ask(service.url, LOADING_S):
            raise BadUrl(cause)
        yield send
    finally:
        _end(process)
        try:
            await process.wait()
        finally:  # if that wait is cancelled, its pipes would be closed only after the event loop, with a traceback
            process._transport.close()  # type: ignore[attr-defined]


def _end(process: asyncio.subprocess.Process) -> None:
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(process.pid, signal.SIGKILL)
