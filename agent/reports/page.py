"""A statement as one HTML file, with its charts inside it."""

from collections.abc import Sequence
from datetime import tzinfo
from decimal import Decimal

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from agent.core.currencies import pair_of
from agent.core.money import rounded
from agent.core.times import DAY, to_datetime
from agent.output.page import folded, heading, image, page, paragraph, table
from agent.output.plots import MARKERS, label, line_style, panels, render
from agent.reports import wording
from agent.reports.statement import Line, Section, Statement

MOST_MARKED = 60  # horizons. With more, the marks would hide the lines.
_BASELINES = {"twap": "TWAP", "at_once": "at once"}


def statement_page(statement: Statement) -> bytes:
    opening = wording.overview(statement) if statement.sections else [wording.when_empty(statement)]
    parts = [*map(paragraph, [*opening, wording.made(statement)])]
    for section in statement.sections:
        parts += [
            heading(wording.section_title(section, named=not statement.agent)),
            *map(paragraph, wording.prices_in_words(section, statement)),
            *map(paragraph, wording.sentences(section, statement)),
            *_charts(section, statement.period.zone),
            table(wording.header(section), wording.rows(section, statement), "numbers stacked wide"),
        ]
        if trades := wording.trade_rows(section, statement):
            listing = table(wording.trades_header(section), trades, "numbers stacked")
            parts.append(folded("Each trade, with the exchange's order id", listing))
    if skipped := wording.skipped_rows(statement):
        parts += [heading(wording.SKIPPED_TITLE), table(wording.skipped_header(statement), skipped, "stacked remarks")]
    return page(wording.title(statement), [*parts, *map(paragraph, [*statement.notes, wording.METHOD])])


def _charts(section: Section, zone: tzinfo) -> list[str]:
    if not (lines := section.compared.lines):
        return []
    obtained, cash = section.total.units.obtained, pair_of(section.symbol).cash
    prices = {"obtained": [line.total.average_price or 0 for line in lines]}
    prices |= {name: [line.price_of(key) or 0 for line in lines] for key, name in _BASELINES.items()}
    leads: dict[str, list[float]] = {}
    for key, name in _BASELINES.items():
        running = leads[f"over {name}"] = []
        for line in lines:
            running.append((running[-1] if running else 0) + float(line.total.received - (line.would_have(key) or 0)))
    better = "Lower" if section.buying else "Higher"
    charts = [
        image(
            _chart(lines, zone, prices, "Average price in each horizon", cash),
            f"The average price obtained, beside TWAP's and the first price. {better} is better.",
        ),
        image(
            _chart(lines, zone, leads, "Lead, added up over the horizons", obtained, is_lead=True),
            "How much more was received than with each other way. Below zero, the other way was better.",
        ),
    ]
    return [f'<div class="charts">{"".join(charts)}</div>']


def _chart(
    lines: Sequence[Line], zone: tzinfo, series: dict[str, list[float]], title: str, unit: str, is_lead: bool = False
) -> bytes:
    figure, (panel,) = panels(1, size=(5.6, 3.8))
    for number, (name, values) in enumerate(series.items(), is_lead):
        marker = MARKERS[number] if len(lines) <= MOST_MARKED else None
        panel.plot(
            [rounded(round(each, 12), 10) for each in values],
            **line_style(number),
            marker=marker,
            markersize=4,
            label=name,
        )
    if is_lead:
        panel.axhline(0, color="#777777", linewidth=1)
    label(panel, title, f"deadline ({zone})", unit)
    panel.yaxis.label.set_parse_math(False)
    _name_deadlines(panel, lines, zone)
    panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: axis_label(value)))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.set_layout_engine("constrained")
    return render(figure)


def axis_label(value: float) -> str:
    """A number on an axis, without the last digits that a float adds."""
    return f"{Decimal(f'{round(value, 12) + 0.0:.11g}'):,f}"


def _name_deadlines(panel: Axes, lines: Sequence[Line], zone: tzinfo) -> None:
    is_brief = any(line.end_us - line.start_us < DAY for line in lines) and lines[-1].end_us - lines[0].end_us < 9 * DAY
    pattern = "%d %b\n%H:%M:%S" if is_brief else "%d %b\n%Y"
    names = {index: to_datetime(line.end_us).astimezone(zone).strftime(pattern) for index, line in enumerate(lines)}
    panel.set_xlim(-0.5, len(lines) - 0.5)
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: names.get(value, "")))
