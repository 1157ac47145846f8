"""One position's share of the account's history: how much of it has been read, and which of its orders are ours.

By the exchanges' docs, no order that has traded drops out of their lists. Binance archives those that have not after 90
days. Kraken and Gemini list an order only once it has ended.
"""

from decimal import Decimal
from typing import NamedTuple

import msgspec

from agent.config import Config
from agent.core.currencies import units_of
from agent.core.money import ZERO, amount, plain
from agent.core.times import DAY, HOUR, MINUTE, NEVER, iso, parse_time, to_us
from agent.executor.client_ids import ClientId, is_from_an_earlier_release, position_tag, read_client_id
from agent.executor.exchange import Execution, ListedOrder, Provisional, Withdrawal, details_of
from agent.executor.fill_reports import as_amount
from agent.executor.journal import ExecutorJournal, JournalIdentity, OrderRecord
from agent.executor.orders import ChildOrder
from agent.mqtt.messages import OrderMessage, encode
from agent.mqtt.topics import Topics, order_id

OVERLAP_US = 10 * MINUTE  # of two readings. It is longer than a request lives and a list lags, together.
SINGLE_US = 92 * DAY  # a single horizon with no start is looked for at least this far back
FURTHEST_US = 400 * DAY
EARLIER_SEQUENCES = 5000  # so many of a horizon's ids are tried on the orders of an earlier release
MOST_KEPT = 2000  # of the starts of horizons, and of the ids that the owner has been told of


class _Read(msgspec.Struct, frozen=True):
    """The span of the account's history that the journal holds, and what the owner has been told of its end."""

    from_us: int
    until_us: int
    told: list[str] = []  # the exchange's ids
    withdrawals_until_us: int | None = None  # if that is earlier, since a start does not wait for them


class Found(NamedTuple):
    """An order of ours that the account shows and the journal lacks."""

    record: OrderRecord
    order: OrderMessage
    child: ChildOrder
    listed: ListedOrder


class PositionHistory:
    """What one position knows of the account's orders. It places nothing until that `is_complete`."""

    def __init__(
        self, config: Config, journal: ExecutorJournal, place: str, identity: JournalIdentity, now_us: int
    ) -> None:
        self._agent, self._journal, self._place = config.agent.id, journal, place
        self._name, self._created_us = f"history read on {place}", identity.created_us
        read = journal.note(self._name, _Read)
        until_us = max(identity.created_us, journal.last_sent_us(place), now_us - FURTHEST_US)
        self._read = read or _Read(min(identity.created_us, now_us), min(until_us, now_us))
        self._wanted_from_us = NEVER if read else _recent_from_us(config, now_us)
        self._unnamed: dict[str, ListedOrder] = {}  # perhaps ours, from an earlier release, by client id
        self._starts: set[int] = set()  # of the horizons that we have heard of
        self._untried: set[int] = set()  # those whose ids have not been tried on them
        self.is_offered = False  # whether anything reads the account's orders for it
        self.interruptions = 0  # in which others may have traded for the position
        self._read_after: int | None = None  # the count of those when the last whole reading began

    @property
    def is_complete(self) -> bool:
        is_recent = self._read_after == self.interruptions and self._wanted_from_us >= self._read.from_us
        return is_recent or not self.is_offered

    @property
    def since_us(self) -> int:
        """Where the next reading must begin."""
        since_us = self._read.until_us - OVERLAP_US
        return min(since_us, self._wanted_from_us) if self._wanted_from_us < self._read.from_us else since_us

    @property
    def withdrawals_since_us(self) -> int:
        return (self._read.withdrawals_until_us or self._read.until_us) - OVERLAP_US

    def need(self, horizon_start: str, now_us: int) -> None:
        """Notes that the agent may lack the trades of this horizon."""
        start_us = parse_time(horizon_start)
        self._wanted_from_us = min(self._wanted_from_us, max(start_us, now_us - FURTHEST_US))
        if start_us not in self._starts and len(self._starts) < MOST_KEPT:
            self._starts.add(start_us)
            self._untried.add(start_us)

    @property
    def has_ids_to_try(self) -> bool:
        return bool(self._unnamed and self._untried)

    def lacking(self, orders: list[ListedOrder]) -> list[Found]:
        """Those of a reading's orders that are ours by their client id, and that the journal lacks."""
        found: dict[str, Found] = {}
        for listed in sorted(orders, key=_amount_of):  # of two with one client id, the one that has traded counts
            parts = read_client_id(listed.client_id)
            if parts and parts.tag == position_tag(self._agent, listed.symbol):
                found |= {each.record.id: each for each in self._if_lacking(parts, listed)}
            elif listed.client_id and is_from_an_earlier_release(listed.client_id) and self._may_lack(listed):
                self._unnamed[listed.client_id], self._untried = listed, set(self._starts)
        return list(found.values())

    def lacking_of_earlier_releases(self) -> list[Found]:
        """The same for orders whose client id says nothing. They can be told only by trying a known horizon's ids."""
        found = []
        while self.has_ids_to_try:
            start_us = self._untried.pop()
            for sequence in range(1, EARLIER_SEQUENCES):
                if listed := self._unnamed.pop(order_id(Topics("live", self._agent), start_us, sequence), None):
                    found += self._if_lacking(ClientId("", start_us, sequence), listed)
        return found

    def untold(self, orders: list[ListedOrder], withdrawals: list[Withdrawal]) -> dict[str, str]:
        """What the owner has done since this journal was made and has not been told of, in words, by the exchange's id.
        An order of any position of this program is none of that."""
        by_hand = (each for each in orders if _is_the_owners(each) and isinstance(each.outcome, Execution))
        words = {
            each.exchange_id: f"a {'purchase' if each.side == 'buy' else 'sale'} of {plain(_amount_of(each))} "
            f"{each.symbol.replace('/', ' for ')} at {iso(each.time_us // 10**6 * 10**6)}"
            for each in by_hand
            if _traded(each) and each.time_us >= self._created_us
        }
        words |= {
            each.exchange_id: f"a withdrawal of {amount(each.amount, each.currency)} at "
            f"{iso(each.time_us // 10**6 * 10**6)}"
            for each in withdrawals
            if each.time_us >= self._created_us
        }
        return {name: text for name, text in words.items() if name not in self._read.told}

    def note_read(
        self, since_us: int, began_us: int, interruptions: int, told: list[str], has_withdrawals: bool
    ) -> None:
        """Notes a whole reading, once all that it has found is stored."""
        from_us, told = min(self._read.from_us, since_us), [*self._read.told, *told][-MOST_KEPT:]
        read = _Read(from_us, began_us, told, None if has_withdrawals else self.withdrawals_since_us + OVERLAP_US)
        self._journal.keep_note(self._name, read)
        self._read, self._read_after = read, interruptions

    def _may_lack(self, listed: ListedOrder) -> bool:
        known = self._journal.find(listed.client_id or "")
        return bool(_amount_of(listed)) and not (
            known and known.place == self._place and known.report and known.exposure
        )

    def _if_lacking(self, parts: ClientId, listed: ListedOrder) -> list[Found]:
        known = self._journal.find(parts.order_id(self._agent))
        if known and known.place == self._place:
            is_ours_anyway = known.stage == "sent" or (known.report and known.exposure)
            if is_ours_anyway or not (_amount_of(listed) or (known.stage == "queued" and _may_trade(listed))):
                return []
        order = _order_of(self._agent, parts, listed)
        record = OrderRecord(order.id, encode(order), self._place, "sent", listed.time_us, Decimal(order.quantity))
        child = ChildOrder(
            parent_id=order.id,
            client_id=listed.client_id or "",
            symbol=listed.symbol,
            side=listed.side,
            sent_us=listed.time_us,
            exchange_id=listed.exchange_id,
        )
        return [Found(record, order, child, listed)]


