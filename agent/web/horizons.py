"""The dashboard's table of horizons that have ended, and the orders of any one horizon."""

import asyncio
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from agent.core.currencies import pair_of
from agent.core.horizon import Horizon
from agent.core.modes import PRETEND, TradeMode, may_settle
from agent.core.money import percent_down
from agent.core.outputs import Result
from agent.core.price_limit import is_holding
from agent.core.times import iso, parse_time
from agent.output.amounts import amount, listed, moment, price_in, zone_of
from agent.output.horizons import (
    guarantee_in_words,
    horizon_name,
    lead_in_money,
    outcome_of,
    promise_verdict,
    twap_received,
)
from agent.output.orders import Pair, order_rows, was_not_taken
from agent.output.resting import offer_of
from agent.output.skipped import run_in_words, run_name, run_outcome
from agent.output.standing import rest_in_words
from agent.output.trades import Tally, read_order, trades_in
from agent.runtime.wiring import Runtime

RESULTS_SHOWN = 52
MOST_READ = 500  # orders, for one answer or between two turns of the engine
Row = dict[str, Any]


def tallied_results(runtime: Runtime) -> list[tuple[Result, Tally | None]]:
    """The latest results with their trades, the newest first. Only so many orders are read for one answer, so an older
    horizon has None until a later one."""
    unread, proceeds, found = MOST_READ, runtime.proceeds, list[tuple[Result, Tally | None]]()
    for result in reversed(runtime.journal.results(RESULTS_SHOWN)):
        if proceeds is None:
            found.append((result, _as_booked(runtime, result.converted, result.proceeds + result.fees, result.fees)))
        elif (is_known := proceeds.has(result.start_us, result.mode)) or unread > 0:
            unread -= 0 if is_known else result.orders
            found.append((result, proceeds.of(result.start_us, result.orders, result.mode) or _nothing(runtime)))
        else:
            found.append((result, None))
    return found


def tally_of(runtime: Runtime, horizon: Horizon) -> Tally:
    """The trades of a horizon that has not closed."""
    if runtime.proceeds is None:
        return _as_booked(runtime, horizon.converted, horizon.gross, horizon.fees)
    total = runtime.proceeds.of(horizon.start_us, horizon.sequence, runtime.engine.state.mode)
    return total or Tally(horizon.symbol, horizon.buying)


def _nothing(runtime: Runtime) -> Tally:
    return Tally(runtime.engine.terms.market.symbol, runtime.engine.terms.buying)


def _as_booked(runtime: Runtime, given: Decimal, gross: Decimal, fees: Decimal) -> Tally:
    """A replay's trades, of which only the sums are kept."""
    total = _nothing(runtime)
    total.count, total.fees = int(bool(given)), {total.units.obtained: fees} if fees else {}
    total.coins, total.cash = (gross, given) if total.buying else (given, gross)
    return total


def cash_saved(runtime: Runtime, result: Result, total: Tally) -> str:
    """The fees that a horizon's resting orders have saved. A replay has them in the currency that is obtained."""
    if runtime.proceeds is None:
        return amount(result.fees_saved, total.units.obtained)
    return amount(total.cash_saved, pair_of(total.symbol).cash)


def horizon_rows(runtime: Runtime, results: list[tuple[Result, Tally | None]]) -> list[Row]:
    """A row for each horizon that has closed, has ended with a rest, or was skipped, the newest first."""
    state, zone = runtime.engine.state, zone_of(runtime.engine.terms.horizon)
    rows = [(result.end_us, _closed_row(runtime, result, total)) for result, total in results]
    rows += [(horizon.end_us, _ended_row(runtime, horizon)) for horizon in state.settling]
    since_us = results[-1][0].end_us if len(results) == RESULTS_SHOWN else 0
    rows += [
        (run.last_deadline_us, {"name": run_name(run, zone), "outcome": run_outcome(run), "note": run_in_words(run)})
        for run in state.skipped_runs
        if run.last_deadline_us > since_us
    ]
    return [row for _, row in sorted(rows, key=lambda pair: -pair[0])]


def _row(runtime: Runtime, horizon: Horizon | Result, total: Tally | None) -> Row:
    name = horizon_name(horizon.end_us, zone_of(runtime.engine.terms.horizon))
    row = {"start": iso(horizon.start_us), "name": name}
    if total is None:
        return row | {"received": "…"}
    if not total.count:
        return row | {"given": amount(total.given, total.units.given)}
    return row | {
        "given": amount(total.given, total.units.given),
        "average": price_in(total.average_price or 0, total.symbol),
        "received": amount(total.received, total.units.obtained),
        "fees": listed(total.fees, total.fees_known),
    }


def marked(name: str, mode: TradeMode | None) -> str:
    """A name that also says so if the trades were practice."""
    return f"{name} ({mode})" if mode in PRETEND else name


def _ended_row(runtime: Runtime, horizon: Horizon) -> Row:
    outcome = marked("not settled", runtime.engine.state.mode)
    return _row(runtime, horizon, tally_of(runtime, horizon)) | {"outcome": outcome, "note": rest_of(runtime, horizon)}


