"""The paper trader, which stands in for an exchange. It obeys a pause, the cap and expiry as the order manager does."""

from decimal import Decimal
from functools import partial

from agent.core.money import ZERO
from agent.core.terms import CASH_STEP
from agent.core.times import parse_time
from agent.executor.gateway import PositionGateway
from agent.executor.journal import OrderRecord, read_order
from agent.executor.paper import Paper
from agent.executor.paper_account import PaperAccount
from agent.executor.risk import BUDGET_SPENT, Allow, Hold, Refuse
from agent.mqtt.messages import OrderMessage


class PaperTrader:
    """The simulated fills of one position, each given as soon as its order is allowed. A resting order fills only once
    the agent has seen a later price go through it."""

    def __init__(self, gateway: PositionGateway) -> None:
        self._gateway, config = gateway, gateway.config
        self._papers = {side: Paper(config, config.paper, buying=side == "buy") for side in ("sell", "buy")}
        self._held = [(record, read_order(record.payload)) for record in gateway.journal.unfinished()]
        self._account = PaperAccount(config) if config.position.from_balance else None
        gateway.note_fees(None, self._papers["sell"].fee, None)
        gateway.accept, gateway.on_news = self.accept, self._on_news

    def accept(self, record: OrderRecord, order: OrderMessage) -> None:
        if not self._settle(record, order):
            self._gateway.journal.queue(record)
            self._held.append((record, order))

    def _on_news(self) -> None:
        gateway, config = self._gateway, self._gateway.config
        self._held = [each for each in self._held if not self._settle(*each)]
        if (request := gateway.balance_question()) and self._account:
            self._account.spent = gateway.risk.totals.of_all_time(config.market.symbol, config.position.side).spent()
            is_open = gateway.ownership.latest_state and gateway.ownership.latest_state.horizon_start
            holding = (self._account.later_holding if is_open else self._account.holding)(gateway.clock.now_us())
            gateway.tell_balance(request, holding or ZERO)

    def _settle(self, record: OrderRecord, order: OrderMessage) -> bool:
        """Fills or refuses an order. False if it must wait."""
        gateway = self._gateway
        verdict = gateway.check(order)
        if order.post_only and (cancellation := gateway.ownership.cancellation(order)) and cancellation.passed:
            if gateway.rests and gateway.risk.limit_for(order) and not gateway.ownership.objection(order):
                verdict = gateway.risk.check(order, gateway.clock.now_us())
        elif order.post_only and isinstance(verdict, Allow):
            return False
        if isinstance(verdict, Refuse):
            self._gateway.refuse(record, verdict)
        elif isinstance(verdict, Allow):
            self._gateway.tell_of_cut(order, verdict)
            self._fill(record, order, verdict.amount)
        return not isinstance(verdict, Hold)

    def _fill(self, record: OrderRecord, order: OrderMessage, quantity: Decimal) -> None:
        gateway, paper = self._gateway, self._papers[order.side]
        if order.side == "buy" and (left := gateway.risk.left_of_budget(order, 1 + paper.fee)) is not None:
            quantity = min(quantity, left / (1 + paper.fee) // CASH_STEP * CASH_STEP)
            if not quantity:
                return gateway.reject(record, BUDGET_SPENT, dust=True)
        if refusal := gateway.beyond_limit(order, Decimal(order.price)):
            return gateway.refuse(record, refusal)
        try:
            filler = paper.fill_as_maker if order.post_only else partial(paper.fill, limit=gateway.owners_limit(order))
            fill = filler(parse_time(order.horizon_start), order.sequence, quantity, Decimal(order.price))
        except ArithmeticError:
            return gateway.reject(record, "its quantity is too many lots to count")
        gateway.finish(record, fill.quantity, fill.price, fill.fee, fee_saved=fill.fee_saved if fill.maker else None)
