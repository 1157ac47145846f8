"""Reading the rows of an account's lists, which also hold whatever its owner and other programs have done."""

import contextlib
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

from agent.core.errors import excerpt
from agent.core.money import ZERO
from agent.core.times import SECOND
from agent.executor.exchange import Execution, ListedOrder, Withdrawal, Working
from agent.venues.base import MALFORMED
from agent.venues.limits import number

# Our client ids are UUIDs of version 8, and were of version 5. The exchanges' own apps make those of version 4.
_MAY_BE_OURS = re.compile(r"(?i)[0-9a-f]{8}-?[0-9a-f]{4}-?[58][0-9a-f]{3}-?[0-9a-f]{4}-?[0-9a-f]{12}")
_LAST_US = 32_503_680_000 * SECOND  # the year 3000


def read_orders(rows: Iterable[Any], client_key: str, read: Callable[[Any], ListedOrder | None]) -> list[ListedOrder]:
    """The orders in a page's rows. `read` gives None for one that is not wanted. A row that cannot be read is passed
    over only if its client id, which `client_key` names, shows that it is not ours."""
    orders = []
    for row in rows:
        try:
            if order := read(row):
                orders.append(order)
        except MALFORMED:
            if _MAY_BE_OURS.fullmatch(str(row.get(client_key))):
                raise
    return orders


def listed_order(
    exchange_id: object,
    client_id: object,
    symbol: str,
    side: str,
    placed_us: int,
    size: object,
    limit: object,
    outcome: Callable[[], Execution | Working],
) -> ListedOrder:
    """An order from the fields of its row. One whose outcome cannot be read is `Working`, so that it is looked up.
    One that names no amount of the coin has the size that it has traded."""
    if side.lower() not in ("buy", "sell") or not exchange_id:
        raise ValueError(side)
    reference = excerpt(exchange_id, 100)
    try:
        found = outcome()
    except MALFORMED:
        found = Working(reference)
    amount = _number_or_zero(size) or (found.amount if isinstance(found, Execution) else ZERO)
    own_id = excerpt(client_id, 128) if client_id else None
    return ListedOrder(reference, own_id, symbol, side.lower(), placed_us, amount, _number_or_zero(limit), found)


def read_withdrawals(rows: Iterable[Any], since_us: int, read: Callable[[Any], Withdrawal | None]) -> list[Withdrawal]:
    """The withdrawals in some rows, the oldest first. No order depends on them, so an odd row is passed over."""
    found = []
    for row in rows:
        with contextlib.suppress(*MALFORMED):
            if (each := read(row)) and each.amount > 0 and each.time_us >= since_us:
                found.append(each._replace(exchange_id=excerpt(each.exchange_id, 100)))
    return sorted(found, key=lambda each: each.time_us)


def time_us(value: object, unit_us: int) -> int:
    """A Unix time in seconds or milliseconds, as microseconds."""
    if (moment_us := int(number(value) * unit_us)) >= _LAST_US:
        raise ValueError(value)
    return moment_us


def signed_number(value: object) -> Decimal:
    return -number(text[1:]) if (text := str(value)).startswith("-") else number(text)


def _number_or_zero(value: object) -> Decimal:
    with contextlib.suppress(*MALFORMED):
        return number(value)
    return ZERO
