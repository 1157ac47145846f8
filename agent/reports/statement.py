"""A statement: for each horizon and in total, what was traded, beside what TWAP and converting at once would have."""

import time
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from msgspec.structs import replace

from agent.config import Config
from agent.core.currencies import Money
from agent.core.horizon import Horizon
from agent.core.modes import PRETEND, TradeMode, may_settle
from agent.core.money import ZERO, exact, plain
from agent.core.outputs import Result
from agent.core.skipped import SkippedRun
from agent.core.times import SECOND, iso, parse_time
from agent.journal.format1 import is_short
from agent.mqtt.messages import PriceSource
from agent.output.horizons import horizon_document, price_for, promise_verdict
from agent.output.mode_labels import source_of
from agent.output.skipped import unlisted_note
from agent.output.trades import StoredOrder, Tally, Trade, tally
from agent.reports.period import Period
from agent.reports.records import Position, Records

_ROUNDING = Decimal("1e-9")  # the share by which a sum of trades may differ from a result that counts the same ones


class Line(NamedTuple):
    """One horizon."""

    start_us: int
    end_us: int
    mode: TradeMode | None
    trades: list[Trade]
    total: Tally
    unconverted: Decimal
    result: Result | None  # None until it has closed
    is_booked: bool = True  # whether the agent's journal has the horizon
    excess: Decimal = ZERO  # what has traded beyond its quantity
    is_end_known: bool = True  # if not, `end_us` is the time of its last trade
    target: Decimal | None = None  # these three are of one that has not closed
    carried_in: Decimal = ZERO
    horizon: Horizon | None = None
    feeds: tuple[tuple[PriceSource, str], ...] = ()  # the source and the venue of each that gave it prices

    @property
    def outcome(self) -> str:
        return self.result.outcome if self.result else "open" if self.is_booked else "unbooked"

    @property
    def rest(self) -> Decimal:
        """`unconverted` as its owner means it, which may be with the fee."""
        if self.result:
            return self.total.rest_of(self.result)
        if self.horizon and self.horizon.budget:
            if self.total.fees_known:
                return max(ZERO, self.horizon.budget - self.total.spent)
            return self.horizon.with_fee(Money(self.unconverted, self.horizon.unit)).amount
        return self.unconverted

    def price_of(self, baseline: str) -> float | None:
        """The average price of the baseline "twap" or "at_once"."""
        if not (self.result and self.result.can_be_compared and (ratio := getattr(self.result, f"{baseline}_ratio"))):
            return None
        return price_for(ratio, self.result, self.total.buying)

    def would_have(self, baseline: str) -> Decimal | None:
        """What that baseline would have received for what has traded. None where there is nothing to compare."""
        price = self.price_of(baseline)
        return self.total.had_it_traded_at(price) if price and self.trades else None


class Section(NamedTuple):
    """One position's horizons on one side of one market. Practice is never added to real money, nor cash to coins."""

    symbol: str
    buying: bool
    practice: TradeMode | None
    lines: list[Line]
    agent: str = ""

    @property
    def closed(self) -> list[Line]:
        return [line for line in self.lines if line.result]

    @property
    def counted(self) -> list[Line]:
        """The horizons in the total, which are all but the open ones that have not traded."""
        return sorted(
            (each for each in self.lines if each.trades or each.outcome != "open"), key=lambda it: it.start_us
        )

    @property
    def total(self) -> Tally:
        return tally(self.symbol, self.buying, (trade for line in self.counted for trade in line.trades))

    @property
    def compared(self) -> "Section":
        """The part whose horizons have prices to compare their trades with."""
        return self._replace(lines=[line for line in self.lines if line.would_have("twap") is not None])

    @property
    def everything(self) -> Tally:
        return tally(self.symbol, self.buying, (trade for line in self.lines for trade in line.trades))

    @property
    def unconverted(self) -> Decimal:
        """What the closed horizons have left for good. A rest that is carried is counted where it ends up."""
        carried = sum((line.result.carried_out for line in self.lines if line.result), ZERO)
        return max(ZERO, sum((line.unconverted for line in self.closed), ZERO) - carried)

    def would_have(self, baseline: str) -> Decimal | None:
        """What that baseline would have received for the total. None unless all of its trades can be compared."""
        amounts = [line.would_have(baseline) for line in self.counted if line.trades]
        return sum(filter(None, amounts), ZERO) if amounts and None not in amounts else None


