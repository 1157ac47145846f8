"""One replay as a page, on which any horizon can be looked at."""

import json
from typing import Any

import numpy as np

from agent.core.expectation import PROVEN, STATISTIC, expectation
from agent.core.plan import promise
from agent.core.planning import cautions
from agent.core.times import parse_time
from agent.output.page import asset, heading, page, paragraph, table
from replay import summary
from replay.run import Replay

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


def replay_page(replay: Replay) -> bytes:
    orders: dict[str, list[Any]] = {}
    for order in map(json.loads, replay.orders):
        row = [parse_time(order["time"]) // 1000, float(order["price"]), order["quantity"], order["reason"]]
        orders.setdefault(order["horizon_start"], []).append(row)
    buckets = max(4, min(200, POINTS // (2 * max(1, len(replay.results)))))
    horizons = [
        (document := summary.horizon_document(result))
        | {
            "promise": " ".join(
                [
                    f"{PROVEN}: {promise(result.plan, result.end_us - result.start_us, replay.config.buying)}.",
                    f"{STATISTIC}: {expectation(result.plan, replay.config, result.end_us - result.start_us)}.",
                    *cautions(result.plan, replay.config),
                ]
            ),
            "prices": thinned(replay, result.start_us, result.end_us, buckets),
            "orders": orders.get(document["start"], []),
        }
        for result in replay.results
    ]
    parts = list(map(paragraph, summary.opening_lines(replay)))
    if horizons:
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
