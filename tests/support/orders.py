import time
import uuid

from agent.core.times import HOUR, iso
from agent.executor.client_ids import read_client_id

ORDERS = "ota/live/btc/orders"


def order_id_of(trade, agent="btc"):
    """The id on MQTT of the order that a trade on the exchange was for."""
    parts = read_client_id(trade.client_id)
    return parts.order_id(agent) if parts else trade.client_id


def order(**changes):
    now_us = time.time_ns() // 1000
    return {
        "schema": 1,
        "id": str(uuid.uuid4()),
        "mode": "live",
        "agent": "btc",
        "sequence": 1,
        "horizon_start": "2026-01-05T00:00:00Z",
        "time": iso(now_us),
        "expires_at": iso(now_us + HOUR),
        "symbol": "BTC/USD",
        "side": "sell",
        "quantity": "0.5",
        "cumulative_quantity": "0.5",
        "price": "100",
        "limit_price": "99.501",
        "reason": "threshold",
    } | changes
