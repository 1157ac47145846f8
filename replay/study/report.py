"""The study as files: one HTML page, its numbers as JSON and CSV, and its figures as PNG."""

import base64
import csv
import io
import json
from collections.abc import Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

from agent.core.money import readable
from agent.core.plan import period_name
from agent.core.times import iso
from agent.output.page import asset, folded, heading, page, paragraph, table
from agent.output.plots import render
from replay.study import wording
from replay.study.compare import BLOCK, RESAMPLES, SPLIT, TWAP, FullRow
from replay.study.figures import FIGURES
from replay.study.run import AS_IT_WAS, Study
from replay.summary import ratio_explained
from replay.tables import SHARE_COLUMNS, difference, percent, share_cells, shares_explained

PHONE_DPI = 160
HEADER = (
    "rule",
    *SHARE_COLUMNS,
    "expected was reached in",
    "mean − TWAP's, in points",
    "1 in 20 − TWAP's, in points",
    "proceeds against TWAP",
)


def comparison_rows(study: Study, period: str = "all", market: str = AS_IT_WAS) -> list[list[str]]:
    def cells(row: FullRow) -> list[str]:
        lead = row.against
        against = [difference(lead.mean_share), difference(lead.low_share), difference(lead.proceeds, "%")]
        shares = [*share_cells(row.figures), percent(row.figures.expected_reached)]
        return [row.rule, *shares, *([""] * 3 if row.rule == TWAP else against)]

    return [cells(row) for row in study.comparison if (row.market, row.period) == (market, period)]


def condition(study: Study, period: str = "all", market: str = AS_IT_WAS) -> str:
    row = next(row for row in study.comparison if (row.market, row.period) == (market, period))
    return f"{row.horizons} {period_name(study.length_us)}s, of which {row.in_bounds:.1%} stayed inside their bounds"


def study_files(study: Study) -> dict[str, bytes]:
    tables: dict[str, Sequence[Any]] = {
        "comparison": study.comparison,
        "claims": study.claims,
        "frontier": study.frontier,
        "ratios": study.experiments.boxes,
        "learning": study.experiments.learning,
    }
    document = {
        "schema": 1,
        "source": study.history.source,
        "synthetic": study.history.synthetic,
        "seed": study.seed,
        "hindsight_bounds": {"low": study.experiments.low, "high": study.experiments.high},
        **{name: [row._asdict() for row in rows] for name, rows in tables.items()},
    }
    images = {name: render(_drawn(study, name, narrow=False)) for name in FIGURES}
    return {
        "report.html": _page(study, images),
        "study.json": json.dumps(document, indent=1, allow_nan=False).encode(),
        **{f"{name}.csv": _csv(rows, study.history.synthetic) for name, rows in tables.items()},
        **{f"{name}.png": png for name, png in images.items()},
    }


def _drawn(study: Study, name: str, narrow: bool) -> Figure:
    figure = FIGURES[name](study, narrow)
    if study.history.synthetic and not name.startswith(("figure-1", "figure-2")):
        figure.text(0.5, 0.5, "SYNTHETIC", ha="center", va="center", fontsize=40 if narrow else 60, alpha=0.12)
    return figure


