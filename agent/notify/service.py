"""What one process needs for the messages and heartbeats of all its positions."""

import asyncio
import contextlib
import os
import time
from collections.abc import Callable, Sequence

import structlog

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.journal.database import JournalError
from agent.journal.store import SqliteJournal
from agent.notify.addresses import Service, heartbeat_url, services
from agent.notify.alerts import OVER, Fault
from agent.notify.delivery import DeliveryWorker
from agent.notify.heartbeat import keep_beating
from agent.notify.notifier import Notifier
from agent.notify.queue import harmless
from agent.plumbing.clock import Clock, WallClock

UNSTORED_AGAIN_S = 3600
STOPPING_S, ENDING_S = 5, 30  # for the last messages: after a stop signal, and when the daemon ends by itself

log = structlog.get_logger()


def key_variables(configs: Sequence[Config]) -> set[str]:
    """The names of the variables with secrets. A sender needs none of them."""
    executors = {name for each in configs for name in (each.executor.key_env, each.executor.secret_env)}
    own = {name for each in configs for name in (each.notify.urls_env, each.notify.heartbeat_env)}
    return executors | own | {each.mqtt.password_env for each in configs}


class NotificationService:
    """One process's notifiers, deliveries and heartbeats. A mistake in a URL is logged and shown as an alert. It never
    keeps a position from running."""

    def __init__(self, configs: Sequence[Config], clock: Clock) -> None:
        self._clock, self._delivery = clock, DeliveryWorker(clock, key_variables(configs))
        self._pulses: dict[str, list[Callable[[], bool]]] = {}  # by URL
        self._beats: list[asyncio.Task[None]] = []
        self._journals: list[SqliteJournal] = []
        self._told: set[str] = set()
        self.is_stopping = False

    def watch(self, config: Config, is_well: Callable[[], bool]) -> list[str]:
        """Adds a position to its heartbeat. A heartbeat that several positions share is fetched only while all of them
        are well. Gives what is wrong."""
        try:
            service = heartbeat_url(config.notify)
        except InputError as error:
            return [self._complain(f"No heartbeat is sent: {error}.")]
        if service:
            if (pulses := self._pulses.get(service.url)) is None:
                pulses = self._pulses[service.url] = []
                self._beats.append(asyncio.create_task(keep_beating(service, lambda: all(each() for each in pulses))))
            pulses.append(is_well)
        return []

    def notifier_for(self, config: Config, journal: SqliteJournal, mistakes: Sequence[str] = ()) -> Notifier:
        found: list[Service] = []
        try:
            found = services(config.notify)
        except InputError as error:
            mistakes = [*mistakes, self._complain(f"No messages are sent: {error}.")]
        notifier = Notifier(config, journal, [service.mark for service in found])
        notifier.own_problems = lambda: [*mistakes, *self._delivery.problems(notifier.queue)]
        self._delivery.serve(notifier.queue, found)
        self._journals.append(journal)
        return notifier

    def report_failure(self, config: Config, notifier: Notifier, journal: SqliteJournal, cause: str) -> None:
        """Tells that a position has stopped. One that is started again and again makes one message."""
        text = f"The agent has stopped: {harmless(cause).rstrip('.')}. It orders nothing until it runs again."
        with contextlib.suppress(JournalError):
            notifier.forget_unstored()
            notifier.look({"stopped": Fault("The agent has stopped", text)}, OVER, self._clock.now_us())
            try:
                journal.store_notes()
            except JournalError:
                if not _may_tell_unstored(config):
                    return
            notifier.queue.release()

    async def __aenter__(self) -> "NotificationService":
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._beats:
            task.cancel()
        await asyncio.gather(*self._beats, return_exceptions=True)
        await self._delivery.close(STOPPING_S if self.is_stopping else ENDING_S)
        for journal in self._journals:
            with contextlib.suppress(JournalError):
                journal.store_notes()

    def _complain(self, message: str) -> str:
        if message not in self._told:
            self._told.add(message)
            log.warning("config_warning", message=message)
        return message


async def report_refusal(config: Config, cause: str) -> None:
    """Tells why a command ends while its agent is not running. Without a journal, no position has begun."""
    with contextlib.suppress(OtaError, OSError):
        if services(config.notify) and config.agent.journal_path.exists():
            with contextlib.closing(SqliteJournal(config.agent.journal_path)) as journal:
                async with NotificationService([config], WallClock()) as notifications:
                    notifications.report_failure(config, notifications.notifier_for(config, journal), journal, cause)


def _may_tell_unstored(config: Config) -> bool:
    """Whether a failure that cannot be stored may be told now. With a full disk, the journal cannot remember that this
    was told. A file's time can still be set, so the lock's says when it may be told again."""
    lock, now_s = config.agent.journal_path.with_suffix(".lock"), time.time()
    try:
        if now_s < lock.stat().st_mtime <= now_s + UNSTORED_AGAIN_S:
            return False
        os.utime(lock, (now_s, now_s + UNSTORED_AGAIN_S))
    except OSError:
        return False
    return True
