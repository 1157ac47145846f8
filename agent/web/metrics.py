"""Positions in Prometheus's format."""

from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agent.core.horizon import Horizon
from agent.core.times import SECOND
from agent.web.view import Watched, problems, waiting_s

HELP = {
    "ota_healthy": "1 if /healthz has nothing against this position.",
    "ota_feed_healthy": "1 while fresh prices arrive.",
    "ota_broker_connected": "1 while connected to the MQTT broker.",
    "ota_executor_online": "1 while an executor is connected.",
    "ota_paused": "1 while paused.",
    "ota_price": "The last price.",
    "ota_price_timestamp_seconds": "When the last price came.",
    "ota_awaited_orders": "Orders without a report, apart from one that rests in the book.",
    "ota_overdue_seconds": "The longest wait of an order for its report, or of a rest since its deadline.",
    "ota_orders_total": "Orders given since the start.",
    "ota_skipped_horizons_total": "Horizons that passed without a price or in a pause.",
    "ota_short_horizons_total": "Horizons since the start that closed short, or were given up without a report.",
    "ota_converted_ratio": "The share of the open horizon that is converted.",
    "ota_deadline_timestamp_seconds": "The open horizon's deadline.",
    "ota_guarantee_ratio": "The share of the best price that is promised in the open horizon.",
    "ota_expected_ratio": "The share of the best price that the open horizon is expected to reach. It is a statistic.",
    "ota_expected_from_table": "1 while that is from the table for coins, and not yet from the position's own record.",
    "ota_guarantee_holds": "0 once the open horizon's guarantee is void, or while missed fills leave it short.",
    "ota_resting_quantity": "What rests in the book, in the unit of the position's quantity.",
    "ota_resting_price": "The price at which it rests.",
    "ota_maker_ratio": "The share of the open horizon's trades that was made as a maker.",
    "ota_fees_saved": "The fees that this has saved in the open horizon, in the quote currency.",
}


def _samples(position: Watched) -> dict[str, float]:
    samples: dict[str, float] = {"ota_healthy": not problems(position)}
    if (runtime := position.runtime) is None or position.failure:
        return samples
    state = runtime.engine.state
    samples |= {
        "ota_feed_healthy": not runtime.engine.feed_stale,
        "ota_broker_connected": bool(runtime.link and runtime.link.connected),
        "ota_executor_online": bool(runtime.executor_online),
        "ota_paused": state.paused,
        "ota_awaited_orders": sum(len(horizon.awaited) for horizon in state.horizons),
        "ota_overdue_seconds": waiting_s(runtime),
        "ota_orders_total": runtime.orders_given,
        "ota_skipped_horizons_total": state.skipped,
        "ota_short_horizons_total": len(runtime.short_horizons),
    }
    if state.last_us and state.last_price:
        samples |= {"ota_price": state.last_price, "ota_price_timestamp_seconds": state.last_us / SECOND}
    if horizon := state.horizon:
        samples |= {
            "ota_converted_ratio": horizon.filled_lots / horizon.lots,
            "ota_deadline_timestamp_seconds": horizon.end_us / SECOND,
            "ota_guarantee_ratio": horizon.plan.guarantee,
            "ota_guarantee_holds": horizon.guarantee_holds,
        }
        if horizon.plan.expected is not None:
            samples["ota_expected_ratio"] = horizon.plan.expected
            samples["ota_expected_from_table"] = horizon.plan.expected_from == "table"
        if horizon.resting:
            samples |= _of_resting(horizon)
            samples["ota_awaited_orders"] -= "ota_resting_price" in samples
    return samples


def _of_resting(horizon: Horizon) -> dict[str, float]:
    assert horizon.resting
    samples = {
        "ota_resting_quantity": 0.0,
        "ota_maker_ratio": horizon.maker_lots / (horizon.filled_lots or 1),
        "ota_fees_saved": float(horizon.fees_saved) * ((horizon.average_price or 0) if horizon.buying else 1),
    }
    if (order := horizon.resting.order) and not horizon.resting.is_cancelled:
        samples |= {"ota_resting_quantity": float(order.quantity), "ota_resting_price": float(order.price)}
    return samples


class _Positions(Collector):
    def __init__(self, positions: Sequence[Watched]) -> None:
        self._positions = positions

    def collect(self) -> Iterator[Metric]:
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(name, text, labels=["agent"])
            for name, text in HELP.items()
        }
        for position in self._positions:
            for name, value in _samples(position).items():
                families[name].add_metric([position.name], float(value))
        yield from families.values()


def render_metrics(positions: Sequence[Watched]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Positions(positions))
    return generate_latest(registry)