def _figure(wide: bytes, narrow: Figure, caption: str) -> str:
    """A figure in HTML, of which a small screen shows the narrow drawing."""
    narrow.savefig(small := io.BytesIO(), format="png", dpi=PHONE_DPI)
    on_phone, on_desktop = (
        f"data:image/png;base64,{base64.b64encode(png).decode()}" for png in (small.getvalue(), wide)
    )
    return (
        f'<figure><picture><source media="(max-width: 960px)" srcset="{on_phone}"><img src="{on_desktop}" '
        f'alt="{escape(caption)}"></picture><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _definitions(meanings: dict[str, str]) -> str:
    return f"<dl>{''.join(f'<dt>{escape(term)}:</dt><dd>{escape(text)}</dd>' for term, text in meanings.items())}</dl>"


def _comparison_table(study: Study, period: str = "all", market: str = AS_IT_WAS) -> str:
    """The table of a period. A cell may break before an interval, and not inside it."""
    rows = [[cell.replace(" to ", "\u00a0to\u00a0") for cell in row] for row in comparison_rows(study, period, market)]
    return table(HEADER, rows, "numbers stacked")


def _csv(rows: Sequence[Any], synthetic: bool) -> bytes:
    writer = csv.writer(text := io.StringIO())
    writer.writerows([(*rows[0]._asdict(), "synthetic"), *((*row._asdict().values(), synthetic) for row in rows)])
    return text.getvalue().encode("utf-8-sig")


def _page(study: Study, images: dict[str, bytes]) -> bytes:
    history, found, terms, period = study.history, study.experiments, study.terms, period_name(study.length_us)
    groups = dict.fromkeys((row.market, row.period) for row in study.comparison)
    others = [
        folded(
            f"{name if market == AS_IT_WAS else f'{market}, {name}'}: {condition(study, name, market)}",
            _comparison_table(study, name, market),
        )
        for market, name in list(groups)[1:]
    ]
    claims = [(*claim[:4], "holds" if claim.holds else "DOES NOT HOLD") for claim in study.claims]
    span = f"{iso(int(history.times_us[0]))[:10]} to {iso(int(history.times_us[-1]))[:10]}"
    figures = {
        name: _figure(images[name], _drawn(study, name, narrow=True), caption)
        for name, caption in wording.captions(study).items()
    }
    parts = [
        f"<style>{asset('study.css', 'replay')}</style>",
        paragraph(wording.opening(study)),
        paragraph(f"{len(history):,} prices, {span}; seed {study.seed}. {' '.join(history.notes)}"),
        heading("The terms"),
        _definitions(wording.terms_defined(study)),
        heading("The rules"),
        _definitions(wording.rules_described(study)),
        heading("What you could have had, without hindsight"),
        paragraph(
            f"The rules ran over {condition(study)}, with a fee of {float(terms.market.fee):.2%}. The config's method "
            f'was "{terms.bounds.method}" for the bounds, and "{terms.prediction.method}" for the prediction. '
            f"{' '.join(shares_explained(period, terms.buying))} "
            f'"1 in 20 below" is the share that one {period} in twenty fell short of.'
        ),
        figures["comparison"],
        _comparison_table(study),
        paragraph(
            "The last three columns are differences from TWAP, and points are percentage points. In brackets are 95% "
            f"intervals from {RESAMPLES:,} paired resamples of blocks of {BLOCK} {period}s. One that holds 0 shows no "
            "difference from TWAP. Proceeds are after fees, at quoted prices. A rising market flatters whatever "
            f"{'buys early' if terms.buying else 'sells late'}."
        ),
        paragraph(
            "Below are the same figures for parts of the history. The default pace of guarded was chosen on bitcoin "
            f'before {SPLIT}. "Without drift" takes the overall trend out of the prices, so that they end where they '
            'began, and "drift reversed" takes it out twice. Those two markets are made with hindsight, and the rules '
            "run on them without it."
        ),
        *others,
        heading("The paper's rules"),
        paragraph(f"From here on, results are in the paper's own unit. {ratio_explained(buying=False)}"),
        figures["figure-1-thresholds"],
        figures["figure-2-frontiers"],
        heading("The paper's experiments, with hindsight"),
        paragraph(
            "These experiments always sell. As in the paper, the bounds are this history's lowest and "
            f"highest prices, {readable(found.low)} and "
            f"{readable(found.high)}, which nobody knew at the time. There are {found.horizons} {period}s, "
            "with no smallest "
            f"order. The prediction is the previous {period}'s maximum at error level 1, and exact at 0. A "
            "crash sets the "
            "last price to the lower bound. Whiskers reach the last ratio within 1.5 times the box, and so "
            "hide the worst."
        ),
        paragraph(wording.ALGORITHMS_DESCRIBED),
        figures["figure-3a-errors"],
        figures["figure-3b-crashes"],
        figures["figure-3cd-learning"],
        heading("The paper's claims on this history"),
        paragraph(
            "The paper used Gemini's BTC/USD at 5 minutes, 2015 to 2020. It does not say which of its two rules it "
            "plotted, nor its learner's grid and rate. Nothing here is tuned to match it; the tests are our "
            "reading of its words."
        ),
        table(("rule", "the paper", "our test", "here", "verdict"), claims, "words stacked"),
    ]
    return page(f"Study of {history.source}", parts)
