"""The delivery of the notifications of all the positions in a process. Each service has its own task, so none waits for
another."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterator
from typing import NamedTuple, get_args

import structlog

from agent.core.times import MINUTE
from agent.notify.addresses import Service
from agent.notify.joint import Part, is_due, joined, joint_message
from agent.notify.queue import NotificationQueue, Tone
from agent.notify.worker_client import BadUrl, Send, Undelivered, worker_for
from agent.output.amounts import moment
from agent.plumbing.backoff import backoff_s
from agent.plumbing.clock import Clock
from agent.plumbing.jitter import JITTER

FIRST_WAIT_S, LONGEST_WAIT_S = 2, 600  # between attempts, while a service fails
ROUND_S = 2  # the least time between two rounds
MOST_IN_A_ROUND = 5  # messages. When more notifications wait, several go in each.
BUNDLE_LENGTH = 3000
PASSED_AFTER = 5  # failures. The service may never take such a notification, so it no longer holds up others.
LATE_US = 2 * MINUTE  # a notification that is older says when it was written
MOST_PROCESSES = 4
LOOK_S = 0.25  # between two looks at notifications that wait for those of other positions

log = structlog.get_logger()


class _Message(NamedTuple):
    """One message, and the notifications that it carries."""

    title: str
    body: str
    tone: Tone
    notifications: list[Part]


class _Route:
    def __init__(self, service: Service) -> None:
        self.service = service
        self.served: list[NotificationQueue] = []
        self.queues: dict[NotificationQueue, None] = {}  # those that may hold something for it
        self.work, self.idle = asyncio.Event(), asyncio.Event()
        self.failures: Counter[tuple[NotificationQueue, int]] = Counter()  # by a notification's number
        self.problem: str | None = None
        self._worker = contextlib.AsyncExitStack()
        self._send: Send | None = None

    @contextlib.asynccontextmanager
    async def sender(self, withheld: Collection[str]) -> AsyncIterator[Send]:
        """Yields the function that sends, for one round. Its process then ends, unless it holds a login that works."""
        is_kept = False
        try:
            self._send = self._send or await self._worker.enter_async_context(worker_for(self.service, withheld))
            yield self._send
            is_kept = self.service.logs_in
        finally:
            if not is_kept:
                await self.end_sender()

    async def end_sender(self) -> None:
        self._send = None
        await self._worker.aclose()


class DeliveryWorker:
    """The worker that delivers the queued notifications to their services."""

    def __init__(self, clock: Clock, withheld: Collection[str] = ()) -> None:
        """Begins with no queue. `withheld` are the names of variables that the senders must not get."""
        self._clock, self._withheld = clock, withheld
        self._routes: dict[str, _Route] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._processes = asyncio.Semaphore(MOST_PROCESSES)
        self._closing = asyncio.Event()

    def serve(self, queue: NotificationQueue, services: Collection[Service]) -> None:
        for service in services:
            if service.mark not in self._routes:
                self._routes[service.mark] = route = _Route(service)
                self._tasks.append(asyncio.create_task(self._run(route)))
            self._routes[service.mark].served.append(queue)
        queue.on_stored = self._wake
        self._wake(queue)

    def problems(self, queue: NotificationQueue) -> list[str]:
        return [problem for mark in queue.marks if (problem := self._routes[mark].problem)]

    async def close(self, patience_s: float) -> None:
        """Tries for so long to deliver what is left. The rest stays in the journals for the next start."""
        self._closing.set()
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    for route in self._routes.values():
                        await route.idle.wait()
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            for route in self._routes.values():
                await route.end_sender()
        for route in self._routes.values():
            if count := len(self._waiting(route)):
                message = "They are kept, and are sent after the next start."
                log.warning("messages_left", service=route.service.name, count=count, message=message)

    def _wake(self, queue: NotificationQueue) -> None:
        for route in map(self._routes.__getitem__, queue.marks):
            route.queues[queue] = None
            if queue.waiting_for(route.service.mark):
                route.idle.clear()
                route.work.set()

    async def _run(self, route: _Route) -> None:
        """Delivers to one service, round after round. The first round is made even with nothing to send, so that a bad
        URL is found at the start."""
        waits = _waits()
        if not self._waiting(route):
            route.idle.set()
        while True:
            route.work.clear()
            try:
                await self._deliver(route)
            except Undelivered as error:
                problem = f"Messages cannot be sent to {route.service.name}: {error}."
                if problem != route.problem:
                    log.warning("messages_not_sent", message=problem)
                route.problem = problem
                if isinstance(error, BadUrl):
                    return await self._stay_idle(route)
                await self._rest(next(waits))
            else:
                if route.problem:
                    log.info("messages_sent_again", service=route.service.name)
                route.problem, waits = None, _waits()
                if self._due(route):
                    await asyncio.sleep(ROUND_S)
            if not self._waiting(route):
                route.work.clear()
                route.idle.set()
                await route.work.wait()
            while self._waiting(route) and not self._due(route):
                await asyncio.sleep(LOOK_S)

    async def _rest(self, wait_s: float) -> None:
        """Waits before the next attempt. When the daemon is about to end, a long wait is cut short for a last
        attempt."""
        await asyncio.sleep(FIRST_WAIT_S)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._closing.wait(), max(0, wait_s - FIRST_WAIT_S))

    async def _stay_idle(self, route: _Route) -> None:
        """Sends nothing more to a bad URL. The notifications are kept, so that they reach the URL once it has been
        mended."""
        while True:
            route.work.clear()
            route.idle.set()
            await route.work.wait()

    async def _deliver(self, route: _Route) -> None:
        failure = None
        async with self._processes, route.sender(self._withheld) as send:
            for message in _messages(self._due(route), self._clock.now_us())[:MOST_IN_A_ROUND]:
                first = message.notifications[0][0], message.notifications[0][1].number
                try:
                    await send(message.title, message.body, message.tone)
                except Undelivered as error:
                    failure = failure or error
                    route.failures[first] += 1
                    if route.failures[first] < PASSED_AFTER:
                        break
                else:
                    route.failures.pop(first, None)
                    for queue, notification in message.notifications:
                        queue.note_sent(notification, route.service.mark)
            if failure:
                raise failure

    def _due(self, route: _Route) -> list[list[Part]]:
        """The groups of notifications that wait for no other position. When the daemon ends, none does."""
        groups, now_us = joined(self._waiting(route)), self._clock.now_us()
        return [group for group in groups if self._closing.is_set() or is_due(group, route.served, now_us)]

    def _waiting(self, route: _Route) -> list[Part]:
        """The notifications that wait for a service, the oldest first."""
        waiting = []
        for queue in list(route.queues):
            if count := queue.expire(self._clock.now_us()):
                log.warning("messages_given_up", count=count, message="They could not be sent for two days.")
            if not (notifications := queue.waiting_for(route.service.mark)):
                del route.queues[queue]
            waiting += [Part(queue, notification) for notification in notifications]
        return sorted(waiting, key=lambda pair: pair[1].time_us)


def _messages(due: list[list[Part]], now_us: int) -> list[_Message]:
    singles = [_message(group, now_us) for group in due]
    if len(singles) <= MOST_IN_A_ROUND:
        return singles
    groups, length = list[list[_Message]](), BUNDLE_LENGTH
    for single in singles:
        size = len(single.title) + len(single.body) + 3
        if length + size > BUNDLE_LENGTH:
            groups.append([])
            length = 0
        groups[-1].append(single)
        length += size
    return [_bundle(group) if len(group) > 1 else group[0] for group in groups]


def _bundle(singles: list[_Message]) -> _Message:
    return _Message(
        f"ota-agent: {len(singles)} messages",
        "\n\n".join(f"{single.title}\n{single.body}" for single in singles),
        max((single.tone for single in singles), key=get_args(Tone).index),
        [pair for single in singles for pair in single.notifications],
    )


def _message(group: list[Part], now_us: int) -> _Message:
    queue, last = group[-1]
    title, body = joint_message(group) if len(group) > 1 else (last.title, last.body)
    if now_us - last.time_us >= LATE_US:
        body += f"\nThis is from {moment(last.time_us, queue.zone)}, and could not be sent sooner."
    return _Message(title, body, max((part.notification.tone for part in group), key=get_args(Tone).index), group)


def _waits() -> Iterator[float]:
    return backoff_s(FIRST_WAIT_S, LONGEST_WAIT_S, JITTER)
