"""The allocation of an account's balances among the positions that spend them."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from agent.core.money import ZERO
from agent.core.times import parse_time
from agent.executor.gateway import PositionGateway
from agent.mqtt.messages import OrderMessage


class Allocation:
    """What each of an account's positions must leave to the others. `gateways` may change from call to call."""

    def __init__(self, gateways: Sequence[PositionGateway]) -> None:
        self._gateways = gateways

    def keep_for(self, gateway: PositionGateway, order: OrderMessage) -> Decimal:
        """The reserve that an order may not touch, which is the largest that any position keeps of its currency."""
        own = Decimal(order.context.keep or 0) if order.context else ZERO
        others = self._others(gateway, order.symbol.split("/")[order.side == "buy"])
        return max([own, *(other.config.position.keep or ZERO for other in others)])

    def balance_for(self, gateway: PositionGateway, free: Decimal) -> Decimal:
        """The balance to tell a position, which takes its own reserve from that.

        What the others' horizons have still to convert is theirs. The rest is shared with the positions that convert
        the balance and have yet to be told it.
        """
        config, others = gateway.config, list(self._others(gateway, gateway.config.units[0]))
        keep = config.position.keep or ZERO
        reserve = max([keep, *(other.config.position.keep or ZERO for other in others)])
        if not others and config.share == 1:
            return free
        spare = max(ZERO, free - reserve - sum(map(_spoken_for, others)))
        sized = sum(other.config.share for other in others if _is_sized(other) and other.config.share < 1)
        waiting = config.share + sum(other.config.share for other in others if _waits_for_balance(other))
        whole = max(waiting, 1 - sized)  # a part of a basket that is not running keeps its share
        return keep + spare * config.share / whole

    def _others(self, gateway: PositionGateway, currency: str) -> Iterator[PositionGateway]:
        return (each for each in self._gateways if each is not gateway and each.config.units[0] == currency)


def _is_sized(gateway: PositionGateway) -> bool:
    """Whether a position that converts the balance has had it for its present horizon."""
    state = gateway.ownership.latest_state
    is_open = state and state.deadline and parse_time(state.deadline) > gateway.clock.now_us()
    return bool(gateway.told_balance or is_open)


def _waits_for_balance(gateway: PositionGateway) -> bool:
    return gateway.config.position.from_balance and not _is_sized(gateway)


def _spoken_for(gateway: PositionGateway) -> Decimal:
    """What a position has still to take from the account, with its fees. Between two horizons, that is the next one's
    quantity if the config states it."""
    config, state = gateway.config, gateway.ownership.latest_state
    left = Decimal(state.unsettled_quantity or 0) if state else ZERO
    if told := gateway.told_balance:
        return max(left, Decimal(told.amount) - (config.position.keep or ZERO))
    if state and state.horizon_start:
        left += max(ZERO, Decimal(state.quantity) - Decimal(state.confirmed_quantity or 0))
    elif not config.position.from_balance and (state is None or state.next_horizon_start):
        left += config.position.quantity
    return left * (1 + max(gateway.fee or ZERO, config.market.fee)) if config.buying else left
