"""The service of one account: the start of its positions, their gateways, and what is done when one of them fails."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import structlog

from agent.config import Config
from agent.core.errors import InputError, OtaError, excerpt
from agent.core.limits import Limits
from agent.core.times import iso
from agent.executor import preflight
from agent.executor.account import Account, MarketInfo
from agent.executor.exchange import Exchange, ExchangeError, MarketLimits, RateLimitWait
from agent.executor.gateway import PositionGateway
from agent.executor.journal import ExecutorJournal, limits_note, place_of
from agent.executor.order_manager import OrderManager
from agent.executor.paper_trader import PaperTrader
from agent.executor.preflight import MAX_SKEW_S, Note
from agent.executor.session_lock import SecondExecutor, SessionLock
from agent.journal.database import JournalError, JournalInUse
from agent.mqtt.client import BrokerError, Connector
from agent.mqtt.messages import AlertMessage, encode
from agent.mqtt.settings import EMBEDDED, UnreadableSecret
from agent.mqtt.topics import Topics
from agent.plumbing.backoff import backoff_s
from agent.plumbing.child_process import report_status
from agent.plumbing.clock import Clock, SystemClock, WallClock
from agent.plumbing.jitter import JITTER
from agent.plumbing.tasks import alongside, first_of, task_group
from agent.venues.minimums import assumed_limits

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

MEASURE_TIME_S = 600  # the exchange's time is measured at least this often
Problems = Callable[[], Sequence[tuple[str, str]]]  # gives alerts, each with its key

log = structlog.get_logger()


@dataclass(eq=False)
class ServedPosition:
    """A position that an executor serves. Its journal is opened when it is first needed, and again after a failure."""

    config: Config
    connect: Connector
    has_begun: bool = False  # as far as the caller knows, where the executor's own journal may not
    is_first_start: bool = False  # so the key's rights are checked, and a wrong clock is refused
    journal: ExecutorJournal | None = None
    notes: list[Note] = field(default_factory=list)
    failure: str | None = None  # the last that was told
    where: str = ""  # the files and folders that its command was given

    def open(self) -> ExecutorJournal:
        self.journal = self.journal or ExecutorJournal(self.config.agent.executor_journal_path)
        return self.journal

    def close(self) -> None:
        journal, self.journal = self.journal, None
        if journal:
            journal.close()

    def is_under_way(self) -> bool:
        """Whether it has deadlines to keep, so that only a danger to its money may stop it."""
        with contextlib.suppress(JournalError):  # it is met again when the position is served
            place, symbol = place_of(self.config, live=True), self.config.market.symbol
            return self.has_begun or (not self.is_first_start and preflight.has_served(self.open(), place, symbol))
        return self.has_begun

    def known_limits(self) -> Limits | None:
        with contextlib.suppress(JournalError):
            return self.open().note(limits_note(place_of(self.config, live=True), self.config.market.symbol), Limits)
        return None

    async def tell_of_failure(self, error: Exception) -> None:
        """Logs a failure and sends an alert of it, unless it is the same as the last."""
        if self.failure == (cause := excerpt(error, 600).rstrip(".")):
            return
        self.failure, name, is_retried = cause, self.config.agent.id, not is_refusal(error)
        is_bug = not isinstance(error, OtaError)
        log.error("position_failed", agent=name, cause=cause, is_retried=is_retried, exc_info=is_bug)
        if not is_retried:
            report_status("refused", position=name, message=cause, exit_status=InputError.exit_status)
        outlook = "It is tried again" if is_retried else "Nothing is traded for it until the executor is restarted"
        message = f"The executor cannot serve this position: {cause}. {outlook}, and the other positions go on."
        with contextlib.suppress(BrokerError):
            async with self.connect() as connection:
                alert = AlertMessage(time=iso(WallClock().now_us()), message=message)
                await connection.publish(Topics("live", name).of("alerts"), encode(alert))


def is_refusal(error: Exception) -> bool:
    """Whether a position is meant to stay stopped. After any other error, starting it again may help."""
    return isinstance(error, InputError | SecondExecutor | JournalInUse) and not isinstance(error, UnreadableSecret)


async def serve_position(
    config: Config,
    journal: ExecutorJournal,
    clock: Clock,
    connect: Connector,
    manager: OrderManager | None,
    stop: asyncio.Event,
    *,
    refuse_rivals: bool = True,
    with_agent: bool = False,
    problems: Problems = tuple,
) -> None:
    """Serves one position until `stop` is set: through a running order manager, or without one on paper.

    With `refuse_rivals`, it raises SecondExecutor if another executor is connected for the same agent. `with_agent`
    says that the agent is being started too, and that orders are to wait until it has spoken. `problems` is asked each
    second for alerts to give.
    """
    lock = SessionLock(connect, Topics("live", config.agent.id), sees_all=config.mqtt.url == EMBEDDED)
    place = place_of(config, manager is not None)
    lock.holder = gateway = PositionGateway(config, place, journal, clock, lock if refuse_rivals else connect)
    preflight.check_ready(gateway)
    gateway.risk.used(gateway.risk.current, clock.now_us())  # now, so that no order waits for the totals to be read
    gateway.wait_for_state()
    gateway.ownership.agent_is_starting = with_agent

    async def until_stopped() -> None:
        await stop.wait()
        if manager:
            await manager.clear_the_book(gateway)

    work: list[Callable[[], Coroutine[Any, Any, object]]] = [until_stopped, gateway.keep_time]

    async def trade(manager: OrderManager) -> None:
        try:
            await first_of(_raise_first(failures), _pass_on_alerts(gateway, problems))
        finally:
            manager.remove(gateway)  # before the last messages are sent, so that trading ends at once

    with contextlib.ExitStack() as stack:
        if manager:
            failures: asyncio.Queue[Exception] = asyncio.Queue()
            stack.callback(manager.remove, gateway)
            manager.add(gateway, failures.put_nowait)
            work.append(lambda: trade(manager))
        else:
            PaperTrader(gateway)
        gateway.log.info("executor_started")
        await gateway.link.around(lambda: first_of(*(start() for start in work)), flush_s=3)


async def _raise_first(failures: "asyncio.Queue[Exception]") -> None:
    raise await failures.get()


async def _pass_on_alerts(gateway: PositionGateway, problems: Problems) -> None:
    while True:
        while isinstance(gateway.clock, SystemClock) and gateway.clock.alerts:
            gateway.alert(gateway.clock.alerts.pop(0))
        for key, message in problems():
            gateway.alert(message, key=key, every_s=math.inf)
        await asyncio.sleep(1)


class AccountService:
    """The positions of one key, or with no `exchange` those on paper. `exchange` is the first position's market."""

    def __init__(
        self, positions: Sequence[ServedPosition], clock: Clock, exchange: "Adapter | None", *, with_agent: bool = False
    ) -> None:
        self._positions, self._clock, self._exchange, self._with_agent = positions, clock, exchange, with_agent
        self._adapters: dict[str, Adapter] = {positions[0].config.market.symbol: exchange} if exchange else {}
        self._limits: dict[str, Limits] = {}  # to go by in each market that the start has looked at
        self._manager: OrderManager | None = None
        self.warning: str | None = None  # about the account, which its first position tells the owner
        self.refusals: dict[str, str] = {}  # by id, why a position may not be served

    async def check(self, has_begun: bool) -> None:
        """Checks the exchange and the clock. Unless some position `has_begun`, it raises if one could not trade.

        A later start looks only at the first position's market and at those of new positions, so that no deadline waits
        for it. The others are opened as the rate limit allows.
        """
        if not (self._exchange and isinstance(self._clock, SystemClock)):
            return
        found: dict[str, list[Note]] = {}  # by market
        rights: list[Note] | None = None
        for position in self._positions:
            config, symbol = position.config, position.config.market.symbol
            if symbol in self._limits or (self._limits and position.is_under_way()):
                if not position.is_first_start:
                    continue
                notes = []
            else:
                is_strict = position.is_first_start and not has_begun
                self._limits[symbol], found[symbol] = await preflight.look_around(
                    config, self._adapter(symbol), position.known_limits(), not is_strict, has_begun
                )
                notes = list(found[symbol])
            if position.is_first_start and rights is None:
                notes += (rights := await preflight.rights_notes(config, self._adapter(symbol), has_begun))
            position.notes = [*found.get(symbol, ()), *((rights or ()) if position.is_first_start else ())]
            if notes:
                log.info("exchange_checked", agent=config.agent.id, notes=list(map(str, notes)))
            for note in notes:
                if note.kind == "warning":
                    log.warning("exchange_warning", message=note.text)
        await _settle_clock(self._clock, self._exchange)

    async def run(self, stop: asyncio.Event, is_alone: bool = True) -> None:
        """Serves the positions until `stop` is set, or raises once each has been refused. The failure of a position
        that `is_alone` in its process is raised too, so that the process is started again."""
        work: list[Coroutine[Any, Any, None]] = []
        if self._exchange and isinstance(self._clock, SystemClock):
            first, *others = (
                MarketInfo(symbol, self._adapters[symbol], MarketLimits.of(limits))
                for symbol, limits in self._limits.items()
            )
            account = Account(first, self._clock, self._open_market)
            account.markets |= {market.symbol: market for market in others}
            self._manager = OrderManager(account, [position.config for position in self._positions])
            work += [self._manager.run(), _measure_time(self._clock, self._exchange)]
        async with alongside(*work):
            if is_alone and len(self._positions) == 1:
                return await self._serve(self._positions[0], stop)
            async with task_group() as group:
                tasks = [group.create_task(self._keep_serving(position, stop)) for position in self._positions]
        if all(refusals := [task.result() for task in tasks]) and refusals[0]:
            raise refusals[0]

    async def _serve(self, position: ServedPosition, stop: asyncio.Event) -> None:
        """Serves a position. A new one is refused for a problem that those under way beside it only warn of."""
        if refusal := self.refusals.get(position.config.agent.id):
            raise InputError(refusal)
        if position.is_first_start and (problems := [note.text for note in position.notes if note.kind == "problem"]):
            raise InputError(problems[0].removesuffix(preflight.TRIED_ANYWAY))
        position.is_first_start = False
        await serve_position(
            position.config,
            position.open(),
            self._clock,
            position.connect,
            self._manager,
            stop,
            with_agent=self._with_agent and not position.failure,
            problems=lambda: self._problems(position),
        )

    async def _keep_serving(self, position: ServedPosition, stop: asyncio.Event) -> Exception | None:
        """Serves a position, and starts it again after a failure. Gives the refusal that has stopped it, if one has."""
        waits = backoff_s(1, 10, JITTER)
        while not stop.is_set():
            try:
                await self._serve(position, stop)
            except Exception as error:  # noqa: BLE001  one position failing must not stop the rest
                position.close()
                await position.tell_of_failure(error)
                if is_refusal(error):
                    return error
                await first_of(asyncio.sleep(next(waits)), stop.wait())
        return None

    def _problems(self, position: ServedPosition) -> list[tuple[str, str]]:
        told = (note.text for note in position.notes if note.kind == "problem")
        found = [(f"start {number}", f"At the executor's start: {each}.") for number, each in enumerate(told)]
        is_first, clock = position is self._positions[0], self._clock
        if is_first and self.warning:
            found.append(("account", self.warning))
        is_uncorrected = is_first and isinstance(clock, SystemClock) and not clock.is_corrected
        if is_uncorrected and self._exchange and (problem := preflight.clock_problem(self._exchange)):
            found.append(("clock", f"Requests go by the exchange's time, since {problem}."))
        return found

    def _adapter(self, symbol: str) -> "Adapter":
        assert self._exchange
        if symbol not in self._adapters:
            self._adapters[symbol] = self._exchange.for_market(symbol)
        return self._adapters[symbol]

    async def _open_market(self, symbol: str) -> tuple[Exchange, MarketLimits]:
        """A further market with its limits and its fee. One of a position's does without them if they are refused."""
        adapter = self._adapter(symbol)
        position = next((each for each in self._positions if each.config.market.symbol == symbol), None)
        try:
            limits = adapter.known_limits or await adapter.limits()
        except ExchangeError as error:
            if position is None or isinstance(error, RateLimitWait):
                raise
            limits = position.known_limits() or assumed_limits(position.config.market)
        try:
            await adapter.fee()
        except RateLimitWait:
            raise
        except ExchangeError as error:
            log.warning("fee_not_read", symbol=symbol, cause=str(error))
        return adapter, MarketLimits.of(limits)


async def _settle_clock(clock: SystemClock, exchange: "Adapter") -> None:
    """Waits until the exchange has confirmed or corrected the clock that the cap's period and every expiry go by."""
    exchange.api.on_date = clock.witness_date
    if abs(exchange.skew_s) <= MAX_SKEW_S:
        clock.witness(clock.now_us())
    clock.expect_witness()
    while not clock.settled:
        await exchange.read_time()
        await asyncio.sleep(0.6)
        clock.now_us()


async def _measure_time(clock: SystemClock, exchange: "Adapter") -> None:
    """Asks the exchange for its time now and then, and at once if our clock is in doubt. Every reply tells it too."""
    while True:
        for _ in range(MEASURE_TIME_S // 2):
            await asyncio.sleep(2)
            if clock.doubted_us:
                break
        await exchange.read_time()
