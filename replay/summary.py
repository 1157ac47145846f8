"""A replay's results, as a document and in words."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from agent.config import Config
from agent.core.expectation import LIKE_TWAP, PROVEN, STATISTIC, TABLE_CAVEAT, costs_in_words, left_after
from agent.core.money import ZERO, amount, figure, percent_down
from agent.core.outputs import Order, Result
from agent.core.plan import period_name
from agent.core.planning import TOO_NARROW
from agent.core.times import format_duration, iso
from agent.output.horizons import BASELINES as BASELINES
from agent.output.horizons import horizon_document as horizon_document
from agent.strategy.conformal import least_scores
from replay import baselines
from replay.baselines import RESTING_TWAP, TWAP, Floats
from replay.book import taker_fee
from replay.history import History
from replay.run import Replay
from replay.tables import QUEUE, SHARE_COLUMNS, percent, share_cells, shares_explained
from replay.warnings import first_shares

RATIO_HEADER = ("ratio", "mean", "95th percentile", "worst")  # with `ratio_rows`, for programs that want ratios


class Spread(NamedTuple):
    """The mean, 95th percentile and worst of some ratios."""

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


def ways_of(replay: Replay, others: Iterable[str] = baselines.BASELINES) -> dict[str, baselines.Method]:
    """The results of each way, the agent's own first. On paper, the others' proceeds pay its slippage too.

    Where orders rest, the others still pay the taker's fee, and TWAP is followed by a TWAP that rests.
    """
    if not (results := replay.traded):
        return {}
    config, slipped = replay.config, _slipped(replay.config)
    if _leaves_room(config):
        results = [replace(each, proceeds=each.proceeds + each.fees) for each in results]
    ways = {"agent": baselines.own_method(results, _own_slipped(replay))}
    if replay.rested:
        results = [replace(each, proceeds=_as_taker(each, config)) for each in replay.traded]
    for name in others:
        ways[name] = baselines.baseline(name, results, slipped)
        if name == TWAP and replay.rested:
            ratios, as_maker = replay.rested.twap
            rested = [replace(each, twap_ratio=ratio) for each, ratio in zip(results, ratios.tolist(), strict=True)]
            gain = float(_after(config.market.maker_fee or ZERO, config) / _after(taker_fee(config), config))
            ways[RESTING_TWAP] = baselines.baseline(TWAP, rested, as_maker * gain + (1 - as_maker) * slipped)
    return ways


def _leaves_room(config: Config) -> bool:
    """Whether the orders leave room for their fee, which then does not come out of the proceeds."""
    return config.buying and (config.position.fee_included or config.position.from_balance)


def _after(fee: Decimal, config: Config) -> Decimal:
    """The share of the proceeds that a fee leaves."""
    return 1 / (1 + fee) if _leaves_room(config) else 1 - fee


def _as_taker(result: Result, config: Config) -> Decimal:
    """What a horizon's outlay would have brought at the same prices, had all of it paid the taker's fee."""
    if _leaves_room(config):
        return (result.proceeds + 2 * result.fees) * _after(taker_fee(config), config)
    return result.proceeds - result.fees_saved


def _own_slipped(replay: Replay) -> float | Floats:
    """What slippage left of each horizon's proceeds. A maker has none, and the fees saved tell how much that was."""
    config, slipped = replay.config, _slipped(replay.config)
    if not replay.rested:
        return slipped
    gap = taker_fee(config) - (config.market.maker_fee or ZERO)
    as_maker = np.array([float(each.fees_saved / gap / (each.proceeds + each.fees or 1)) for each in replay.traded])
    return np.asarray(1 / (as_maker + (1 - as_maker) / slipped))


def maker_share(results: Sequence[Result]) -> float:
    """The share of all that was converted that traded as a maker."""
    converted = sum(float(each.converted) for each in results)
    return converted and sum(each.maker_share * float(each.converted) for each in results) / converted


def fees_saved(results: Sequence[Result]) -> Decimal:
    return sum((each.fees_saved for each in results), ZERO)


