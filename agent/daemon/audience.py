"""The positions on one side of one feed, as a single listener. Those that a quote cannot concern are left to doze.

A position is either awake, and is handed every quote as if it were alone, or dozing at the shared gate. It may doze
only just after it has taken the same last price as the gate. It is woken, and told what it has missed, before anything
else happens to it. A price that jumps wakes them all, since each has its own way through a doubt.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from agent.core.ticks import TickSummary
from agent.core.times import SECOND
from agent.core.trigger import SharedTriggerFilter, TriggerBand
from agent.daemon.quotes import REMEMBERED_S, Heard
from agent.daemon.timekeeper import Timekeeper
from agent.journal.group import GroupCommit
from agent.venues.base import Quote
from agent.venues.feed import Listener, QuietListener


class Member(Listener, QuietListener, Protocol):
    def watch_from(self, quote: Quote, time_us: int) -> TriggerBand | None:
        """What must wake it, if this quote at this time was its last tick, and it can doze."""

    def catch_up(self, ticks: TickSummary | None, heard: Heard, stood_us: int | None) -> None:
        """What it has missed: the ticks, the quotes, and when a quiet feed last showed that it was alive."""

    @property
    def is_between_horizons(self) -> bool: ...


class Audience:
    def __init__(self, buying: bool, max_jump: float, timekeeper: Timekeeper, group: GroupCommit) -> None:
        self._buying, self._timekeeper, self._group = buying, timekeeper, group
        self._factor = (1 + max_jump) * (1 - 1e-12)  # a little strict, so that rounding cannot hide a jump
        self._filter = SharedTriggerFilter[Member](buying)
        self._awake: dict[Member, None] = {}
        self._between: dict[Member, None] = {}  # dozers with no horizon, for which a price that stands is a tick
        self._since: dict[Member, tuple[int, int | None]] = {}  # `_sample_count` and `_stood_us` as each dozed off
        self._quote: Quote | None = None
        self._price = 0.0
        self._samples: deque[Quote] = deque(maxlen=REMEMBERED_S)  # the quote that stood at each second
        self._sample_count = self._sampled_us = 0
        self._stood_us: int | None = None
        self._held: deque[Callable[[int], None]] = deque()  # what came during a rush, each to be given the time
        self._now_us = timekeeper.clock.now_us

    # Members

    @contextlib.contextmanager
    def joined_by(self, member: Member) -> Iterator[None]:
        self._awake[member] = None
        try:
            yield
        finally:
            self.wake(member)
            del self._awake[member]

    def let_doze(self, member: Member) -> bool:
        """False if it must stay awake."""
        if member in self._awake and self._quote and (watch := member.watch_from(self._quote, self._filter.last_us)):
            if member.is_between_horizons:
                self._between[member] = None
            self._sample(self._now_us())
            del self._awake[member]
            self._filter.join(member, watch)
            self._since[member] = self._sample_count, self._stood_us
        return member in self._since

    def wake(self, member: Member) -> None:
        if member not in self._since:
            return
        assert self._quote
        self._sample(self._now_us())
        sample_count, stood_us = self._since.pop(member)
        self._awake[member] = None
        self._between.pop(member, None)
        missed = min(self._sample_count - sample_count, len(self._samples))
        heard = Heard(self._quote, [self._samples[index] for index in range(-missed, 0)], self._sampled_us)
        member.catch_up(self._filter.leave(member), heard, None if stood_us == self._stood_us else self._stood_us)
        self._timekeeper.stir(member)

    # The feed

    def on_quote(self, quote: Quote, now_us: int) -> None:
        if (self._held or now_us >= self._timekeeper.due_us) and self._must_wait():
            self._held.append(partial(self._on_quote, quote))
        else:
            self._on_quote(quote, now_us)

    def on_quiet(self, now_us: int, vouched: bool) -> None:
        if self._must_wait():
            self._held.append(partial(self._on_quiet, vouched))
        else:
            self._on_quiet(vouched, now_us)

    def on_feed_lost(self, cause: Exception) -> None:
        if self._must_wait():
            self._held.append(lambda now_us: self._on_feed_lost(cause))
        else:
            self._on_feed_lost(cause)

    def _on_quote(self, quote: Quote, now_us: int) -> None:
        gate, last, factor = self._filter, self._price, self._factor
        price = quote.ask if self._buying else quote.bid
        time_us = now_us if now_us > gate.last_us or not gate.members else gate.last_us + 1
        if not 0 <= now_us - self._sampled_us < SECOND:
            self._sample(now_us)
        is_plain = last / factor <= price <= last * factor
        if not (is_plain and gate.lets_pass(time_us, price)):
            for member in gate.crossed(time_us, price) if is_plain else list(gate.members):
                self.wake(member)
            gate.keep(time_us, price)
        self._quote, self._price = quote, price
        if self._awake:
            self._tell(lambda member: member.on_quote(quote, now_us))

    def _on_quiet(self, vouched: bool, now_us: int) -> None:
        for member in list(self._between) if vouched else ():
            self.wake(member)
        self._stood_us = now_us
        self._tell(lambda member: member.on_quiet(now_us, vouched))

    def _on_feed_lost(self, cause: Exception) -> None:
        for member in list(self._filter.members):
            self.wake(member)
        self._tell(lambda member: member.on_feed_lost(cause))

    def _tell(self, news: Callable[[Member], None]) -> None:
        members = list(self._awake)
        with self._group.gathering():
            for member in members:
                news(member)
        for member in members:
            self.let_doze(member)

    def _must_wait(self) -> bool:
        """During a rush the feed waits, as it would in the socket if the rush did not let the links run."""
        if not self._held and (rush := self._timekeeper.look()):
            rush.add_done_callback(lambda _: self._release())
            return True
        return bool(self._held)

    def _release(self) -> None:
        while self._held:
            self._held.popleft()(self._now_us())

    def _sample(self, now_us: int) -> None:
        seconds = (now_us - self._sampled_us) // SECOND
        self._sampled_us += seconds * SECOND
        if seconds > 0 and self._quote:
            self._samples.extend([self._quote] * min(seconds, REMEMBERED_S))
            self._sample_count += min(seconds, REMEMBERED_S)
