"""The executor as a process: on paper, live, or only checking."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import structlog
from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import InputError, excerpt
from agent.core.limits import Limits
from agent.core.money import ZERO, plain
from agent.executor import preflight
from agent.executor.exchange import Exchange, MarketLimits, Provisional
from agent.executor.facts import limits_note
from agent.executor.gateway import PAPER, PositionGateway
from agent.executor.journal import ExecutorJournal
from agent.executor.paper_trader import PaperTrader
from agent.executor.readiness import check_ready
from agent.executor.session_lock import SessionLock
from agent.executor.trader import MarketOpener, Trader
from agent.mqtt.client import Broker, Connector
from agent.mqtt.messages import OrderMessage, decode
from agent.mqtt.settings import EMBEDDED, NONE, MqttSettings
from agent.mqtt.topics import Topics
from agent.plumbing.clock import Clock, SystemClock, WallClock
from agent.plumbing.hosts import is_loopback
from agent.plumbing.process import service
from agent.plumbing.tasks import alongside, first_of
from agent.venues.candles import http_date

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

MAX_SKEW_S = preflight.MAX_SKEW_S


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


@contextlib.asynccontextmanager
async def checked_exchange(
    config: Config, *, known: Limits | None = None, patient: bool = False
) -> AsyncIterator[tuple["Adapter", MarketLimits, list[str]]]:
    """With its rules, and what was verified, in words. Nothing is placed.

    `known` are the limits to go on with if the exchange will not give them. A `patient` start waits for as long as the
    exchange asks, since ending and being started again would lengthen a ban.
    """
    preflight.require_cap(config)
    from agent.executor.exchanges import open_exchange

    async with open_exchange(config.market, config.executor) as exchange:
        limits, notes = await preflight.look_around(config, exchange, known, patient)
        yield exchange, MarketLimits.of(limits), notes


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
) -> None:
    """With `refuse_rivals`, it raises SecondExecutor if another executor is connected for the same agent. `with_agent`
    says that the agent is being started too, and that orders are to wait until it has spoken."""
    tenancy = SessionLock(connect, Topics("live", config.agent.id), sees_all=config.mqtt.url == EMBEDDED)
    place = place_of(config, live is not None)
    tenancy.tenant = intake = PositionGateway(config, place, journal, clock, tenancy if refuse_rivals else connect)
    check_ready(intake)
    intake.wait_for_state()
    intake.agreement.agent_is_starting = with_agent
    work: list[Callable[[], Coroutine[Any, Any, object]]] = [stop.wait, intake.keep_time]
    if live:
        trader = Trader(intake, *live, open_market=open_market)
        intake.accept = trader.accept
        work.append(trader.run)
        if isinstance(clock, SystemClock):
            work.append(lambda: _pass_on_alerts(clock, intake))
    else:
        intake.accept = PaperTrader(intake).accept
    intake.log.info("executor_started")
    await intake.link.around(lambda: first_of(*(start() for start in work)), flush_s=3)


async def _pass_on_alerts(clock: SystemClock, intake: PositionGateway) -> None:
    """Reading the clock each second also notices a step when it happens, and not when the next order comes."""
    while True:
        clock.now_us()
        while clock.alerts:
            intake.alert(clock.alerts.pop(0))
        await asyncio.sleep(1)


async def run_executor(config: Config, live: bool, *, with_agent: bool = False) -> None:
    broker = executor_broker(config, live)
    async with contextlib.AsyncExitStack() as stack:
        journal = stack.enter_context(contextlib.closing(ExecutorJournal(config.agent.executor_journal_path)))
        if not live:
            stop = await stack.enter_async_context(service())
            return await serve(
                config, journal, WallClock(), broker, None, stop, refuse_rivals=True, with_agent=with_agent
            )
        from agent.executor.exchanges import open_exchange

        known = journal.note(limits_note(place_of(config, live), config.market.symbol), Limits)
        exchange, limits, notes = await stack.enter_async_context(checked_exchange(config, known=known, patient=True))
        structlog.get_logger().info("exchange_checked", notes=notes)
        clock = SystemClock()
        clock.witness(clock.now_us())  # the check has just compared it with the exchange's
        exchange.on_date = clock.witness_date

        async def open_market(symbol: str) -> tuple[Exchange, MarketLimits]:
            async with contextlib.AsyncExitStack() as attempt:
                other = await attempt.enter_async_context(
                    open_exchange(replace(config.market, symbol=symbol), config.executor)
                )
                its_limits = await other.rules()
                stack.push_async_exit(attempt.pop_all())
            return other, its_limits

        stop = await stack.enter_async_context(service())
        async with alongside(_ask_the_time(clock, exchange)):
            await serve(
                config,
                journal,
                clock,
                broker,
                (exchange, limits),
                stop,
                open_market=open_market,
                refuse_rivals=True,
                with_agent=with_agent,
            )


async def _ask_the_time(clock: SystemClock, exchange: "Adapter") -> None:
    """After a step of the clock, since the cap's period and every expiry go by it."""
    while True:
        await asyncio.sleep(2)
        if clock.doubted_us and not exchange.pacer.told_s:
            clock.witness_date(await http_date(exchange.address))


def resolve_by_hand(config: Config, order_id: str, quantity: Decimal, price: Decimal, *, unit: str = "") -> str:
    """Stores the operator's word as the final report, and gives it in words. It goes out at the order's next repeat.

    An exchange shows a purchase in coins, and we count it in cash. If the figure is too small, the rest is bought
    again, so one that could be coins needs its `unit`.
    """
    with contextlib.closing(ExecutorJournal(config.agent.executor_journal_path)) as journal:
        record = journal.find(order_id)
        if record is None or record.stage == "done":
            raise InputError(f"no unresolved order has the id {excerpt(order_id)}")
        order = decode(record.payload, OrderMessage)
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
        intake = PositionGateway(config, record.place, journal, WallClock(), executor_broker(config, live=False))
        legs = (quantity / price, quantity) if buying and quantity else (quantity, quantity * price)
        fee, execution = None if quantity else ZERO, Provisional(*legs, ZERO)
        intake.finish(record, quantity, price, fee, reason="entered by the operator", execution=execution)
    return f"{plain(quantity)} of its {plain(record.exposure)} {own_unit} has traded"
