"""Keeps `min_gap` on the account. The agent spaces its orders, but they bunch up while the executor is away."""

import math

from agent.core.times import SECOND
from agent.executor.journal import ExecutorJournal
from agent.mqtt.messages import OrderMessage

UNANSWERED_S = 2.0  # after a restart, the journal knows only when the last order left. It is taken to have needed this.


class OrderSpacing:
    """Times are the event loop's, which cannot be stepped."""

    def __init__(self, journal: ExecutorJournal, place: str, now_us: int, now_s: float) -> None:
        sent_us = journal.last_sent_us(place)
        self._answered_s = now_s - max(0.0, (now_us - sent_us) / SECOND - UNANSWERED_S) if sent_us else -math.inf

    def note_answer(self, now_s: float) -> None:
        """The exchange has answered an order, or failed to, so by now it has had it."""
        self._answered_s = now_s

    def wait_s(self, order: OrderMessage, now_s: float) -> float:
        gap_s = order.context.min_gap_s if order.context else None
        return max(0.0, self._answered_s + gap_s - now_s) if gap_s else 0.0
