"""The names on MQTT: topics, which are ota/MODE/ID/CHANNEL, and the ids of orders."""

import hashlib
from collections.abc import Iterable
from typing import Literal, NamedTuple

Mode = Literal["live", "replay"]
Channel = Literal[
    "orders", "fills", "state", "status", "events", "commands", "predictions", "pace", "executor", "alerts"
]
_NAMESPACE = bytes.fromhex("6f74612d6167456eb42d6f7264657273")
_VARIANTS = dict(zip("0123456789abcdef", "89ab" * 4, strict=True))


class Topics(NamedTuple):
    """The names of one position's topics."""

    mode: Mode
    agent: str

    def of(self, channel: Channel) -> str:
        return f"ota/{self.mode}/{self.agent}/{channel}"


def agent_in(topic: str) -> str:
    """The id of the position that a topic is of."""
    return topic.rpartition("/")[0].rpartition("/")[2]


def order_id(topics: Topics, horizon_start_us: int, sequence: int) -> str:
    """An order's id. The same order always has the same id, so that a repeat after a crash is known for one."""
    return order_ids(topics, [(horizon_start_us, sequence)])[0]


def order_ids(topics: Topics, orders: Iterable[tuple[int, int]]) -> list[str]:
    """The ids of orders, each given by its horizon's start and its sequence. They are what `uuid.uuid5` gives, several
    times quicker: SHA-1 digests with their version and variant digits set."""
    prefix = _NAMESPACE + f"{topics.agent}/{topics.mode}/".encode()
    digests = [hashlib.sha1(prefix + b"%d/%d" % order).hexdigest() for order in orders]
    return [f"{it[:8]}-{it[8:12]}-5{it[13:16]}-{_VARIANTS[it[16]]}{it[17:20]}-{it[20:32]}" for it in digests]
