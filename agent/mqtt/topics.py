"""Topic names: ota/MODE/ID/CHANNEL."""

from typing import Literal, NamedTuple

Mode = Literal["live", "replay"]
Channel = Literal[
    "orders", "fills", "state", "status", "events", "commands", "predictions", "pace", "executor", "alerts"
]


class Topics(NamedTuple):
    """The names of one position's topics."""

    mode: Mode
    agent: str

    def of(self, channel: Channel) -> str:
        return f"ota/{self.mode}/{self.agent}/{channel}"


def agent_in(topic: str) -> str:
    """The id of the position that a topic is of."""
    return topic.rpartition("/")[0].rpartition("/")[2]