class Statement(NamedTuple):
    """The horizons of one or more positions in one range of dates, in sections."""

    agent: str | None  # None if it has several
    period: Period
    sections: list[Section]
    notes: list[str]
    agents: tuple[str, ...] = ()
    skipped: tuple[tuple[str, SkippedRun], ...] = ()  # each with its position
    made_us: int = 0

    @property
    def changes(self) -> dict[str, Decimal]:
        """By how much all its real trades have moved each balance."""
        changes: dict[str, Decimal] = {}
        for section in (each for each in self.sections if not each.practice and each.everything.count):
            for unit, change in section.everything.changes.items():
                changes[unit] = changes.get(unit, ZERO) + change
        return changes


def joint_statement(
    agents: Sequence[str], positions: Sequence[Position], period: Period, notes: list[str]
) -> Statement:
    """One statement for some positions. `agents` also names those that have no journal, of which `notes` tell."""
    parts = [make_statement(config, records, period) for config, records in positions]
    if len(agents) == 1:
        return parts[0]
    sections = [section for part in parts for section in part.sections]
    sections.sort(key=lambda section: min(line.start_us for line in section.lines))
    named = [f"{part.agent}: {note}" for part in parts for note in part.notes]
    skipped = sorted((each for part in parts for each in part.skipped), key=lambda each: each[1].start_us)
    return Statement(None, period, sections, [*notes, *named], tuple(agents), tuple(skipped), _now_us())


def make_statement(config: Config, records: Records, period: Period) -> Statement:
    """The statement for a period. A horizon is in the period if its deadline is. One that is still open also counts if
    it has begun by then."""
    sections: dict[tuple[str, bool, TradeMode | None], Section] = {}
    lines = list(_lines(config, records))
    for line in [*lines, *_unbooked_lines(records, lines)]:
        is_under_way = line.outcome == "open" and line.start_us < period.end_us and line.end_us > period.start_us
        if period.holds_deadline(line.end_us) or is_under_way:
            key = line.total.symbol, line.total.buying, line.mode if line.mode in PRETEND else None
            sections.setdefault(key, Section(*key, [], config.agent.id)).lines.append(_with_feeds(line, records))
    notes = list(_notes(records, period))
    agent, runs = config.agent.id, records.state.skipped_runs
    skipped = tuple((agent, run) for run in runs if _meets(run, period))
    return Statement(agent, period, list(sections.values()), notes, (agent,), skipped, _now_us())


def _now_us() -> int:
    return int(time.time()) * SECOND


def _meets(run: SkippedRun, period: Period) -> bool:
    """Whether a period holds one of a run's deadlines, or lies between them."""
    first_us, last_us = run.first_deadline_us, run.last_deadline_us
    return period.holds_deadline(first_us) or period.holds_deadline(last_us) or first_us <= period.start_us < last_us


def _with_feeds(line: Line, records: Records) -> Line:
    """The line with the feeds that were in use during its horizon."""
    feeds, since_us = [], 0
    for feed in records.feeds if line.is_booked else ():
        if since_us < line.end_us and line.start_us <= feed.until_us:
            feeds.append((source_of(feed.ws_url), feed.venue))
        since_us = feed.until_us + 1
    return line._replace(feeds=tuple(feeds))


def results_of(config: Config, records: Records) -> list[Result]:
    """The closed horizons' results, completed by the reports that came too late for the agent, the oldest first."""
    return [line.result for line in _lines(config, records) if line.result]


