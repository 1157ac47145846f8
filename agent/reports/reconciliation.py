"""A reconciliation: the journals of some positions, compared with what their accounts show. It changes nothing."""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

from agent.config import Config
from agent.core.times import MINUTE
from agent.executor.exchange import ListedOrder, Provisional, Working
from agent.executor.exchanges import open_exchange
from agent.mqtt.settings import read_secret
from agent.output.trades import Trade
from agent.plumbing.clock import WallClock
from agent.reports.account_reader import AccountReader
from agent.reports.comparison import (
    Comparison,
    Owners,
    compare,
    has_traded,
    resting_since,
    symbols_of,
    trades_here,
    usual_start_us,
)
from agent.reports.records import NO_RECORDS, UNDER_WAY_US, Position, has_journal, read_records, refuse_copies

MARGIN_US = 10 * MINUTE  # the list is read from so much earlier, since the exchange has a clock of its own
LIST_LAG_S = 3.0  # a new trade that the list lacks is looked for once more, after so long


class Reconciliation(NamedTuple):
    """What was found for some positions."""

    comparisons: list[Comparison]
    others: list[ListedOrder]  # the orders in their markets that have traded, and are not theirs

    @property
    def ok(self) -> bool:
        return not any(each.differences for each in self.comparisons)

    @property
    def matched(self) -> int:
        return sum(each.matched for each in self.comparisons)


async def reconcile(configs: Sequence[Config], since_us: int | None, on_wait: Callable[[str], None]) -> Reconciliation:
    """Reads each account with one client. `on_wait` is given an exchange's name before a wait for its rate limit."""
    positions = [_read(config) for config in configs]
    refuse_copies(positions)
    accounts: dict[object, list[Position]] = {}
    for position in positions:
        accounts.setdefault(_account_of(position.config), []).append(position)
    found = [await _reconcile_account(each, since_us, on_wait) for each in accounts.values()]
    return Reconciliation(
        [each for part in found for each in part.comparisons], [each for part in found for each in part.others]
    )


def _read(config: Config) -> Position:
    return Position(config, read_records(config) if has_journal(config) else NO_RECORDS)


def _account_of(config: Config) -> object:
    settings = config.executor
    key = (read_secret(settings.key_env, settings.key_file) or "").strip()
    return config.market.venue, settings.sandbox, settings.api_url, key


async def _reconcile_account(
    before: list[Position], since_us: int | None, on_wait: Callable[[str], None]
) -> Reconciliation:
    """The journals are read before and after the account, so that a trade made meanwhile is no difference."""
    first, began_us = before[0].config, WallClock().now_us()
    starts = [usual_start_us(position, began_us) if since_us is None else since_us for position in before]
    market_starts: dict[str, int] = {}
    for position, start_us in zip(before, starts, strict=True):
        market_starts |= {symbol: min(start_us, market_starts.get(symbol, start_us)) for symbol in symbols_of(position)}
    async with open_exchange(first.market, first.executor, first.agent.journal_path.parent) as adapter:
        reader = AccountReader(adapter, lambda: on_wait(adapter.name))
        orders = await reader.orders(list(market_starts), min(starts) - MARGIN_US)
        listed_us = WallClock().now_us()
        if lacking := _new_trades_lacking(before, orders, max(min(starts), began_us - UNDER_WAY_US)):
            await asyncio.sleep(LIST_LAG_S)
            placed_us = min(began_us - UNDER_WAY_US, *(trade.time_us for trade in lacking))
            again = await reader.orders(list(market_starts), placed_us - MARGIN_US)
            orders = list({(order.symbol, order.exchange_id): order for order in (*orders, *again)}.values())
        after = [_read(position.config) for position in before]
        owners, others = Owners(after), []
        ours: list[dict[str, list[ListedOrder]]] = [{} for _ in after]
        for order in orders:
            if owner := owners.of(order):
                is_incomplete = isinstance(order.outcome, Provisional | Working)
                complete = await reader.looked_up(order) if is_incomplete else order
                ours[owner[0]].setdefault(owner[1], []).append(complete)
            elif has_traded(order) and order.time_us >= market_starts[order.symbol]:
                others.append(order)
    expected = [{trade.order_id for trade in trades_here(position)} for position in before]
    return Reconciliation(
        [compare(*each, listed_us) for each in zip(after, ours, expected, starts, strict=True)], others
    )


def _new_trades_lacking(positions: Sequence[Position], orders: Sequence[ListedOrder], since_us: int) -> list[Trade]:
    """The journals' trades that may have ended since then, and that the list lacks."""
    owners = Owners(positions)
    listed = {owners.of(order) for order in orders}
    resting = {order_id for position in positions for order_id in resting_since(position, since_us)}
    return [
        trade
        for index, position in enumerate(positions)
        for trade in trades_here(position)
        if (trade.time_us >= since_us or trade.order_id in resting) and (index, trade.order_id) not in listed
    ]
