"""Figures of one backtest, and of settings side by side."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from agent.core.money import amount
from agent.core.times import iso, period_name
from agent.output.plots import COLOURS, MARKERS, label, line_style, panels
from replay.baselines import TWAP, Estimate, Standing
from replay.report import drawn_orders, maker_words, thinned
from replay.run import Replay
from replay.summary import fees_saved, maker_share, ways_of
from replay.tables import percent

PHONE_INCHES = 4.0  # a figure this wide keeps its letters readable on a phone
_MARKED = {
    "guarantee": "proven, inside the bounds",
    "expected": "expected (a statistic)",
    "mean_share": "mean",
    "low_share": "1 in 20 below",
    "worst_share": "worst",
}


def overview(replay: Replay) -> Figure:
    ways, period, name = ways_of(replay), period_name(replay.length_us), replay.config.strategy.name
    own, starts = ways.pop("agent"), _dates([result.start_us for result in replay.traded])
    figure, (shares, lead) = panels(1, 2, (10, 3.7))
    names = {TWAP: TWAP}
    if replay.rested:
        names = {other: other for other in ways} | {TWAP: "taking TWAP"}
        saved = amount(fees_saved(replay.results), replay.config.units.obtained)
        as_maker = f"{percent(maker_share(replay.results))} traded as a maker, which saved {saved} in fees"
        _footnote(figure, f"What is proven leaves out the prices of the opening and the closing window.\n{as_maker}")
    shares.plot(starts, 100 / own.ratios, "o", color=COLOURS[0], markersize=3.5, label=name)
    shares.plot(starts, 100 / ways[TWAP].ratios, "x", color=COLOURS[7], markersize=3.5, label=TWAP)
    shares.plot(starts, 100 * own.expected, **line_style(1, 1.2), label=_MARKED["expected"])
    if (from_table := np.array([result.plan.expected_from == "table" for result in replay.traded])).any():
        marks = np.where(from_table, 100 * own.expected, np.nan)
        shares.plot(starts, marks, "s", color=COLOURS[1], markersize=3.5, label="from a table: an average over coins")
    shares.plot(starts, 100 * own.guarantees, **line_style(2, 1.2), label=_MARKED["guarantee"])
    label(shares, f"Each {period} of {replay.history.source}", "", "share of the best price (%)")
    for series, (other, way) in enumerate(ways.items()):
        lead.plot(
            starts,
            np.cumsum(own.proceeds - way.proceeds),
            **line_style(series),
            label=f"over {names.get(other, f'converting {other}')}",
        )
    lead.axhline(0, color=COLOURS[7], linewidth=1)
    label(lead, f"The lead of {name}, added up. Below zero, the other way was better", "", replay.config.units.obtained)
    for panel in (shares, lead):
        _by_date(panel)
    figure.subplots_adjust(left=0.1, bottom=0.14 if replay.rested else 0.1, hspace=0.42)
    return figure


def one_horizon(replay: Replay, index: int) -> Figure:
    if not -len(replay.results) <= index < len(replay.results):
        raise IndexError(f"there are {len(replay.results):,} horizons, counted from 0, so there is no number {index}")
    result = replay.results[index]
    start, plan = iso(result.start_us), result.plan
    orders = drawn_orders(replay).get(start, [])
    times_ms, prices = zip(*thinned(replay, result.start_us, result.end_us, 1000), strict=True)
    figure, (panel,) = panels(1, size=(10, 5))
    panel.plot(_dates(1000 * np.array(times_ms)), prices, color=COLOURS[0], linewidth=1, label="price")
    panel.scatter(
        _dates([1000 * time_ms for time_ms, *_ in orders]),
        [price for _, price, *_ in orders],
        [12 + 400 * float(quantity) / float(result.converted + result.unconverted) for _, _, quantity, _ in orders],
        color=COLOURS[1],
        alpha=0.6,
        label="trades, by size" if replay.rested else "orders, by size",
    )
    for series, name, price in ((3, "bounds", plan.low), (3, "", plan.high), (2, "prediction", plan.prediction)):
        if price and min(prices) / 2 < price < 2 * max(prices):
            panel.axhline(price, **line_style(series), label=name)
    got = f"{percent(result.ratio and 1 / result.ratio)} of the best price, and TWAP {percent(1 / result.twap_ratio)}"
    label(panel, f"From {start}: {got}", "", replay.config.market.symbol)
    _by_date(panel)
    if replay.rested:
        _footnote(figure, maker_words(result, replay))
    figure.subplots_adjust(left=0.1, bottom=0.2 if replay.rested else 0.15)
    return figure


def side_by_side(rows: Sequence[tuple[str, Standing, Estimate | None]], caution: str, narrow: bool = False) -> Figure:
    """A figure of several settings. Each row has a name, its figures, and its proceeds against TWAP's. A `narrow` one
    is for a phone, and has one panel above the other."""
    height = 2.3 + 0.36 * len(rows)
    margin = 0.3 + 0.085 * max(len(name) for name, _, _ in rows)
    size = (PHONE_INCHES, height - 1) if narrow else ((9.5 + margin) / 2, height)
    figure, (shares, lead) = panels(1, 2, size) if narrow else panels(2, 1, size)
    places = np.arange(len(rows))[::-1]
    for series, (field, name) in enumerate(_MARKED.items()):
        values = 100 * np.array([getattr(figures, field) for _, figures, _ in rows], dtype=np.float64)
        shares.plot(values, places, MARKERS[series], color=COLOURS[series], fillstyle="none", label=name)
    shares.set_yticks(places, [name for name, _, _ in rows], parse_math=False)
    label(shares, "Higher is better", "share of the best price (%)", "")
    for place, (_, _, against) in zip(places, rows, strict=True):
        if against:
            lead.hlines(place, 100 * against.low, 100 * against.high, color=COLOURS[0])
            lead.plot(100 * against.value, place, "o", color=COLOURS[0])
    lead.axvline(0, **line_style(7))
    lead.set_yticks(places, [name if narrow else "" for name, _, _ in rows], parse_math=False)
    lead.set_ylim(shares.set_ylim(-0.6, len(rows) - 0.4))
    if narrow:
        label(lead, "Proceeds against TWAP's,\nwith 95% intervals", "more than TWAP (%)", "")
        height = figure.get_figheight()
        figure.subplots_adjust(
            left=(margin - 0.35) / PHONE_INCHES, top=1 - 1.2 / height, bottom=1.1 / height, hspace=0.5
        )
        figure.legend(loc="upper center", ncols=2, frameon=False, columnspacing=0.5, handletextpad=0.2)
        figure.text(0.5, 0.08 / height, textwrap.fill(caution, 56), ha="center", fontsize=9, parse_math=False)
        return figure
    label(lead, "Proceeds against TWAP's, with 95% intervals", "more than TWAP (%)", "")
    figure.subplots_adjust(left=margin / (9.5 + margin), wspace=0.08, bottom=1.55 / height)
    figure.legend(loc="lower center", bbox_to_anchor=(0.5, 0.55 / height), ncols=5, frameon=False)
    figure.text(0.5, 0.12 / height, caution, ha="center", fontsize=9, parse_math=False)
    return figure


def _footnote(figure: Figure, saved: str) -> None:
    text = f"{saved}. The place in the queue is only modelled."
    figure.text(0.5, 0.015, text, ha="center", fontsize=9, parse_math=False)


def _dates(times_us: ArrayLike) -> NDArray[np.datetime64]:
    return np.asarray(times_us, dtype=np.int64).astype("datetime64[us]")


def _by_date(panel: Axes) -> None:
    panel.xaxis.set_major_locator(locator := AutoDateLocator())  # type: ignore[no-untyped-call]
    panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    panel.legend(loc="upper left", bbox_to_anchor=(0, -0.08), ncols=4, frameon=False)
