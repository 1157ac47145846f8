"""Fill reports: the one final message for each order, within the limits that the agent checks it against."""

import contextlib
from decimal import Decimal
from typing import Literal

import msgspec

from agent.core.errors import ensure
from agent.core.money import ZERO, plain
from agent.core.times import iso
from agent.executor.journal import OrderRecord, mode_of
from agent.executor.orders import ChildOrder
from agent.mqtt.messages import FillMessage, TradeDetails, decode, encode

MOST_FEE_CURRENCIES = 8


def with_report(
    record: OrderRecord,
    now_us: int,
    quantity: Decimal = ZERO,
    price: Decimal = ZERO,
    fee: Decimal | None = ZERO,
    *,
    reason: str | None = None,
    rejected: bool = False,
    dust: bool = False,
    complete: bool = False,
    exhausted: bool = False,
    child: ChildOrder | None = None,
    fee_saved: Decimal | None = None,
) -> OrderRecord:
    """The record with its final report, and not stored yet.

    `complete` is for a purchase that got all of its coins for less than its cash. `child` holds the exchange's own
    figures. `fee_saved` is given for an order that has rested.
    """
    ensure(0 <= quantity <= record.exposure, "a report is never for more than was ordered")
    status: Literal["filled", "partial", "expired", "rejected"] = "rejected" if rejected else "expired"
    if quantity and not rejected:
        status = "filled" if complete or quantity == record.exposure else "partial"
    report = FillMessage(
        order_id=record.id,
        status=status,
        quantity=as_amount(quantity),
        price=as_amount(price),
        fee=None if fee is None else as_amount(fee),
        time=iso(now_us),
        reason=reason,
        dust=dust,
        paper=mode_of(record.place) == "paper",
        mode=mode_of(record.place),
        exhausted=exhausted,
        trade=_details(record.place, child) if quantity and child else msgspec.UNSET,
        maker=bool(quantity and fee_saved is not None) or msgspec.UNSET,
        fee_saved=as_amount(max(ZERO, fee_saved)) if quantity and fee_saved is not None else msgspec.UNSET,
    )
    return record._replace(exposure=quantity, report=encode(report))


def as_amount(amount: Decimal) -> str:
    """An amount as text, within the digits that a message may have."""
    text = plain(amount)
    return plain(Decimal(text[: text.index(".") + 41])) if "." in text else text


def _details(place: str, child: ChildOrder) -> TradeDetails | msgspec.UnsetType:
    """The exchange's own figures, unless they are such that the agent would refuse the whole report."""
    details = TradeDetails(
        venue=place,
        time=iso(child.sent_us),
        coins=as_amount(child.filled),
        cash=as_amount(child.cost),
        fees={currency: as_amount(amount) for currency, amount in child.charges.items()},
        fees_known=child.fees_known,
        exchange_id=child.exchange_id,
    )
    with contextlib.suppress(ValueError):
        if len(child.charges) <= MOST_FEE_CURRENCIES:
            return decode(encode(details), TradeDetails)
    return msgspec.UNSET
