"""Recent orders with what became of them, for the dashboard and `ota status`."""

from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import NamedTuple

from agent.core.currencies import units_of
from agent.core.errors import excerpt
from agent.core.modes import PRETEND
from agent.core.money import readable
from agent.output.amounts import amount, listed, price_in
from agent.output.trades import read_order, read_report, tally, trade_of

Pair = tuple[bytes, bytes | None]  # an order and its report, as a journal keeps them
MOST_READ = 2000  # orders, to get past the resting ones that nobody took


class OrderRow(NamedTuple):
    """One order and what became of it, as it is shown."""

    time: str
    ordered: str
    reason: str
    status: str
    traded: str = ""  # this and the next two are empty unless something traded
    price: str = ""
    fee: str = ""
    note: str = ""
    received: str = ""  # after the fees that were taken from it


def recent_rows(read: Callable[[int], list[Pair]], count: int, is_resting: bool) -> list[OrderRow]:
    """The latest orders, without the resting ones that left the book unfilled. `read` gives so many of the latest, the
    newest first. `is_resting` says that the newest post-only order is in the book."""
    for size in (count, 10 * count, MOST_READ):
        pairs = read(size)
        if len(shown := [pair for pair in pairs if not was_not_taken(*pair)]) >= count or len(pairs) < size:
            break
    return order_rows(shown[:count], is_resting)


def was_not_taken(payload: bytes, answer: bytes | None) -> bool:
    """Whether an order has rested, and left the book unfilled."""
    report = answer and read_report(answer)
    return bool(report and report.status == "expired" and not report.quantity and read_order(payload).post_only)


def order_rows(pairs: Iterable[Pair], is_resting: bool = False, with_units: bool = False) -> list[OrderRow]:
    """The rows of some orders. `with_units` gives their prices a currency."""
    return [_row(*pair, is_resting, with_units) for pair in pairs]


def _row(payload: bytes, answer: bytes | None, is_resting: bool, with_units: bool) -> OrderRow:
    order = read_order(payload)

    def price(value: Decimal | None) -> str:
        return price_in(float(value or 0), order.symbol) if with_units else readable(float(value or 0))

    unit = units_of(order.symbol, order.side == "buy").given
    row = OrderRow(order.time[:19].replace("T", " "), amount(order.quantity, unit), order.reason, "no report")
    if answer is None:
        if not order.post_only:
            return row
        status = f"resting at {price(order.price)}" if is_resting else row.status
        return row._replace(status=status, note="an offer in the book, which need not trade")
    report = read_report(answer)
    mode = "paper" if report.paper else report.mode
    status = f"{report.status}{' as maker' * report.maker}{f' ({mode})' * (mode in PRETEND)}"
    row = row._replace(status=status, note=excerpt(report.reason or "", 200))
    if not (trade := trade_of(order, report)):
        return row
    total = tally(trade.symbol, trade.buying, [trade])
    return row._replace(
        received=amount(total.received, total.units.obtained),
        traded=amount(trade.cash if trade.buying else trade.coins, unit),
        price=price(report.price),
        fee=listed(trade.fees, trade.fees_known),
    )
