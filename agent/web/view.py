"""What the dashboard, the health check and the metrics know of a position."""

import json
from typing import Any, Protocol
from urllib.parse import urlsplit

import msgspec

from agent.core.money import plain
from agent.core.times import SECOND, iso, parse_duration, parse_time
from agent.plumbing.hosts import is_loopback
from agent.runtime.wiring import Runtime

RESULTS_SHOWN, ORDERS_SHOWN = 52, 500


class Watched(Protocol):
    name: str
    runtime: Runtime | None  # None until it has started
    failure: str | None


def waiting_s(runtime: Runtime) -> float:
    """The longest that anything has waited: an order for its report, or a horizon's rest since it ended."""
    state, now_us = runtime.engine.state, runtime.clock.now_us()
    since = [order.time_us for horizon in state.horizons for order in horizon.awaited.values()]
    since += [horizon.end_us for horizon in state.horizons if horizon.left_lots or horizon.expecting]
    return max(0, now_us - min(since, default=now_us)) / SECOND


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


def _is_local(url: str | None) -> bool:
    """Such prices may be made up, as those of the demo are."""
    try:
        return is_loopback(urlsplit(url or "").hostname)
    except ValueError:
        return False


def snapshot(position: Watched) -> dict[str, Any]:
    document: dict[str, Any] = {"schema": 1, "id": position.name, "problems": problems(position), "state": None}
    if (runtime := position.runtime) is None or position.failure:
        return document
    engine = runtime.engine
    state = runtime.wire.state(engine, runtime.clock.now_us())
    bars = engine.bars.current_bars() if engine.bars and engine.state.horizon else []
    first_us = engine.state.horizon.seen.first_us if engine.state.horizon else 0
    points = [
        point
        for bar in bars
        if bar.last_us >= first_us
        for point in ((max(first_us, bar.start_us), bar.open), (bar.last_us, bar.close))
    ]
    orders = [
        order
        for order in map(json.loads, runtime.journal.last_orders(ORDERS_SHOWN))
        if order["horizon_start"] == state.horizon_start
    ]
    return document | {
        "state": msgspec.to_builtins(state),
        "broker": runtime.link and runtime.link.connected,
        "executor": runtime.executor_online,
        "local_prices": _is_local(engine.terms.market.ws_url),
        "prices": [(time_us // 1000, price) for time_us, price in points],
        "orders": [
            (parse_time(order["time"]) // 1000, float(order["price"]), order["quantity"], order["reason"])
            for order in orders
        ],
        "results": [
            {
                "start": iso(result.start_us),
                "guarantee": result.plan.guarantee,
                "outcome": result.outcome,
                "unconverted": plain(result.unconverted),
                "mode": result.mode,
                "ratio": 0.0 if result.outcome == "short" else result.ratio,
                **{
                    name: getattr(result, name)
                    for name in ("best_price", "average_price", "twap_ratio", "in_bounds", "interrupted")
                },
            }
            for result in runtime.journal.results(RESULTS_SHOWN)
        ],
    }
