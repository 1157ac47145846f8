"""Client ids, by which our orders can be picked out of the account's lists with no journal.

A client id has the form of a UUID of version 8, which all four exchanges accept. Beside the two digits that say so, its
hexadecimal digits hold, in this order:

- 10 for the position's tag, which is a digest of its id and its market;
- 13 for the start of the horizon, in microseconds;
- 5 for the order's sequence in that horizon;
- 2 that are zero.

Exchanges keep these ids for years, so the layout must never change. Up to version 0.2.0, an order's client id was its
id on MQTT, from which none of this can be read.
"""

import hashlib
import re
from typing import NamedTuple

from agent.core.times import parse_time
from agent.mqtt.messages import OrderMessage
from agent.mqtt.topics import Topics, order_id

_FORM = re.compile(r"([0-9a-f]{8})-?([0-9a-f]{4})-?8([0-9a-f]{3})-?8([0-9a-f]{3})-?([0-9a-f]{10})00")


class ClientId(NamedTuple):
    """What a client id says of its order."""

    tag: str
    horizon_start_us: int
    sequence: int

    def __str__(self) -> str:
        digits = f"{self.tag}{self.horizon_start_us:013x}{self.sequence:05x}00"
        return f"{digits[:8]}-{digits[8:12]}-8{digits[12:15]}-8{digits[15:18]}-{digits[18:]}"

    def order_id(self, agent: str) -> str:
        """The order's id on MQTT and in the journals."""
        return order_id(Topics("live", agent), self.horizon_start_us, self.sequence)


def position_tag(agent: str, symbol: str) -> str:
    return hashlib.sha256(f"{agent}\n{symbol}".encode()).hexdigest()[:10]


def client_id_of(order: OrderMessage) -> str:
    """An order's client id. It is the order's own id if that is not what our agent gives, if its numbers do not fit, or
    if it is from an earlier release, whose executor may have sent it under that id."""
    if not (order.context and order.context.booked):
        return order.id
    parts = ClientId(position_tag(order.agent, order.symbol), parse_time(order.horizon_start), order.sequence)
    fits = 0 <= parts.horizon_start_us < 16**13 and parts.sequence < 16**5
    return str(parts) if fits and parts.order_id(order.agent) == order.id else order.id


def read_client_id(text: str | None) -> ClientId | None:
    """What a client id says, or None if it is not of this layout."""
    if not (match := _FORM.fullmatch((text or "").lower())):
        return None
    digits = "".join(match.groups())
    return ClientId(digits[:10], int(digits[10:23], 16), int(digits[23:], 16))


def is_from_an_earlier_release(text: str) -> bool:
    """Whether a client id has the form of an id on MQTT, which is that of a UUID of version 5."""
    return bool(re.fullmatch(r"[0-9a-f]{8}-[0-9a-f]{4}-5[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}", text))
