"""The funding check, which tells the owner soon after a horizon opens if the account cannot pay for it."""

import asyncio
from collections.abc import Sequence
from decimal import Decimal

from agent.core.currencies import Money
from agent.core.money import ZERO, amount_held, amount_needed
from agent.executor.account import Account
from agent.executor.allocation import Allocation
from agent.executor.evidence import Evidence
from agent.executor.exchange import ExchangeError
from agent.executor.gateway import PositionGateway

AGAIN_S, AFTER_FAILURE_S = 2.0, 60.0
TOLERANCE = Decimal("0.995")  # an account with this share of what is needed is not worth an alert


class FundingCheck:
    """One account's check. It reads a balance once for all the horizons that have opened in its currency, and only
    when no order of ours can be changing that and the rate limit has requests to spare."""

    def __init__(self, account: Account, allocation: Allocation, gateways: Sequence[PositionGateway]) -> None:
        self._account, self._allocation, self._gateways = account, allocation, gateways
        self._now_s = asyncio.get_running_loop().time
        self._checked: dict[str, str | None] = {}  # by the position's id, the start of its last horizon that was
        self._evidence: dict[str, Evidence] = {}
        self.due_s = 0.0

    def is_wanted(self, gateway: PositionGateway) -> bool:
        """Whether a position has a horizon that is yet to be checked. The agent itself watches a target's holding."""
        state, config = gateway.ownership.latest_state, gateway.config
        if not (state and state.horizon_start) or config.position.reads_balance or gateway.is_waiting_for_state:
            return False
        is_new = self._checked.get(config.agent.id) != state.horizon_start
        return is_new and state.unit == config.units.given and gateway.history.is_complete

    async def step(self) -> bool:
        """Reads a balance if that is due. True if it has made a request."""
        if self._now_s() < self.due_s or not (wanting := list(filter(self.is_wanted, self._gateways))):
            return False
        account, self.due_s = self._account, self._now_s() + AGAIN_S
        first = next((each for each in wanting if account.is_settled(each.config.units.given)), None)
        if not (first and account.can_spare(3) and (market := account.markets.get(first.config.market.symbol))):
            return False
        unit, asked_s = first.config.units.given, self._now_s()
        evidence = self._evidence.setdefault(unit, Evidence())
        try:
            funds = await market.api.funds(unit)
        except ExchangeError:
            evidence.clear()
            self.due_s = self._now_s() + AFTER_FAILURE_S
            return True
        wanting = [each for each in self._gateways if each.config.units.given == unit and self.is_wanted(each)]
        if not (wanting and account.is_settled(unit)):
            return True
        # Our resting orders count in full, since what they have traded is not reported yet.
        free = funds.free + sum(each.spent for each in account.resting.values() if each.currency == unit)
        needed, following = self._allocation.needs(unit)
        evidence.add((free < needed * TOLERANCE, free < (needed + following) * TOLERANCE), asked_s)
        if free >= (needed + following) * TOLERANCE or evidence.is_conclusive():
            evidence.clear()
            for gateway in wanting:
                assert gateway.ownership.latest_state
                self._checked[gateway.config.agent.id] = gateway.ownership.latest_state.horizon_start
            _tell(wanting[0], Money(max(ZERO, free), unit), needed, following, funds.aside)
        return True


def _tell(gateway: PositionGateway, free: Money, needed: Decimal, following: Decimal, aside: str) -> None:
    def money(amount: Decimal) -> str:
        return amount_needed(amount, free.currency)

    held = amount_held(free.amount, free.currency)
    assert gateway.ownership.latest_state
    deadline = gateway.ownership.latest_state.deadline
    if free.amount < needed * TOLERANCE:
        gateway.alert(
            f"The account has too little for the horizon that is open: its balance is {held}, and {money(needed)} is "
            f"needed by {deadline}. Pay in {money(needed - free.amount)}, or it will close short."
            + f" Another {aside}, and cannot trade."
            * bool(aside)
        )
    elif free.amount < (needed + following) * TOLERANCE:
        gateway.alert(
            f"The account's balance of {held} covers the horizon that is open, but not the next one. Pay in "
            f"{money(needed + following - free.amount)} by {deadline}."
        )