def _lines(config: Config, records: Records) -> Iterator[Line]:
    """The horizons that the agent's journal has, each with its trades from either journal. A result does not name its
    market, which may have changed since. Its orders do."""
    orders: dict[int, list[StoredOrder]] = {}
    for order in records.orders:
        orders.setdefault(parse_time(order.horizon_start), []).append(order)
    by_horizon = _by_horizon(records.trades)

    def line(start_us: int, end_us: int, mode: TradeMode | None, market: tuple[str, bool]) -> Line:
        trades = by_horizon.get((start_us, *market), [])
        if mode == "exchange" and trades and all(trade.mode == "sandbox" for trade in trades):
            mode = "sandbox"
        if real := [trade for trade in trades if trade.mode not in PRETEND]:  # money that has moved outranks practice
            trades, mode = real, real[0].mode if mode in PRETEND else mode
        mode = mode or (trades[-1].mode if trades else None)
        trades = [trade for trade in trades if may_settle(trade.mode, mode)]
        return Line(start_us, end_us, mode, trades, tally(*market, trades), ZERO, None)

    for result in records.results:
        own = orders.get(result.start_us, [])
        market = (own[-1].symbol, own[-1].side == "buy") if own else (config.market.symbol, config.buying)
        found = line(result.start_us, result.end_us, result.mode, market)
        quantity = _quantity_of(result, own)
        is_settled = bool(own) and all(order.id in records.reported for order in own) and result.cause != "journal"
        result = _completed(result, found, quantity, is_settled)
        excess = ZERO if result.target else _excess(found.total, quantity)
        yield found._replace(unconverted=result.unconverted, result=result, excess=excess)
    closed = {result.start_us for result in records.results}  # one may have closed since the state was read
    for horizon in records.state.horizons:
        if horizon.start_us not in closed:
            found = line(horizon.start_us, horizon.end_us, records.state.mode, (horizon.symbol, horizon.buying))
            left = max(ZERO, min(horizon.remaining().amount, horizon.quantity - found.total.given))
            found = found._replace(target=horizon.target_amount, carried_in=horizon.carried_in, horizon=horizon)
            yield found._replace(unconverted=left, excess=_excess(found.total, horizon.quantity))


def _by_horizon(trades: Iterable[Trade]) -> dict[tuple[int, str, bool], list[Trade]]:
    groups: dict[tuple[int, str, bool], list[Trade]] = {}
    for trade in trades:
        groups.setdefault((trade.horizon_start_us, trade.symbol, trade.buying), []).append(trade)
    return groups


def _quantity_of(result: Result, orders: Sequence[StoredOrder]) -> Decimal:
    """What a closed horizon was to convert."""
    # An unconfirmed result of version 0.1.0 counts every order as converted, and those without a report as left too.
    ordered = [order.quantity for order in orders if order.reason != "recovered"]
    is_assumed = result.outcome == "unconfirmed" and result.cause is None and 0 < sum(ordered) <= result.converted
    return result.converted + (result.dust if is_assumed else max(result.unconverted, result.dust))


def _excess(total: Tally, quantity: Decimal) -> Decimal:
    return total.given - quantity if total.given > quantity * (1 + _ROUNDING) else ZERO


def _completed(result: Result, line: Line, quantity: Decimal, is_settled: bool) -> Result:
    """A result with the figures of the line's trades, if more is known now than when it closed. It `is_settled` if
    every order of its horizon has a report."""
    total, is_unconfirmed = line.total, result.outcome == "unconfirmed"
    left = max(ZERO, quantity - total.given)
    has_more = bool(_excess(total, result.converted)) or (result.mode in PRETEND and line.mode not in PRETEND)
    if not (has_more or (is_unconfirmed and (is_settled or left < result.unconverted))):
        return result
    if is_settled or not is_unconfirmed:
        short = total.received < result.target if result.target else is_short(quantity, total.given, result.dust)
        result = replace(result, outcome="short" if short else "converted")
    if result.target and result.outcome == "converted":
        left = ZERO
    average, best, fees = total.average_price or 0.0, result.best_price, _fees_in_proceeds(total)
    counted = result.counted_ratio
    if counted and average:
        counted *= average / result.average_price if total.buying else result.average_price / average
    return replace(
        result,
        counted_ratio=counted,
        maker_share=total.maker_share,
        fees_saved=total.fees_saved,
        orders=max(result.orders, total.count),
        converted=total.given,
        unconverted=left,
        unconverted_with_fee=left * result.rest / result.unconverted if result.unconverted_with_fee else None,
        dust=min(result.dust, left),
        proceeds=total.received if result.target else total.gross - fees,
        fees=fees,
        average_price=average,
        ratio=average and best and (average / best if total.buying else best / average),
        mode=line.mode,
    )


def _fees_in_proceeds(total: Tally) -> Decimal:
    """The fees in the market's two currencies, counted in the one that is obtained."""
    (coin, cash), price = total.symbol.split("/"), exact(total.average_price or 1.0)
    coin_fees, cash_fees = total.fees.get(coin, ZERO), total.fees.get(cash, ZERO)
    return coin_fees + cash_fees / price if total.buying else cash_fees + coin_fees * price


