"""What the runtime asks of a journal, and the one that a replay uses."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

from agent.core.outputs import Result

if TYPE_CHECKING:
    from agent.core.engine import Engine


class Entry(NamedTuple):
    """A message in the outbox."""

    topic: str
    payload: bytes
    order_id: str | None = None


class Journal(Protocol):
    """What the runtime asks of a journal."""

    def commit(
        self, engine: Engine, entries: Sequence[Entry], results: Sequence[Result], report: Entry | None = None
    ) -> None:
        """Stores all of it or none, with the `report` on an order that led to it. Only then may `first_unsent` show the
        entries."""

    def first_unsent(self) -> Entry | None: ...

    def mark_sent(self) -> None:
        """Notes that the broker has acknowledged the first unsent entry."""

    def last_orders(self, count: int) -> list[bytes]: ...

    def results(self, limit: int = -1) -> list[Result]:
        """The newest results, oldest first."""


class MemoryJournal:
    """A replay's journal, which stores nothing on disk."""

    def __init__(self, outbox: bool = True) -> None:
        self.orders: list[bytes] = []
        self._results: list[Result] = []
        self._outbox: deque[Entry] = deque(maxlen=None if outbox else 0)

    def commit(
        self, engine: Engine, entries: Sequence[Entry], results: Sequence[Result], report: Entry | None = None
    ) -> None:
        self.orders += (entry.payload for entry in entries if entry.order_id)
        self._results += results
        self._outbox += entries

    def first_unsent(self) -> Entry | None:
        return self._outbox[0] if self._outbox else None

    def mark_sent(self) -> None:
        self._outbox.popleft()

    def last_orders(self, count: int) -> list[bytes]:
        return self.orders[-count:]

    def results(self, limit: int = -1) -> list[Result]:
        return self._results[-limit:] if limit > 0 else self._results
