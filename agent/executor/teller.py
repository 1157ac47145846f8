"""Decides when the agent's question for the balance can be answered, and keeps the answer for the executor's status."""

from decimal import Decimal

from agent.config import Config
from agent.core.money import plain
from agent.core.times import SECOND
from agent.executor.journal import ExecutorJournal
from agent.executor.ownership import OrderOwnership
from agent.mqtt.messages import Balance

SETTLE_US = 15 * SECOND  # after an order, an exchange may hold its unfilled part, or show the old balance, this long
_DIGITS = Decimal("1e-12")


class BalanceResponder:
    def __init__(self, config: Config, journal: ExecutorJournal, place: str, agreement: OrderOwnership) -> None:
        self._config, self._journal, self._place, self._agreement = config, journal, place, agreement
        self._answer: Balance | None = None
        # A horizon of a few seconds, as in a trial, would be over before the usual wait was.
        self._settle_us = min(SETTLE_US, (config.horizon.shortest_us or 10 * SETTLE_US) // 10)

    @property
    def answer(self) -> Balance | None:
        """It is published only for as long as it is asked for."""
        return self._answer if self._answer and self._answer.request == self._request else None

    @property
    def is_asked(self) -> bool:
        return self._request is not None and self.answer is None

    @property
    def objection(self) -> str | None:
        """The balance is private, so it is told only if this executor's own config converts it."""
        state, config = self._agreement.latest_state, self._config
        if state and config.position.from_balance and state.unit == config.units[0]:
            return None
        return (
            "The agent asks for a balance that this executor does not convert. Start it with the same config as the "
            'agent, with quantity = "balance".'
        )

    def question(self, now_us: int) -> str | None:
        """The request to answer, if the account has been still for long enough. Ask again after reading the balance."""
        if not self.is_asked or self.objection or self._journal.unfinished():
            return None
        is_still = self._place == "paper" or not 0 <= now_us - self._journal.last_time_us(self._place) < self._settle_us
        return self._request if is_still else None

    def keep_answer(self, request: str, amount: Decimal) -> None:
        self._answer = Balance(
            request=request, unit=self._config.units[0], amount=plain(max(amount, Decimal(0)) // _DIGITS * _DIGITS)
        )

    @property
    def _request(self) -> str | None:
        state = self._agreement.latest_state
        return state.balance_request if state else None
