"""What the dashboard, the health check and the metrics know of a position."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, Protocol

import msgspec

from agent.core.horizon import Horizon
from agent.core.money import plain
from agent.core.outputs import Result
from agent.core.times import SECOND, iso, parse_duration, parse_time
from agent.mqtt.messages import StateMessage
from agent.output.amounts import amount, listed, moment, zone_of
from agent.output.horizons import horizon_name, promise_verdict
from agent.output.mode_labels import of_prices, of_trades
from agent.output.orders import MOST_READ, recent_rows
from agent.output.overview import HEADER, concerns_of, job_in_words, overview_row
from agent.output.resting import offer_of, saved_so_far
from agent.output.skipped import unlisted_note
from agent.output.trades import Tally, read_order, read_report
from agent.runtime.wiring import Runtime
from agent.web.cards import ended_cards, is_finished, open_cards, sentences
from agent.web.horizons import cash_saved, horizon_rows, rest_of, tallied_results

ORDERS_SHOWN, RECENT_ORDERS = 500, 8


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


def _closed_short(runtime: Runtime) -> list[str]:
    """A concern if the last horizon to close in this run has left something for its owner to do."""
    results = runtime.journal.results(1) if runtime.short_horizons else []
    return [f"its last horizon closed {each.outcome}" for each in results if each.needs_a_person]


def overview(positions: Sequence[Watched]) -> dict[str, Any]:
    """A row for each position. `positions` has the rows as the page shows them, and says which need attention."""
    rows, shown = [], []
    for position in positions:
        runtime = None if position.failure else position.runtime
        state = runtime.state_message() if runtime else None
        has_alerts = bool(state and any(alert.lasting for alert in state.alerts))
        found = [*([] if has_alerts else problems(position)), *(_closed_short(runtime) if runtime else [])]
        rows.append(row := overview_row(position.name, state, found))
        cells = dict(
            zip(("id", "job", "prices", "trades", "progress", "received", "deadline", "note"), row, strict=True)
        )
        if runtime and (horizon := runtime.engine.state.horizon):
            cells["deadline"] = horizon_name(horizon.end_us, zone_of(runtime.engine.terms.horizon))
        elif runtime and is_finished(runtime):
            cells["progress"] = "finished"
            for result, total in tallied_results(runtime)[:1]:
                cells["received"] = amount(total.received, total.units.obtained) if total else "…"
                cells["deadline"] = horizon_name(result.end_us, zone_of(runtime.engine.terms.horizon))
        shown.append(cells | {"needs_attention": bool(found or has_alerts or concerns_of(state))})
    return {"schema": 1, "header": HEADER, "rows": rows, "positions": shown}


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
    results = tallied_results(runtime)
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
        "results": [_result_document(runtime, *each) for each in reversed(results)],
        "page": _page(runtime, state, document["problems"], results),
    }


def _page(
    runtime: Runtime, state: StateMessage, found: list[str], results: list[tuple[Result, Tally | None]]
) -> dict[str, Any]:
    """The words and figures that the page shows. Unlike the other fields, these change whenever the page does."""
    books, zone, finished = runtime.engine.state, zone_of(runtime.engine.terms.horizon), is_finished(runtime)
    is_hindered = bool(found) or any(alert.lasting for alert in state.alerts)
    if books.horizon:
        cards = open_cards(runtime, state, books.horizon, is_hindered)
    else:
        cards = ended_cards(runtime, results[0] if results else None)
    notices = [
        (f"The horizon of {horizon_name(each.end_us, zone)} has ended. {rest_of(runtime, each)}", False)
        for each in books.settling
    ]
    notices += [
        (
            f"{'Since' if each.lasting else 'At'} {moment(parse_time(each.time), zone)}: {each.message}",
            each.lasting,
        )
        for each in state.alerts
    ]
    reports = [(len(each.awaited), len(each.expecting), each.reported[0]) for each in books.horizons]
    starts = [each.start_us for each in books.horizons] + [result.start_us for result, _ in results]
    return {
        "job": job_in_words(state, ongoing=not finished),
        "finished": finished,
        "concerns": [*found, *_closed_short(runtime), *concerns_of(state)],
        "notices": [{"text": text, "lasting": lasting} for text, lasting in notices],
        "cards": [card._asdict() for card in cards],
        "sentences": sentences(runtime, state, is_hindered),
        "horizons": horizon_rows(runtime, results),
        "unlisted": unlisted_note(books),
        "latest": iso(max(starts)) if starts else None,
        "revision": f"{runtime.orders_given} {reports}",  # it changes when the orders have to be read again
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


def _result_document(runtime: Runtime, result: Result, total: Tally | None) -> dict[str, Any]:
    money = dict.fromkeys(("received", "fees"), "–" if total else "…")
    if total and total.count:
        money = {"received": amount(total.received, total.units.obtained), "fees": listed(total.fees, total.fees_known)}
        money["saved"] = cash_saved(runtime, result, total)
    return money | {
        "start": iso(result.start_us),
        "guarantee": result.plan.guarantee,
        "expected": result.plan.expected,
        "expected_from": result.plan.expected_from,
        "outcome": result.outcome,
        "unconverted": plain(result.unconverted),
        "mode": result.mode,
        "promise": promise_verdict(result),
        "void_cause": result.void_cause,
        "maker_share": result.maker_share,
        "has_windows": bool(result.plan.window_us),
        "ratio": 0.0 if result.outcome == "short" else result.ratio,
        **{
            name: getattr(result, name)
            for name in ("best_price", "average_price", "twap_ratio", "in_bounds", "interrupted")
        },
    }
