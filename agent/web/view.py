"""What the dashboard, the health check and the metrics know of a position."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, Protocol

import msgspec

from agent.core.currencies import pair_of
from agent.core.horizon import Horizon
from agent.core.money import plain
from agent.core.times import SECOND, iso, parse_duration, parse_time
from agent.output.amounts import amount, listed
from agent.output.horizons import promise_verdict
from agent.output.mode_labels import of_prices, of_trades
from agent.output.orders import MOST_READ, recent_rows
from agent.output.overview import HEADER, overview_row
from agent.output.resting import offer_of, saved_so_far
from agent.output.trades import read_order, read_report
from agent.runtime.wiring import Runtime

RESULTS_SHOWN, ORDERS_SHOWN, RECENT_ORDERS = 52, 500, 8


class Watched(Protocol):
    """A position as the dashboard sees it."""

    name: str
    runtime: Runtime | None  # None until it has started
    failure: str | None


def waiting_s(runtime: Runtime) -> float:
    """The longest that anything has waited: an order for its report, or a horizon's rest since it ended."""
    state, now_us = runtime.engine.state, runtime.clock.now_us()
    since = [horizon.report_due_us(order) for horizon in state.horizons for order in horizon.awaited.values()]
    since += [horizon.end_us for horizon in state.horizons if horizon.expecting or _has_lots_left(horizon)]
    return max(0, now_us - min(since, default=now_us)) / SECOND


def _has_lots_left(horizon: Horizon) -> bool:
    return horizon.has_rest if horizon.target else bool(horizon.left_lots)


def problems(position: Watched) -> list[str]:
    runtime = position.runtime
    if position.failure or runtime is None:
        return [f"it has failed: {position.failure}" if position.failure else "it is starting"]
    if runtime.engine.done:
        return []
    checks = {
        "the feed is stale": runtime.engine.feed_stale,
        "the broker is away": runtime.link is not None and not runtime.link.connected,
        "an order is overdue": waiting_s(runtime) * SECOND > parse_duration(runtime.engine.terms.orders.expire_after),
    }
    return [*(problem for problem, found in checks.items() if found), *filter(None, [runtime.engine.hindrance])]


def overview(positions: Sequence[Watched]) -> dict[str, Any]:
    def row(position: Watched) -> list[str]:
        state = position.runtime.state_message() if position.runtime and not position.failure else None
        has_alerts = state and any(alert.lasting for alert in state.alerts)
        return overview_row(position.name, state, [] if has_alerts else problems(position))

    return {"schema": 1, "header": HEADER, "rows": list(map(row, positions))}


def snapshot(position: Watched) -> dict[str, Any]:
    document: dict[str, Any] = {"schema": 1, "id": position.name, "problems": problems(position), "state": None}
    if (runtime := position.runtime) is None or position.failure:
        return document
    engine = runtime.engine
    state = runtime.state_message()
    bars = engine.bars.current_bars() if engine.bars and engine.state.horizon else []
    first_us = engine.state.horizon.seen.first_us if engine.state.horizon else 0
    points = [
        point
        for bar in bars
        if bar.last_us >= first_us
        for point in ((max(first_us, bar.start_us), bar.open), (bar.last_us, bar.close))
    ]
    offer, is_replay = offer_of(state), state.mode == "replay"
    return document | {
        "state": msgspec.to_builtins(state),
        "broker": runtime.link and runtime.link.connected,
        "executor": runtime.executor_online,
        "local_prices": state.prices_from == "this machine",
        "prices": [(time_us // 1000, price) for time_us, price in points],
        "orders": list(_marks(runtime, is_replay))[::-1],
        "resting": offer and {"quantity": plain(offer.quantity), "price": offer.price},
        "saved": saved_so_far(state),
        "reality": [of_prices(state.prices_from, state.venue)._asdict(), of_trades(state)._asdict()],
        "received": state.received and amount(Decimal(state.received), engine.terms.units.obtained),
        "fees": listed({unit: Decimal(paid) for unit, paid in state.fees.items()}, state.fees_known),
        "recent_orders": [row._asdict() for row in recent_rows(runtime.recent_orders, RECENT_ORDERS, bool(offer))],
        "results": list(_results(runtime))[::-1],
    }


def _marks(runtime: Runtime, is_replay: bool) -> Iterator[tuple[int, float, str, str]]:
    """The open horizon's orders for the chart, the newest first. A resting order is there with what it has traded. A
    replay keeps no reports, so its chart has every offer."""
    if (horizon := runtime.engine.state.horizon) is None:
        return
    start = iso(horizon.start_us)
    for payload, report in runtime.recent_orders(max(ORDERS_SHOWN, min(MOST_READ, horizon.sequence))):
        order = read_order(payload)
        quantity, reason = order.quantity, order.reason
        if order.post_only and is_replay:
            reason += ", offered"
        elif order.post_only:
            quantity, reason = read_report(report).quantity if report else Decimal(0), f"{reason}, as maker"
        if quantity and order.horizon_start == start:
            yield parse_time(order.time) // 1000, float(order.price), plain(quantity), reason


def _results(runtime: Runtime) -> Iterator[dict[str, Any]]:
    """The rows of past horizons, the newest first. Only so many orders are read for one answer, so older horizons get
    their amounts later."""
    unread, proceeds, unit = ORDERS_SHOWN, runtime.proceeds, runtime.engine.terms.units.obtained
    for result in reversed(runtime.journal.results(RESULTS_SHOWN)):
        money = {"received": "–", "fees": "–"}
        if proceeds is None:
            money = {"received": amount(result.proceeds, unit), "fees": amount(result.fees, unit)}
            money["saved"] = amount(result.fees_saved, unit)
        elif (is_known := proceeds.has(result.start_us, result.mode)) or unread > 0:
            unread -= 0 if is_known else result.orders
            if (total := proceeds.of(result.start_us, result.orders, result.mode)) and total.count:
                fees = listed(total.fees, total.fees_known)
                money = {"received": amount(total.received, total.units.obtained), "fees": fees}
                money["saved"] = amount(total.cash_saved, pair_of(total.symbol).cash)
        else:
            money = {"received": "…", "fees": "…"}
        yield money | {
            "start": iso(result.start_us),
            "guarantee": result.plan.guarantee,
            "expected": result.plan.expected,
            "expected_from": result.plan.expected_from,
            "outcome": result.outcome,
            "unconverted": plain(result.unconverted),
            "mode": result.mode,
            "promise": promise_verdict(result),
            "maker_share": result.maker_share,
            "has_windows": bool(result.plan.window_us),
            "ratio": 0.0 if result.outcome == "short" else result.ratio,
            **{
                name: getattr(result, name)
                for name in ("best_price", "average_price", "twap_ratio", "in_bounds", "interrupted")
            },
        }
