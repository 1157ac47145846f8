"""A replay's results, as a document and in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agent.config import Config
from agent.core.money import ZERO, percent_down, plain, readable
from agent.core.outputs import Result
from agent.core.plan import period_name
from agent.core.times import iso
from agent.output.horizons import BASELINES as BASELINES
from agent.output.horizons import horizon_document as horizon_document
from replay.run import Replay

RATIO_HEADER = ("ratio", "mean", "95th percentile", "worst")


class Spread(NamedTuple):
    mean: float
    p95: float
    worst: float

    @classmethod
    def of(cls, ratios: Sequence[float]) -> "Spread":
        return cls(float(np.mean(ratios)), float(np.percentile(ratios, 95)), float(np.max(ratios)))


def ratio_explained(buying: bool) -> str:
    quotient = (
        "the average price paid / the horizon's lowest price"
        if buying
        else "the horizon's best price / the average price obtained"
    )
    return f"Ratio = {quotient}. 1 is perfect, and lower is better."


def spreads(results: Sequence[Result]) -> dict[str, Spread]:
    return {name: Spread.of([getattr(r, name) for r in results]) for name in ("ratio", *BASELINES)} if results else {}


def replay_document(replay: Replay) -> dict[str, Any]:
    return {
        "schema": 1,
        "source": replay.history.source,
        "synthetic": replay.history.synthetic,
        "warnings": replay.warnings,
        "checksum": replay.history.checksum,
        "notes": list(replay.history.notes),
        "strategy": replay.config.strategy.name,
        "ticks": len(replay.history),
        "orders": len(replay.orders),
        "skipped_horizons": replay.skipped,
        "empty_horizons": replay.empty,
        "left_bounds": sum(not result.in_bounds for result in replay.results),
        "summary": {name: spread._asdict() for name, spread in spreads(replay.results).items()},
        "horizons": [horizon_document(result) for result in replay.results],
    }


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def opening_lines(replay: Replay) -> list[str]:
    history, period = replay.history, period_name(replay.length_us)
    span = f"{iso(int(history.times_us[0]))[:10]} to {iso(int(history.times_us[-1]))[:10]}"
    skipped = f" {counted(replay.skipped, period)} without prices skipped." if replay.skipped else ""
    if replay.empty:
        skipped += f" The balance left nothing to convert in {counted(replay.empty, period)}."
    delivery = f", all acknowledged by {replay.broker}" if replay.broker else ""
    lines = [f"Replayed {history.source}: {counted(len(history), 'price')}, {span}.", *history.notes]
    if not replay.results:
        cause = (
            "the balance never left anything to convert" if replay.empty else "the prices end before [horizon] start"
        )
        return [*lines, f"No horizon opened: {cause}."]
    return [
        *lines,
        f"{counted(len(replay.orders), 'order')} in {counted(len(replay.results), period)}{delivery}.{skipped}",
    ]


def ratio_rows(replay: Replay) -> list[list[str]]:
    names = {"ratio": f"this agent ({replay.config.strategy.name})", **BASELINES}
    return [[names[name], *(f"{value:.3f}" for value in spread)] for name, spread in spreads(replay.results).items()]


def closing_lines(replay: Replay) -> list[str]:
    results, period = replay.results, period_name(replay.length_us)
    inside = [result for result in results if result.in_bounds]
    kept = sum(1 / result.ratio >= result.plan.guarantee - 1e-9 for result in inside)
    typical = sorted(results, key=lambda result: result.plan.guarantee)[(len(results) - 1) // 2]
    proceeds = sum(float(result.proceeds) for result in results)
    against = proceeds / sum(twap_proceeds(result, replay.config) for result in results) - 1
    return [
        ratio_explained(replay.config.buying),
        "",
        f"The promise, in the median {period}: at least {percent_down(typical.plan.guarantee)} of the best price, if "
        f"the price stays inside the bounds ({typical.plan.high / typical.plan.low:.2f} times from low to high).",
        f"{len(results) - len(inside)} of {counted(len(results), period)} left their bounds, which voids it. "
        f"It was kept in {kept} of the other {len(inside)}.",
        *_caveats(replay),
        f"{'Bought' if replay.config.buying else 'Proceeds'} after fees: {readable(proceeds)} "
        f"{replay.config.units[1]}, {abs(against):.2%} "
        f"{'more' if against >= 0 else 'less'} than TWAP{', on SYNTHETIC prices' if replay.history.synthetic else ''}.",
    ]


def _caveats(replay: Replay) -> list[str]:
    plans, period, lines = [result.plan for result in replay.results], period_name(replay.length_us), []
    if count := sum(plan.fallback is not None for plan in plans):
        lines.append(
            f"{counted(count, period)} had too little history, and fell back on cautious bounds or no prediction."
        )
    if shares := sorted(
        plan.lasting.guarantee for plan in plans if plan.lasting and plan.lasting.guarantee > plan.guarantee
    ):
        median = percent_down(shares[(len(shares) - 1) // 2])
        lines.append(
            "The limit on the rate lets a short peak pass, so that promise is only what the bounds ensure. Of the best "
            f"price that lasts long enough to sell into, the median promise is {median}. "
            "The other rows of the table are not held to the limit."
        )
    if count := sum(plan.cap_missed for plan in plans):
        lines.append(f"In {counted(count, period)}, max_robustness could not be met, and distrust 1 was used.")
    if replay.config.orders.settlement == "confirmed":
        dust = plain(sum((result.dust for result in replay.results), ZERO))
        lines.append(
            f"Fills are on paper: the agent's ratio includes their slippage, and the others' do not. Dust left: {dust}."
        )
    return lines + replay.warnings


def twap_proceeds(result: Result, config: Config) -> float:
    """For the same quantity, paying the same share in fees and, on paper, in slippage."""
    slippage = float(config.paper.slippage) if config.orders.settlement == "confirmed" else 0
    return (
        float(result.proceeds)
        * result.ratio
        / result.twap_ratio
        * (1 / (1 + slippage) if config.buying else 1 - slippage)
    )
