"""A server that waits for its port, while another program has it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

from agent.core.errors import OtaError
from agent.plumbing.tasks import alongside

RETRY_S = 5.0

Server = Callable[[], contextlib.AbstractAsyncContextManager[object]]  # it listens for as long as its block lasts


@contextlib.asynccontextmanager
async def when_port_is_free(server: Server) -> AsyncIterator[None]:
    """Tries to start the server again and again beside the block. Once it listens, it stays until the block ends."""

    async def keep_trying() -> None:
        while True:
            await asyncio.sleep(RETRY_S)
            with contextlib.suppress(OtaError, OSError):
                await started.enter_async_context(server())
                return

    async with contextlib.AsyncExitStack() as started, alongside(keep_trying()):
        yield
