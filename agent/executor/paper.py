"""Fills on paper. The same order and seed always give the same fill."""

import random
from decimal import Decimal

from agent.config.trading import PaperSettings
from agent.core.outputs import Fill, Order
from agent.core.terms import CASH_STEP, Terms


class Paper:
    """The simulated fills of one side of a market, with their fee, slippage and part fills. `buying` is for a horizon
    whose side is not that of the terms."""

    def __init__(self, terms: Terms, settings: PaperSettings, *, buying: bool | None = None) -> None:
        self._settings, self._buying = settings, terms.buying if buying is None else buying
        self._lot = CASH_STEP if self._buying else terms.market.lot_size
        self.fee = terms.market.fee if settings.fee is None else settings.fee
        self._maker_fee = self.fee if terms.market.maker_fee is None else terms.market.maker_fee
        self._slipped = 1 + settings.slippage if self._buying else 1 - settings.slippage

    def fill(
        self, horizon_start_us: int, sequence: int, quantity: Decimal, price: Decimal, limit: Decimal | None = None
    ) -> Fill:
        """The fill of an order that crosses. It slips no further than the owner's `limit`."""
        quantity = self._part(horizon_start_us, sequence, quantity)
        price *= self._slipped
        if limit:
            price = min(price, limit) if self._buying else max(price, limit)
        return Fill(
            horizon_start_us, sequence, quantity, price, (quantity if self._buying else quantity * price) * self.fee
        )

    def fill_as_maker(self, horizon_start_us: int, sequence: int, quantity: Decimal, price: Decimal) -> Fill:
        """The fill of a resting order that a later price has gone through. It is at the order's own price."""
        quantity = self._part(horizon_start_us, sequence, quantity)
        cash = quantity if self._buying else quantity * price
        fee = cash * self._maker_fee
        return Fill(horizon_start_us, sequence, quantity, price, fee, maker=True, fee_saved=cash * self.fee - fee)

    def _part(self, horizon_start_us: int, sequence: int, quantity: Decimal) -> Decimal:
        if self._settings.partial_chance:
            draw = random.Random(f"{self._settings.seed}/{horizon_start_us}/{sequence}")
            if draw.random() < self._settings.partial_chance:
                return quantity * draw.randint(10, 90) / 100 // self._lot * self._lot or quantity
        return quantity

    def __call__(self, order: Order) -> Fill:
        return self.fill(order.horizon_start_us, order.sequence, order.quantity, order.price, order.limit)
