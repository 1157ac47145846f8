"""The balance responder, which answers an agent's question for the balance that a horizon is to convert."""

import asyncio
from collections import deque
from decimal import Decimal
from statistics import median_low

from agent.core.limits import Limits
from agent.core.money import ZERO, amount_held
from agent.core.times import NEVER, SECOND
from agent.executor.account import Account
from agent.executor.allocation import Allocation
from agent.executor.evidence import AGREEING, APART_S, BALANCE_LAG_S, Evidence
from agent.executor.exchange import ExchangeError, Funds, RateLimitWait
from agent.executor.gateway import PositionGateway

AGAIN_S = 3.0  # after a failure, and at most between readings of a balance that is empty or partly on hold
HOLD_S = 45  # for so long a horizon waits for a part of its balance that is on hold, before it opens without
QUIET_S = 120  # at most, that other positions' resting orders wait for an answer
ASIDE_EVERY_S = 86400  # between alerts about coins that cannot trade
ON_HOLD_AGAIN_S = 10.0  # between readings while all of it has long been on hold


class BalanceResponder:
    """The answers to one position. A horizon is sized by the answer for good, or passed over, so it needs evidence."""

    def __init__(self, gateway: PositionGateway, account: Account, allocation: Allocation) -> None:
        self._gateway, self._account, self._now_s = gateway, account, asyncio.get_running_loop().time
        self._allocation, config = allocation, gateway.config
        self._unit, self._keep = config.units.given, config.position.keep or ZERO
        # A horizon of a few seconds, as in a trial, would be over before the usual waits were.
        length_s = (config.horizon.shortest_us or NEVER) / SECOND
        self._settle_s, self._longest_s = min(BALANCE_LAG_S, length_s / 10), length_s / 4
        self._request: str | None = None
        self._evidence, self._readings = Evidence(), deque[Decimal](maxlen=AGREEING)
        self._asked: tuple[str | None, float] = None, 0.0  # the last question, and when it was first seen
        self.due_s = 0.0

    def needs_quiet(self, currency: str) -> bool:
        """Whether no order should enter the book in this currency, since each would put the answer off."""
        if currency != self._unit or not (request := self._gateway.balance_question()):
            return False
        if request != self._asked[0]:
            self._asked = request, self._now_s()
        return self._now_s() - self._asked[1] < QUIET_S

    async def step(self) -> bool:
        """Reads the balance if it is asked for and its turn has come. True if it has made a request."""
        gateway, asked_s = self._gateway, self._now_s()
        if asked_s < self.due_s or not self._may_answer():
            return False
        try:
            market = await self._account.market(gateway.config.market.symbol)
            funds = await market.api.funds(self._unit)
        except RateLimitWait as wait:
            self.due_s = self._now_s() + min(AGAIN_S, gateway.wait_s(wait))
        except ExchangeError as error:
            self._evidence.clear()
            self.due_s = self._now_s() + AGAIN_S
            gateway.alert(f"The balance could not be read: {error}.", key="balance_not_read")
        else:
            if self._may_answer():
                self._weigh(self._account.with_our_holds_free(self._unit, funds), market.limits, asked_s)
        return True

    def _may_answer(self) -> bool:
        """Whether the balance is asked for, and no order of ours can be changing it. If not, readings are dropped."""
        request = self._gateway.balance_question()
        if request and not self._account.is_settled(self._unit, self._settle_s):
            request = None
        if request != self._request:
            self._request = request
            self._evidence.clear()
        return request is not None

    def _weigh(self, funds: Funds, limits: Limits, asked_s: float) -> None:
        """Tells the balance if the readings agree on whether it is empty and whether any of it is on hold."""
        least = limits.min_notional if self._gateway.config.buying else max(limits.min_quantity, limits.step)
        is_empty, is_empty_anyway = (
            each <= self._keep or each - self._keep < least for each in (funds.free, funds.free + funds.held)
        )
        is_held = bool(funds.held) and not is_empty_anyway
        self._evidence.add((is_empty, is_held), asked_s)
        self._readings.append(funds.free)
        state = self._gateway.ownership.latest_state
        if state and state.horizon_start:  # a low reading then only leaves a deposit to the next
            is_empty = is_held = False
        lasting_s = min(self._longest_s, HOLD_S if is_held else BALANCE_LAG_S if is_empty else 0)
        self.due_s = self._now_s() + min(AGAIN_S, max(lasting_s / 4, min(APART_S, self._settle_s / 2)))
        if not self._evidence.is_conclusive(lasting_s=lasting_s):
            return
        held = f"{amount_held(funds.held, self._unit)} is on hold at the exchange, as for an open order or a withdrawal"
        if is_empty and is_held:
            self.due_s = self._now_s() + min(ON_HOLD_AGAIN_S, lasting_s)
            self._gateway.alert(
                f"{held}, and nothing else is to be converted. The horizon waits for it.", key="on_hold"
            )
            return
        if is_held:
            self._gateway.alert(f"{held}. The horizon converts only what is free.", key="partly_on_hold")
        if funds.aside and not (state and state.horizon_start):
            message = f"{funds.aside}, and cannot trade. It is not converted until you move it to the trading balance."
            self._gateway.alert(message, key="set_aside", every_s=ASIDE_EVERY_S)
        assert self._request
        self._gateway.tell_balance(
            self._request, self._allocation.balance_for(self._gateway, median_low(self._readings))
        )
