"""One replay as a page, on which any horizon can be looked at."""

import json

import numpy as np

from agent.core.expectation import PROVEN, with_expectation
from agent.core.money import amount, plain
from agent.core.outputs import Result
from agent.core.plan import promise
from agent.core.planning import cautions
from agent.core.times import iso, parse_time
from agent.output.page import asset, heading, page, paragraph, table
from replay import summary
from replay.run import Replay
from replay.tables import percent

POINTS = 200_000  # of prices, in the whole page


def thinned(replay: Replay, start_us: int, end_us: int, buckets: int) -> list[tuple[int, float]]:
    """Fewer ticks to draw: the first, the last, and each bucket's high and low, so that no peak is lost."""
    first, stop = replay.history.times_us.searchsorted([start_us, end_us])
    times, prices = replay.history.times_us[first:stop], replay.history.prices[first:stop]
    kept = np.arange(len(prices))
    if len(prices) > 2 * buckets:
        size = -(-len(prices) // buckets)
        rows = np.pad(prices, (0, -len(prices) % size), "edge").reshape(-1, size)
        starts = size * np.arange(len(rows))
        kept = np.unique(
            np.concatenate([[0, len(prices) - 1], starts + rows.argmax(axis=1), starts + rows.argmin(axis=1)])
        )
    return list(zip((times[kept] // 1000).tolist(), prices[kept].tolist(), strict=True))


def drawn_orders(replay: Replay) -> dict[str, list[tuple[int, float, str, str]]]:
    """The time in milliseconds, price, quantity and reason of each order, by the start of its horizon. Where orders
    rest, these are of the trades, since many orders fill nothing."""
    orders: dict[str, list[tuple[int, float, str, str]]] = {}
    if replay.rested:
        for trade in replay.rested.trades:
            reason = trade.order.reason + ", as a maker" * trade.fill.maker
            row = trade.time_us // 1000, float(trade.fill.price), plain(trade.fill.quantity), reason
            orders.setdefault(iso(trade.order.horizon_start_us), []).append(row)
        return orders
    for order in map(json.loads, replay.orders):
        row = parse_time(order["time"]) // 1000, float(order["price"]), order["quantity"], order["reason"]
        orders.setdefault(order["horizon_start"], []).append(row)
    return orders


def maker_words(result: Result, replay: Replay) -> str:
    saved = amount(result.fees_saved, replay.config.units.obtained)
    return f"{percent(result.maker_share)} traded as a maker, which saved {saved} in fees"


def _shares_in_words(result: Result, replay: Replay) -> list[str]:
    length_us = result.end_us - result.start_us
    proven = f"{PROVEN}: {promise(result.plan, length_us, replay.config.buying)}."
    return with_expectation([proven], result.plan, replay.config, length_us)


def replay_page(replay: Replay) -> bytes:
    orders = drawn_orders(replay)
    buckets = max(4, min(200, POINTS // (2 * max(1, len(replay.results)))))
    horizons = [
        (document := summary.horizon_document(result))
        | {
            "promise": " ".join(
                [
                    *_shares_in_words(result, replay),
                    *cautions(result.plan, replay.config),
                    *(
                        [f"{maker_words(result, replay)}. Only the orders that traded are shown."]
                        if replay.rested
                        else []
                    ),
                ]
            ),
            "prices": thinned(replay, result.start_us, result.end_us, buckets),
            "orders": orders.get(document["start"], []),
        }
        for result in replay.results
    ]
    parts = list(map(paragraph, summary.opening_lines(replay)))
    if replay.traded:
        data = json.dumps({"symbol": replay.config.market.symbol, "horizons": horizons}, separators=(",", ":")).replace(
            "<", "\\u003c"
        )
        parts += [
            table(summary.share_header(replay), summary.share_rows(replay)),
            *map(paragraph, filter(None, summary.closing_lines(replay))),
            heading("Horizons"),
            asset("report.html", "replay"),
            f'<script id="data" type="application/json">{data}</script>',
            f"<script>{asset('chart.js')}\n{asset('report.js', 'replay')}</script>",
        ]
    return page(f"Replay of {replay.history.source}", parts)
