"""Makes sure that one agent id has one daemon and one journal, wherever their state folders are.

The broker is the only thing that two daemons are sure to share, so that is where they find each other. Before it
publishes anything, a daemon looks at what the broker has retained for its id, and asks whoever seems to be online.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Literal

import structlog

from agent.core.engine import Engine
from agent.core.errors import InputError, OtaError
from agent.core.state import State
from agent.core.times import iso, parse_time
from agent.mqtt.client import Broker, BrokerError, Connection, Connector, Received, Will, named
from agent.mqtt.messages import AgentStatus, BadMessage, Claim, StateMessage, decode, encode
from agent.mqtt.topics import Topics
from agent.plumbing.jitter import random_name
from agent.plumbing.tasks import alongside

RETAINED_S = 0.1  # for a broker that sends its retained messages a little after it has confirmed the subscription
ANSWER_S = 3.0  # a status of `online` that nobody answers for within this time was left by a crash
STEADY_S, EVICTIONS = 5.0, 3  # so many connections in a row that end sooner are no accident
_LATEST_US = parse_time("2200-01-01")


class Identity:
    """It lasts as long as the process, over changes of the config."""

    def __init__(self, topics: Topics, since_us: int) -> None:
        self._topics, self._since, self._instance = topics, iso(since_us), random_name()
        self.agent = topics.agent
        self.looked = asyncio.Event()  # the broker has been asked, or could not be reached
        self.served = self._cleared = False
        self._losses = 0  # of connections, since the last steady one began

    def presence(self, online: bool, asking: bool = False) -> bytes:
        return encode(self._status(online, asking))

    def _status(self, online: bool, asking: bool = False) -> AgentStatus:
        state: Literal["online", "offline"] = "online" if online else "offline"
        return AgentStatus(state=state, instance=self._instance, since=self._since, served=self.served, asking=asking)

    def after_a_look(self, connect: Connector, judge: Callable[[list[Received]], None]) -> Connector:
        """A connector that first looks for another daemon, and shows `judge` what is retained. Either may refuse.

        The look has a connection of its own, without a last will, so that a refused daemon leaves no trace. With
        a fixed client id, two daemons that both got past it cannot hear each other, since each connection ends the
        other. So a daemon then looks again whenever it has lost its connection.
        """
        look, connect = named(connect, "look", self.agent), named(connect, "agent", self.agent)
        client_id = connect.client_id if isinstance(connect, Broker) else None

        @contextlib.asynccontextmanager
        async def connector(
            subscribe: Sequence[str] = (), will: Will | None = None, session: str | None = None
        ) -> AsyncIterator[Connection]:
            if not self._cleared:
                try:
                    judge(await self._look(look))
                except BrokerError:
                    self.looked.set()
                    raise
                self._cleared = True
                self.looked.set()
            elif client_id and self._losses:
                await self._look(look, is_back=True)
            now_s = asyncio.get_running_loop().time
            async with connect(subscribe, will, session) as connection:
                connected_s = now_s()
                try:
                    yield connection
                except BrokerError:
                    self._note_loss(client_id, was_steady=now_s() - connected_s >= STEADY_S)
                    raise

        return connector

    def _note_loss(self, client_id: str | None, was_steady: bool) -> None:
        self._losses = 1 if was_steady else self._losses + 1
        if client_id and self._losses == 1 + EVICTIONS:
            structlog.get_logger().error(
                "pushed_out",
                agent=self.agent,
                message=f"The broker keeps ending this daemon's connection. Most likely another program connects as "
                f"{client_id}. If it is a second daemon, stop it, since two would convert the position twice, and let "
                f"the agent read {self._topics.of('status')} in the broker's access rules, so that it is refused.",
            )

    def must_answer(self, message: Received) -> bool:
        """Whether a status on our own topic calls for ours. Of two daemons that both got past the look, as when the
        broker was away, the one that the executor serves stays, and failing that the older."""
        status = decode(message.payload, AgentStatus)
        if message.retained or (status.instance == self._instance and status.state == "online"):
            return False
        is_rival = status.state == "online" and not status.asking and status.instance is not None
        if is_rival and _rank(status) < _rank(self._status(online=True)):
            raise SecondDaemon(self._topics.agent)
        return True

    async def _look(self, connect: Connector, is_back: bool = False) -> list[Received]:
        """A daemon that `is_back` gives way only to one that ranks before it."""
        topics, heard = self._topics, list[Received]()

        async def listen(connection: Connection) -> None:
            async for message in connection.messages():
                heard.append(message)

        async with (
            connect([topics.of("status"), topics.of("state"), topics.of("executor")]) as connection,
            alongside(listen(connection)),
        ):
            await asyncio.sleep(RETAINED_S)
            if self._seems_taken(heard, is_back):
                await connection.publish(topics.of("status"), self.presence(True, asking=True))
                for _ in range(round(ANSWER_S / RETAINED_S)):
                    await asyncio.sleep(RETAINED_S)
                    if not self._seems_taken(heard, is_back):
                        break
                    if any(self._is_sign_of_life(message) for message in heard):
                        raise SecondDaemon(topics.agent)
        return heard

    def _seems_taken(self, heard: list[Received], is_back: bool) -> bool:
        statuses = [status for status in map(self._status_in, heard) if status and not status.asking]
        if not statuses or statuses[-1].state != "online" or statuses[-1].instance == self._instance:
            return False
        return not is_back or _rank(statuses[-1]) < _rank(self._status(online=True))

    def _is_sign_of_life(self, message: Received) -> bool:
        """A daemon of version 0.1.0 does not answer, but it publishes its state as prices come."""
        if message.retained:
            return False
        status = self._status_in(message)
        return message.topic == self._topics.of("state") or bool(
            status and status.state == "online" and not status.asking
        )

    def _status_in(self, message: Received) -> AgentStatus | None:
        with contextlib.suppress(BadMessage):
            return decode(message.payload, AgentStatus) if message.topic == self._topics.of("status") else None
        return None


class SecondDaemon(OtaError):
    def __init__(self, agent: str) -> None:
        super().__init__(
            f"another ota daemon is already running with the id {agent!r} on this broker, and two would convert the "
            "position twice. Stop that one first, or give this one another [agent] id."
        )


def _rank(status: AgentStatus) -> tuple[bool, int, str]:
    return not status.served, parse_time(status.since) if status.since else _LATEST_US, status.instance or ""


def claim_in(state: StateMessage) -> Claim | None:
    """What a retained state says has been ordered. On paper that is nothing worth protecting."""
    if state.trades_in == "paper":
        return None
    if state.claim or state.unsettled_quantity is not None:
        return state.claim
    until = state.deadline or (state.next_horizon_start if state.phase == "closed" else None)  # of version 0.1.0
    return Claim(journal=None, orders=1, until=until) if until else None


def is_anothers(claim: Claim, state: State) -> bool:
    """Whether it tells of orders from another journal. One that names none may be ours, from version 0.1.0."""
    is_ours = claim.journal == state.journal_id or (claim.journal is None and state.used_until_us is not None)
    return not is_ours and claim.orders > 0 and parse_time(claim.until) <= _LATEST_US


def contradicts(claim: Claim, engine: Engine, now_us: int) -> bool:
    """Whether going on with our journal could order again what the claim says has been ordered."""
    state, schedule, until_us = engine.state, engine.schedule, parse_time(claim.until)
    if claim.journal == state.journal_id:
        return claim.orders > state.orders_given  # ours is an older copy
    if not is_anothers(claim, state):
        return False
    # A single horizon without a start would be converted anew at every loss of its journal.
    is_anchored_anew = schedule is not None and not schedule.repeats and engine.terms.horizon.start is None
    if state.horizons:  # it can have opened while the broker was away
        is_untried = is_anchored_anew and state.first_executor is None
        return until_us > state.horizons[0].start_us or is_untried or engine.is_in_sole_horizon
    next_us = engine.next_start_us
    if schedule is None or next_us is None or (state.used_until_us or 0) >= until_us:
        return False
    return is_anchored_anew or until_us > max(next_us, schedule.current_or_next(now_us))


def lost_journal(claim: Claim, agent: str, path: object) -> InputError:
    return InputError(
        f"the agent {agent!r} has given orders, for a horizon that lasts until {claim.until}, of which its journal "
        "knows nothing. Going on could convert the position twice. If the right journal still exists, set [agent] "
        "state_dir to its folder. If it is lost, start with --take-over: nothing more is then ordered before that "
        "time. Only after that, look at the account, and convert any rest by hand or under another id. If another "
        f"daemon runs under this id, leave it to that one. The journal here is {path}."
    )
