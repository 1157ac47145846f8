"""The names on MQTT: topics, which are ota/MODE/ID/CHANNEL, and the ids of orders."""

import hashlib
from typing import Literal, NamedTuple

Mode = Literal["live", "replay"]
Channel = Literal[
    "orders", "fills", "state", "status", "events", "commands", "predictions", "pace", "executor", "alerts"
]
_NAMESPACE = bytes.fromhex("6f74612d6167456eb42d6f7264657273")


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
    return _uuid5(f"{topics.agent}/{topics.mode}/{horizon_start_us}/{sequence}")


def _uuid5(name: str) -> str:
    """What `uuid.uuid5` gives, several times quicker: a SHA-1 digest with its version and variant digits set."""
    digits = hashlib.sha1(_NAMESPACE + name.encode()).hexdigest()
    variant = "89ab"[int(digits[16], 16) & 3]
    return f"{digits[:8]}-{digits[8:12]}-5{digits[13:16]}-{variant}{digits[17:20]}-{digits[20:32]}"
