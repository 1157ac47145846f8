"""A statement: for each horizon and in total, what was traded, beside what TWAP and converting at once would have."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from agent.config import Config
from agent.core.modes import PRETEND, TradeMode, may_settle
from agent.core.money import ZERO
from agent.core.outputs import Result
from agent.core.times import iso, parse_time
from agent.output.horizons import horizon_document, price_for
from agent.output.trades import Tally, Trade, tally
from agent.reports.period import Period
from agent.reports.records import Records


class Line(NamedTuple):
    """One horizon."""

    start_us: int
    end_us: int
    mode: TradeMode | None
    trades: list[Trade]
    total: Tally
    unconverted: Decimal
    result: Result | None  # None until it has closed

    @property
    def outcome(self) -> str:
        return self.result.outcome if self.result else "open"

    def price_of(self, baseline: str) -> float | None:
        """Of "twap" or "at_once"."""
        if self.result is None:
            return None
        return price_for(getattr(self.result, f"{baseline}_ratio"), self.result, self.total.buying)

    def would_have(self, baseline: str) -> Decimal | None:
        """What that baseline would have received for what has traded. None where there is nothing to compare."""
        price = self.price_of(baseline)
        return self.total.had_it_traded_at(price) if price and self.trades else None


class Section(NamedTuple):
    """The horizons on one side of one market. Practice is never added to real money, nor cash to coins."""

    symbol: str
    buying: bool
    practice: TradeMode | None
    lines: list[Line]

    @property
    def closed(self) -> list[Line]:
        return [line for line in self.lines if line.result]

    @property
    def total(self) -> Tally:
        """Of the horizons that have closed."""
        return tally(self.symbol, self.buying, (trade for line in self.closed for trade in line.trades))

    @property
    def everything(self) -> Tally:
        return tally(self.symbol, self.buying, (trade for line in self.lines for trade in line.trades))

    @property
    def unconverted(self) -> Decimal:
        return sum((line.unconverted for line in self.closed), ZERO)

    def would_have(self, baseline: str) -> Decimal | None:
        amounts = [amount for line in self.lines if (amount := line.would_have(baseline)) is not None]
        return sum(amounts, ZERO) if amounts else None


class Statement(NamedTuple):
    agent: str
    period: Period
    sections: list[Section]
    notes: list[str]


def make_statement(config: Config, records: Records, period: Period) -> Statement:
    """A horizon is in the period if its deadline is. One that is still open also counts if it has begun by then."""
    sections: dict[tuple[str, bool, TradeMode | None], Section] = {}
    lines = list(_lines(config, records))
    for line in lines:
        is_under_way = not line.result and line.start_us < period.end_us and line.end_us > period.start_us
        if period.holds_deadline(line.end_us) or is_under_way:
            key = line.total.symbol, line.total.buying, line.mode if line.mode in PRETEND else None
            sections.setdefault(key, Section(*key, [])).lines.append(line)
    return Statement(config.agent.id, period, list(sections.values()), list(_notes(records, lines, period)))


def _lines(config: Config, records: Records) -> Iterator[Line]:
    """A result does not name its market, which may have changed since. Its orders do."""
    markets = {parse_time(order.horizon_start): (order.symbol, order.side == "buy") for order in records.orders}
    by_horizon: dict[int, list[Trade]] = {}
    for trade in records.trades:
        if trade.order_id not in records.unbooked:
            by_horizon.setdefault(trade.horizon_start_us, []).append(trade)

    def line(start_us: int, end_us: int, mode: TradeMode | None, market: tuple[str, bool]) -> Line:
        trades = by_horizon.get(start_us, [])
        if mode == "exchange" and trades and all(trade.mode == "sandbox" for trade in trades):
            mode = "sandbox"
        if real := [trade for trade in trades if trade.mode not in PRETEND]:  # money that has moved outranks practice
            trades, mode = real, real[0].mode if mode in PRETEND else mode
        trades = [trade for trade in trades if may_settle(trade.mode, mode)]
        return Line(start_us, end_us, mode, trades, tally(*market, trades), ZERO, None)

    for result in records.results:
        market = markets.get(result.start_us, (config.market.symbol, config.buying))
        found = line(result.start_us, result.end_us, result.mode, market)
        yield found._replace(unconverted=result.unconverted, result=result)
    closed = {result.start_us for result in records.results}  # one may have closed since the state was read
    for horizon in records.state.horizons:
        if horizon.start_us not in closed:
            found = line(horizon.start_us, horizon.end_us, records.state.mode, (horizon.symbol, horizon.buying))
            yield found._replace(unconverted=max(ZERO, horizon.quantity - found.total.given))


def _notes(records: Records, lines: Sequence[Line], period: Period) -> Iterator[str]:
    listed = {trade.order_id for line in lines for trade in line.trades}
    missing = [each for each in records.trades if each.mode not in PRETEND and each.order_id not in listed]
    if count := sum(period.holds(trade.time_us) for trade in missing):
        yield (
            f"Real trades that the agent has not booked to a horizon are not in this statement: {count:,}. "
            "`ota ledger --format bittytax` lists every real trade."
        )
    if count := sum(period.holds(parse_time(order.time)) for order in records.unreported):
        yield f"Orders without a report are not counted, and only the account can show whether they traded: {count:,}."


def statement_document(statement: Statement) -> dict[str, Any]:
    period, lines = statement.period, [line for section in statement.sections for line in section.lines]
    lines.sort(key=lambda line: line.start_us)
    return {
        "schema": 1,
        "agent": statement.agent,
        "from": period.first and str(period.first),
        "to": period.last and str(period.last),
        "timezone": str(period.zone),
        "horizons": [horizon_document(line.result) | _line_document(line) for line in lines if line.result],
        "open_horizons": [
            {"start": iso(line.start_us), "end": iso(line.end_us), **_figures(line.total, line.unconverted)}
            | _line_document(line)
            for line in lines
            if not line.result
        ],
        "totals": [_total_document(section) for section in statement.sections if section.closed],
        "notes": statement.notes,
    }


def _line_document(line: Line) -> dict[str, Any]:
    return _account_document(line.total, line) | {"mode": line.mode}


def _total_document(section: Section) -> dict[str, Any]:
    results = [line.result for line in section.closed if line.result]
    return {
        "mode": section.practice or "real",
        "horizons": len(results),
        **_figures(section.total, section.unconverted),
        **{name: float(sum(getattr(result, name) for result in results)) for name in ("proceeds", "fees")},
        **_account_document(section.total, section),
    }


def _figures(total: Tally, unconverted: Decimal) -> dict[str, Any]:
    return {"converted": float(total.given), "unconverted": float(unconverted), "average_price": total.average_price}


def _account_document(total: Tally, source: Line | Section) -> dict[str, Any]:
    baselines = {name: source.would_have(name) for name in ("twap", "at_once")}
    return {
        "symbol": total.symbol,
        "side": "buy" if total.buying else "sell",
        "trades": total.count,
        "received": float(total.received),
        "fees_charged": {unit: float(amount) for unit, amount in total.fees.items()},
        "fees_known": total.fees_known,
        "account": {unit: float(amount) for unit, amount in total.changes.items()},
        **{f"{name}_received": None if amount is None else float(amount) for name, amount in baselines.items()},
    }
