"""A position whose executor's journal a test writes itself."""

import contextlib
import json
import time
from pathlib import Path

from agent.config import load_config
from agent.core.times import HOUR, SECOND, iso
from agent.executor.client_ids import ClientId, position_tag
from agent.executor.journal import ExecutorJournal, OrderRecord
from agent.mqtt.messages import FillMessage, TradeDetails, encode
from tests.support import write_config
from tests.support.orders import order

START_US = int(time.time()) * SECOND - 5 * HOUR


class Books:
    """Its config is in the folder `jobs`, and all its orders are of one horizon."""

    def __init__(self, agent="btc", symbol="BTC/USD", text='market.venue = "kraken"', state="state", name=None):
        Path("jobs").mkdir(exist_ok=True)
        own = f'agent.id = "{agent}"; agent.state_dir = "{Path(state).absolute()}"; market.symbol = "{symbol}"; '
        self.path = write_config(own + text, f"jobs/{name or agent}.toml")
        self.config, self._ids = load_config(self.path), {}

    def client_id(self, *, released=False):
        """The client id of its next order, as today or as version 0.2.0 made it."""
        agent = self.config.agent.id
        parts = ClientId(position_tag(agent, self.config.market.symbol), START_US, len(self._ids) + 1)
        self._ids[text := parts.order_id(agent) if released else str(parts)] = parts.order_id(agent)
        return text

    def order_id(self, trade):
        return self._ids[trade.client_id]

    def keep(self, trade, *, reported=True, itemised=True, place=None, rests_s=None, **changes):
        """Stores an exchange's trade. `changes` are to the exchange's figures in its report, and `rests_s` is how long
        its order may rest."""
        key, time_us, place = self.order_id(trade), int(trade.time_s * SECOND), place or self.config.market.venue
        terms = {"agent": self.config.agent.id, "symbol": trade.symbol, "side": trade.side}
        if rests_s:
            terms |= {"post_only": True, "expires_at": iso(time_us + rests_s * SECOND)}
        payload = json.dumps(order(id=key, horizon_start=iso(START_US), time=iso(time_us), **terms)).encode()
        figures = {"coins": f"{trade.amount:f}", "cash": f"{trade.cost:f}", "exchange_id": str(trade.number)}
        figures |= {"fees": {unit: f"{fee:f}" for unit, fee in trade.charges.items()}} | changes
        quantity = trade.cost if trade.side == "buy" else trade.amount
        report = FillMessage(
            order_id=key,
            status="filled" if quantity else "expired",
            quantity=f"{quantity:f}",
            price=f"{trade.price:f}",
            fee=f"{trade.fee:f}",
            **({"trade": TradeDetails(venue=place, time=iso(time_us), **figures)} if itemised else {}),
        )
        stage, stored = ("done", encode(report)) if reported else ("sent", None)
        with contextlib.closing(ExecutorJournal(self.config.agent.executor_journal_path)) as journal:
            journal.save(OrderRecord(key, payload, place, stage, time_us, quantity, None, stored))
        return trade