def _kept(replay: Replay) -> int:
    """The horizons that stayed inside their bounds, and reached their guarantee before slippage."""
    results = replay.traded
    ratios = np.array([each.promised_ratio for each in results]) * _own_slipped(replay)
    pairs = zip(results, ratios.tolist(), strict=True)
    return sum(
        each.in_bounds and each.outcome == "converted" and ratio * (each.plan.guarantee - 1e-9) <= 1
        for each, ratio in pairs
    )


def _slipped(config: Config) -> float:
    return left_after(ZERO, config.paper.slippage if config.orders.settlement == "confirmed" else ZERO, config.buying)


def _first_share(replay: Replay) -> float | None:
    """What the median horizon ordered at its first price, or with resting orders what it traded in its first window."""
    results, times_us = replay.results, replay.history.times_us
    if not (results and replay.rested):
        return float(np.median(first_shares(replay.history, _orders(replay), results))) if results else None
    opened_us = {
        each.start_us: int(times_us[times_us.searchsorted(each.start_us)]) + each.plan.window_us for each in results
    }
    early = dict.fromkeys(opened_us, ZERO)
    for trade in replay.rested.trades:
        if trade.time_us <= opened_us.get(start_us := trade.order.horizon_start_us, -1):
            early[start_us] += trade.fill.quantity
    return float(np.median([float(early[each.start_us] / (each.converted + each.unconverted)) for each in results]))


def replay_document(replay: Replay) -> dict[str, Any]:
    return {
        "schema": 1,
        "source": replay.history.source,
        "synthetic": replay.history.synthetic,
        "warnings": replay.warnings,
        "checksum": replay.history.checksum,
        "reading": replay.history.reading,
        "notes": list(replay.history.notes),
        "strategy": replay.config.strategy.name,
        "ticks": len(replay.history),
        "orders": len(_orders(replay)),
        "trades": len(replay.rested.trades if replay.rested else _orders(replay)),
        "resting": replay.rested is not None,
        "maker_share": maker_share(replay.results),
        "fees_saved": float(fees_saved(replay.results)),
        "skipped_horizons": replay.skipped,
        "empty_horizons": replay.empty,
        "left_bounds": sum(not result.in_bounds for result in replay.results),
        "kept": _kept(replay),
        "summary": {name: spread._asdict() for name, spread in spreads(replay.traded).items()},
        "shares": {name: baselines.standing(way)._asdict() for name, way in ways_of(replay).items()},
        "first_share": _first_share(replay),
        "horizons": [horizon_document(result) for result in replay.results],
    }


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def history_lines(history: History) -> list[str]:
    span = f"{iso(int(history.times_us[0]))[:10]} to {iso(int(history.times_us[-1]))[:10]}"
    return [
        f"Replayed {history.source}: {counted(len(history), 'price')}, {span}.",
        *filter(None, [history.reading]),
        *history.notes,
    ]


def opening_lines(replay: Replay) -> list[str]:
    period = period_name(replay.length_us)
    lacking = "prices or a deposit" if replay.config.position.deposits == "join" else "prices"
    skipped = f" {counted(replay.skipped, period)} without {lacking} skipped." if replay.skipped else ""
    if replay.empty:
        skipped += f" The balance left nothing to convert in {counted(replay.empty, period)}."
    delivery = f", all acknowledged by {replay.broker}" if replay.broker else ""
    lines = history_lines(replay.history)
    if not replay.results:
        cause = (
            "the balance never left anything to convert" if replay.empty else "the prices end before [horizon] start"
        )
        return [*lines, f"No horizon opened: {cause}."]
    traded = ""
    if replay.rested:
        traded = f" {len(replay.rested.trades):,} of them traded, and the others left the book unfilled."
    orders = counted(len(_orders(replay)), "order")
    return [
        *lines,
        f"{orders} in {counted(len(replay.results), period)}{delivery}.{traded}{skipped}",
        *_job_lines(replay, period),
    ]


