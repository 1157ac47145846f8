"""What the positions of one check share, so that each thing is tried once."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any, TypeVar

from agent.config import Config

T = TypeVar("T")


class Shared(contextlib.AsyncExitStack):
    """The positions of a check, the attempts that were made for them, and the clients that it closes at its end."""

    def __init__(self, configs: Sequence[Config]) -> None:
        super().__init__()
        self.configs = configs
        self.turns: defaultdict[Hashable, asyncio.Lock] = defaultdict(asyncio.Lock)  # one request at a time for each
        self._attempts: dict[Hashable, asyncio.Future[Any]] = {}
        self._kept: dict[Hashable, Any] = {}

    async def once(self, key: Hashable, attempt: Callable[[], Awaitable[T]]) -> T:
        """The result of the first attempt under this key, or its error."""
        if key not in self._attempts:
            self._attempts[key] = asyncio.ensure_future(attempt())
        result: T = await self._attempts[key]
        return result

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        """The one object under this key."""
        if key not in self._kept:
            self._kept[key] = make()
        kept: T = self._kept[key]
        return kept
