import time
import uuid

from agent.core.times import HOUR, iso

ORDERS = "ota/live/btc/orders"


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
