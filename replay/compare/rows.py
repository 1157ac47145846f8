"""A comparison's rows, as a document and in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agent.core.times import period_name
from replay.baselines import BLOCK, RESAMPLES, TWAP, Against, Method, Standing, Yardstick, standing
from replay.compare.grid import Setting, name_of
from replay.compare.trials import Trial
from replay.summary import Spread
from replay.tables import SHARE_COLUMNS, difference, percent, share_cells, shares_explained

MOST_HORIZONS = 20_000  # each resample holds them all
HEADER = ("setting", *SHARE_COLUMNS, "bounds held", "expected met")
AGAINST_HEADER = ("against TWAP", "mean share, in points", "proceeds")


class Row(NamedTuple):
    """One setting, or TWAP, with its figures."""

    name: str
    setting: Setting | None  # None for TWAP
    trial: Trial
    way: Method
    figures: Standing
    against: Against | None


def rows_of(settings: Sequence[Setting], trials: Sequence[Trial], seed: int) -> list[Row]:
    """The rows of a comparison.

    Settings whose horizons, costs or bounds differ have different TWAPs. Each follows the rows that it is for.
    """
    groups: list[list[tuple[Setting, Trial]]] = []
    for setting, trial in zip(settings, trials, strict=True):
        if group := next((group for group in groups if _alike(group[0][1].twap, trial.twap)), None):
            group.append((setting, trial))
        else:
            groups.append([(setting, trial)])
    rows = []
    for group in groups:
        for setting, trial in group:
            against = Yardstick(trial.twap, seed).against(trial.own) if _has_intervals(trial) else None
            rows.append(Row(name_of(setting), setting, trial, trial.own, standing(trial.own), against))
        shared = {key: text for key, text in setting.items() if all(other[key] == text for other, _ in group)}
        name = f"{TWAP}, {name_of(shared)}" if shared and len(groups) > 1 else TWAP
        rows.append(Row(name, None, trial, trial.twap, standing(trial.twap), None))
    return rows


def _has_intervals(trial: Trial) -> bool:
    return BLOCK <= len(trial.own.ratios) <= MOST_HORIZONS


def _alike(one: Method, other: Method) -> bool:
    """Whether two ways have the same results. Proceeds may differ by the dust that each setting leaves."""
    return (
        len(one.ratios) == len(other.ratios)
        and np.allclose(one[:3], other[:3], rtol=1e-9, equal_nan=True)
        and bool(np.isclose(one.proceeds.sum(), other.proceeds.sum(), rtol=1e-4))
    )


def row_document(row: Row) -> dict[str, Any]:
    return {
        "name": row.name,
        "settings": row.setting,
        "horizons": len(row.way.ratios),
        "in_bounds": row.trial.in_bounds,
        "orders": row.trial.orders if row.setting else None,
        **Spread.of(row.way.ratios.tolist())._asdict(),
        **row.figures._asdict(),
        "twap": Spread.of(row.trial.twap.ratios.tolist())._asdict(),
        "against_twap": row.against and {name: each._asdict() for name, each in row.against._asdict().items()},
        "warnings": row.trial.warnings if row.setting else [],
    }


def cells(row: Row) -> list[str]:
    return [row.name, *share_cells(row.figures), percent(row.trial.in_bounds), percent(row.figures.expected_reached)]


def against_cells(rows: Sequence[Row]) -> list[list[str]]:
    leads = {row.name: row.against for row in rows if row.against}
    return [[name, difference(lead.mean_share), difference(lead.proceeds, "%")] for name, lead in leads.items()]


def caution(count: int) -> str | None:
    if count < 2:
        return None
    return (
        f"The best of {count} settings flatters itself: part of its lead is luck, and the intervals do not allow for "
        "that. Choose on early prices, and check on later ones."
    )


def explanation(rows: Sequence[Row], buying: bool) -> list[str]:
    periods = {period_name(row.trial.length_us) for row in rows}
    period = periods.pop() if len(periods) == 1 else "horizon"
    lines = shares_explained(period, buying)
    lines.append(
        f'"Bounds held" and "expected met" are shares of the {period}s. A figure that often fails is worth little.'
    )
    if any(row.against for row in rows):
        lines.append(
            f"In brackets are 95% intervals, from {RESAMPLES:,} resamples of the {period}s. One that holds 0 shows no "
            "difference from TWAP."
        )
    if not all(_has_intervals(row.trial) for row in rows):
        lines.append(f"The differences from TWAP are left out under {BLOCK} horizons, and over {MOST_HORIZONS:,}.")
    return lines + [f"With {row.name}: {text}" for row in rows if row.setting for text in row.trial.warnings]
