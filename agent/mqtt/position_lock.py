"""The position lock, which keeps a position that uses the embedded broker to one command on this machine.

Two such commands have a broker each, and so cannot see each other there. The lock is named by the position's id and the
port in its config, whichever port the broker has got. So it holds across state folders and users.
"""

import contextlib
from collections.abc import Iterator

from agent.core.errors import OtaError
from agent.mqtt.settings import EMBEDDED, MqttSettings
from agent.plumbing.machine_lock import MachineLock


class SecondCommand(OtaError):
    def __init__(self, agent: str) -> None:
        super().__init__(
            f"another `ota run` on this machine is already running a position with the id {agent!r}, and two would "
            "convert it twice. Stop that one first. If this is a different position, give it another [agent] id."
        )


@contextlib.contextmanager
def position_lock(settings: MqttSettings, agent: str) -> Iterator[None]:
    """Holds the lock for as long as the block lasts, or raises SecondCommand. An outside broker needs none."""
    with contextlib.closing(MachineLock(f"position {settings.embedded_port} {agent}")) as lock:
        if settings.url == EMBEDDED and not lock.take():
            raise SecondCommand(agent)
        yield
