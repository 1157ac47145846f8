"""Trades as the account shows them: both legs, and each fee in the currency that it was charged in."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import msgspec

from agent.core.currencies import Units, pair_of, units_of
from agent.core.modes import TradeMode
from agent.core.money import ZERO, decimals_of
from agent.core.outputs import Result
from agent.core.times import parse_time
from agent.mqtt.messages import TradeDetails

_FURTHER_FEE = re.compile(r"a further fee of ([0-9]{1,30}(?:\.[0-9]{1,60})?) ([^\s,]{1,20})")

FEE_CREDITS = "KFEE"  # Kraken's, which pay a fee in place of cash
CREDITS_MAY_HAVE_PAID = f"fee credits ({FEE_CREDITS}) may have paid its fee, and kraken's ledger did not say"


class StoredOrder(msgspec.Struct, frozen=True):
    """The fields of an order that reports need. What a journal holds has been checked already."""

    id: str
    horizon_start: str
    time: str
    symbol: str
    side: str
    quantity: Decimal
    price: Decimal
    reason: str
    post_only: bool = False
    expires_at: str | None = None

    @property
    def rests_until_us(self) -> int:
        """The latest that a resting order stays in the book, and 0 for any other."""
        return parse_time(self.expires_at) if self.post_only and self.expires_at else 0


class StoredReport(msgspec.Struct, frozen=True):
    """The fields of an executor's report that give its trade."""

    status: str
    quantity: Decimal = ZERO
    price: Decimal | None = None
    fee: Decimal | None = None
    time: str | None = None
    reason: str | None = None
    paper: bool = False
    mode: TradeMode | None = None
    trade: TradeDetails | None = None
    order_id: str = ""
    maker: bool = False
    fee_saved: Decimal = ZERO


read_order = msgspec.json.Decoder(StoredOrder).decode
read_report = msgspec.json.Decoder(StoredReport).decode


class Trade(NamedTuple):
    """One order's trade: both legs, and the fees."""

    order_id: str
    horizon_start_us: int
    time_us: int
    symbol: str
    buying: bool
    mode: TradeMode
    coins: Decimal
    cash: Decimal
    fees: dict[str, Decimal]  # by currency, and apart from both legs
    fees_known: bool
    venue: str | None
    exchange_id: str | None = None  # the exchange's own id of the order
    is_itemised: bool = False  # its figures are the exchange's own, and not worked out from a quantity and a price
    is_maker: bool = False
    fee_saved: Decimal = ZERO  # against the taker's fee, in the quote currency
    credits_may_have_paid: bool = False  # its fee, which is then stated in cash all the same


def trade_of(order: StoredOrder, report: StoredReport) -> Trade | None:
    """The trade that a report tells of, or None if nothing traded.

    A report without the exchange's own figures has its fee in the quote currency.
    """
    if not (report.quantity and report.price):
        return None
    buying = order.side == "buy"
    if details := report.trade:
        coins, cash, fees_known = Decimal(details.coins), Decimal(details.cash), details.fees_known
        fees = {currency: Decimal(amount) for currency, amount in details.fees.items()}
    else:
        coins, cash = _legs(report.quantity, report.price, buying)
        fees = {pair_of(order.symbol).cash: report.fee or ZERO}
        fees |= {currency: Decimal(amount) for amount, currency in _FURTHER_FEE.findall(report.reason or "")}
        fees_known = report.fee is not None and "fee is not known" not in (report.reason or "")
    return Trade(
        order.id,
        parse_time(order.horizon_start),
        _time_us(details.time if details else report.time, order),
        order.symbol,
        buying,
        "paper" if report.paper else report.mode or "exchange",
        coins,
        cash,
        {currency: amount for currency, amount in fees.items() if amount},
        fees_known,
        details.venue if details else None,
        details.exchange_id if details else None,
        details is not None,
        report.maker,
        report.fee_saved,
        CREDITS_MAY_HAVE_PAID in (report.reason or ""),
    )


def trades_in(pairs: Iterable[tuple[bytes, bytes | None]]) -> list[Trade]:
    """The trades in pairs of orders and their reports, as a journal keeps them."""
    found = (trade_of(read_order(order), read_report(report)) for order, report in pairs if report)
    return [trade for trade in found if trade]


