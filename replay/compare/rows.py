"""A comparison's rows, as a document and in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agent.core.expectation import TABLE_CAVEAT
from agent.core.times import period_name
from replay.baselines import BLOCK, RESAMPLES, RESTING_TWAP, TWAP, Against, Method, Standing, Yardstick, standing
from replay.compare.grid import Setting, name_of
from replay.compare.trials import Trial
from replay.summary import Spread
from replay.tables import QUEUE, SHARE_COLUMNS, difference, percent, share_cells, shares_explained

MOST_HORIZONS = 20_000  # each resample holds them all
HEADER = ("setting", *SHARE_COLUMNS, "bounds held", "expected met")
AGAINST_HEADER = ("against TWAP", "mean share, in points", "proceeds")
_Group = list[tuple[Setting, Trial, Method]]  # settings, each with a TWAP


class Row(NamedTuple):
    """One setting, or TWAP, with its figures."""

    name: str
    setting: Setting | None  # None for TWAP
    trial: Trial
    way: Method
    figures: Standing
    against: Against | None
    against_resting: Against | None = None  # against resting TWAP, where its orders rest


def rows_of(settings: Sequence[Setting], trials: Sequence[Trial], seed: int) -> list[Row]:
    """The rows of a comparison.

    Settings whose horizons, costs or bounds differ have different TWAPs. Each follows the rows that it is for.
    TWAP always takes. Resting TWAP follows it, once for each way in which those settings rest.
    """

    def lead(way: Method, other: Method | None, trial: Trial) -> Against | None:
        return Yardstick(other, seed).against(way) if other and _has_intervals(trial) else None

    rows = []
    groups = _grouped([(setting, trial, trial.twap) for setting, trial in zip(settings, trials, strict=True)])
    for group in groups:
        for setting, trial, twap in group:
            leads = lead(trial.own, twap, trial), lead(trial.own, trial.resting_twap, trial)
            rows.append(Row(name_of(setting), setting, trial, trial.own, standing(trial.own), *leads))
        rows.append(Row(_named(TWAP, group, len(groups) > 1), None, trial, twap, standing(twap), None))
        resting = _grouped([(setting, trial, trial.resting_twap) for setting, trial, _ in group if trial.resting_twap])
        for alike in resting:
            name, (_, trial, way) = _named(RESTING_TWAP, alike, len(groups) * len(resting) > 1), alike[-1]
            rows.append(Row(name, None, trial, way, standing(way), lead(way, trial.twap, trial)))
    return rows


def _grouped(members: _Group) -> list[_Group]:
    groups: list[_Group] = []
    for member in members:
        if group := next((group for group in groups if _alike(group[0][2], member[2])), None):
            group.append(member)
        else:
            groups.append([member])
    return groups


def _named(name: str, group: _Group, is_one_of_several: bool) -> str:
    shared = {key: text for key, text in group[-1][0].items() if all(other[key] == text for other, _, _ in group)}
    return f"{name}, {name_of(shared)}" if shared and is_one_of_several else name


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
        "expected_from_table": row.trial.from_table,
        "twap": Spread.of(row.trial.twap.ratios.tolist())._asdict(),
        "against_twap": _against_document(row.against),
        "against_resting_twap": _against_document(row.against_resting),
        **{name: getattr(row.trial, name) if row.setting else None for name in ("trades", "maker_share", "fees_saved")},
        "warnings": row.trial.warnings if row.setting else [],
    }


def _against_document(against: Against | None) -> dict[str, Any] | None:
    return {name: each._asdict() for name, each in against._asdict().items()} if against else None


def cells(row: Row) -> list[str]:
    return [row.name, *share_cells(row.figures), percent(row.trial.in_bounds), percent(row.figures.expected_reached)]


def against_cells(rows: Sequence[Row]) -> list[list[str]]:
    leads = {row.name: row.against for row in rows if row.against}
    leads |= {f"{row.name}, against {RESTING_TWAP}": row.against_resting for row in rows if row.against_resting}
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
    if tabled := [row.name for row in rows if row.setting and row.trial.from_table]:
        lines.append(
            f'With {" and with ".join(tabled)}, "expected" is from a table for coins until there is a record, and so '
            f"is TWAP's. {TABLE_CAVEAT}."
        )
    if any(row.against for row in rows):
        lines.append(
            f"In brackets are 95% intervals, from {RESAMPLES:,} resamples of the {period}s. One that holds 0 shows no "
            "difference from TWAP."
        )
    if not all(_has_intervals(row.trial) for row in rows):
        lines.append(f"The differences from TWAP are left out under {BLOCK} horizons, and over {MOST_HORIZONS:,}.")
    if resting := [row for row in rows if row.setting and row.trial.resting_twap]:
        lines.append(
            "TWAP pays the taker's fee, and resting TWAP rests its orders as the agent does. Where orders rest, what "
            f"is proven counts only the prices between the opening and the closing window. {QUEUE}"
        )
        for row in resting:
            saved = row.trial.fees_saved / row.figures.proceeds
            lines.append(
                f"With {row.name}: {percent(row.trial.maker_share)} traded as a maker, and the fees that this saved "
                f"are {saved:.2%} of the proceeds."
            )
    return lines + [f"With {row.name}: {text}" for row in rows if row.setting for text in row.trial.warnings]
