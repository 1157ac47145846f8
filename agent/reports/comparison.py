"""The comparison of a position's journals with the orders that its account lists. It does no input or output."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

from agent.config import Config
from agent.core.currencies import pair_of
from agent.core.modes import PRETEND, TradeMode
from agent.core.money import ZERO
from agent.core.times import DAY, HOUR, WEEK, parse_time, to_us
from agent.executor.client_ids import position_tag, read_client_id
from agent.executor.exchange import Execution, ListedOrder, Provisional, Working, charges_of
from agent.output.trades import FEE_CREDITS, Tally, Trade, tally
from agent.reports.records import UNDER_WAY_US, Position

_ROUNDING = Decimal("1e-12")  # a report without the exchange's own figures has a price of 15 digits
Kind = Literal["not_in_journals", "not_on_account", "figures"]


class Difference(NamedTuple):
    """One order on which the journals and the account disagree, with its trade as each of them has it."""

    kind: Kind
    journals: Trade | None
    account: Trade | None
    figures: tuple[str, ...] = ()  # which of side, coins, cash and fees differ
    is_unreported: bool = False  # the journals have the order, but no report of it

    @property
    def trade(self) -> Trade:
        """The account's trade, or else the journals'."""
        trade = self.account or self.journals
        assert trade
        return trade


class Comparison(NamedTuple):
    """What was found for one position."""

    config: Config
    since_us: int
    on_account: list[Trade]  # of our orders that have ended
    matched: int
    differences: list[Difference]
    under_way: int
    elsewhere: int  # the real trades of its journals that were made on another exchange

    @property
    def tallies(self) -> list[Tally]:
        """What the account shows for each market and side."""
        sides = dict.fromkeys((trade.symbol, trade.buying) for trade in self.on_account)
        return [
            tally(*side, (each for each in self.on_account if (each.symbol, each.buying) == side)) for side in sides
        ]


def place_of(config: Config) -> str:
    """The config's account, as the journals name it."""
    return f"{config.market.venue}-sandbox" if config.executor.sandbox else config.market.venue


def trades_here(position: Position) -> list[Trade]:
    """The journals' trades that the config's account should show."""
    config, place = position.config, place_of(position.config)
    modes = ("sandbox",) if config.executor.sandbox else ("live", "exchange")
    return [trade for trade in position.records.trades if trade.mode in modes and trade.venue in (None, place)]


def symbols_of(position: Position) -> list[str]:
    """The position's market, and those that it had before."""
    return list(dict.fromkeys([position.config.market.symbol, *(trade.symbol for trade in trades_here(position))]))


def usual_start_us(position: Position, now_us: int) -> int:
    """The start of the first horizon that the journals have for this account. If they have no order for it, the span
    also goes one horizon back."""
    records, terms, trades = position.records, position.config.horizon, trades_here(position)
    orders = [*records.executors.values(), *records.unreported, *records.resting]
    starts = [parse_time(order.horizon_start) for order in orders]
    starts += [min(trade.horizon_start_us, trade.time_us) for trade in trades]
    if not starts:
        longest_us = (terms.cycle_us or WEEK) + (3 * DAY + HOUR if terms.every in ("month", "quarter") else 0)
        starts.append(min(now_us, to_us(terms.end) if terms.end else now_us) - longest_us)
        starts += [to_us(terms.start)] if terms.start and not terms.repeats else []
    starts += [result.start_us for result in records.results if result.mode != "paper"]
    return min(now_us, *starts, *(horizon.start_us for horizon in records.state.horizons))


class Owners:
    """The rule that says to which position, and to which of its orders, an order of the account belongs.

    The exchange's id in a journal decides first, and then the client id. Each counts only within its market.
    """

    def __init__(self, positions: Sequence[Position]) -> None:
        self._by_exchange_id: dict[tuple[str, str], tuple[int, str]] = {}
        self._by_order_id: dict[tuple[str, str | None], tuple[int, str]] = {}
        self._by_tag: dict[tuple[str, str], tuple[int, str]] = {}
        for index, position in enumerate(positions):
            agent, records = position.config.agent.id, position.records
            for trade in trades_here(position):
                for exchange_id in filter(None, (trade.exchange_id or "").split(",")):
                    self._by_exchange_id[trade.symbol, exchange_id] = index, trade.order_id
            for order in (*records.orders, *records.executors.values()):
                self._by_order_id[order.symbol, order.id] = index, order.id
            for symbol in symbols_of(position):
                self._by_tag.setdefault((symbol, position_tag(agent, symbol)), (index, agent))

    def of(self, order: ListedOrder) -> tuple[int, str] | None:
        """The position's index and the order's id in the journals, or None if it is not ours."""
        if known := self._by_exchange_id.get((order.symbol, order.exchange_id)):
            return known
        if (parts := read_client_id(order.client_id)) and (tagged := self._by_tag.get((order.symbol, parts.tag))):
            order_id = parts.order_id(tagged[1])
            return self._by_order_id.get((order.symbol, order_id), (tagged[0], order_id))
        return self._by_order_id.get((order.symbol, order.client_id))


