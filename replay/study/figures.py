"""The study's figures. A `narrow` one is for a phone, and has its panels in one column."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from agent.output.plots import COLOURS, MARKERS, label, line_style, panels
from agent.strategy import one_max, one_way
from replay.plots import PHONE_INCHES, side_by_side
from replay.study.compare import TWAP
from replay.study.paper import ALGORITHMS, BEST_FIXED, CRASH_CHANCES, ERROR_LEVELS, LEARNED, Box
from replay.study.run import AS_IT_WAS, Study
from replay.study.theory import HIGH, LOW, RULES, naive_blend

_FILLS = [("#ffffff", ""), ("#9ecae1", "////"), ("#d55e00", ""), ("#b8e0d2", "....")]


def _column(count: int, height: float = 3.8) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(1, count, (PHONE_INCHES, height))
    figure.subplots_adjust(left=0.88 / PHONE_INCHES, right=1 - 0.1 / PHONE_INCHES)
    return figure, axes


def thresholds(study: Study, narrow: bool = False) -> Figure:
    figure, (left, right) = _column(2) if narrow else panels(2)
    predictions, shares = np.linspace(LOW, HIGH, 400).tolist(), np.linspace(0, 1, 400).tolist()
    left.plot(predictions, [one_max(LOW, HIGH, p, 0.5).phi(0) for p in predictions], **line_style(0), label="one-max")
    left.plot(predictions, predictions, **line_style(1), label="naive: Φ = P")
    left.plot(
        predictions, [naive_blend(p, 0.5) for p in predictions], **line_style(2), label="naive: λ√(LU) + (1 − λ)P"
    )
    label(left, "One-max, L = 2, U = 10, λ = 0.5", "prediction P", "reservation price Φ")
    for series, prediction in enumerate((None, 2.5, 5.0, 8.0, HIGH)):
        rule, name = one_way(LOW, HIGH, prediction, 0.5), f"P = {prediction:g}" if prediction else "no prediction"
        right.plot(shares, [rule.phi(share) for share in shares], **line_style(series), label=name)
    label(right, "One-way, L = 2, U = 10, λ = 0.5", "share sold w", "threshold φ(w)")
    left.legend(fontsize=9, loc="upper left").axes.set_ylim(top=12.5 if narrow else None)
    right.legend(loc="lower right", ncols=2, fontsize=9).axes.set_ylim(-0.8 if narrow else 0, 10.4)
    return figure


def frontiers(study: Study, narrow: bool = False) -> Figure:
    figure, (panel,) = _column(1, 4.8) if narrow else panels(1, size=(7.5, 4.6))
    for series, (name, make) in enumerate(RULES.items()):
        rules = [make(LOW, HIGH, HIGH, distrust) for distrust in np.linspace(0, 1, 100).tolist()]
        panel.plot(
            [r.robustness for r in rules], [r.consistency for r in rules], **line_style(series), label=f"{name}, proven"
        )
        measured = np.array([point[-2:] for point in study.frontier if point.rule == name])
        panel.plot(
            *measured.T,
            MARKERS[series],
            color=COLOURS[series],
            fillstyle="none",
            markersize=8,
            label=f"{name}, worst measured",
        )
    label(
        panel,
        "Pareto frontiers, θ = 5",
        "robustness γ (worst ratio)",
        "consistency η (worst ratio with an exact prediction)",
    )
    panel.legend()
    if narrow:  # room for the legend
        panel.set_ylim(top=1.3 * panel.get_ylim()[1])
    return figure


def _boxes(panel: Axes, levels: Sequence[float], find: Callable[[str, float], Box]) -> None:
    for series, (algorithm, (fill, hatch)) in enumerate(zip(ALGORITHMS, _FILLS, strict=True)):
        low, q1, median, q3, high, _, _ = np.array([find(algorithm, level)[4:] for level in levels]).T
        at = np.arange(len(levels)) + (series - 1.5) * 0.2
        panel.vlines(at, low, high, color="black", linewidth=1, zorder=1)
        panel.bar(at, q3 - q1, 0.17, q1, color=fill, hatch=hatch, edgecolor="black", linewidth=0.8, zorder=2)
        panel.plot(np.tile(at, 2), np.concatenate([median, high]), "_", color="black", markersize=7)
    panel.set_xticks(range(len(levels)), [f"{level:g}" for level in levels])


def _worst(panel: Axes, levels: Sequence[float], find: Callable[[str, float], Box]) -> None:
    for series, algorithm in enumerate(ALGORITHMS):
        worst = [find(algorithm, level).worst for level in levels]
        panel.plot(levels, worst, **line_style(series), marker=MARKERS[series], fillstyle="none", label=algorithm)


def _sweep(narrow: bool, levels: Sequence[float], name: str, find: Callable[[str, str, float], Box]) -> Figure:
    figure, axes = _column(4, 3.4) if narrow else panels(2, 2, (5.6, 3.7))
    for column, rule in enumerate(RULES):
        for panel, draw, title in (
            (axes[column], _boxes, "quartiles and whiskers"),
            (axes[2 + column], _worst, "the worst horizon"),
        ):
            draw(panel, levels, lambda algorithm, level, rule=rule: find(rule, algorithm, level))  # type: ignore[misc]
            wide = panel.get_ylim()[1] > 5
            label(panel, f"{rule}: {title}", name, "ratio (log scale)" if wide else "ratio")
            if wide:
                panel.set_yscale("log")
                panel.yaxis.set(
                    major_locator=LogLocator(subs=(1, 2, 5)),
                    major_formatter=FormatStrFormatter("%g"),
                    minor_formatter=NullFormatter(),
                )
            panel.set_ylim(bottom=0.99)
    figure.subplots_adjust(top=0.9 if narrow else 0.89, bottom=0.115 if narrow else 0.13)
    columns = 1 if narrow else 4
    fills = [Patch(facecolor=fill, hatch=hatch, edgecolor="black") for fill, hatch in _FILLS]
    figure.legend(fills, ALGORITHMS, loc="upper center", ncols=columns, frameon=False)
    figure.legend(
        *axes[2].get_legend_handles_labels(), loc="lower center", ncols=columns, frameon=False, handlelength=3.5
    )
    return figure


def errors(study: Study, narrow: bool = False) -> Figure:
    return _sweep(narrow, ERROR_LEVELS, "error level (under 1 uses hindsight)", study.experiments.box)


def crashes(study: Study, narrow: bool = False) -> Figure:
    return _sweep(
        narrow,
        CRASH_CHANCES,
        "crash probability",
        lambda rule, name, chance: study.experiments.box(rule, name, crash=chance),
    )


def learning(study: Study, narrow: bool = False) -> Figure:
    figure, (reward, regret) = _column(2, 4.2) if narrow else panels(2)
    for index, rule in enumerate(RULES):
        rounds, ours, theirs, behind = np.array(
            [step[1:] for step in study.experiments.learning if step.rule == rule]
        ).T
        reward.plot(rounds, ours, **line_style(2 * index), label=f"{rule}, {LEARNED}")
        reward.plot(rounds, theirs, **line_style(2 * index + 1), label=f"{rule}, {BEST_FIXED}")
        regret.plot(rounds, behind, **line_style(2 * index), label=rule)
    label(reward, "(c) Average reward so far", "overlapping horizon", "reward (1 / ratio)")
    label(regret, "(d) Regret against the best fixed λ", "overlapping horizon", "total reward missed")
    reward.legend(fontsize=9, handlelength=3)
    regret.legend(handlelength=3)
    return figure


def comparison(study: Study, narrow: bool = False) -> Figure:
    rows = [row for row in study.comparison if (row.market, row.period) == (AS_IT_WAS, "all")]
    drawn = [(row.rule, row.figures, None if row.rule == TWAP else row.against.proceeds) for row in rows]
    inside = f"The price stayed inside the bounds in {rows[0].in_bounds:.1%} of the {rows[0].horizons:,} horizons."
    return side_by_side(drawn, f"{inside} What is proven and expected is that of the median one.", narrow)


FIGURES: dict[str, Callable[[Study, bool], Figure]] = {
    "comparison": comparison,
    "figure-1-thresholds": thresholds,
    "figure-2-frontiers": frontiers,
    "figure-3a-errors": errors,
    "figure-3b-crashes": crashes,
    "figure-3cd-learning": learning,
}
