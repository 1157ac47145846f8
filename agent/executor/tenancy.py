"""Makes sure that one agent has one executor at a time, wherever their state folders are.

Every executor of an agent connects under the same session name, and a broker ends the older of two such connections.
So one that may have a rival takes the session on trial, and does nothing with it. A rival that is alive takes it back.
This works under any access rules, and with a rival of any version.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Protocol

from agent.core.errors import OtaError
from agent.core.modes import TradeMode
from agent.executor.readiness import traded_more_really
from agent.mqtt.client import BrokerError, Connection, Connector, Received, Will
from agent.mqtt.messages import BadMessage, ExecutorStatus, decode
from agent.mqtt.topics import Topics
from agent.plumbing.tasks import alongside

RETAINED_S = 0.1  # for a broker that sends its retained messages a little after it has confirmed the subscription
TRIAL_S = 2.0  # twice a link's longest wait between attempts
TRIALS = 2  # that must be lost in a row, so that one dropped connection cannot stop an executor
STEADY_S = 5.0  # a connection that ends sooner may have been taken by a rival


class Tenant(Protocol):
    journal_id: str
    mode: TradeMode
    on_displaced: Callable[[], None]  # an executor with another journal has been trading since we were last connected

    def on_trial(self) -> None:
        """Nothing may be placed from now until the next real connection."""

    def on_message(self, message: Received) -> None: ...


class SecondExecutor(OtaError):
    def __init__(self, agent: str) -> None:
        super().__init__(
            f"another executor is already running for the agent {agent!r} on this broker, and two could trade an order "
            "twice. Stop that one first."
        )


class Tenancy:
    """A `Connector` that connects only once no other executor is running. Set `tenant` before it is used."""

    tenant: Tenant

    def __init__(self, connect: Connector, topics: Topics) -> None:
        self._connect, self._topics = connect, topics
        self._was_steady = False

    @contextlib.asynccontextmanager
    async def __call__(
        self, subscribe: Sequence[str] = (), will: Will | None = None, session: str | None = None
    ) -> AsyncIterator[Connection]:
        await self._check_alone(subscribe, session)
        now_s = asyncio.get_running_loop().time
        async with self._connect(subscribe, will, session) as connection:
            connected_s = now_s()
            try:
                yield connection
            finally:
                self._was_steady = now_s() - connected_s >= STEADY_S

    async def _check_alone(self, subscribe: Sequence[str], session: str | None) -> None:
        """A second connection stays open meanwhile. If that is lost too, it is the broker that has gone."""
        statuses: list[ExecutorStatus] = []

        async def watch(connection: Connection) -> None:
            async for message in connection.messages():
                with contextlib.suppress(BadMessage):
                    statuses.append(decode(message.payload, ExecutorStatus))

        async with self._connect([self._topics.of("executor")]) as connection, alongside(watch(connection)):
            await asyncio.sleep(RETAINED_S)
            was_ours = statuses[-1].journal == self.tenant.journal_id if statuses else self._was_steady
            if was_ours:
                return
            if statuses and statuses[-1].serves and statuses[-1].mode == "live" and self.tenant.mode != "live":
                raise traded_more_really("live", self.tenant.mode)
            self.tenant.on_trial()
            for _ in range(TRIALS):
                if await self._keeps_session(subscribe, session):
                    break
                await asyncio.sleep(3 * RETAINED_S)
            else:
                raise SecondExecutor(self._topics.agent)
        if any(each.journal not in (None, self.tenant.journal_id) and each.mode != "paper" for each in statuses):
            self.tenant.on_displaced()

    async def _keeps_session(self, subscribe: Sequence[str], session: str | None) -> bool:
        """Without a last will or a status, so that a refused executor leaves no trace. Orders that come are kept."""
        async with self._connect(subscribe, None, session) as connection:
            try:
                async with asyncio.timeout(TRIAL_S):
                    async for message in connection.messages():
                        if message.topic == self._topics.of("orders"):
                            self.tenant.on_message(message)
            except TimeoutError:
                return True
            except BrokerError:
                pass
        return False
