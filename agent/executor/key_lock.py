"""The key's locks, by which a command learns that another one on this machine trades with the same API key, or even the
same position."""

import asyncio
import contextlib
import hashlib
from collections.abc import AsyncIterator, Sequence

from agent.config import Config
from agent.core.errors import OtaError, excerpt
from agent.plumbing.machine_lock import MachineLock

ROUNDS = 50_000  # of the digest, which every user of the machine can see
RETRY_S = 5.0


@contextlib.asynccontextmanager
async def sharing_warning(venue_address: str, key: str, where: str) -> AsyncIterator[str | None]:
    """Marks the key as in use for as long as the block lasts, and gives a warning if another command has done so.

    `where` names our configs or their folder, for the warning of a later command. Nothing is ever refused.
    """
    lock = MachineLock(_digest(venue_address, key))

    def is_anothers() -> bool:
        with contextlib.suppress(OtaError):  # a lock that cannot be tried says nothing
            return not lock.take(where)
        return False

    async def take_when_free() -> None:
        while is_anothers():
            await asyncio.sleep(RETRY_S)

    with contextlib.closing(lock):
        if not is_anothers():
            yield None
            return
        warning = _warning(await lock.holders_note())
        taking = asyncio.create_task(take_when_free())  # in no task group, since another task may end the block
        try:
            yield warning
        finally:
            taking.cancel()


@contextlib.asynccontextmanager
async def rivals(venue_address: str, key: str, configs: Sequence[Config]) -> AsyncIterator[dict[str, str]]:
    """Marks the positions as traded with this key for as long as the block lasts. Gives by id why one may not be, if
    another executor has marked it and uses another broker. On one broker, the two find each other there."""
    digest, found = _digest(venue_address, key), {}
    with contextlib.ExitStack() as stack:
        for config in configs:
            name, symbol, broker = config.agent.id, config.market.symbol, str(config.mqtt.address)
            lock = stack.enter_context(contextlib.closing(MachineLock(f"{digest} {name} {symbol}")))
            with contextlib.suppress(OtaError):  # a lock that cannot be tried says nothing
                if not lock.take(broker) and await lock.holders_note() not in ("", broker):
                    found[name] = (
                        f"another ota command on this machine already trades {symbol} for the agent {name!r} with the "
                        "same key, and two would convert it twice. Stop that one first. If this is a different "
                        "position, give it another [agent] id."
                    )
        yield found


def _digest(venue_address: str, key: str) -> str:
    salt = f"ota-agent key at {venue_address.rstrip('/').lower()}".encode()
    return hashlib.pbkdf2_hmac("sha256", key.encode(errors="replace"), salt, ROUNDS).hex()


def _warning(where: str) -> str:
    other = f", which runs {excerpt(where, 400)}," if where else ""
    return (
        f"Another ota command on this machine{other} uses the same API key. The two do not share the key's nonce, "
        "rate limit or balance, so the exchange may refuse or delay the orders of either. Trading goes on, but put the "
        "configs of both into one folder, and run them with one command, as in `ota run --execute live FOLDER`."
    )
