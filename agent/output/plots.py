"""Figures. Series differ in line style, marker or hatching as well as in colour, so that they read in grey."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agent.core.plan import Plan
from agent.core.strategies import Rule
from agent.core.terms import Terms

COLOURS = ["#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777"]
DASHES: list[Any] = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)), (0, (3, 3))]
MARKERS = ["o", "s", "^", "D", "v", "P", "X", "*"]


class ShownFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return render(self)


def line_style(series: int, width: float = 1.8) -> dict[str, Any]:
    return {"color": COLOURS[series], "linestyle": DASHES[series], "linewidth": width}


def panels(columns: int, rows: int = 1, size: tuple[float, float] = (5.6, 4.2)) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes.

    Margins are fixed, in inches, since working them out takes as long as the drawing.
    """
    width, height = size[0] * columns, size[1] * rows
    figure = ShownFigure(figsize=(width, height))
    spacing = {"left": 0.85 / width, "right": 1 - 0.2 / width, "bottom": 0.6 / height, "top": 1 - 0.4 / height}
    spacing |= {"wspace": 1.0 / (size[0] - 1), "hspace": 1.0 / (size[1] - 1)}
    figure.subplots_adjust(**spacing)
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(color="#e4e4e4")
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(panel: Axes, title: str, x: str, y: str) -> None:
    panel.set_title(title, loc="left", fontsize=11, y=1.01, parse_math=False)
    panel.set_xlabel(x)
    panel.set_ylabel(y)


def render(figure: Figure, kind: str = "png") -> bytes:
    figure.savefig(content := io.BytesIO(), format=kind, dpi=110)
    return content.getvalue()


def ladder_figure(terms: Terms, plan: Plan, rule: Rule, promise: str) -> Figure:
    figure, (panel,) = panels(1, size=(9, 5.2))
    prices = np.linspace(plan.low, plan.high, 1500)
    shares = np.array([rule.sold(value) for value in (1 / prices if terms.buying else prices).tolist()])
    panel.plot(prices, 100 * shares, **line_style(0), label="converted by then")
    for series, (name, price) in enumerate([("bounds", plan.low), ("", plan.high), ("prediction", plan.prediction)]):
        if price:
            panel.axvline(price, **line_style(3 if series < 2 else 2), label=name)
    label(
        panel,
        f"{promise[0].upper()}{promise[1:]}".replace(" (", "\n("),
        f"best price so far ({terms.market.symbol})",
        "share converted (%)",
    )
    figure.subplots_adjust(top=0.88)
    panel.legend(loc="center", bbox_to_anchor=(0.8 if terms.buying else 0.2, 0.6))
    return figure
