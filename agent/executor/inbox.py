"""Orders that have left the broker but cannot be judged yet. They are in the journal, so that a crash loses none.

Leaving them unacknowledged would not do. Mosquitto sends only 20 such messages at a time, and amqtt never sends one
again.
"""

import hashlib
from collections.abc import Callable

from agent.executor.journal import ExecutorJournal
from agent.mqtt.client import Received
from agent.mqtt.messages import MAX_PAYLOAD_BYTES

_PREFIX = "inbox "


class Inbox:
    """The waiting messages of one topic, in the order of their arrival and each once."""

    def __init__(self, journal: ExecutorJournal, topic: str) -> None:
        self._journal = journal
        self._messages = {
            name: Received(topic, journal.note(name, bytes) or b"", False) for name in journal.note_names(_PREFIX)
        }

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, message: Received) -> None:
        """Stores a message. One that can only be ignored, being retained or too long, need not outlast a crash."""
        name = f"{'retained ' if message.retained else _PREFIX}{hashlib.sha256(message.payload).hexdigest()}"
        if name not in self._messages:
            if not message.retained and len(message.payload) <= MAX_PAYLOAD_BYTES:
                self._journal.keep_note(name, message.payload)
            self._messages[name] = message

    def keep_last(self, count: int) -> None:
        self._drop(list(self._messages)[:-count])

    def hand_over(self, take: Callable[[Received], None]) -> None:
        """Hands each message on. After a crash in the middle, all come again, as a broker may repeat any order.

        An order that was published as retained while we were away comes twice, and the queued copy has no flag.
        """
        retained = {message.payload for message in self._messages.values() if message.retained}
        for message in list(self._messages.values()):
            if message.retained or message.payload not in retained:
                take(message)
        self.keep_first(0)

    def keep_first(self, count: int) -> None:
        self._drop(list(self._messages)[count:])

    def _drop(self, names: list[str]) -> None:
        if names:
            self._journal.drop_notes(names)
            for name in names:
                del self._messages[name]