def _legs(quantity: Decimal, price: Decimal, buying: bool) -> tuple[Decimal, Decimal]:
    """A trade's coins and cash. The price has 15 digits, so 14 give back the amount that it was worked out from."""
    if buying:
        return Decimal(f"{quantity / price:.14g}"), quantity
    return quantity, Decimal(f"{quantity * price:.14g}")


def _time_us(time: str | None, order: StoredOrder) -> int:
    """A report's time, or else its order's. Another program's report may have no time, or one that is no date."""
    try:
        return parse_time(time or order.time)
    except ValueError:
        return parse_time(order.time)


class Tally(msgspec.Struct):
    """The sum of some trades on one side of one market."""

    symbol: str
    buying: bool
    count: int = 0
    coins: Decimal = ZERO
    cash: Decimal = ZERO
    fees: dict[str, Decimal] = {}
    fees_known: bool = True
    given_as_maker: Decimal = ZERO
    cash_saved: Decimal = ZERO  # the fees that were saved against the taker's,
    coins_saved: Decimal = ZERO  # and the same in the coin, at each trade's price

    def add(self, trade: Trade) -> None:
        self.count += 1
        self.coins += trade.coins
        self.cash += trade.cash
        self.fees_known &= trade.fees_known
        if trade.is_maker and trade.cash:
            self.given_as_maker += trade.cash if self.buying else trade.coins
            self.cash_saved += trade.fee_saved
            self.coins_saved += trade.fee_saved * trade.coins / trade.cash
        for currency, amount in trade.fees.items():
            self.fees[currency] = self.fees.get(currency, ZERO) + amount

    @property
    def units(self) -> Units:
        return units_of(self.symbol, self.buying)

    @property
    def given(self) -> Decimal:
        return self.cash if self.buying else self.coins

    @property
    def gross(self) -> Decimal:
        return self.coins if self.buying else self.cash

    @property
    def received(self) -> Decimal:
        """What has come into the account, after the fees that were taken from it."""
        return self.gross - self.fees.get(self.units.obtained, ZERO)

    @property
    def spent(self) -> Decimal:
        """What has left the account, with the fees that were charged on top of it."""
        return self.given + self.fees.get(self.units.given, ZERO)

    def rest_of(self, result: Result) -> Decimal:
        """What the horizon of these trades has left. A result reckons a quantity that includes the fee with the
        configured one, and this goes by the fees that were charged. What is carried stays as it was reckoned."""
        is_exact = self.fees_known and self.count and result.outcome != "unconfirmed"
        if not (result.unconverted_with_fee and is_exact) or result.target or result.carried_out:
            return result.rest
        budget = (result.converted + result.unconverted) * result.unconverted_with_fee / result.unconverted
        return max(ZERO, budget - self.spent)

    def lead_over(self, other: Decimal) -> Decimal:
        """How much more they have received than `other`. Cash is rounded first, so that the figures shown add up."""
        if (decimals := decimals_of(self.units.obtained)) is None:
            return self.received - other
        return round(self.received, decimals) - round(other, decimals)

    @property
    def maker_share(self) -> float:
        return float(self.given_as_maker / self.given) if self.given else 0.0

    @property
    def fees_saved(self) -> Decimal:
        """In the currency that is obtained, as a result counts them."""
        return self.coins_saved if self.buying else self.cash_saved

    @property
    def average_price(self) -> float | None:
        return float(self.cash / self.coins) if self.coins else None

    @property
    def changes(self) -> dict[str, Decimal]:
        """By how much each of the account's balances has moved."""
        changes = dict(zip(self.units, (-self.given, self.gross), strict=True))
        for currency, amount in self.fees.items():
            changes[currency] = changes.get(currency, ZERO) - amount
        return changes

    def had_it_traded_at(self, price: float) -> Decimal:
        """What the same quantity would have received at that price, with the same share taken in fees."""
        gross = self.given / Decimal(price) if self.buying else self.given * Decimal(price)
        return gross * self.received / self.gross if self.gross else ZERO


def tally(symbol: str, buying: bool, trades: Iterable[Trade]) -> Tally:
    total = Tally(symbol, buying)
    for trade in trades:
        total.add(trade)
    return total
