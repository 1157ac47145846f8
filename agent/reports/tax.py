"""Real trades, in the CSV layouts of tax tools. Each fee stands apart from both legs, in its own currency."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from agent.core.modes import PRETEND
from agent.core.money import plain
from agent.core.times import parse_time, to_datetime
from agent.output.trades import Trade
from agent.reports.ledger import text_cell
from agent.reports.period import Period
from agent.reports.records import Records

Leg = tuple[str, str]  # an amount and its currency
NO_LEG: Leg = ("", "")


class _Row(NamedTuple):
    """One row of a tax file. A row has room for one fee. Each further one gets a row with no legs."""

    trade: Trade
    wallet: str
    fee: Leg
    sent: Leg = NO_LEG
    received: Leg = NO_LEG

    @property
    def note(self) -> str:
        trade = self.trade
        own_id = f" (the exchange's order {trade.exchange_id})" if trade.exchange_id else ""
        if self.sent == NO_LEG:
            return f"a further fee of order {trade.order_id}{own_id}"
        doubt = ", whose fee credits may have paid" * trade.credits_may_have_paid
        return f"order {trade.order_id}{doubt if trade.fees_known else ', whose fee is not known in full'}{own_id}"


def _bittytax(row: _Row) -> list[str]:
    kind, sent = ("Spend", ("0", row.fee[1])) if row.sent == NO_LEG else ("Trade", row.sent)
    time = f"{to_datetime(row.trade.time_us):%Y-%m-%dT%H:%M:%S.%f} UTC"
    return [kind, *row.received, "", *sent, "", *row.fee, "", row.wallet, time, row.note]


def _koinly(row: _Row) -> list[str]:
    sent, fee, label = (row.fee, NO_LEG, "cost") if row.sent == NO_LEG else (row.sent, row.fee, "")
    time = f"{to_datetime(row.trade.time_us):%Y-%m-%d %H:%M:%S}"
    return [time, *sent, *row.received, *fee, "", "", label, f"{row.wallet} {row.note}", row.trade.order_id]


LAYOUTS: dict[str, tuple[str, Callable[[_Row], list[str]]]] = {
    "bittytax": (
        "Type,Buy Quantity,Buy Asset,Buy Value in GBP,Sell Quantity,Sell Asset,Sell Value in GBP,Fee Quantity,"
        "Fee Asset,Fee Value in GBP,Wallet,Timestamp,Note",
        _bittytax,
    ),
    "koinly": (
        "Date,Sent Amount,Sent Currency,Received Amount,Received Currency,Fee Amount,Fee Currency,Net Worth Amount,"
        "Net Worth Currency,Label,Description,TxHash",
        _koinly,
    ),
}


def tax_file(layout: str, records: Records, period: Period, venue: str) -> tuple[str, list[str]]:
    """The file's text, and what its reader must know. `venue` is for the trades that do not name theirs."""
    return joint_tax_file(layout, [(records, venue)], period)


def joint_tax_file(layout: str, positions: Sequence[tuple[Records, str]], period: Period) -> tuple[str, list[str]]:
    """The same for the records and venues of several positions, with all their trades in order of time."""
    header, cells = LAYOUTS[layout]
    everything = (each._replace(venue=each.venue or venue) for records, venue in positions for each in records.trades)
    trades = sorted((trade for trade in everything if period.holds(trade.time_us)), key=lambda trade: trade.time_us)
    real = [trade for trade in trades if trade.mode not in PRETEND]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(header.split(","))
    writer.writerows(map(text_cell, cells(row)) for trade in real for row in _rows(trade))
    unreported = [
        each.id for records, _ in positions for each in records.unreported if period.holds(parse_time(each.time))
    ]
    cautions = list(_cautions(real, len(trades) - len(real), unreported))
    if any(period.holds(parse_time(each.time)) for records, _ in positions for each in records.resting):
        cautions.append("An order may be resting in the book. What it trades is in the file only once it has ended.")
    return text.getvalue(), cautions


def _rows(trade: Trade) -> Iterator[_Row]:
    coin, cash = trade.symbol.split("/")
    coins, money = _leg(trade.coins, coin), _leg(trade.cash, cash)
    venue = trade.venue or ""
    wallet = "Binance.US" if venue == "binanceus" else venue.removeprefix("ccxt:").capitalize()
    first, *others = [_leg(amount, currency) for currency, amount in trade.fees.items()] or [NO_LEG]
    yield _Row(trade, wallet, first, *((money, coins) if trade.buying else (coins, money)))
    yield from (_Row(trade, wallet, fee) for fee in others)


def _leg(amount: Decimal, currency: str) -> Leg:
    return plain(amount), currency


def _cautions(real: Sequence[Trade], pretend: int, unreported: Sequence[str]) -> Iterator[str]:
    if not real:
        yield "There is no real trade to export, so the file has only its header."
    if pretend:
        yield f"Fills on paper or in a sandbox are left out: {pretend:,}."
    if unreported:
        yield f"Orders without a report are left out, and may have traded: {_some(unreported)}. Check the account."
    if unknown := [trade.order_id for trade in real if not trade.fees_known]:
        yield f"The fee is not known in full for these orders, so add it from the account: {_some(unknown)}."
    if doubted := [trade.order_id for trade in real if trade.credits_may_have_paid]:
        yield (
            f"Kraken's fee credits may have paid the fee of these orders, which the file has as cash: "
            f"{_some(doubted)}. Their rows say so. Correct them from Kraken's ledger, which we can read only with "
            'the right "Query Ledger Entries", and not for orders that come close together.'
        )


def _some(ids: Sequence[str]) -> str:
    return ", ".join(ids[:3]) + (f" and {len(ids) - 3:,} more" if len(ids) > 3 else "")
