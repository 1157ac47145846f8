"""The session lock, which gives one agent one executor at a time, wherever their state folders are.

Every executor of an agent connects under the same session name, and a broker ends the older of two such connections.
So one that may have a rival takes the session on trial, and does nothing with it. A rival that is alive takes it back.
This works under any access rules, and with a rival of any version.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Sequence
from typing import Protocol

from agent.core.errors import OtaError
from agent.core.modes import TradeMode
from agent.core.times import iso
from agent.executor.inbox import Inbox
from agent.executor.preflight import traded_more_really
from agent.mqtt.client import BrokerError, Connection, Connector, Received, Will, named, withhold
from agent.mqtt.messages import AlertMessage, BadMessage, ExecutorStatus, decode, encode
from agent.mqtt.topics import Topics
from agent.plumbing.clock import Clock
from agent.plumbing.tasks import alongside

RETAINED_S = 0.1  # for a broker that sends its retained messages a little after it has confirmed the subscription
TRIAL_S = 2.0  # twice a link's longest wait between attempts
TRIALS = 2  # that must be lost in a row, so that one dropped connection cannot stop an executor
STEADY_S = 5.0  # a connection that ends sooner may have been taken by a rival
EVICTIONS, EVICTIONS_S = 3, 120.0  # more than a newcomer's trials cause, and the time within which they are counted


class LockHolder(Protocol):
    """What a session lock needs of the executor that it connects."""

    journal_id: str
    mode: TradeMode
    clock: Clock
    inbox: Inbox

    def on_displaced(self) -> None:
        """Notes that an executor with another journal has been trading since we were last connected."""

    def on_trial(self) -> None:
        """Notes that nothing may be placed from now until the next real connection."""

    def on_message(self, message: Received) -> None: ...

    def alert(self, message: str, *, key: str | None = None) -> None: ...


class SecondExecutor(OtaError):
    def __init__(self, agent: str) -> None:
        super().__init__(
            f"another executor is already running for the agent {agent!r} on this broker, and two could trade an order "
            "twice. Stop that one first."
        )


class SessionLock:
    """A `Connector` that connects only once no other executor is running. Set `holder` before it is used.

    `sees_all` is for a broker without access rules, where no status means that there is no other executor.
    """

    holder: LockHolder

    def __init__(self, connect: Connector, topics: Topics, *, sees_all: bool = False) -> None:
        self._connect, self._topics, self._sees_all = connect, topics, sees_all
        self._was_steady = self._has_held = self._was_cut = self._was_away = False
        self._short_connections = 0  # in a row
        self._evictions: deque[float] = deque(maxlen=EVICTIONS)
        # With fixed client ids, the look of an executor that returns must not end that of the one that pushed it out.
        self._first_look, self._later_look = (named(connect, each, topics.agent) for each in ("trial", "return"))

    @contextlib.asynccontextmanager
    async def __call__(
        self, subscribe: Sequence[str] = (), will: Will | None = None, session: str | None = None
    ) -> AsyncIterator[Connection]:
        was_cut, self._was_cut = self._was_cut, False
        try:
            await self._check_alone(subscribe, session, was_cut)
        except BrokerError:
            self._was_away = True
            raise
        self._was_away = False
        now_s = asyncio.get_running_loop().time
        async with self._connect(subscribe, will, session) as connection:
            connected_s, self._has_held = now_s(), True
            if was_cut:  # and the broker was there at the first attempt, so it had not gone
                self._note_eviction(session, connected_s)
            try:
                yield connection
            except BrokerError:
                self._was_cut = True
                raise
            finally:
                self._was_steady = now_s() - connected_s >= STEADY_S
                self._short_connections = 0 if self._was_steady else self._short_connections + 1

    def _note_eviction(self, session: str | None, now_s: float) -> None:
        self._evictions.append(now_s)
        if len(self._evictions) == EVICTIONS and now_s - self._evictions[0] <= EVICTIONS_S:
            self.holder.alert(
                f"This executor keeps losing its connection while the broker stays up. Most likely another program "
                f"connects under the same client id, {session}, and the two push each other out: a second executor "
                "for this agent, perhaps of version 0.1.0 or with a copy of this state folder. Two executors could "
                "trade an order twice, so stop one. If there is none, look at the broker's log and the network.",
                key="pushed_out",
            )

    def _may_have_a_rival(self, status: ExecutorStatus | None, was_cut: bool) -> bool:
        """Whether another executor may be running.

        One with a copy of our state folder bears our name. A broker that has only just come back has no rival yet,
        and two that arrive together soon cut each other off."""
        if was_cut and self._short_connections > TRIALS:  # more than a newcomer's trials can cause
            return True
        if status:
            may_be_a_copy = status.state == "online" and not (self._has_held or self._was_away)
            return status.journal != self.holder.journal_id or may_be_a_copy
        return not (self._sees_all or self._was_steady or self._was_away)

    async def _check_alone(self, subscribe: Sequence[str], session: str | None, was_cut: bool) -> None:
        """Raises SecondExecutor if there is a rival.

        A second connection stays open meanwhile. If that is lost too, it is the broker that has gone."""
        statuses: list[ExecutorStatus] = []
        rival_spoke = asyncio.Event()

        async def watch(connection: Connection) -> None:
            async for message in connection.messages():
                with contextlib.suppress(BadMessage):
                    statuses.append(status := decode(message.payload, ExecutorStatus))
                    is_rival = status.state == "online" and status.journal != self.holder.journal_id
                    (rival_spoke.set if is_rival and not message.retained else rival_spoke.clear)()

        look = self._later_look if self._has_held else self._first_look
        async with look([self._topics.of("executor")]) as connection, alongside(watch(connection)):
            await asyncio.sleep(RETAINED_S)
            if not self._may_have_a_rival(statuses[-1] if statuses else None, was_cut):
                return
            if statuses and statuses[-1].serves and statuses[-1].mode == "live" and self.holder.mode != "live":
                raise traded_more_really("live", self.holder.mode)
            self.holder.on_trial()
            stored_before = len(self.holder.inbox)
            is_alone = await self._wins_trial(subscribe, session, rival_spoke)
            if any(each.journal not in (None, self.holder.journal_id) and each.mode != "paper" for each in statuses):
                self.holder.on_displaced()
            if not is_alone:
                self.holder.inbox.keep_first(stored_before)  # the others are the rival's
                if self._has_held:
                    await self._say_why_we_stop(connection, session)
                raise SecondExecutor(self._topics.agent)

    async def _wins_trial(self, subscribe: Sequence[str], session: str | None, rival_spoke: asyncio.Event) -> bool:
        for _ in range(TRIALS):
            rival_spoke.clear()
            if await self._keeps_session(subscribe, session, rival_spoke):
                return not rival_spoke.is_set()
            await asyncio.sleep(3 * RETAINED_S)
        return False

    async def _keeps_session(self, subscribe: Sequence[str], session: str | None, rival_spoke: asyncio.Event) -> bool:
        """Whether we keep the session for a trial.

        It connects without a last will or a status, so that a refused executor leaves no trace. Orders that come are
        stored, for a broker that sends nothing twice, and left unacknowledged, for a rival.
        """
        async with self._connect(subscribe, None, session) as connection:
            try:
                async with asyncio.timeout(TRIAL_S):
                    async for message in connection.messages():
                        if message.topic == self._topics.of("orders"):
                            withhold(message)
                            self.holder.on_message(message)
            except TimeoutError:
                if rival_spoke.is_set():
                    # amqtt has let the rival back in beside us, and would send it nothing once we have left. Pushed
                    # out once more, it comes back to a session that is whole.
                    with contextlib.suppress(BrokerError):
                        async with self._connect((), None, session):
                            pass
                return True
            except BrokerError:
                pass
        return False

    async def _say_why_we_stop(self, connection: Connection, session: str | None) -> None:
        message = (
            f"An executor has stopped, because another program keeps pushing it out of its session, {session}. That is "
            "most likely a second executor for this agent, perhaps of version 0.1.0, which does not look for a first. "
            "Make sure that the one that runs now is the one that you want."
        )
        self.holder.alert(message)  # which reaches only the log, since the session is gone
        alert = AlertMessage(time=iso(self.holder.clock.now_us()), message=message)
        with contextlib.suppress(BrokerError):
            await connection.publish(self._topics.of("alerts"), encode(alert))
