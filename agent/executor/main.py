"""The executor as a process: on paper, live, or only checking."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine
from decimal import Decimal
from typing import Any

import structlog
from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import InputError, OtaError, excerpt
from agent.core.money import ZERO, plain
from agent.core.times import parse_time
from agent.executor.exchange import Exchange, MarketLimits
from agent.executor.intake import PAPER, OrderIntake
from agent.executor.journal import ExecutorJournal, Record
from agent.executor.paper import Paper
from agent.executor.trader import Trader
from agent.mqtt.client import Broker, Connector
from agent.mqtt.messages import OrderMessage
from agent.mqtt.settings import NONE
from agent.mqtt.topics import Topics
from agent.plumbing.clock import Clock, WallClock
from agent.plumbing.hosts import is_loopback
from agent.plumbing.process import service
from agent.plumbing.tasks import first_of

MAX_SKEW_S = 3


def executor_broker(config: Config, live: bool) -> Broker:
    settings, address = config.mqtt, config.mqtt.address
    if settings.url == NONE:
        raise InputError('[mqtt] url = "none" is for replays; the executor needs a broker')
    if live and not (address.tls or is_loopback(address.host)):
        raise InputError(
            f"the broker at {address} is neither on loopback nor behind TLS, so anyone could send orders; use mqtts://"
        )
    if username := config.executor.mqtt_username:
        settings = replace(settings, username=username, password_file=None)
    return Broker(settings)


def place_of(config: Config, live: bool) -> str:
    """Where orders are filled, as the journal names it."""
    if not live:
        return PAPER
    return f"{config.market.venue}-sandbox" if config.executor.sandbox else config.market.venue


@contextlib.asynccontextmanager
async def checked_exchange(config: Config) -> AsyncIterator[tuple[Exchange, MarketLimits, list[str]]]:
    """With its rules, and what was verified, in words. Nothing is placed."""
    if config.executor.max_quantity is None:
        raise InputError(
            "live trading needs a cap: set [executor] max_quantity, the most that it may convert in a period"
        )
    from agent.executor.exchanges import open_exchange

    async with open_exchange(config.market, config.executor) as exchange:
        rules = await exchange.rules()
        if abs(skew_s := exchange.skew_s) > MAX_SKEW_S:
            raise OtaError(
                f"this machine's clock is {abs(skew_s):.0f} s {'ahead of' if skew_s > 0 else 'behind'} the "
                "exchange's; set it right"
            )
        free, unit = await exchange.balance(config.units[0]), config.units[0]
        short = (
            f", less than the position of {plain(config.position.quantity)}" if free < config.position.quantity else ""
        )
        notes = [
            f"market: steps of {plain(rules.step)}, at least {plain(rules.min_quantity)} and a value of "
            f"{plain(rules.min_notional)}",
            f"clock: within {MAX_SKEW_S} s of the exchange's",
            "keys: accepted",
            f"balance: {plain(free)} {unit}{short}",
        ]
        if config.market.lot_size % rules.step:
            notes.append(f'advice: set [market] lot_size = "{plain(rules.step)}", or every order is rounded down')
        if config.orders.settlement != "confirmed":
            notes.append('advice: set [orders] settlement = "confirmed", or what does not fill is never ordered again')
        yield exchange, rules, notes


async def check(config: Config) -> AsyncIterator[str]:
    broker = executor_broker(config, live=True)
    async with checked_exchange(config) as (_, _, notes):
        for note in notes:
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
) -> None:
    intake = OrderIntake(config, place_of(config, live is not None), journal, clock, connect)
    if others := {record.place for record in journal.unfinished()} - {intake.place}:
        raise InputError(f"orders on {', '.join(others)} are still unresolved; run the executor there until they are")
    work: list[Callable[[], Coroutine[Any, Any, object]]] = [stop.wait]
    if live:
        trader = Trader(intake, *live)
        intake.accept = trader.accept
        work.append(trader.run)
    else:
        paper = Paper(config, config.paper)

        def on_paper(record: Record, order: OrderMessage) -> None:
            fill = paper.fill(parse_time(order.horizon_start), order.sequence, record.exposure, Decimal(order.price))
            intake.finish(record, fill.quantity, fill.price, fill.fee)

        intake.accept = on_paper
    intake.log.info("executor_started")
    await intake.link.around(lambda: first_of(*(start() for start in work)), flush_s=3)


async def run_executor(config: Config, live: bool) -> None:
    broker = executor_broker(config, live)
    async with contextlib.AsyncExitStack() as stack:
        journal = stack.enter_context(contextlib.closing(ExecutorJournal(config.agent.executor_journal_path)))
        trading = None
        if live:
            exchange, rules, notes = await stack.enter_async_context(checked_exchange(config))
            structlog.get_logger().info("exchange_checked", notes=notes)
            trading = exchange, rules
        await serve(config, journal, WallClock(), broker, trading, await stack.enter_async_context(service()))


def resolve_by_hand(config: Config, order_id: str, quantity: Decimal, price: Decimal) -> None:
    """Stores the operator's word as the final report. It goes out when the order is next repeated."""
    with contextlib.closing(ExecutorJournal(config.agent.executor_journal_path)) as journal:
        record = journal.find(order_id)
        if record is None or record.stage == "done":
            raise InputError(f"no unresolved order has the id {excerpt(order_id)}")
        if not ZERO <= quantity <= record.exposure or (quantity and price <= 0):
            raise InputError(f"the quantity must be from 0 to {plain(record.exposure)}, and one above 0 needs a price")
        intake = OrderIntake(config, record.place, journal, WallClock(), executor_broker(config, live=False))
        intake.finish(record, quantity, price, reason="entered by the operator")
