"""The study as files: one HTML page, its numbers as JSON and CSV, and its figures as PNG."""

import csv
import io
import json
from collections.abc import Sequence
from typing import Any

from agent.core.money import readable
from agent.core.plan import period_name
from agent.core.times import iso
from agent.output.page import folded, heading, image, page, paragraph, table
from agent.output.plots import render
from replay.study.compare import BLOCK, RESAMPLES, SPLIT, TWAP, FullRow
from replay.study.figures import FIGURES
from replay.study.run import AS_IT_WAS, Study
from replay.summary import ratio_explained
from replay.tables import SHARE_COLUMNS, difference, percent, share_cells, shares_explained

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
    images = {}
    for name, draw in FIGURES.items():
        figure = draw(study)
        if study.history.synthetic and not name.startswith(("figure-1", "figure-2")):
            figure.text(0.5, 0.5, "SYNTHETIC", ha="center", va="center", fontsize=60, alpha=0.12)
        images[name] = render(figure)
    return {
        "report.html": _page(study, images),
        "study.json": json.dumps(document, indent=1, allow_nan=False).encode(),
        **{f"{name}.csv": _csv(rows, study.history.synthetic) for name, rows in tables.items()},
        **{f"{name}.png": png for name, png in images.items()},
    }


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
            table(HEADER, comparison_rows(study, name, market)),
        )
        for market, name in list(groups)[1:]
    ]
    claims = [(*claim[:4], "holds" if claim.holds else "DOES NOT HOLD") for claim in study.claims]
    span = f"{iso(int(history.times_us[0]))[:10]} to {iso(int(history.times_us[-1]))[:10]}"
    parts = [
        paragraph(f"{len(history):,} prices, {span}; seed {study.seed}. {' '.join(history.notes)}"),
        heading("What you could have had, without hindsight"),
        paragraph(
            f"The engine ran with {terms.bounds.method} bounds, {terms.prediction.method} predictions and a fee of "
            f"{float(terms.market.fee):.2%}, over {condition(study)}. "
            f"{' '.join(shares_explained(period, terms.buying))}"
        ),
        image(images["comparison"], "Each way to convert: what it delivered, and what it promised."),
        table(HEADER, comparison_rows(study)),
        paragraph(
            f"In brackets are 95% intervals from {RESAMPLES:,} paired resamples of blocks of {BLOCK} "
            f"{period}s. One that "
            "holds 0 shows no difference from TWAP. Proceeds are after fees, at quoted prices. A rising "
            "market flatters "
            "whatever sells late."
        ),
        paragraph(
            "Below are the same figures for parts of the history. The trailing pace was chosen on the years "
            f"before {SPLIT}. "
            "Without drift, a constant is taken from every log return so that the history ends where it "
            "began; reversed, "
            "twice that. Those two markets are made with hindsight, and the rules run on them without it."
        ),
        *others,
        heading("The paper's rules"),
        paragraph(f"From here on, results are in the paper's own unit. {ratio_explained(buying=False)}"),
        image(images["figure-1-thresholds"], "The paper's Figure 1: reservation prices and thresholds."),
        image(
            images["figure-2-frontiers"],
            "The paper's Figure 2, with the worst ratios measured on paths that rise and then crash.",
        ),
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
        image(images["figure-3a-errors"], "The paper's Figure 3a: ratios by the prediction's error."),
        image(
            images["figure-3b-crashes"],
            "The paper's Figure 3b: ratios by the probability of a crash, at error level 1.",
        ),
        image(
            images["figure-3cd-learning"],
            "The paper's Figures 3c and 3d. Horizons start 3/7 of a length apart, and each teaches only once "
            "it has ended.",
        ),
        heading("The paper's claims on this history"),
        paragraph(
            "The paper used Gemini's BTC/USD at 5 minutes, 2015 to 2020. It does not say which of its two rules it "
            "plotted, nor its learner's grid and rate. Nothing here is tuned to match it; the tests are our "
            "reading of its words."
        ),
        table(("rule", "the paper", "our test", "here", "verdict"), claims, "words"),
    ]
    return page(f"Study of {history.source}", parts)
