"""The account that `quantity = "balance"` reads on paper and in a replay."""

from bisect import bisect_right
from decimal import Decimal
from itertools import accumulate
from pathlib import Path

from agent.config import Config
from agent.core.errors import InputError
from agent.core.money import ZERO
from agent.tables.deposits import read_deposits


class PaperAccount:
    """With deposits, it holds what has been paid in less what has been spent. Without, it always holds the same."""

    def __init__(self, config: Config) -> None:
        settings = config.paper
        if settings.balance is None and settings.deposits_file is None:
            raise InputError(
                'quantity = "balance" needs a pretend account on paper and in a replay: set [paper] balance to what it '
                "holds whenever a horizon opens, or give --deposits FILE, a CSV of time,amount"
            )
        deposits = read_deposits(Path(settings.deposits_file)) if settings.deposits_file else []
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
