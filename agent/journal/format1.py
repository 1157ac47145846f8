"""What format 1 of the agent's journal did not store, worked out from the orders and reports that it did."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import msgspec
from msgspec.structs import replace

from agent.core.money import ZERO
from agent.core.outputs import Result
from agent.core.results import MOST_DUST
from agent.core.state import State
from agent.core.times import parse_time


class Reports:
    """Takes every order in the journal, with its report if it has one."""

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

    def complete_result(self, result: Result) -> Result:
        """Format 1 called every horizon converted. That stands only where the reports bear it out.

        The stored figures are kept. Under assumed settlement they were never more than what was ordered.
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
        is_short = result.unconverted > quantity * Decimal(MOST_DUST) or result.converted - known > quantity / 100
        return replace(result, outcome="short" if is_short else "converted")
