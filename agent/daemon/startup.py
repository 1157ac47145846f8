"""What must be settled before a position may act: the time, and that its id has no other daemon or journal.

The broker is the only thing that two daemons are sure to share, so that is where they find each other. Before it
publishes anything, a daemon looks at what the broker has retained for its id, and asks whoever seems to be online.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Literal, NamedTuple

import structlog

from agent.core.engine import Engine
from agent.core.errors import InputError, OtaError
from agent.core.opener import first_misfit
from agent.core.outputs import Event, Output
from agent.core.state import State
from agent.core.times import iso, parse_time
from agent.daemon.recovery import ForeignTrades
from agent.mqtt.client import Broker, BrokerError, Connection, Connector, Received, Will, named
from agent.mqtt.messages import AgentStatus, BadMessage, ExecutorStatus, OrderWatermark, StateMessage, decode, encode
from agent.mqtt.topics import Topics
from agent.plumbing.clock import Clock, SystemClock
from agent.plumbing.jitter import random_name
from agent.plumbing.tasks import alongside

RETAINED_S = 0.1  # for a broker that sends its retained messages a little after it has confirmed the subscription
ANSWER_S = 3.0  # a status of `online` that nobody answers for within this time was left by a crash
STEADY_S, EVICTIONS = 5.0, 3  # so many connections in a row that end sooner are no accident
_LATEST_US = parse_time("2200-01-01")


class InstanceGuard:
    """The guard against a second daemon with a position's id. It lasts over changes of the config, and is made anew
    only after a failure."""

    def __init__(self, topics: Topics, since_us: int) -> None:
        self._topics, self._since, self._instance = topics, iso(since_us), random_name()
        self.agent = topics.agent
        self.looked = asyncio.Event()  # the broker has been asked, or could not be reached
        self.served = False
        self.is_cleared = False  # the look has found no second daemon, and no journal that ours contradicts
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
            if not self.is_cleared:
                try:
                    judge(await self._look(look))
                except BrokerError:
                    self.looked.set()
                    raise
                self.is_cleared = True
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
        """Gives what the broker has for our id, and raises if a second daemon answers. A daemon that `is_back` gives
        way only to one that ranks before it."""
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
        """Whether a message shows that another daemon is running. A daemon of version 0.1.0 does not answer, but it
        publishes its state as prices come."""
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


def claim_in(state: StateMessage) -> OrderWatermark | None:
    """What a retained state says has been ordered. On paper that is nothing worth protecting."""
    if state.trades_in == "paper":
        return None
    if state.claim or state.unsettled_quantity is not None:
        return state.claim
    until = state.deadline or (state.next_horizon_start if state.phase == "closed" else None)  # of version 0.1.0
    return OrderWatermark(journal=None, orders=1, until=until) if until else None


def is_anothers(claim: OrderWatermark, state: State) -> bool:
    """Whether it tells of orders from another journal. One that names none may be ours, from version 0.1.0."""
    is_ours = claim.journal == state.journal_id or (claim.journal is None and state.used_until_us is not None)
    return not is_ours and claim.orders > 0 and parse_time(claim.until) <= _LATEST_US


def contradicts(claim: OrderWatermark, engine: Engine, now_us: int) -> bool:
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


def lost_journal(claim: OrderWatermark, agent: str, path: object) -> InputError:
    return InputError(
        f"the agent {agent!r} has given orders, for a horizon that lasts until {claim.until}, of which its journal "
        "knows nothing. Going on could convert the position twice. If the right journal still exists, set [agent] "
        "state_dir to its folder. If it is lost, start with --take-over: nothing more is then ordered before that "
        "time. Only after that, look at the account, and convert any rest by hand or under another id. If another "
        f"daemon runs under this id, leave it to that one. The journal here is {path}."
    )


def traded_before(trades: ForeignTrades, agent: str, path: object, repeats: bool) -> InputError:
    return InputError(
        f"the account shows that the agent {agent!r} has already converted {trades.amount}, which its journal lacks. "
        "If you have the state folder or a backup, put it in place of this one, and only the rest is converted. If "
        f"not, start with --take-over: nothing more is then ordered {_held_back(trades.claim, repeats)}. A new "
        f"position needs another [agent] id. The journal here is {path}."
    )


def _held_back(claim: OrderWatermark, repeats: bool) -> str:
    return f"before {claim.until}" if repeats else "for its one horizon"


LOOK_S = 6.0  # a broker that has not answered by then does not hold up decisions; it only gets none until it has
REFUSE_AFTER_S = 5.0  # refusing to start can be undone, so for that the clock is not waited for any longer


class StartFlags(NamedTuple):
    take_over: bool = False
    convert_now: bool = False
    executes_live: bool | None = None  # set where the same command starts the executor


class StartupCheck:
    """The checks at the start of one run of the engine. If the clock is corrected under a new schedule, or the journal
    takes over from another, the run is `void`, and the position begins a new one."""

    def __init__(
        self, engine: Engine, clock: Clock, instance_guard: InstanceGuard, flags: StartFlags, journal_path: object
    ) -> None:
        self._engine, self._instance_guard, self._flags, self._journal_path = (
            engine,
            instance_guard,
            flags,
            journal_path,
        )
        self._clock = clock if isinstance(clock, SystemClock) else None  # any other is taken as right
        self._began_us, self._began_s = clock.now_us(), asyncio.get_running_loop().time()
        self._corrections = self._clock.corrections if self._clock else 0
        self._claims: dict[str, OrderWatermark] = {}
        self._given_up: set[int] = set()  # the starts of horizons that the daemon before us had given up
        self._before: StateMessage | None = None  # that daemon's last state, until we have inherited from it
        self._foreign: ForeignTrades | None = None
        self._executor_recovers = False
        self.over = self.void = False

    def note_state(self, payload: bytes) -> None:
        """Notes the state that the broker had retained from the daemon before us."""
        with contextlib.suppress(ValueError):
            state = decode(payload, StateMessage)
            self._before = state
            self._note("state", claim_in(state))
            self._given_up = set(map(parse_time, state.given_up))

    def note_executor(self, status: ExecutorStatus, foreign: ForeignTrades | None = None) -> None:
        """Notes what the executor has served, and what it has found on the account that no journal of ours gave."""
        self._foreign, self._executor_recovers = foreign, status.recovers
        with contextlib.suppress(ValueError):
            self._note("executor", None if status.mode == "paper" else status.serves)
        self._instance_guard.served = self.served

    @property
    def served(self) -> bool:
        """Whether the executor's latest orders are from our journal."""
        claim = self._claims.get("executor")
        return claim is not None and claim.journal == self._engine.state.journal_id

    def check_claims(self, now_us: int) -> list[Output]:
        """Compares our journal with what the broker and the executor say has been ordered. Raises InputError if another
        journal has given orders that ours could give again. A later copy of ours may have done so too, but an executor
        that recovers hands us its trades, and places nothing until they are booked."""
        engine, ours = self._engine, self._engine.state.journal_id
        claims = [claim for claim in self._claims.values() if claim.journal == ours or not self.served]
        claims += [self._foreign.claim] if self._foreign else []
        goes_on = self._executor_recovers and not self._flags.take_over
        against = [
            claim for claim in claims if contradicts(claim, engine, now_us) and not (goes_on and claim.journal == ours)
        ]
        if any(each.start_us in self._given_up and not each.given_up for each in engine.state.horizons):
            against += [claim for claim in claims if claim.journal == ours]  # an older copy would take one up again
        if self.void:
            return []
        if not against:
            return [*self._drop_earlier_orders(claims, now_us), *self._inherit(now_us)]
        last, repeats = max(against, key=lambda claim: parse_time(claim.until)), engine.terms.horizon.repeats
        if self._foreign and self._foreign.claim in against and not self._flags.take_over:
            raise traded_before(self._foreign, self._instance_guard.agent, self._journal_path, repeats)
        if not self._flags.take_over:
            raise lost_journal(last, self._instance_guard.agent, self._journal_path)
        self.void = True
        outputs = engine.take_over(parse_time(last.until), random_name(), now_us)
        return [*outputs, _taken_over(last, now_us, repeats), *self._inherit(now_us)]

    def advance(self, now_us: int) -> list[Output]:
        """Makes the checks that can be made by now. Call it until the start is `over` or `void`, and after that for as
        long as the schedule is provisional."""
        engine, clock, waited_s = self._engine, self._clock, asyncio.get_running_loop().time() - self._began_s
        if clock and clock.corrections != self._corrections and (engine.state.provisional or not self.over):
            self.void = True
        if self.void:
            return []
        outputs: list[Output] = []
        is_settled = clock is None or clock.settled
        if not self.over and (is_settled or waited_s >= REFUSE_AFTER_S):
            outputs += self._check_end(now_us)
            self._check_fit()
        if not self.over and is_settled and (self._instance_guard.looked.is_set() or waited_s >= LOOK_S):
            outputs += self.check_claims(now_us)
            self.over = not self.void
            outputs += self._note_new_journal(now_us)
        if self.over and (clock is None or clock.witnessed):
            engine.confirm_schedule()
        return outputs

    def _note(self, source: str, claim: OrderWatermark | None) -> None:
        self._claims.pop(source, None)
        if claim:
            parse_time(claim.until)
            self._claims[source] = claim

    def _drop_earlier_orders(self, claims: list[OrderWatermark], now_us: int) -> list[Output]:
        """Takes over from a journal whose time is over. Its orders may still be waiting for the executor."""
        state = self._engine.state
        others = [claim for claim in claims if self._flags.take_over and is_anothers(claim, state)]
        last = max(others, key=lambda claim: parse_time(claim.until), default=None)
        if last is None or state.is_given_up(parse_time(last.until) - 1):
            return []
        self._engine.give_up_before(parse_time(last.until))
        return [_taken_over(last, now_us)]

    def _inherit(self, now_us: int) -> list[Output]:
        """Adopts the mode and the pause of the daemon before us. Trading live and a pause belong to the position, so
        they outlast its journal."""
        engine, before, self._before = self._engine, self._before, None
        outputs = engine.note_traded_live(now_us) if before and before.trades_in == "live" else []
        if not (before and before.paused) or engine.state.paused:
            return outputs
        is_ours = before.claim.journal == engine.state.journal_id if before.claim else bool(engine.state.commands)
        is_restored = before.claim is not None and before.claim.orders > engine.state.orders_given
        if (
            is_ours and not is_restored
        ):  # it may as well have crashed just after a resume, and pausing would then miss the deadline
            message = (
                "The daemon before this one was last seen paused, but this journal is not, so trading goes on. If you "
                "have restored a backup and want the pause, run `ota ctl pause`."
            )
        else:
            engine.pause()
            message = "The position was paused under another journal, and stays paused until `ota ctl resume`."
        return [*outputs, Event("warning", now_us, message)]

    def _note_new_journal(self, now_us: int) -> list[Output]:
        """Warns if this journal is new and another was in use. A journal that is lost at every restart would put the
        deadline off for ever."""
        state, claim = self._engine.state, self._claims.get("state")
        if claim is None or claim.journal == state.journal_id or state.used_until_us is not None:
            return []
        message = (
            "This is a new journal, and another was in use under this id before. Horizons begin afresh, and what the "
            "other left unconverted is not pursued. But an order of its that still waits may be placed, so start once "
            "with --take-over before you convert any rest by hand."
        )
        return [Event("warning", now_us, message)]

    def _check_fit(self) -> None:
        """Refuses new terms whose quantity does not fit into the first horizon. With earlier horizons to see to their
        end, the daemon must run. It then warns when the horizon opens."""
        engine, state = self._engine, self._engine.state
        if state.provisional and engine.schedule and not (state.horizons or self._flags.convert_now):
            problem = first_misfit(engine.terms, engine.schedule, engine.next_start_us, self._began_us)
            if problem:
                raise InputError(
                    f"{problem} To go as fast as the limits allow, and end late, start with --convert-now."
                )

    def _check_end(self, now_us: int) -> list[Output]:
        """Refuses a single horizon that is over before it has opened. New terms whose one horizon has ended already are
        far more often a typo than a wish to convert at once."""
        engine, schedule, start_us = self._engine, self._engine.schedule, self._engine.next_start_us
        if schedule is None or start_us is None or schedule.repeats or not engine.state.provisional:
            return []
        end_us = schedule.end_of(start_us)
        if self._flags.convert_now or end_us > self._began_us:
            return []
        problem = (
            f"the horizon in the config ended at {iso(end_us)}, and it is now {iso(self._began_us // 10**6 * 10**6)}. "
            "Set a later [horizon] end or start. To convert the whole position at the first price, start with "
            "--convert-now."
        )
        if not engine.state.settling:
            raise InputError(problem)
        engine.pass_over(end_us)  # earlier horizons must still be seen to their end
        return [Event("warning", now_us, f"No horizon opens: {problem}")]


def _taken_over(claim: OrderWatermark, now_us: int, repeats: bool = True) -> Event:
    message = (
        f"This journal has taken over from another. Nothing is ordered {_held_back(claim, repeats)}. Check on the "
        "account what the other had converted, and convert any rest by hand."
    )
    return Event("warning", now_us, message)
