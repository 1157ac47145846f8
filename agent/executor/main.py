"""The executor as a process: on paper, live, or only checking."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import structlog
from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import InputError, excerpt
from agent.core.limits import Limits
from agent.core.money import ZERO, plain
from agent.executor import preflight
from agent.executor.account import Account, MarketInfo, MarketOpener
from agent.executor.exchange import Exchange, MarketLimits
from agent.executor.fill_reports import with_report
from agent.executor.gateway import PositionGateway
from agent.executor.journal import PAPER, ExecutorJournal, OrderRecord, limits_note, read_order
from agent.executor.order_manager import OrderManager
from agent.executor.orders import ChildOrder
from agent.executor.paper_trader import PaperTrader
from agent.executor.session_lock import SessionLock
from agent.mqtt.client import Broker, Connector
from agent.mqtt.settings import EMBEDDED, NONE, MqttSettings
from agent.mqtt.topics import Topics
from agent.plumbing.clock import Clock, SystemClock, WallClock
from agent.plumbing.hosts import is_loopback
from agent.plumbing.process import service
from agent.plumbing.tasks import alongside, first_of

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

MAX_SKEW_S = preflight.MAX_SKEW_S
MEASURE_TIME_S = 600  # the exchange's time is measured at least this often


def executor_login(config: Config) -> MqttSettings:
    if username := config.executor.mqtt_username:
        return replace(config.mqtt, username=username, password_file=None)
    return config.mqtt


def executor_broker(config: Config, live: bool) -> Broker:
    settings, address = executor_login(config), config.mqtt.address
    if settings.url == NONE:
        raise InputError('[mqtt] url = "none" is for replays; the executor needs a broker')
    if live and not (address.tls or is_loopback(address.host)):
        raise InputError(
            f"the broker at {address} is neither on loopback nor behind TLS, so anyone could send orders; "
            "use mqtts:// or wss://"
        )
    topics = Topics("live", config.agent.id)
    return Broker(settings, glance_at=[topics.of("state"), topics.of("executor")]).named("check", topics.agent)


def place_of(config: Config, live: bool) -> str:
    """Where orders are filled, as the journal names it."""
    if not live:
        return PAPER
    return f"{config.market.venue}-sandbox" if config.executor.sandbox else config.market.venue


def _open_exchange(config: Config) -> contextlib.AbstractAsyncContextManager["Adapter"]:
    preflight.require_cap(config)
    from agent.executor.exchanges import open_exchange

    return open_exchange(config.market, config.executor)


@contextlib.asynccontextmanager
async def checked_exchange(config: Config) -> AsyncIterator[tuple["Adapter", MarketLimits, list[str]]]:
    """The exchange, with its rules and what was verified, in words. Nothing is placed."""
    async with _open_exchange(config) as exchange:
        limits, notes = await preflight.look_around(config, exchange)
        yield exchange, MarketLimits.of(limits), list(map(str, notes))


async def check(config: Config) -> AsyncIterator[str]:
    broker = executor_broker(config, live=True)
    async with checked_exchange(config) as (exchange, _, notes):
        for note in [*notes, *await preflight.check_rights(config, exchange)]:
            yield note
    async with broker([Topics("live", config.agent.id).of("orders")]):
        yield f"broker: subscribed at {broker.address}"


async def serve(
    config: Config,
    journal: ExecutorJournal,
    clock: Clock,
    connect: Connector,
    live: tuple[Exchange, MarketLimits] | None,
    stop: asyncio.Event,
    *,
    open_market: MarketOpener | None = None,
    refuse_rivals: bool = False,
    with_agent: bool = False,
    problems: Callable[[], Sequence[tuple[str, str]]] = tuple,
) -> None:
    """Serves one position until `stop` is set.

    With `refuse_rivals`, it raises SecondExecutor if another executor is connected for the same agent. `with_agent`
    says that the agent is being started too, and that orders are to wait until it has spoken. `problems` is asked each
    second for alerts to give, each with its key.
    """
    lock = SessionLock(connect, Topics("live", config.agent.id), sees_all=config.mqtt.url == EMBEDDED)
    place = place_of(config, live is not None)
    lock.holder = gateway = PositionGateway(config, place, journal, clock, lock if refuse_rivals else connect)
    preflight.check_ready(gateway)
    gateway.risk.used(gateway.risk.current, clock.now_us())  # now, so that no order waits for the totals to be read
    gateway.wait_for_state()
    gateway.ownership.agent_is_starting = with_agent
    work: list[Callable[[], Coroutine[Any, Any, object]]] = [stop.wait, gateway.keep_time]
    if live:
        manager = OrderManager(Account(MarketInfo(config.market.symbol, *live), clock, open_market))
        manager.add(gateway)
        work += [manager.run, lambda: _pass_on_alerts(gateway, problems)]
    else:
        PaperTrader(gateway)
    gateway.log.info("executor_started")
    await gateway.link.around(lambda: first_of(*(start() for start in work)), flush_s=3)


async def _pass_on_alerts(gateway: PositionGateway, problems: Callable[[], Sequence[tuple[str, str]]]) -> None:
    while True:
        while isinstance(gateway.clock, SystemClock) and gateway.clock.alerts:
            gateway.alert(gateway.clock.alerts.pop(0))
        for key, message in problems():
            gateway.alert(message, key=key, every_s=math.inf)
        await asyncio.sleep(1)


async def run_executor(config: Config, live: bool, *, with_agent: bool = False, has_begun: bool = False) -> None:
    """Runs until a stop signal. `has_begun` is for a caller that knows the position to be under way, where the
    executor's own journal may not."""
    broker = executor_broker(config, live)
    with contextlib.closing(ExecutorJournal(config.agent.executor_journal_path)) as journal:
        if live:
            async with _open_exchange(config) as exchange:
                await serve_live(
                    config,
                    journal,
                    SystemClock(),
                    broker,
                    exchange,
                    service(),
                    with_agent=with_agent,
                    has_begun=has_begun,
                )
        else:
            async with service() as stop:
                await serve(config, journal, WallClock(), broker, None, stop, refuse_rivals=True, with_agent=with_agent)


