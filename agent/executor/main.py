"""The executor as a process: on paper, live, or only checking."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Collection, Hashable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING

from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import InputError, OtaError, excerpt
from agent.core.money import ZERO, plain
from agent.executor import preflight
from agent.executor.account import Account, MarketInfo, MarketOpener
from agent.executor.exchange import Exchange, MarketLimits
from agent.executor.fill_reports import with_report
from agent.executor.journal import ExecutorJournal, OrderRecord, read_order
from agent.executor.journal import place_of as place_of
from agent.executor.key_lock import rivals, sharing_warning
from agent.executor.order_manager import OrderManager
from agent.executor.orders import ChildOrder
from agent.executor.service import AccountService, Problems, ServedPosition, is_refusal, serve_position
from agent.mqtt.client import Broker, Connector
from agent.mqtt.settings import NONE, MqttSettings, read_secret
from agent.mqtt.topics import Topics
from agent.plumbing.backoff import backoff_s
from agent.plumbing.clock import Clock, SystemClock, WallClock
from agent.plumbing.hosts import is_loopback
from agent.plumbing.jitter import JITTER
from agent.plumbing.logs import tell
from agent.plumbing.process import service
from agent.plumbing.tasks import alongside, first_of, task_group, unless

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


def _open_exchange(config: Config) -> contextlib.AbstractAsyncContextManager["Adapter"]:
    preflight.require_cap(config)
    from agent.executor.exchanges import open_exchange

    return open_exchange(config.market, config.executor, config.agent.journal_path.parent)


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
    problems: Problems = tuple,
) -> None:
    """Serves one position on an exchange that the caller has opened, or on paper. See `serve_position`."""
    manager = OrderManager(Account(MarketInfo(config.market.symbol, *live), clock, open_market)) if live else None
    async with alongside(*([manager.run()] if manager else [])):
        await serve_position(
            config,
            journal,
            clock,
            connect,
            manager,
            stop,
            refuse_rivals=refuse_rivals,
            with_agent=with_agent,
            problems=problems,
        )


async def run_executor(config: Config, live: bool) -> None:
    """Serves one position until a stop signal."""
    await run_executors([config], live, begun=())


async def run_executors(
    configs: Sequence[Config],
    live: bool,
    *,
    with_agent: bool = False,
    first_starts: Collection[str] = (),
    begun: Collection[str] | None = None,
    where: str = "",
) -> None:
    """Serves positions until a stop signal, with one client for each key.

    `first_starts` are the ids for which the key's rights are to be checked. `begun` are those that the caller knows to
    be under way, by default all others. While none is, whatever would keep one from trading is raised. Afterwards, a
    position or an account that fails stops no other. `where` names the configs, for a second command with their key.
    """
    if twice := [name for name, count in Counter(config.agent.id for config in configs).items() if count > 1]:
        raise InputError(f"two configs have the same [agent] id, {excerpt(twice[0], 200)}; each needs its own")
    accounts: dict[Hashable, list[ServedPosition]] = {}
    async with contextlib.AsyncExitStack() as stack:
        for config in configs:
            if live:
                preflight.require_cap(config)
            name, is_first = config.agent.id, config.agent.id in first_starts
            has_begun = not is_first if begun is None else name in begun
            position = ServedPosition(config, executor_broker(config, live), has_begun, is_first, where=where)
            stack.callback(position.close)
            accounts.setdefault(_account_of(config) if live else None, []).append(position)
        positions = [position for group in accounts.values() for position in group]
        if len(positions) == 1:
            positions[0].open()
        has_begun = live and any(position.is_under_way() for position in positions)
        services: list[AccountService | None] = [None] * len(accounts)
        if len(accounts) == 1 or not has_begun:
            services = [await _checked(stack, group, live, with_agent, has_begun) for group in accounts.values()]
        async with service() as stop:
            if len(services) == 1 and services[0]:
                return await services[0].run(stop)
            async with task_group() as group:
                tasks = [
                    group.create_task(_keep_running(ready, served, with_agent, stop))
                    for ready, served in zip(services, accounts.values(), strict=True)
                ]
        if all(refusals := [task.result() for task in tasks]) and refusals[0]:
            raise refusals[0]


def _account_of(config: Config) -> Hashable:
    """What is the same for positions that trade with one key, even if their configs name it in different ways."""
    settings, key = config.executor, None
    with contextlib.suppress(OtaError):  # it is met again when the account is opened
        key = (read_secret(settings.key_env, settings.key_file) or "").strip()
    return config.market.venue, settings.sandbox, settings.api_url, key or (settings.key_env, settings.key_file)


async def _checked(
    stack: contextlib.AsyncExitStack, positions: list[ServedPosition], live: bool, with_agent: bool, has_begun: bool
) -> AccountService:
    """An account's service, ready to run. Its exchange is closed with the stack."""
    if not live:
        return AccountService(positions, WallClock(), None, with_agent=with_agent)
    exchange = await stack.enter_async_context(_open_exchange(positions[0].config))
    account, api = AccountService(positions, SystemClock(), exchange, with_agent=with_agent), exchange.api
    account.warning = await stack.enter_async_context(sharing_warning(api.address, api.ccxt.apiKey, positions[0].where))
    configs = [position.config for position in positions]
    account.refusals = await stack.enter_async_context(rivals(api.address, api.ccxt.apiKey, configs))
    await account.check(has_begun)
    if first := [position for position in positions if position.is_first_start and position.notes]:
        lines = [f"  {note}" for position in first for note in position.notes]
        if not has_begun:
            broker = executor_broker(first[0].config, live=True)
            async with broker([Topics("live", first[0].config.agent.id).of("orders")]):
                lines.append(f"  broker: subscribed at {broker.address}")
        tell("The executor has checked the account:", *dict.fromkeys(lines))
    return account


async def _keep_running(
    ready: AccountService | None, positions: list[ServedPosition], with_agent: bool, stop: asyncio.Event
) -> Exception | None:
    """Runs one of several live accounts, and starts it again after a failure. Gives the refusal that has stopped it, if
    one has."""
    waits = backoff_s(1, 30, JITTER)
    while not stop.is_set():
        try:
            async with contextlib.AsyncExitStack() as stack:
                ready = ready or await unless(stop, _checked(stack, positions, True, with_agent, has_begun=True))
                if ready:
                    await ready.run(stop, is_alone=False)
        except Exception as error:  # noqa: BLE001  one account failing must not stop the rest
            for position in positions:
                await position.tell_of_failure(error)
            if is_refusal(error):
                return error
            ready, with_agent = None, False
            await first_of(asyncio.sleep(next(waits)), stop.wait())
    return None


def config_with_order(configs: Sequence[Config], order_id: str) -> Config:
    """The config whose executor's journal has an order, or else the first."""
    for config in configs if len(configs) > 1 else ():
        if (path := config.agent.executor_journal_path).exists():
            with contextlib.closing(ExecutorJournal(path, read_only=True)) as journal:
                if journal.find(order_id):
                    return config
    return configs[0]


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
