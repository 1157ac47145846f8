"""Where a replay did something other than its user would think."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

import msgspec
import numpy as np

from agent.config import Config
from agent.core.money import plain
from agent.core.outputs import Order, Result
from agent.core.terms import MarketTerms
from agent.core.times import format_duration, iso, period_name
from agent.venues.minimums import assumed_limits
from agent.venues.via_ccxt import PREFIX
from replay.book import obstacle
from replay.history import History

LEAST_PRICES = 6  # in a window, for a resting order to follow the market
MOST_BARE = 0.05  # of the prices may lack a high and a low without a warning


class Ordered(msgspec.Struct, gc=False):
    """What is looked at here, of an order's message."""

    time: str
    quantity: Decimal
    price: Decimal


read_order = msgspec.json.Decoder(Ordered).decode


def _ordered(order: bytes | Order) -> Ordered:
    return read_order(order) if isinstance(order, bytes) else Ordered(iso(order.time_us), order.quantity, order.price)


def replay_warnings(
    config: Config, orders: Sequence[Order], results: Sequence[Result], length_us: int, has_forecasts: bool
) -> list[str]:
    return [*_too_small(config, orders), *_forecasts(config, results, period_name(length_us), has_forecasts)]


def resting_warnings(config: Config, history: History, results: Sequence[Result]) -> Iterator[str]:
    if not config.orders.resting:
        return
    if cause := obstacle(config):
        yield f"[orders] resting = true did nothing, and every order paid the taker's fee: {cause}."
        return
    far = history.lows if config.buying else history.highs
    if (bare := 1.0 if far is None else float(np.isnan(far).mean())) > MOST_BARE:
        which = "These prices have" if bare == 1 else f"{bare:.0%} of these prices have"
        yield (
            f"{which} only closes, and no highs and lows that could be used, so a resting order filled only when a "
            "close went through it. That makes the result too gloomy, unless the prices are those of every trade."
        )
    if results and len(history) > 1:
        step_us, window_us = int(np.median(np.diff(history.times_us))), max(each.plan.window_us for each in results)
        if window_us < LEAST_PRICES * step_us:
            yield (
                f"Prices that are {format_duration(step_us)} apart are too coarse for orders that rest for "
                f"{format_duration(window_us)}, which can then hardly follow the market. What resting costs and saves "
                f"is not reliable. Use bars that are at most a sixth of [orders] rest_for."
            )


def first_shares(history: History, orders: Sequence[bytes | Order], results: Sequence[Result]) -> list[float]:
    """Of each horizon's quantity, what was ordered at its first price."""
    firsts = history.times_us[history.times_us.searchsorted([result.start_us for result in results])]
    shares, done = [], 0
    for result, first_us in zip(results, firsts.tolist(), strict=True):
        own = map(_ordered, orders[done : done + min(2, result.orders)])
        at_once = sum(order.quantity for order in own if order.time == iso(first_us))
        shares.append(float(at_once / (result.converted + result.unconverted)))
        done += result.orders
    return shares


def _too_small(config: Config, orders: Sequence[Order]) -> Iterator[str]:
    market, (coin, cash) = config.market, config.market.symbol.split("/")
    if market.venue.startswith(PREFIX):  # only the exchange knows, and a replay must not need ccxt
        return
    venues = assumed_limits(MarketTerms(market.venue, market.symbol))
    least_coins, least_cash = venues.min_quantity, venues.min_notional
    if least_coins <= market.min_quantity and least_cash <= market.min_notional:
        return
    count = 0
    for order in orders:
        other = order.quantity / order.price if config.buying else order.quantity * order.price
        coins, value = (other, order.quantity) if config.buying else (order.quantity, other)
        count += coins < least_coins or value < least_cash
    if count:
        known = [("min_quantity", least_coins, coin), ("min_notional", least_cash, cash)]
        limits = " and ".join(f"{plain(least)} {unit}" for _, least, unit in known if least)
        keys = " and ".join(f'{key} = "{plain(least)}"' for key, least, _ in known if least)
        yield (
            f"{count:,} of the {len(orders):,} orders would be under the minimum of {market.venue}, which is "
            f"{limits}. A daemon gives fewer and larger ones, and promises a little less. To replay that, set {keys} "
            "under [market]."
        )


def _forecasts(config: Config, results: Sequence[Result], period: str, has_forecasts: bool) -> Iterator[str]:
    method, count = config.prediction.method, len(results)
    if has_forecasts and method != "mqtt":
        yield f'Your forecasts were not used, since [prediction] method is "{method}" and not "mqtt".'
    elif has_forecasts and not config.uses_prediction:
        yield f"Your forecasts were not used, since {config.strategy.name} needs [strategy] tolerance to use one."
    elif has_forecasts and config.strategy.distrust == 1 and not config.strategy.own_class:
        yield "Your forecasts were not used, since [strategy] distrust is 1."
    elif method == "mqtt" and config.uses_prediction:
        missing = sum(result.plan.prediction is None for result in results)
        clamped = sum(result.plan.prediction in (result.plan.low, result.plan.high) for result in results)
        if missing and not has_forecasts:
            yield (
                f'There were no forecasts, so every {period} ran without one: [prediction] method is "mqtt", and a '
                "replay reads no messages. Give yours with --predictions FILE."
            )
        elif missing:
            yield (
                f"{missing:,} of the {count:,} {period}s had no forecast, and ran without one. A forecast serves only "
                f"the first {period} that opens at or after its time."
            )
        if 2 * clamped > count - missing:
            yield f"{clamped:,} forecasts lay outside the bounds, and were moved onto them. Each must be a price."
