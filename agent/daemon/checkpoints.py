"""The times at which a position that gives no order writes to its journal. A small machine's card wears out by
writes."""

import math

import msgspec
from msgspec.structs import replace

from agent.core.engine import Engine
from agent.core.state import State
from agent.core.times import MINUTE, NEVER

LONGEST_US = 5 * MINUTE  # that the stored last price, and the bar that it is in, may be behind
PARTS = 1000  # nor may they be behind by more than one such part of a horizon

_encode = msgspec.json.Encoder().encode


class Checkpoints:
    """The test of whether a checkpoint must write. Any change of the state is stored at the next checkpoint, but for
    what merely follows the last price."""

    def __init__(self, engine: Engine, always: bool) -> None:
        """Makes the test for one engine. With `always`, the last price is stored at every checkpoint too."""
        self._engine, self._always = engine, always
        self._stored: bytes | None = None
        self._stored_us = 0

    def are_due(self, now_us: int) -> bool:
        patience_us = 0 if self._always else min(LONGEST_US, self._engine.length_us // PARTS)
        self._engine.fold()
        return abs(now_us - self._stored_us) >= patience_us or _essence(self._engine.state) != self._stored

    def note_stored(self, now_us: int) -> None:
        self._stored, self._stored_us = None if self._always else _essence(self._engine.state), now_us


class BestPrice:
    """The timer for storing a new best price. In a large group, checkpoints are far apart. A new best price is stored
    sooner than that, since a result that had lost it would look better than it was. Each position has its own moment,
    so that they do not all write at once."""

    def __init__(self, engine: Engine, every_us: int, phase: float) -> None:
        self._engine, self._every_us, self._offset_us = engine, every_us, int(phase * every_us)
        self.note_stored()

    def note_stored(self) -> None:
        self._stored, self._due_us = self._best(), NEVER

    def due_us(self, now_us: int) -> int:
        """When the best price must be stored, if it is new."""
        if self._due_us == NEVER and self._best() > self._stored:
            self._due_us = now_us + (self._offset_us - now_us) % self._every_us
        return self._due_us

    def wakes_at(self, now_us: int) -> float:
        """The least value that a suspended position must be woken for, so that it notices a new best price."""
        is_watching = self.due_us(now_us) == NEVER and self._stored < math.inf
        return math.nextafter(self._stored, math.inf) if is_watching else math.inf

    def _best(self) -> float:
        self._engine.fold()
        horizon = self._engine.state.horizon
        return horizon.seen.high if horizon and not horizon.overdue else math.inf


def _essence(state: State) -> bytes:
    """The state as bytes, less what may be lost in a crash. It names what may be lost and not what must be kept, so
    that a new field of the state is safe."""
    if horizon := state.horizon:
        horizon = replace(horizon, seen=replace(horizon.seen, last_us=0, last=0.0, area=0.0, longest_gap_us=0))
    return _encode(replace(state, horizon=horizon, last_us=None, last_price=0.0))