def resting_since(position: Position, time_us: int) -> set[str]:
    """The ids of the orders that were allowed to rest until then or later. The account dates an order by its placing,
    so only the journals can tell that an old one may just have ended."""
    orders = (*position.records.orders, *position.records.executors.values())
    return {order.id for order in orders if order.rests_until_us and order.rests_until_us >= time_us}


def has_traded(order: ListedOrder) -> bool:
    return isinstance(order.outcome, Execution) and order.outcome.amount > 0


def compare(
    position: Position, ours: dict[str, list[ListedOrder]], expected: set[str], since_us: int, now_us: int
) -> Comparison:
    """Compares a position's journals with its orders on the account, which `ours` has by their ids in the journals.

    `expected` are the ids of the trades that the journals had before the account was read. It may lack a later one.
    """
    config, records = position
    booked = {trade.order_id: trade for trade in trades_here(position)}
    wanted = [key for key, trade in booked.items() if trade.time_us >= since_us and (key in expected or key in ours)]
    wanted += [key for key, orders in ours.items() if any(order.time_us >= since_us for order in orders)]
    unreported = {*(order.id for order in records.orders), *records.executors} - records.reported
    resting = resting_since(position, now_us - UNDER_WAY_US)
    on_account, differences, matched, under_way = [], [], 0, 0
    for order_id in dict.fromkeys(wanted):
        orders, journals = ours.get(order_id, []), booked.get(order_id)
        account, worth = _trade_of(order_id, orders, config)
        figures = _differing(journals, account, worth) if journals and account else ()
        is_recent = order_id in resting or any(now_us - order.time_us < UNDER_WAY_US for order in orders)
        may_grow = any(isinstance(order.outcome, Provisional) for order in orders) and bool(figures or not account)
        if any(isinstance(order.outcome, Working) for order in orders) or (
            is_recent and (may_grow or (account and not journals and order_id in unreported))
        ):
            under_way += 1
            continue
        on_account += [account] if account else []
        if journals and account and not figures:
            matched += 1
        elif journals or account:
            kind: Kind = "figures" if figures else "not_on_account" if journals else "not_in_journals"
            differences.append(Difference(kind, journals, account, figures, not journals and order_id in unreported))
    real = (trade for trade in records.trades if trade.mode not in PRETEND and trade.time_us >= since_us)
    elsewhere = sum(trade.order_id not in booked for trade in real)
    differences.sort(key=lambda each: each.trade.time_us)
    return Comparison(config, since_us, on_account, matched, differences, under_way, elsewhere)


def _trade_of(order_id: str, orders: Iterable[ListedOrder], config: Config) -> tuple[Trade | None, Decimal]:
    """What the account's orders of one id have traded together, and the worth of their fees in the quote currency."""
    if not (traded := [order for order in orders if has_traded(order)]):
        return None, ZERO
    first, outcomes = traded[0], [order.outcome for order in traded if isinstance(order.outcome, Execution)]
    fees: dict[str, Decimal] = {}
    for outcome in outcomes:
        for unit, charge in charges_of(outcome, pair_of(first.symbol).cash).items():
            fees[unit] = fees.get(unit, ZERO) + charge
    parts = read_client_id(first.client_id)
    mode: TradeMode = "sandbox" if config.executor.sandbox else "live"
    trade = Trade(
        order_id,
        parts.horizon_start_us if parts else first.time_us,
        first.time_us,
        first.symbol,
        first.side == "buy",
        mode,
        sum((outcome.amount for outcome in outcomes), ZERO),
        sum((outcome.cost for outcome in outcomes), ZERO),
        fees,
        not any(isinstance(outcome, Provisional) for outcome in outcomes),
        place_of(config),
        ",".join(order.exchange_id for order in traded),
        True,
    )
    return trade, sum((outcome.fee for outcome in outcomes), ZERO)


def _differing(journals: Trade, account: Trade, worth: Decimal) -> tuple[str, ...]:
    """The names of the figures that differ. Fees are compared only where the exchange has told them in full. A report
    without the exchange's own figures has a fee in the coin as its `worth` in cash."""
    coin, cash = account.symbol.split("/")
    fees = account.fees
    if not journals.is_itemised:
        fees = {unit: charge for unit, charge in fees.items() if unit != coin} | {cash: worth}
    same_fees = all(_is_same(fees.get(unit, ZERO), journals.fees.get(unit, ZERO)) for unit in fees | journals.fees)
    same = {
        "side": journals.buying == account.buying,
        "coins": _is_same(journals.coins, account.coins),
        "cash": _is_same(journals.cash, account.cash),
        "fees": same_fees or not account.fees_known or FEE_CREDITS in journals.fees,  # the list has those as cash
    }
    return tuple(name for name, is_same in same.items() if not is_same)


def _is_same(one: Decimal, other: Decimal) -> bool:
    return abs(one - other) <= max(one, other) * _ROUNDING
