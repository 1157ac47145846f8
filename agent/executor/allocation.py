"""The allocation of an account's balances among the positions that spend them."""

from collections.abc import Iterable
from decimal import Decimal

from agent.config import Config
from agent.core.money import ZERO
from agent.core.times import parse_time
from agent.executor.gateway import PositionGateway
from agent.mqtt.messages import OrderMessage

_Position = tuple[Config, PositionGateway | None]


class Allocation:
    """What each of an account's positions must leave to the others, even to those that are not served just now."""

    def __init__(self, configs: Iterable[Config] = ()) -> None:
        self._configs = {config.agent.id: config for config in configs}
        self._gateways: dict[str, PositionGateway] = {}

    def add(self, gateway: PositionGateway) -> None:
        name = gateway.config.agent.id
        self._configs[name], self._gateways[name] = gateway.config, gateway

    def keep_for(self, gateway: PositionGateway, order: OrderMessage) -> Decimal:
        """The reserve that an order may not touch, which is the largest that any position keeps of its currency."""
        own = Decimal(order.context.keep or 0) if order.context else ZERO
        others = self._others(gateway, order.units.given)
        return max([own, *(config.position.keep or ZERO for config, _ in others)])

    def balance_for(self, gateway: PositionGateway, free: Decimal) -> Decimal:
        """The balance to tell a position, which takes its own reserve from that.

        What the others' horizons have still to convert is theirs. The rest is shared with the positions that convert
        the balance and have yet to be told it.
        """
        own, others = gateway.config, self._others(gateway, gateway.config.units.given)
        if not others and own.share == 1:
            return free
        keep = own.position.keep or ZERO
        reserve = max([keep, *(config.position.keep or ZERO for config, _ in others)])
        spare = max(ZERO, free - reserve - sum(_spoken_for(*other) for other in others))
        if (state := gateway.ownership.latest_state) and state.horizon_start:
            return keep + self._in_open_horizon(gateway, spare, others)
        sized = sum(config.share for config, other in others if _is_sized(other) and config.share < 1)
        waiting = own.share + sum(config.share for config, other in others if _will_ask(config, other))
        whole = max(waiting, 1 - sized)  # a part of a basket that is not running keeps its share
        return keep + spare * own.share / whole

    def _in_open_horizon(self, gateway: PositionGateway, spare: Decimal, others: list[_Position]) -> Decimal:
        """What is spare, for a position that looks for deposits. A basket's part takes only as much of them as brings
        its horizon up to its share of all parts' together."""
        own = gateway.config
        if own.basket is None:
            return spare
        left = min(spare, _spoken_for(own, gateway))
        parts = [other for config, other in others if config.basket and config.basket.id == own.basket.id]
        whole = spare - left + sum(map(_stated, (gateway, *parts)))
        return left + max(ZERO, min(spare - left, own.share * whole - _stated(gateway)))

    def needs(self, currency: str) -> tuple[Decimal, Decimal]:
        """What the horizons under way have still to take of a currency, and what buyers' next ones will take."""
        positions = [
            (each, self._gateways.get(name)) for name, each in self._configs.items() if each.units.given == currency
        ]
        needed, following = max(config.position.keep or ZERO for config, _ in positions), ZERO
        for config, gateway in positions:
            if gateway and (state := gateway.ownership.latest_state) and state.horizon_start:
                needed += _spoken_for(config, gateway)
                if config.buying and state.next_horizon_start and not config.position.reads_balance:
                    quantity = config.position.quantity
                    following += quantity if config.position.fee_included else _with_fee(quantity, config, gateway)
        return needed, following

    def _others(self, gateway: PositionGateway, currency: str) -> list[_Position]:
        return [
            (config, self._gateways.get(name))
            for name, config in self._configs.items()
            if name != gateway.config.agent.id and config.units.given == currency
        ]


def _is_sized(gateway: PositionGateway | None) -> bool:
    """Whether a position has its quantity for the present horizon, or has had that of its last."""
    if not (gateway and (state := gateway.ownership.latest_state)):
        return False
    if state.phase == "closed" and not state.next_horizon_start:
        return True
    return bool(gateway.told_balance or (state.deadline and parse_time(state.deadline) > gateway.clock.now_us()))


def _will_ask(config: Config, gateway: PositionGateway | None) -> bool:
    """Whether a position's next horizon is still to be sized by the balance."""
    state = gateway.ownership.latest_state if gateway else None
    return config.position.from_balance and not _is_sized(gateway) and bool(not state or state.next_horizon_start)


def _spoken_for(config: Config, gateway: PositionGateway | None) -> Decimal:
    """What a position has still to take from the account, with its fees. Between two horizons, that is the next one's
    quantity if the config states it."""
    state = gateway.ownership.latest_state if gateway else None
    left = Decimal(state.unsettled_quantity or 0) if state else ZERO
    if gateway and (told := gateway.told_balance):
        return max(left, Decimal(told.amount) - (config.position.keep or ZERO))
    if state and state.horizon_start:
        unconfirmed = Decimal(state.quantity) - Decimal(state.confirmed_quantity or 0)
        left += max(ZERO, unconfirmed if state.remaining_quantity is None else Decimal(state.remaining_quantity))
    elif not config.position.from_balance and (state is None or state.next_horizon_start):
        left += config.position.quantity
    return _with_fee(left, config, gateway)


def _with_fee(amount: Decimal, config: Config, gateway: PositionGateway | None) -> Decimal:
    fee = max((gateway.fee if gateway else None) or ZERO, config.market.fee)
    return amount * (1 + fee) if config.buying else amount


def _stated(gateway: PositionGateway | None) -> Decimal:
    """The whole quantity of a position's open horizon, with a deposit that it has just been told of."""
    if not (gateway and (state := gateway.ownership.latest_state)):
        return ZERO
    stated = Decimal(state.stated_quantity or 0)
    if told := gateway.told_balance:
        left = _with_fee(Decimal(state.remaining_quantity or 0), gateway.config, gateway)
        stated += max(ZERO, Decimal(told.amount) - (gateway.config.position.keep or ZERO) - left)
    return stated
