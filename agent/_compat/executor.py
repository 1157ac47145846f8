"""The executor's classes as version 0.1.0 offered them, on top of the gateway and the order manager."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from agent.executor.account import Account, MarketInfo, MarketOpener
from agent.executor.exchange import Exchange, MarketLimits
from agent.executor.gateway import PositionGateway
from agent.executor.journal import OrderRecord
from agent.executor.order_manager import OrderManager
from agent.executor.risk import Refuse
from agent.mqtt.messages import OrderMessage
from agent.plumbing.backoff import backoff_s
from agent.plumbing.jitter import JITTER


class Desk(PositionGateway):
    """A position's gateway."""

    def refuses(self, record: OrderRecord, order: OrderMessage) -> bool:
        """Whether the order breaks one of the executor's limits, in which case it is given its final report."""
        if isinstance(verdict := self.check(order), Refuse):
            self.refuse(record, verdict)
        return isinstance(verdict, Refuse)


class Trader:
    """An order manager for one position."""

    def __init__(
        self, desk: PositionGateway, exchange: Exchange, rules: MarketLimits, *, open_market: MarketOpener | None = None
    ) -> None:
        market = MarketInfo(desk.config.market.symbol, exchange, rules)
        self._desk, self._manager = desk, OrderManager(Account(market, desk.clock, open_market))
        own_accept = vars(desk).get("accept")
        self._manager.add(desk)
        desk.accept = own_accept or desk.accept

    def accept(self, record: OrderRecord, order: OrderMessage) -> None:
        self._manager.accept(self._desk, record, order)

    async def run(self) -> None:
        await self._manager.run()


@dataclass
class Doubt:
    """An order that was sent and whose outcome is not known yet. The executor itself now keeps a `ChildOrder`."""

    record: OrderRecord
    since: float
    due: float
    alert_at: float
    absences: int = 0
    waits: Iterator[float] = field(default_factory=lambda: backoff_s(0.5, 20, JITTER))
