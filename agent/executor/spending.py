"""What trades have taken out of the account, fees included, and what that leaves of a horizon's budget."""

from decimal import Decimal

from agent.core.money import ZERO
from agent.core.times import DAY, NEVER, parse_time
from agent.executor.journal import ExecutorJournal, Record
from agent.mqtt.messages import FillMessage, OrderMessage, decode

BUDGET_SPENT = "the fees have used up what was left of its horizon's budget"


def left_of_budget(journal: ExecutorJournal, place: str, order: OrderMessage, fee_room: Decimal) -> Decimal | None:
    """None if the order's horizon has no budget. A fee that is not known counts as `fee_room` allows for it."""
    if not (order.context and order.context.budget):
        return None
    spent = ZERO
    for record in journal.traded(place, parse_time(order.horizon_start) - DAY, order.horizon_start):
        other = decode(record.payload, OrderMessage)
        if other.id != order.id and (other.horizon_start, other.side) == (order.horizon_start, order.side):
            spent += _with_fee(record, fee_room)
    return max(ZERO, Decimal(order.context.budget) - spent)


def spent_in_all(journal: ExecutorJournal, place: str, symbol: str, side: str) -> Decimal:
    spent = ZERO
    for record in journal.traded(place, -NEVER):
        order = decode(record.payload, OrderMessage)
        if (order.symbol, order.side) == (symbol, side):
            spent += _with_fee(record, Decimal(1)) if side == "buy" else record.exposure
    return spent


def _with_fee(record: Record, fee_room: Decimal) -> Decimal:
    """A report that gives a reason may have only a part of its fee, if the exchange was slow to list its trades."""
    report = decode(record.report, FillMessage) if record.report else None
    if report is None or report.fee is None:
        return record.exposure * fee_room
    known = record.exposure + Decimal(report.fee)
    return max(known, record.exposure * fee_room) if report.reason else known
