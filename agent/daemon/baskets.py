"""The rule for a position that is new in its config: it waits while the config's other journals cover the period.

Each part of a basket has a journal of its own. So a config that becomes a basket, ceases to be one or gains a part has
positions whose journals know nothing of what has been bought. Their ids lead to the journals that do.
"""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import NamedTuple

from agent.config import Config
from agent.config.sections import part_id
from agent.config.split import shared_out
from agent.core.errors import InputError, OtaError, excerpt
from agent.core.modes import PRETEND
from agent.core.money import ZERO
from agent.core.state import State
from agent.core.times import iso
from agent.journal.store import SqliteJournal

_JOURNAL = re.compile(r"(?P<id>(?P<basket>[\w.-]+?)(?:_[A-Z0-9.]+-[A-Z0-9.]+)?)\.sqlite")


class Overlap(NamedTuple):
    """The time for which other journals of a position's config have taken the cash, and what its owner is told."""

    until_us: int
    message: str
    is_refusal: bool  # a single horizon has no next one to wait for

    def apply(self, state: State) -> list[str]:
        """Lets no horizon open before that time, and gives the warning. Raises InputError for a single horizon."""
        if self.is_refusal:
            raise InputError(self.message)
        if state.horizon is not None or (state.used_until_us or 0) >= self.until_us:
            return []
        state.begin_after(self.until_us)
        return [self.message]


class _Period(NamedTuple):
    """A horizon whose deadline is still to come, though it may have been finished."""

    end_us: int
    quantity: Decimal


def overlaps(configs: Sequence[Config], now_us: int) -> dict[str, Overlap]:
    """By id, the positions that would spend again what other journals of their config have in hand or have spent."""
    families = cache(_families)

    @cache
    def periods(folder: Path, family: str) -> dict[str, _Period]:
        names = {*families(folder).get(family, ()), family}
        found = {name: _period(folder / f"{name}.sqlite", now_us) for name in sorted(names)}
        return {name: period for name, period in found.items() if period}

    found = {}
    for config in (each for each in configs if each.buying):
        folder, family = config.agent.journal_path.parent, config.basket.id if config.basket else config.agent.id
        current = periods(folder, family) if config.basket or family in families(folder) else {}
        if current and config.agent.id not in current and (overlap := _overlap(config, current)):
            found[config.agent.id] = overlap
    return found


def part_ids(folder: Path, basket_id: str) -> list[str]:
    """The ids of the parts that a basket of this id has ever run."""
    return _families(folder).get(basket_id, [])


def _families(folder: Path) -> dict[str, list[str]]:
    families = defaultdict(list)
    with contextlib.suppress(OSError):
        for match in filter(None, map(_JOURNAL.fullmatch, os.listdir(folder))):
            if match["id"] != match["basket"]:
                families[match["basket"]].append(match["id"])
    return families


def _period(path: Path, now_us: int) -> _Period | None:
    """The current period of a journal that buys with real money. One that cannot be read says nothing."""
    with contextlib.suppress(OtaError, OSError):
        if path.exists():
            with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
                state, terms, results = journal.state, journal.terms, journal.results(1)
            periods = [_Period(each.end_us, each.converted + each.unconverted) for each in results]
            periods += [_Period(each.end_us, each.stated_quantity) for each in state.horizons]
            if terms and terms.buying and state.mode not in PRETEND and periods and max(periods).end_us > now_us:
                return max(periods)
    return None


def _overlap(config: Config, current: dict[str, _Period]) -> Overlap | None:
    """A part of a basket may begin beside the others if their horizons have left its amount over."""
    ids = {part_id(config.basket.id, symbol): symbol for symbol, _ in config.basket.shares} if config.basket else {}
    dropped = [name for name in current if name not in ids]
    if config.basket and not config.position.from_balance:
        amounts = shared_out(config.basket.quantity, dict(config.basket.shares))
        wanted = sum((amounts[symbol] for name, symbol in ids.items() if name not in current), ZERO)
        if not dropped and wanted + sum(each.quantity for each in current.values()) <= config.basket.quantity:
            return None
    elif not dropped:
        return None
    until_us = max(each.end_us for each in current.values())
    cause = (
        f"{config.agent.id} is new in this config, whose cash until {iso(until_us)} has gone to "
        f"{excerpt(', '.join(current), 200)}. Starting it now could buy twice in that time"
    )
    if not config.horizon.repeats:
        advice = "Put the config back as it was. For a purchase on top of that one, give the config another [agent] id."
        return Overlap(until_us, f"{cause}. {advice}", is_refusal=True)
    message = f"{cause}, so it orders nothing before then."
    if dropped:
        message += (
            f" The config no longer runs {excerpt(', '.join(dropped), 200)}, so what is left there is not bought. To "
            "have it bought, run the old config again, and give `ota ctl finish` before you change it."
        )
    return Overlap(until_us, message, is_refusal=False)
