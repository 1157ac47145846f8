"""When a position that gives no order must write to its journal. A small machine's card wears out by writes."""

import msgspec
from msgspec.structs import replace

from agent.core.engine import Engine
from agent.core.state import State
from agent.core.times import MINUTE

LONGEST_US = 5 * MINUTE  # that the stored last price, and the bar that it is in, may be behind
PARTS = 1000  # nor may they be behind by more than one such part of a horizon

_encode = msgspec.json.Encoder().encode


class Checkpoints:
    """Any change of the state is stored at the next checkpoint, but for what merely follows the last price."""

    def __init__(self, engine: Engine, always: bool) -> None:
        """With `always`, the last price is stored at every checkpoint too."""
        self._engine, self._always = engine, always
        self._stored: bytes | None = None
        self._stored_us = 0

    def are_due(self, now_us: int) -> bool:
        patience_us = 0 if self._always else min(LONGEST_US, self._engine.length_us // PARTS)
        self._engine.fold()
        return abs(now_us - self._stored_us) >= patience_us or _essence(self._engine.state) != self._stored

    def note_stored(self, now_us: int) -> None:
        self._stored, self._stored_us = None if self._always else _essence(self._engine.state), now_us


def _essence(state: State) -> bytes:
    """It names what may be lost and not what must be kept, so that a new field of the state is safe."""
    if horizon := state.horizon:
        horizon = replace(horizon, seen=replace(horizon.seen, last_us=0, last=0.0, area=0.0, longest_gap_us=0))
    return _encode(replace(state, horizon=horizon, last_us=None, last_price=0.0))
