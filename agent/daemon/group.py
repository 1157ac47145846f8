"""The positions of one process as a group: they share the quotes, the clock and their waits for the disk, so that many
which wait cost little more than one.
"""

import asyncio
import contextlib
import gc
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from agent.core.terms import Terms
from agent.core.ticks import TickSummary
from agent.core.times import NEVER, SECOND
from agent.core.trigger import SharedTriggerFilter, TriggerBand
from agent.daemon.quotes import REMEMBERED_S, MissedQuotes
from agent.daemon.services import feed_key
from agent.daemon.shared_past import SharedPasts
from agent.daemon.start_queue import StartQueue
from agent.journal.group_commit import GroupCommit
from agent.plumbing.clock import Clock
from agent.venues.base import Quote
from agent.venues.feed import Listener, QuietListener

POLL_S = 0.25  # the clock is read this often, since a long sleep would not notice a step or a suspension
TURN_S = 2.0  # in a deadline batch, the orders that are stored by then go out before more are made
LOOPS_TO_SEND = 4  # turns of the event loop, from waking a link to the write on its socket


@dataclass(slots=True)
class _Rest:
    due_us: int
    act: Callable[[], None]
    over: asyncio.Future[None]
    timer: asyncio.TimerHandle


class DeadlineScheduler:
    """The timer that wakes the positions of a group when they are due. When several fall due together, they form a
    deadline batch: their orders are stored as a group and sent, and only then does anything else happen to them, such
    as the opening of their next horizons."""

    def __init__(self, clock: Clock, commits: GroupCommit) -> None:
        self.clock, self._commits = clock, commits
        self._resting: dict[object, _Rest] = {}
        self.due_us = NEVER  # nobody is due before this, and there is no deadline batch before it
        self._timer: asyncio.TimerHandle | None = None
        self.batch: asyncio.Task[None] | None = None

    async def rest(self, who: object, seconds: float, due_us: int, act: Callable[[], None]) -> None:
        """Waits for `seconds`, or until `due_us`. In a deadline batch, `act` has been called by then. It must not
        raise."""
        loop = asyncio.get_running_loop()
        over = loop.create_future()
        rest = self._resting[who] = _Rest(due_us, act, over, loop.call_later(seconds, _end, over))
        if due_us < self.due_us or self._timer is None:
            self.due_us = min(due_us, self.due_us)
            self._set_timer()
        try:
            await over
        finally:
            rest.timer.cancel()
            self._resting.pop(who, None)

    def wake(self, who: object) -> None:
        """Ends a position's wait within `POLL_S`, because something has happened to it."""
        loop = asyncio.get_running_loop()
        if (rest := self._resting.get(who)) and rest.timer.when() > loop.time() + POLL_S:
            rest.timer.cancel()
            rest.timer = loop.call_later(POLL_S, _end, rest.over)

    def look(self) -> asyncio.Task[None] | None:
        """Wakes whoever is due, and gives the deadline batch if there is one."""
        if self.batch is None and self.clock.now_us() >= self.due_us:
            due = self._take_due()
            if len(due) > 1:
                self.due_us, self.batch = -NEVER, asyncio.create_task(self._meet(due))
            else:
                self._release(due)
        return self.batch

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        wait_s = POLL_S if self.batch else min(POLL_S, max(0.001, (self.due_us - self.clock.now_us()) / SECOND))
        self._timer = asyncio.get_running_loop().call_later(wait_s, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        self.look()
        if self._resting:
            self._set_timer()

    def _take_due(self) -> list[_Rest]:
        now_us = self.clock.now_us()
        due = [self._resting.pop(who) for who, rest in list(self._resting.items()) if rest.due_us <= now_us]
        for rest in due:
            rest.timer.cancel()
        return due

    def _release(self, rests: list[_Rest]) -> None:
        for rest in rests:
            _end(rest.over)
        self.due_us = min((rest.due_us for rest in self._resting.values()), default=NEVER)

    async def _meet(self, due: list[_Rest]) -> None:
        """Runs a deadline batch. Those that fall due meanwhile join in. Each acts once, so a batch always ends."""
        now_s, done = asyncio.get_running_loop().time, 0
        was_collecting = gc.isenabled()
        gc.disable()  # a full collection takes about half as long as the batch
        try:
            while done < len(due):
                until_s = now_s() + TURN_S
                with self._commits.gathering():
                    while done < len(due) and now_s() < until_s:
                        if not due[done].over.done():
                            due[done].act()
                        done += 1
                for _ in range(LOOPS_TO_SEND):
                    await asyncio.sleep(0)
                due += self._take_due()
        finally:
            if was_collecting:
                gc.enable()
            self.batch = None
            self._release(due)
            self._set_timer()


def _end(over: asyncio.Future[None]) -> None:
    if not over.done():
        over.set_result(None)


class Subscriber(Listener, QuietListener, Protocol):
    """A position as the dispatcher sees it."""

    def watch_from(self, quote: Quote, time_us: int) -> TriggerBand | None:
        """The prices and the time that must wake it, if this quote at this time was its last tick, and it can be
        suspended."""

    def catch_up(self, ticks: TickSummary | None, missed_quotes: MissedQuotes, stood_us: int | None) -> None:
        """Takes in what it has missed: the ticks, the quotes, and when a quiet feed last showed that it was alive."""

    @property
    def is_between_horizons(self) -> bool: ...


class QuoteDispatcher:
    """The listener that passes a feed's quotes on to the positions of one side. It suspends those that no price
    concerns, and wakes each when one does."""

    def __init__(self, buying: bool, max_jump: float, scheduler: DeadlineScheduler, commits: GroupCommit) -> None:
        self._buying, self._scheduler, self._commits = buying, scheduler, commits
        self._factor = (1 + max_jump) * (1 - 1e-12)  # a little strict, so that rounding cannot hide a jump
        self._filter = SharedTriggerFilter[Subscriber](buying)
        self._awake: dict[Subscriber, None] = {}
        self._between: dict[Subscriber, None] = {}  # suspended with no horizon, so a standing price is a tick
        self._since: dict[Subscriber, tuple[int, int | None]] = {}  # `_sample_count` and `_stood_us` at each suspension
        self._quote: Quote | None = None
        self._price = 0.0
        self._samples: deque[Quote] = deque(maxlen=REMEMBERED_S)  # the quote that stood at each second
        self._sample_count = self._sampled_us = 0
        self._stood_us: int | None = None
        self._held: deque[Callable[[int], None]] = deque()  # what came during a batch, each to be given the time
        self._now_us = scheduler.clock.now_us

    # Members

    @contextlib.contextmanager
    def joined_by(self, subscriber: Subscriber) -> Iterator[None]:
        self._awake[subscriber] = None
        try:
            yield
        finally:
            self.wake(subscriber)
            del self._awake[subscriber]

    def suspend(self, subscriber: Subscriber) -> bool:
        """Suspends a subscriber, or gives False if it must stay awake."""
        if (
            subscriber in self._awake
            and self._quote
            and (watch := subscriber.watch_from(self._quote, self._filter.last_us))
        ):
            if subscriber.is_between_horizons:
                self._between[subscriber] = None
            self._sample(self._now_us())
            del self._awake[subscriber]
            self._filter.join(subscriber, watch)
            self._since[subscriber] = self._sample_count, self._stood_us
        return subscriber in self._since

    def wake(self, subscriber: Subscriber) -> None:
        if subscriber not in self._since:
            return
        assert self._quote
        self._sample(self._now_us())
        sample_count, stood_us = self._since.pop(subscriber)
        self._awake[subscriber] = None
        self._between.pop(subscriber, None)
        missed = min(self._sample_count - sample_count, len(self._samples))
        missed_quotes = MissedQuotes(
            self._quote, [self._samples[index] for index in range(-missed, 0)], self._sampled_us
        )
        subscriber.catch_up(
            self._filter.leave(subscriber), missed_quotes, None if stood_us == self._stood_us else self._stood_us
        )
        self._scheduler.wake(subscriber)

    # The feed

    def on_quote(self, quote: Quote, now_us: int) -> None:
        if (self._held or now_us >= self._scheduler.due_us) and self._must_wait():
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
        shared, last, factor = self._filter, self._price, self._factor
        price = quote.ask if self._buying else quote.bid
        time_us = now_us if now_us > shared.last_us or not shared.members else shared.last_us + 1
        if not 0 <= now_us - self._sampled_us < SECOND:
            self._sample(now_us)
        is_plain = last / factor <= price <= last * factor
        if not (is_plain and shared.lets_pass(time_us, price)):
            for subscriber in shared.crossed(time_us, price) if is_plain else list(shared.members):
                self.wake(subscriber)
            shared.keep(time_us, price)
        self._quote, self._price = quote, price
        if self._awake:
            self._tell(lambda subscriber: subscriber.on_quote(quote, now_us))

    def _on_quiet(self, vouched: bool, now_us: int) -> None:
        for subscriber in list(self._between) if vouched else ():
            self.wake(subscriber)
        self._stood_us = now_us
        self._tell(lambda subscriber: subscriber.on_quiet(now_us, vouched))

    def _on_feed_lost(self, cause: Exception) -> None:
        for subscriber in list(self._filter.members):
            self.wake(subscriber)
        self._tell(lambda subscriber: subscriber.on_feed_lost(cause))

    def _tell(self, call: Callable[[Subscriber], None]) -> None:
        members = list(self._awake)
        with self._commits.gathering():
            for subscriber in members:
                call(subscriber)
        for subscriber in members:
            self.suspend(subscriber)

    def _must_wait(self) -> bool:
        """Whether a deadline batch holds the feed back. The feed then waits, as it would in the socket if the batch did
        not let the MQTT sessions run."""
        if not self._held and (batch := self._scheduler.look()):
            batch.add_done_callback(lambda _: self._release())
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


BEST_PRICES_A_SECOND = 100  # that are stored, over all positions


class PositionGroup:
    """What the positions of one process share: the scheduler, the dispatchers, the commits, the queue for
    their starts, and past prices."""

    def __init__(self, clock: Clock, size: int = 1) -> None:
        self.best_price_us = size * SECOND // BEST_PRICES_A_SECOND  # how long a new one may have to wait to be stored
        self.commits = GroupCommit()
        self.scheduler = DeadlineScheduler(clock, self.commits)
        self.start_queue = StartQueue(self.commits, self.scheduler.look)
        self.pasts = SharedPasts()
        self._dispatchers: dict[Hashable, QuoteDispatcher] = {}

    def dispatcher(self, terms: Terms, max_jump: float) -> QuoteDispatcher:
        key = feed_key(terms.market), terms.buying, max_jump
        if key not in self._dispatchers:
            self._dispatchers[key] = QuoteDispatcher(terms.buying, max_jump, self.scheduler, self.commits)
        return self._dispatchers[key]

    def close(self) -> None:
        self.commits.close()