def _unbooked_lines(records: Records, lines: Sequence[Line]) -> Iterator[Line]:
    """The real trades that none of `lines` has, by horizon, as after the loss of the agent's journal. Where no order
    names the deadline, the last trade's time stands for it."""
    listed = {trade.order_id for line in lines for trade in line.trades}
    missing = (each for each in records.trades if each.mode not in PRETEND and each.order_id not in listed)
    for (start_us, symbol, buying), trades in _by_horizon(missing).items():
        end_us = records.deadlines.get(start_us, trades[-1].time_us)
        line = Line(start_us, end_us, trades[-1].mode, trades, tally(symbol, buying, trades), ZERO, None, False)
        yield line._replace(is_end_known=start_us in records.deadlines)


def _notes(records: Records, period: Period) -> Iterator[str]:
    if count := sum(period.holds(parse_time(order.time)) for order in records.unreported):
        yield f"Orders without a report are not counted, and only the account can show whether they traded: {count:,}."
    if any(period.holds(parse_time(order.time)) for order in records.resting):
        yield "An order may be resting in the book. What it trades is counted once it has ended."
    if note := unlisted_note(records.state):
        yield note


def statement_document(statement: Statement) -> dict[str, Any]:
    period, lines = statement.period, [(line, each.agent) for each in statement.sections for line in each.lines]
    lines.sort(key=lambda pair: pair[0].start_us)
    return {
        "schema": 1,
        "agent": statement.agent,
        "agents": list(statement.agents),
        "from": period.first and str(period.first),
        "to": period.last and str(period.last),
        "timezone": str(period.zone),
        "horizons": [
            horizon_document(line.result) | _line_document(line, agent) for line, agent in lines if line.result
        ],
        "open_horizons": [
            {"start": iso(line.start_us), "end": iso(line.end_us), "outcome": line.outcome}
            | {"end_known": line.is_end_known}
            | {"target": line.target and float(line.target), "carried_in": float(line.carried_in)}
            | _figures(line.total, line.unconverted)
            | _line_document(line, agent)
            for line, agent in lines
            if not line.result
        ],
        "totals": [_total_document(section) for section in statement.sections if section.counted],
        "account": {unit: float(change) for unit, change in statement.changes.items()},
        "notes": statement.notes,
        "made": iso(statement.made_us),
        "skipped_horizons": [_skipped_document(*each) for each in statement.skipped],
    }


def _skipped_document(agent: str, run: SkippedRun) -> dict[str, Any]:
    return {
        "agent": agent,
        "start": iso(run.start_us),
        "first_deadline": iso(run.first_deadline_us),
        "last_deadline": iso(run.last_deadline_us),
        "count": run.count,
        "cause": run.cause,
        "unconverted": float(run.count * run.each.amount) if run.each else None,
        "unit": run.each.currency if run.each else None,
    }


def _line_document(line: Line, agent: str) -> dict[str, Any]:
    fills = [_trade_document(trade) for trade in line.trades]
    own: dict[str, Any] = {"mode": line.mode, "agent": agent, "excess": float(line.excess), "fills": fills}
    own["promise"] = line.result and promise_verdict(line.result)
    own["prices_from"] = [source for source, _ in line.feeds]
    return _account_document(line.total, line) | own


def _trade_document(trade: Trade) -> dict[str, Any]:
    return {
        "time": iso(trade.time_us),
        "order_id": trade.order_id,
        "exchange_id": trade.exchange_id,
        "coins": plain(trade.coins),
        "cash": plain(trade.cash),
        "fees": {unit: plain(amount) for unit, amount in trade.fees.items()},
        "maker": trade.is_maker,
        "fee_saved": plain(trade.fee_saved),
    }


def _total_document(section: Section) -> dict[str, Any]:
    results = [line.result for line in section.closed if line.result]
    unclosed = [line.total for line in section.lines if not line.result]
    further_fees = sum(map(_fees_in_proceeds, unclosed), ZERO)
    return {
        "agent": section.agent,
        "mode": section.practice or "real",
        "horizons": len(section.counted),
        **_figures(section.total, section.unconverted),
        "proceeds": float(sum(each.proceeds for each in results) + sum(each.gross for each in unclosed) - further_fees),
        "fees": float(sum(each.fees for each in results) + further_fees),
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
        "maker_share": total.maker_share,
        "fees_saved": float(total.fees_saved),
        "cash_saved": float(total.cash_saved),
        "account": {unit: float(amount) for unit, amount in total.changes.items()},
        **{f"{name}_received": None if amount is None else float(amount) for name, amount in baselines.items()},
    }
