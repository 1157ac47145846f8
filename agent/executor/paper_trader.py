"""The executor's stand-in for an exchange. It obeys a pause, the cap and expiry just as the live one does."""

from decimal import Decimal

from agent.core.terms import CASH_STEP
from agent.core.times import parse_time
from agent.executor.gateway import PositionGateway
from agent.executor.journal import OrderRecord
from agent.executor.paper import Paper
from agent.executor.paper_account import PaperAccount
from agent.executor.risk import BUDGET_SPENT, left_of_budget, spent_in_all
from agent.mqtt.messages import OrderMessage, decode


class PaperTrader:
    def __init__(self, intake: PositionGateway) -> None:
        self._intake, config = intake, intake.config
        self._papers = {side: Paper(config, config.paper, buying=side == "buy") for side in ("sell", "buy")}
        self._held = [(record, decode(record.payload, OrderMessage)) for record in intake.journal.unfinished()]
        self._account = PaperAccount(config) if config.position.from_balance else None
        intake.on_news = self._on_news

    def accept(self, record: OrderRecord, order: OrderMessage) -> None:
        if self._intake.holds(order):
            self._held.append((self._intake.journal.advance(record, "accepted"), order))
        else:
            self._fill(record, order)

    def _on_news(self) -> None:
        intake, config = self._intake, self._intake.config
        self._try_held()
        if (request := intake.balance_question()) and self._account:
            self._account.spent = spent_in_all(intake.journal, intake.place, config.market.symbol, config.position.side)
            intake.tell_balance(request, self._account.holding(intake.clock.now_us()))

    def _try_held(self) -> None:
        intake, held, self._held = self._intake, self._held, []
        for record, order in held:
            if intake.holds(order) and not intake.lapse(order):
                self._held.append((record, order))
            elif not intake.refuses(record, order):
                self._fill(record, order)

    def _fill(self, record: OrderRecord, order: OrderMessage) -> None:
        quantity, start_us = self._intake.allowed(record, order), parse_time(order.horizon_start)
        paper = self._papers[order.side]
        if (left := left_of_budget(self._intake.journal, self._intake.place, order, 1 + paper.fee)) is not None:
            quantity = min(quantity, left / (1 + paper.fee) // CASH_STEP * CASH_STEP)
            if not quantity:
                return self._intake.reject(record, BUDGET_SPENT, dust=True)
        try:
            fill = paper.fill(start_us, order.sequence, quantity, Decimal(order.price))
        except ArithmeticError:
            return self._intake.reject(record, "its quantity is too many lots to count")
        self._intake.finish(record, fill.quantity, fill.price, fill.fee)
