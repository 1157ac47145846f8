"""The account that `quantity = "balance"` reads on paper and in a replay."""

import re
from bisect import bisect_right
from collections.abc import Callable
from decimal import Decimal
from itertools import accumulate
from pathlib import Path

from agent.config import Config
from agent.config.dates import read_zone
from agent.core.errors import InputError
from agent.core.money import ZERO
from agent.plumbing.notices import warn
from agent.tables.deposits import DepositFile, read_deposit_file
from agent.tables.options import ReadOptions

# The keys of [paper] that say how to read the file of deposits, by the option that each of them sets.
READING_KEYS = {
    "price_column": "deposits_column",
    **{name: f"deposits_{name}" for name in ("time_column", "date_order", "time_unit", "timezone", "decimal")},
}
_FLAGS = {f"--{name.replace('_', '-').replace('price', 'deposit')}": key for name, key in READING_KEYS.items()}


def deposit_options(config: Config) -> ReadOptions:
    """How the config says to read its file of deposits."""
    chosen = {name: getattr(config.paper, key) for name, key in READING_KEYS.items()}
    zone = chosen.pop("timezone")
    return ReadOptions(**chosen, timezone=zone and read_zone(zone), borrowed=True)


def configured_deposits(config: Config) -> DepositFile | None:
    """The deposits of what the position gives, if it converts a balance and the config names a file."""
    if not (config.paper.deposits_file and config.position.from_balance):
        return None
    try:
        return read_deposit_file(Path(config.paper.deposits_file), config.terms.units.given, deposit_options(config))
    except InputError as error:
        keys = dict.fromkeys(_FLAGS[flag] for flag in re.findall("|".join(_FLAGS), str(error)))
        raise InputError(f"{error}{''.join(f'. In a config, the key is [paper] {key}' for key in keys)}") from None


class PaperAccount:
    """With deposits, it holds what has been paid in less what has been spent. Without, it always holds the same."""

    def __init__(self, config: Config, say: Callable[[str], None] = warn) -> None:
        """`say` is told which columns and rows of the file were used."""
        settings = config.paper
        if settings.balance is None and settings.deposits_file is None:
            raise InputError(
                'quantity = "balance" needs a pretend account on paper and in a replay: set [paper] balance to what it '
                "holds whenever a horizon opens, or give --deposits FILE, a CSV of time,amount"
            )
        if file := configured_deposits(config):
            say(file.taken_as())
        deposits = file.deposits if file else []
        self._times_us = [deposit.time_us for deposit in deposits]
        self._totals = list(accumulate((deposit.amount for deposit in deposits), initial=settings.balance or ZERO))
        self.spent = ZERO

    def holding(self, time_us: int) -> Decimal:
        paid_in = self._totals[bisect_right(self._times_us, time_us)]
        return max(ZERO, paid_in - self.spent) if self._times_us else paid_in

    def later_holding(self, time_us: int) -> Decimal | None:
        return self.holding(time_us) if self._times_us else None

    def spend(self, amount: Decimal) -> None:
        self.spent += amount