async def serve_live(
    config: Config,
    journal: ExecutorJournal,
    clock: SystemClock,
    connect: Connector,
    exchange: "Adapter",
    running: contextlib.AbstractAsyncContextManager[asyncio.Event],
    *,
    with_agent: bool = False,
    has_begun: bool = False,
) -> None:
    """Checks the exchange and the clock, then enters `running`, and trades until the event that it gives is set."""
    place, symbol = place_of(config, live=True), config.market.symbol
    known = journal.note(limits_note(place, symbol), Limits)
    has_begun = has_begun or preflight.has_served(journal, place, symbol)
    limits, notes = await preflight.look_around(config, exchange, known, True, has_begun)
    structlog.get_logger().info("exchange_checked", notes=list(map(str, notes)))
    for note in notes:
        if note.kind == "warning":
            structlog.get_logger().warning("exchange_warning", message=note.text)
    await _settle_clock(clock, exchange)

    async def open_market(symbol: str) -> tuple[Exchange, MarketLimits]:
        other = exchange.for_market(symbol)
        return other, await other.rules()

    def problems() -> list[tuple[str, str]]:
        told = (note.text for note in notes if note.kind == "problem")
        found = [(f"start {number}", f"At the executor's start: {each}.") for number, each in enumerate(told)]
        if not clock.is_corrected and (problem := preflight.clock_problem(exchange)):
            found.append(("clock", f"Requests go by the exchange's time, since {problem}."))
        return found

    async with running as stop, alongside(_measure_time(clock, exchange)):
        await serve(
            config,
            journal,
            clock,
            connect,
            (exchange, MarketLimits.of(limits)),
            stop,
            open_market=open_market,
            refuse_rivals=True,
            with_agent=with_agent,
            problems=problems,
        )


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


def resolve_by_hand(config: Config, order_id: str, quantity: Decimal, price: Decimal, *, unit: str = "") -> str:
    """Stores the operator's word as the final report, and gives it in words. It goes out at the order's next repeat.

    An exchange shows a purchase in coins, and we count it in cash. If the figure is too small, the rest is bought
    again, so one that could be coins needs its `unit`.
    """
    with contextlib.closing(ExecutorJournal(config.agent.executor_journal_path)) as journal:
        record = journal.find(order_id)
        if record is None or record.stage == "done":
            raise InputError(f"no unresolved order has the id {excerpt(order_id)}")
        order = read_order(record.payload)
        buying, (coin, cash) = order.side == "buy", order.symbol.split("/")
        own_unit = cash if buying else coin
        if buying and unit == coin:
            quantity *= price
        elif unit not in ("", own_unit):
            raise InputError(f"this order is counted in {own_unit}, not in {excerpt(unit)}")
        elif buying and not unit and 0 < quantity * price <= record.exposure * Decimal("1.01"):
            amount = plain(quantity)
            raise InputError(
                f"write {amount}{coin} if that is the coins bought, or {amount}{cash} if it is the cash spent"
            )
        if not ZERO <= quantity <= record.exposure or (quantity and price <= 0):
            raise InputError(
                f"the quantity must be from 0 to {plain(record.exposure)} {own_unit}, and one above 0 needs a price"
            )
        _store_by_hand(journal, record, quantity, price)
    return f"{plain(quantity)} of its {plain(record.exposure)} {own_unit} has traded"


def _store_by_hand(journal: ExecutorJournal, record: OrderRecord, quantity: Decimal, price: Decimal) -> None:
    order, now_us = read_order(record.payload), WallClock().now_us()
    if record.stage == "sent":
        child = journal.children(record.id)[-1]
    else:  # only another executor can have sent it
        record, child = journal.advance(record, ChildOrder.of(order, record.time_us), "adopt")
    coins, cash = (quantity / price, quantity) if order.side == "buy" and quantity else (quantity, quantity * price)
    child = replace(child, filled=coins, cost=cash, fee=ZERO, charges={}, fees_known=False, ended_us=now_us)
    fee = None if quantity else ZERO
    record = with_report(record, now_us, quantity, price, fee, reason="entered by the operator", child=child)
    journal.advance(record, child, "filled" if child.is_full else "cancelled")
