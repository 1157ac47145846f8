"""What format 1 of the agent's journal did not store, worked out from the orders and reports that it did."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import msgspec
from msgspec.structs import replace

from agent.core.horizon import MOST_DUST, Horizon
from agent.core.money import ZERO
from agent.core.outputs import Fill, Order, Result
from agent.core.state import State
from agent.core.times import parse_time


class Reports:
    """Every order in the journal, with its report if it has one."""

    def __init__(self, orders_and_fills: Sequence[tuple[bytes, bytes | None]]) -> None:
        self._count = len(orders_and_fills)
        self._by_horizon: dict[int, list[tuple[Any, Any]]] = {}
        for payload, report in orders_and_fills:
            order = msgspec.json.decode(payload)
            fill = msgspec.json.decode(report) if report else None
            self._by_horizon.setdefault(parse_time(order["horizon_start"]), []).append((order, fill))

    def complete_state(self, state: State) -> None:
        fills = [fill for pairs in self._by_horizon.values() for _, fill in pairs if fill]
        state.orders_given = self._count
        if any(not fill.get("paper") for fill in fills):
            state.mode, state.first_executor = "exchange", "unknown"
        elif fills:
            state.mode = "paper"
        for horizon in state.horizons:
            if horizon.assumed:
                self._use_reports(horizon, state.mode == "paper")

    def _use_reports(self, horizon: Horizon, on_paper: bool) -> None:
        """Books a horizon's stored reports. With assumed settlement, format 1 stored reports and did not use them. They
        will not be sent again."""
        for message, report in self._by_horizon.get(horizon.start_us, []):
            if not report or bool(report.get("paper")) != on_paper:
                continue
            sequence, time_us = message["sequence"], parse_time(message["time"])
            quantity, total, price = (Decimal(message[name]) for name in ("quantity", "cumulative_quantity", "price"))
            order = Order(
                horizon.start_us,
                sequence,
                time_us,
                horizon.symbol,
                horizon.buying,
                quantity,
                total,
                price,
                message["reason"],
            )
            filled, fill_price, fee = (Decimal(report.get(name) or 0) for name in ("quantity", "price", "fee"))
            fill = Fill(horizon.start_us, sequence, filled, fill_price, fee, report.get("dust", False))
            horizon.correct(order, fill, time_us, order_again=not on_paper)

    def complete_result(self, result: Result) -> Result:
        """The result with the outcome that its reports show. Format 1 called every horizon converted. That stands only
        where the reports bear it out.

        The stored figures are kept, unless every order has its report and those show that less was traded.
        """
        pairs = self._by_horizon.get(result.start_us, [])
        fills = [fill for _, fill in pairs if fill]
        quantity = result.converted + result.dust
        known = min(result.converted, sum((Decimal(fill.get("quantity", 0)) for fill in fills), ZERO))
        result = replace(result, unconverted=quantity - known)
        if fills:
            result = replace(result, mode="paper" if all(fill.get("paper") for fill in fills) else "exchange")
        if len(fills) < len(pairs):
            return replace(result, outcome="unconfirmed")
        if is_short(quantity, known, result.dust):
            return replace(_as_reported(result, pairs, known), outcome="short")
        return result


def is_short(quantity: Decimal, traded: Decimal, dust: Decimal) -> bool:
    """Whether a horizon that closed without its reports has left more than dust and rounding, once all are known."""
    return quantity - traded > quantity * Decimal(MOST_DUST) or quantity - dust - traded > quantity / 100


def _as_reported(result: Result, pairs: list[tuple[Any, Any]], known: Decimal) -> Result:
    """The result with the amounts, the average and the ratio of the reported fills alone."""
    if known == result.converted:
        return result
    buying, gross, fees = any(order["side"] == "buy" for order, _ in pairs), ZERO, ZERO
    for _, fill in pairs:
        quantity, price, fee = (Decimal((fill or {}).get(name) or 0) for name in ("quantity", "price", "fee"))
        if quantity and price:
            gross += quantity / price if buying else quantity * price
            fees += fee / price if buying else fee
    average = float(known / gross if buying else gross / known) if gross and known else 0.0
    ratio = average and (average / result.best_price if buying else result.best_price / average)
    return replace(result, converted=known, proceeds=gross - fees, fees=fees, average_price=average, ratio=ratio)
