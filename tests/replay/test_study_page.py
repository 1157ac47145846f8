"""The study's page, as a reader who has nothing else sees it on a desktop and on a phone."""

import copy
import re

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from replay.plots import PHONE_INCHES
from replay.study import wording
from replay.study.figures import FIGURES
from replay.study.report import PHONE_DPI, study_files
from replay.study.run import run_study
from tests.support import config
from tests.support.histories import walk

OVERFLOWING = "all => all.filter(it => it.scrollWidth > it.clientWidth + 1).map(it => it.innerText.slice(0, 60))"


@pytest.fixture(scope="module")
def study():
    return run_study(config().terms, walk(168 * 12), 1)


@pytest.fixture(scope="module")
def html(study):
    return study_files(study)["report.html"].decode()


def show(page, html, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.set_content(html)
    page.eval_on_selector_all("details", "all => all.forEach(it => it.open = true)")


def test_the_opening_names_the_paper_and_explains_each_term_and_rule(page, html):
    show(page, html, 1280)
    text, defined = page.inner_text("main"), [term.rstrip(":") for term in page.locator("dt").all_inner_texts()]
    assert "Pareto-Optimal Learning-Augmented Algorithms" in page.locator("p").first.inner_text()
    for symbol in "λθ":
        assert re.search(f"{symbol}( \\(\\w+\\))?", text)[1], f"{symbol} is used before it is explained"
    rules = page.locator("table").first.locator("td:first-child").all_inner_texts()
    assert len(rules) == 8 and set(rules) <= set(defined)
    assert page.locator("figcaption").count() == len(FIGURES)


def test_no_table_needs_scrolling_and_a_phone_gets_readable_figures(page, html):
    for width in (1280, 1000, 390):
        show(page, html, width)
        assert page.eval_on_selector_all("html, .scroll, td", OVERFLOWING) == [], width
    page.wait_for_function("[...document.images].every(it => it.complete && it.naturalWidth < 800)")
    for drawn, shown in page.eval_on_selector_all("img", "all => all.map(it => [it.naturalWidth, it.width])"):
        assert 9 / 72 * PHONE_DPI * shown / drawn >= 11  # the smallest letters, of 9 points, in pixels


@pytest.mark.parametrize("name", FIGURES)
def test_no_words_are_cut_off_or_small_in_a_narrow_figure(study, name):
    figure = FIGURES[name](study, True)
    box = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer())
    assert 0 <= box.x0 < box.x1 <= PHONE_INCHES and 0 <= box.y0 < box.y1 <= figure.get_figheight()
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 9


def test_the_words_follow_the_results_and_the_config(study):
    def with_lead(rule, low):
        rows = [row for row in study.comparison if row.rule == rule]
        for row in rows:
            row.against = row.against._replace(proceeds=row.against.proceeds._replace(low=low, high=low + 0.01))
        return wording.captions(study)["comparison"].partition("ahead of it")

    study = study._replace(comparison=[copy.copy(row) for row in study.comparison])
    ahead, behind = with_lead("at once", 0.01)[2].split("behind it")
    assert "at once" in ahead and "at once" not in behind
    ahead, behind = with_lead("at once", -0.02)[2].split("behind it")
    assert "at once" not in ahead and "at once" in behind
    buying = study._replace(
        terms=config('position.side = "buy"; position.quantity = 100; strategy.distrust = 0.5').terms
    )
    assert "For buying" in wording.opening(buying) and "For buying" not in wording.opening(study)
    assert wording.rules_described(buying)["one-way"].endswith("λ is 0.5.")