def _job_lines(replay: Replay, period: str) -> Iterator[str]:
    """What has become of a target, and what a limit has left."""
    results, (given, obtained) = replay.results, replay.config.units
    short = [each for each in results if each.outcome != "converted"]
    if target := replay.config.position.target:
        taken = amount(sum((each.converted for each in results), ZERO), given)
        yield (
            f"The target of {amount(target, obtained)} was met in {len(results) - len(short):,} of "
            f"{counted(len(results), period)}. That took {taken} in all, and the other ways convert those same "
            "amounts."
        )
    elif short and replay.config.position.limit_price:
        left = max(ZERO, sum((each.unconverted - each.carried_in for each in results), ZERO))
        yield f"{counted(len(short), period)} closed short, and {amount(left, given)} was never converted."
    if short and replay.config.position.limit_price and replay.traded:
        yield (
            "The figures count only what was converted, and the other ways are not held to your limit. That flatters "
            "the agent, since what it has left is worth less."
        )


def ratio_rows(replay: Replay) -> list[list[str]]:
    names = {"ratio": f"this agent ({replay.config.strategy.name})", **BASELINES}
    return [[names[name], *(f"{value:.3f}" for value in spread)] for name, spread in spreads(replay.traded).items()]


def share_header(replay: Replay) -> list[str]:
    return ["", *SHARE_COLUMNS, f"{replay.config.units.obtained} after fees"]


def share_rows(replay: Replay) -> list[list[str]]:
    names = {"agent": f"this agent ({replay.config.strategy.name})", TWAP: BASELINES["twap_ratio"]}
    if replay.rested:
        names[TWAP] = "taking TWAP (evenly over time)"
    standings = {names.get(name, name): baselines.standing(way) for name, way in ways_of(replay).items()}
    unit = replay.config.units.obtained
    return [[name, *share_cells(each), figure(Decimal(each.proceeds), unit)] for name, each in standings.items()]


def closing_lines(replay: Replay) -> list[str]:
    config, results, period = replay.config, replay.traded, period_name(replay.length_us)
    inside = [result for result in results if result.in_bounds]
    width = np.median([result.plan.high / result.plan.low for result in results])
    own, *twaps = map(baselines.standing, ways_of(replay, [TWAP]).values())
    names = ("taking TWAP", RESTING_TWAP) if replay.rested else (TWAP,)
    leads = {name: own.proceeds / twap.proceeds - 1 for name, twap in zip(names, twaps, strict=True)}
    against = " and ".join(f"{abs(by):.2%} {'more' if by >= 0 else 'less'} than {name}" for name, by in leads.items())
    proceeds = amount(Decimal(own.proceeds), config.units.obtained)
    at_first = "in the opening window" if replay.rested else "at the first price"
    proven = [
        f"{PROVEN}, in the median {period}: at least {percent_down(own.guarantee)} of the best price, if "
        f"the price stays inside the bounds ({width:.2f} times from low to high).",
        *_covered(replay),
        f"{len(results) - len(inside)} of {counted(len(results), period)} left their bounds, which voids it."
        + f" It was kept in {_kept(replay)} of the other {len(inside)}." * bool(inside),
    ]
    is_like_twap = not any(result.plan.beats_twap for result in results)
    proven += [LIKE_TWAP] * is_like_twap
    return [
        *shares_explained(period, config.buying),
        "",
        *([_expected(replay, own), *proven] if is_like_twap and own.expected else [*proven, _expected(replay, own)]),
        _after_costs(config, own),
        f"In the median {period}, {_first_share(replay):.0%} of the position went {at_first}.",
        *_resting_lines(replay),
        *_caveats(replay),
        f"{'Bought' if config.buying else 'Proceeds'} after fees: {proceeds}, {against}"
        f"{', on SYNTHETIC prices' if replay.history.synthetic else ''}.",
    ]


def _covered(replay: Replay) -> Iterator[str]:
    if window_us := max(result.plan.window_us for result in replay.results):
        period = period_name(replay.length_us)
        yield (
            f"Since orders rest, that promise counts only the prices outside each {period}'s first and last "
            f"{format_duration(window_us)}, and no high or low of a bar. The other shares count the whole {period}."
        )