def rest_of(runtime: Runtime, horizon: Horizon) -> str:
    """What an ended horizon has left and what becomes of that, in sentences."""
    unreported = horizon.unreported(assuming=not runtime.live)
    unordered = amount(left := horizon.remaining(assuming=not runtime.live).amount - unreported.amount, horizon.unit)
    give_up_us, zone = runtime.engine.give_up_us(horizon), zone_of(runtime.engine.terms.horizon)
    return f"{unordered} was left unconverted. " * bool(left and horizon.given_up) + rest_in_words(
        unordered if left and horizon.has_rest and not horizon.given_up else None,
        str(unreported) if unreported.amount else None,
        limit=horizon.limit.price if horizon.limit and is_holding(horizon) else None,
        symbol=horizon.symbol,
        buying=horizon.buying,
        paused=runtime.engine.state.paused,
        until=moment(give_up_us, zone) if give_up_us else None,
    )


def _closed_row(runtime: Runtime, result: Result, total: Tally | None) -> Row:
    row = _row(runtime, result, total) | {"outcome": marked(outcome_of(result), result.mode)}
    row["note"] = " ".join(_notes(runtime, result, total))
    if total and total.count and promise_verdict(result):
        twap = twap_received(result, total)
        row["lead"] = lead_in_money(total.lead_over(twap), total)
    if promise_verdict(result):
        row |= {"share": percent_down(1 / result.ratio), "guarantee": guarantee_in_words(result)}
        if expected := result.plan.expected:
            missed, table = result.ratio * expected > 1 + 1e-9, result.plan.expected_from == "table"
            row["expected"] = percent_down(expected) + ", missed" * missed + " (table)" * table
    return row


def _notes(runtime: Runtime, result: Result, total: Tally | None) -> Iterator[str]:
    unit = (total or _nothing(runtime)).units.given
    if result.outcome == "unconfirmed":
        yield f"No report says what became of {amount(result.rest, unit)}."
    elif result.outcome == "short":
        yield f"{amount(total.rest_of(result) if total else result.rest, unit)} was left unconverted."
    if result.carried_out:
        yield f"{amount(result.carried_out, unit)} was carried over."
    if promise_verdict(result) == "void":
        yield f"The guarantee was void, since {result.void_cause}."
    if total and result.maker_share:
        saved = cash_saved(runtime, result, total)
        yield f"{percent_down(result.maker_share)} traded as a maker, which saved {saved} in fees."


async def horizon_orders(runtime: Runtime, start_us: int, latest: int | None) -> dict[str, Any] | None:
    """A horizon's orders, the newest first: all of them, or so many of the latest. Offers that nobody took are only
    counted. None if the dashboard has no such horizon."""
    state, zone = runtime.engine.state, zone_of(runtime.engine.terms.horizon)
    horizon: Horizon | Result
    if unclosed := next((each for each in state.horizons if each.start_us == start_us), None):
        horizon, count, mode = unclosed, unclosed.sequence, state.mode
    elif result := next((each for each in runtime.journal.results(RESULTS_SHOWN) if each.start_us == start_us), None):
        horizon, count, mode = result, result.orders, result.mode
    else:
        return None
    is_resting = horizon is state.horizon and bool(offer_of(runtime.state_message()))
    rows, untaken = list[Row](), 0
    for pairs in _batches(runtime, start_us, count):
        taken = [pair for pair in pairs if not was_not_taken(*pair)]
        untaken += len(pairs) - len(taken)
        for pair, row in zip(taken, order_rows(taken, is_resting, with_units=True), strict=True):
            order, trades = read_order(pair[0]), trades_in([pair])
            cells = row._asdict() | {"id": order.id, "time": moment(parse_time(order.time), zone)}
            if not runtime.live:
                cells["status"] = "simulated"
            elif trades and not may_settle(trades[0].mode, mode):
                cells["note"] = "It was practice, and no longer counts."
            rows.append(cells)
        if latest and len(rows) > latest:
            break
        await asyncio.sleep(0)
    has_more = latest is not None and len(rows) > latest
    name = horizon_name(horizon.end_us, zone)
    return {"schema": 1, "name": name, "orders": rows[:latest], "has_more": has_more, "untaken": untaken}


def _batches(runtime: Runtime, start_us: int, count: int) -> Iterator[list[Pair]]:
    """A horizon's orders with their reports, the newest first, in batches that begin small."""
    if runtime.proceeds is None:
        start = iso(start_us).encode()
        named = (pair for pair in runtime.recent_orders(runtime.orders_given) if start in pair[0])
        yield [pair for pair in named if parse_time(read_order(pair[0]).horizon_start) == start_us]
        return
    size = 16
    while count > 0:
        yield runtime.proceeds.orders(start_us, range(count, max(0, count - size), -1))
        count, size = count - size, min(MOST_READ, 4 * size)