def _recent_from_us(config: Config, now_us: int) -> int:
    """The earliest start of a horizon that a journal which is lost may still have under way."""
    terms = config.horizon
    if terms.repeats and terms.cycle_us:
        from_us = now_us - terms.cycle_us * 5 // 4 - HOUR  # a calendar's cycles differ in length
    else:
        from_us = to_us(terms.start) if terms.start else now_us - max(SINGLE_US, terms.length_from(now_us))
    return max(from_us, now_us - FURTHEST_US)


def _traded(listed: ListedOrder) -> Decimal:
    return listed.outcome.amount if isinstance(listed.outcome, Execution) else ZERO


def _amount_of(listed: ListedOrder) -> Decimal:
    """What an order has traded, which for one that is filled is its size, however its figures lag."""
    is_filled = isinstance(listed.outcome, Execution) and details_of(listed.outcome).is_filled
    return max(_traded(listed), listed.size if is_filled else ZERO)


def _may_trade(listed: ListedOrder) -> bool:
    """Whether its figures may still grow."""
    return not isinstance(listed.outcome, Execution) or isinstance(listed.outcome, Provisional)


def _is_the_owners(listed: ListedOrder) -> bool:
    return not (read_client_id(listed.client_id) or is_from_an_earlier_release(listed.client_id or ""))


def _order_of(agent: str, parts: ClientId, listed: ListedOrder) -> OrderMessage:
    """An order's message, as far as the account can tell it."""
    coins, cash = listed.outcome[:2] if isinstance(listed.outcome, Execution) else (ZERO, ZERO)
    price = listed.limit or (cash / coins if coins else Decimal(1))
    quantity = max(listed.size * price, cash) if listed.side == "buy" else max(listed.size, coins)
    return OrderMessage(
        schema=1,
        id=parts.order_id(agent),
        mode="live",
        agent=agent,
        sequence=parts.sequence,
        horizon_start=iso(parts.horizon_start_us),
        time=iso(listed.time_us),
        expires_at=None,
        symbol=listed.symbol,
        side="buy" if listed.side == "buy" else "sell",
        quantity=as_amount(quantity),
        cumulative_quantity=as_amount(quantity),
        price=as_amount(price),
        limit_price=None,
        reason="recovered",
        unit=units_of(listed.symbol, listed.side == "buy").given,
    )