def _resting_lines(replay: Replay) -> Iterator[str]:
    if replay.rested:
        saved = amount(fees_saved(replay.results), replay.config.units.obtained)
        yield (
            f"{percent(maker_share(replay.results))} traded as a maker, which saved {saved} in fees. Waiting also "
            "costs a little in price, and the proceeds include that. Resting TWAP rests its orders in the same way, "
            f"and traded {percent(float(replay.rested.twap.maker_shares.mean()))} as a maker. The other rows pay the "
            "taker's fee."
        )
        yield QUEUE


def _expected(replay: Replay, own: baselines.Standing) -> str:
    period, coverage = period_name(replay.length_us), replay.config.bounds.coverage
    if own.expected is None:
        return f"{STATISTIC}: not known, since it needs {least_scores(coverage)} earlier {period}s."
    known = sum(result.plan.expected is not None for result in replay.traded)
    return (
        f"{STATISTIC}, in the median {period}: {percent_down(own.expected)}. About {100 * coverage:g}% of {period}s "
        f"should reach theirs, inside the bounds or not, and {round(known * (own.expected_reached or 0))} of the "
        f"{known} that had such a figure did.{from_table(replay.traded, period)}"
    )


def from_table(results: Sequence[Result], period: str) -> str:
    """Sentences to add, if the expected share of some horizons is from the table for coins."""
    if not (count := sum(result.plan.expected_from == "table" for result in results)):
        return ""
    return f" In {counted(count, period)} without a record yet, it is from a table for coins. {TABLE_CAVEAT}."


def _after_costs(config: Config, own: baselines.Standing) -> str:
    on_paper = config.orders.settlement == "confirmed"
    fee = config.paper.fee if on_paper and config.paper.fee is not None else config.market.fee
    slippage = config.paper.slippage if on_paper else config.orders.slippage
    left = left_after(fee, slippage, config.buying)
    text = f"After {costs_in_words(fee, slippage)}, that leaves {percent_down(own.guarantee * left)} proven"
    if own.expected is not None:
        text += f" and {percent_down(own.expected * left)} expected"
    return f"{text}." if on_paper or not slippage else f"{text}. The table has no slippage; --paper adds it."


def as_text(replay: Replay) -> str:
    """All that the command prints, for where there is no terminal."""
    if not replay.traded:
        return "\n".join(opening_lines(replay))
    rows = [share_header(replay), *share_rows(replay)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    table = ["   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
    return "\n".join([*opening_lines(replay), "", *table, "", *closing_lines(replay)])


def _caveats(replay: Replay) -> list[str]:
    plans, period, lines = [result.plan for result in replay.results], period_name(replay.length_us), []
    is_told = replay.config.prediction.method == "mqtt"  # a missing forecast then has a warning of its own
    if count := sum("history" in (plan.fallback or "") or bool(plan.fallback and not is_told) for plan in plans):
        lines.append(
            f"{counted(count, period)} had too little history, and fell back on cautious bounds or no prediction."
        )
    if count := sum(TOO_NARROW in (plan.fallback or "") for plan in plans):
        lines.append(f"In {count:,} of those, t{TOO_NARROW[1:]}")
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
        dust = figure(sum((result.dust for result in replay.results), ZERO), replay.config.units.given)
        lines.append(
            "Fills are on paper. The agent's mean and worst shares include their slippage, and the others' do not. "
            f"What is proven and expected is judged before it. Dust left: {dust}."
        )
    return lines + replay.warnings


def twap_proceeds(result: Result, config: Config) -> float:
    """TWAP's proceeds for the same quantity, paying the taker's fee and, on paper, the slippage."""
    return float(result.proceeds - result.fees_saved) * result.ratio / result.twap_ratio * _slipped(config)


def _orders(replay: Replay) -> Sequence[Order | bytes]:
    """A replay's orders, without causing their messages to be written."""
    return replay.given or replay.orders
