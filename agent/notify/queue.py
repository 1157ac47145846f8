"""Messages that wait to be delivered. They are kept in the agent's journal, so that a restart loses none."""

import re
from collections.abc import Callable, Hashable, Sequence
from datetime import tzinfo
from decimal import Decimal
from typing import Literal

import msgspec

from agent.core.errors import excerpt
from agent.core.modes import TradeMode
from agent.core.times import DAY
from agent.journal.store import SqliteJournal
from agent.notify.outlook import Outlook
from agent.output.trades import Tally

Tone = Literal["info", "success", "warning", "failure"]
MAX_LETTERS, KEPT_US = 200, 2 * DAY
_NOTE = "letter "
_MARKUP = str.maketrans({"<": "‹", ">": "›", "@": "(at)"})


class News(msgspec.Struct, omit_defaults=True):
    """What a notification adds to one message for several positions."""

    topic: str  # notifications of one topic and one mode go together
    agent: str = ""
    title: str = ""
    mode: TradeMode | None = None
    brief: str | None = None  # takes the place of the body where room is short
    deadline_us: int | None = None
    trades: Tally | None = None
    quantity: tuple[str, Decimal] | None = None  # with its unit: what is to convert, was ordered, or is left
    needs_a_person: bool = False
    outlook: Outlook | None = None
    ending: Literal["short", "cancelled", "unconfirmed"] | None = None  # of a horizon that has left something
    lead: Decimal | None = None  # over TWAP, in cash


class Notification(msgspec.Struct):
    """One message for the owner, as it waits in the journal."""

    number: int
    time_us: int
    tone: Tone
    title: str
    body: str
    is_alert: bool
    sent_to: list[str] = []  # the marks of the services that have taken it
    news: News | None = None


def harmless(text: str, limit: int = 600) -> str:
    """Text that may hold an exchange's words: on one line, and with nothing that a chat turns into a link or a call."""
    return re.sub(r"(?i)(?<=\w)://|(?<=\bwww)\.", lambda match: f"[{match[0]}]", excerpt(text, limit)).translate(
        _MARKUP
    )


class NotificationQueue:
    """One position's queue of notifications. Each is stored in one transaction with what it tells of, and only then may
    it leave."""

    def __init__(self, journal: SqliteJournal, marks: Sequence[str], zone: tzinfo, schedule: Hashable = None) -> None:
        """Goes on from what the journal has stored. `marks` are those of the services to deliver to. Without any, no
        notification is written. Queues with an equal `schedule` tell of their horizons at the same times."""
        self._journal, self.marks, self.zone, self.schedule = journal, marks, zone, schedule
        self.notifications = sorted(journal.notes(_NOTE, Notification), key=lambda notification: notification.number)
        self.on_stored: Callable[[NotificationQueue], None] = lambda queue: None
        self._drafts: list[Notification] = []
        self._number = self.notifications[-1].number if self.notifications else 0

    def write(self, time_us: int, tone: Tone, title: str, body: str, is_alert: bool, news: News | None = None) -> None:
        if self.marks:
            self._number += 1
            notification = Notification(self._number, time_us, tone, title, body, is_alert, news=news)
            self._drafts.append(notification)
            self._journal.keep_note(_name(notification), notification)

    def release(self) -> None:
        """Lets what was written leave, once the journal has stored it. A full queue gives up its oldest other
        notifications before any alert."""
        if not self._drafts:
            return
        self.notifications += self._drafts
        self._drafts = []
        while len(self.notifications) > MAX_LETTERS:
            self._drop(min(self.notifications, key=lambda notification: (notification.is_alert, notification.number)))
        self.on_stored(self)

    def discard_drafts(self) -> list[str]:
        """Drops the notifications that are not stored yet, and gives the names of their notes."""
        drafts, self._drafts = self._drafts, []
        return [_name(notification) for notification in drafts]

    def expire(self, now_us: int) -> int:
        """Gives up the notifications that have been tried for too long, and says how many those were."""
        old = [notification for notification in self.notifications if now_us - notification.time_us > KEPT_US]
        for notification in old:
            self._drop(notification)
        return len(old)

    def waiting_for(self, mark: str) -> list[Notification]:
        return (
            [notification for notification in self.notifications if mark not in notification.sent_to]
            if mark in self.marks
            else []
        )

    def note_sent(self, notification: Notification, mark: str) -> None:
        """Notes that a service has got a notification. This is stored with the journal's next write. After a crash
        before that, it is sent once more."""
        notification.sent_to.append(mark)
        if set(self.marks) <= set(notification.sent_to):
            self._drop(notification)
        elif notification in self.notifications:
            self._journal.keep_note(_name(notification), notification)

    def _drop(self, notification: Notification) -> None:
        self.notifications = [other for other in self.notifications if other is not notification]
        self._journal.keep_note(_name(notification), None)


def _name(notification: Notification) -> str:
    return f"{_NOTE}{notification.number}"
