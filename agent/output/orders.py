"""Recent orders with what became of them, for the dashboard and `ota status`."""

from collections.abc import Iterable
from typing import NamedTuple

from agent.core.errors import excerpt
from agent.core.modes import PRETEND
from agent.core.money import readable
from agent.output.amounts import amount, listed
from agent.output.trades import read_order, read_report, trade_of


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


def order_rows(pairs: Iterable[tuple[bytes, bytes | None]]) -> list[OrderRow]:
    return [_row(*pair) for pair in pairs]


def _row(payload: bytes, answer: bytes | None) -> OrderRow:
    order = read_order(payload)
    unit = order.symbol.split("/")[order.side == "buy"]
    row = OrderRow(order.time[:19].replace("T", " "), amount(order.quantity, unit), order.reason, "no report")
    if answer is None:
        return row
    report = read_report(answer)
    mode = "paper" if report.paper else report.mode
    status = f"{report.status} ({mode})" if mode in PRETEND else report.status
    row = row._replace(status=status, note=excerpt(report.reason or "", 200))
    if not (trade := trade_of(order, report)):
        return row
    return row._replace(
        traded=amount(trade.cash if trade.buying else trade.coins, unit),
        price=readable(float(report.price or 0)),
        fee=listed(trade.fees, trade.fees_known),
    )
