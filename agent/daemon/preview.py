"""The preview before a first live start, which says how much the first price will convert at once.

Nothing is estimated. A scratch engine gets the same history and limits as the real one, and the market's present price.
"""

import asyncio
import contextlib
import copy
import sys
from decimal import Decimal

from msgspec.structs import replace

from agent.core.currencies import Money
from agent.core.engine import Engine
from agent.core.events import holding
from agent.core.limits import Sizing
from agent.core.money import ZERO, readable
from agent.core.outputs import Order
from agent.core.state import State
from agent.core.terms import MarketTerms, Terms
from agent.core.times import MINUTE, format_duration, iso
from agent.daemon.market_limits import LimitsSource
from agent.daemon.position import Position, past_prices
from agent.daemon.resume import resume, with_venue_minimums
from agent.daemon.services import Services
from agent.daemon.startup import StartFlags
from agent.plumbing.logs import tell
from agent.plumbing.tasks import first_of
from agent.venues.base import Quote
from agent.venues.limits import NoLimits

PRICE_S = 5  # how long the present price is waited for
COUNTDOWN_S = 10
STAND_IN = Decimal(10**6)  # for a balance that is not known yet. Only shares of it are shown.


async def show_preview(
    position: Position, services: Services, limits: LimitsSource, flags: StartFlags, prefix: str = ""
) -> None:
    """Prints how much will be converted at once. On a terminal, its owner then has a moment to stop the command.
    Nothing is stored. Each line begins with `prefix`."""
    wanted, journal = with_venue_minimums(position.config.terms), position.journal
    stored, state = journal.terms, copy.deepcopy(journal.state)
    if wanted.position.from_balance:
        wanted, stored, state = _with_stand_in(wanted), None, State()
    engine = resume(wanted, stored, state, services.clock.now_us(), load_pace=lambda _: None).engine
    market = engine.terms.market
    past, quoted, sizing = await asyncio.gather(
        past_prices(engine, journal, services),
        present_price(services, market, engine.terms.buying),
        present_sizing(limits, market, position.config.stated),
    )
    engine.warm(past.ticks, past.stored_until_us)
    if sizing:
        engine.note_sizing(sizing)
    now_us, schedule = services.clock.now_us(), engine.schedule
    if schedule is None or engine.done:
        return
    end_us = engine.state.horizon.end_us if engine.state.horizon else schedule.end_of(engine.next_start_us or now_us)
    if end_us <= now_us and not (schedule.repeats or flags.convert_now or engine.state.horizons):
        return  # the start refuses it
    if quoted:
        price, source = quoted, "the present price"
    elif len(past.ticks.prices):
        price, source = past.ticks.prices[-1], "the last known price"
    else:
        bounds = engine.terms.bounds
        price, source = sum(bounds.pair) / 2 if bounds.method == "fixed" else 100.0, "an example price"
    tell(*(prefix + line for line in at_once(engine, position.config.terms, float(price), source, now_us)))
    if flags.take_over:
        tell(f"{prefix}If it takes over from a lost journal, nothing goes until that one's last horizon has ended.")
    if sys.stdout.isatty() and not now_us < end_us < now_us + MINUTE:
        tell(f"{prefix}Trading begins in {COUNTDOWN_S} s. Press Ctrl-C to stop.")
        await asyncio.sleep(COUNTDOWN_S)


def at_once(engine: Engine, terms: Terms, price: float, source: str, now_us: int) -> list[str]:
    """The lines that say what goes at once at this price. It uses the engine up. `terms` are the config's, where the
    engine's may hold a stand-in for the balance."""
    assert engine.schedule
    had_practised, time_us = bool(engine.state.horizons), now_us
    if engine.state.horizon is None:
        time_us = max(now_us, engine.next_start_us or now_us)
        if engine.schedule.repeats and time_us >= engine.schedule.end_of(start_us := engine.start_of(time_us)):
            time_us = engine.schedule.next_start(engine.schedule.end_of(start_us)) or time_us
    outputs = engine.note_executor(True, "live", None, now_us)
    engine.note_price(max(now_us, (engine.state.last_us or 0) + 1), price)
    outputs += engine.on_clock(time_us) + engine.on_tick(time_us + 1, price)
    amount = sum((each.quantity for each in outputs if isinstance(each, Order)), ZERO)
    share, unit = amount / engine.terms.position.quantity, terms.units.given
    opened = engine.state.horizon
    if not amount:
        what = "nothing goes at once"
    elif terms.position.target:
        what = f"{Money(amount, unit)} goes at once" + (
            f", for {opened.share_taken:.1%} of the target" if opened else ""
        )
    elif terms.position.from_balance:
        what = f"{share:.1%} of what the balance leaves to convert goes at once"
    else:
        what = f"{Money(amount, unit)} goes at once, which is {share:.1%} of the position"
    when = "" if time_us == now_us else f"The first horizon opens at {iso(time_us)}. "
    lines = [f"{when}At {readable(price)}, {source}, {what}. Another first price can change that."]
    if opened and opened.target:
        lines.append(holding(opened, engine.sized_terms))
    if amount and opened and opened.resting:
        window = format_duration(opened.resting.window_us)
        lines.append(f"Where orders rest, that amount is first offered in the book, for up to {window}.")
    if terms.position.from_balance and (most := terms.orders.max_order):
        lines.append(f"A large balance may have to begin sooner, but no more than {Money(most, unit)} goes at once.")
    if had_practised:
        lines.append("The horizon that was practised goes on. Its pretend fills are converted again, for real.")
    if terms.is_paced_outside:
        lines.append("Your own pace is not counted in this, and may convert more.")
    if terms.prediction.method == "mqtt":
        lines.append("Your own prediction is not counted in this, and may change it.")
    return lines


def _with_stand_in(terms: Terms) -> Terms:
    """The terms with a fixed quantity in place of the balance. Amounts that are meant for the real balance are left out
    with it."""
    quantity = (STAND_IN**2 if terms.position.target else STAND_IN) // terms.lot * terms.lot
    position = replace(terms.position, quantity=quantity, keep=None, min_order=None, deposits="wait")
    return replace(terms, position=position, orders=replace(terms.orders, max_order=None, min_gap=None))


class _FirstQuote:
    def __init__(self) -> None:
        self.quote: Quote | None = None
        self.came = asyncio.Event()

    def on_quote(self, quote: Quote, now_us: int) -> None:
        self.quote = quote
        self.came.set()

    def on_feed_lost(self, cause: Exception) -> None:
        """Ignores the loss. The real start meets it again, and reports it."""


async def present_price(services: Services, market: MarketTerms, buying: bool) -> float | None:
    """The price at which this side could trade now, or None if the feed gives none in time."""
    first = _FirstQuote()
    await first_of(services.listen(market, first), first.came.wait(), asyncio.sleep(PRICE_S))
    return first.quote and (first.quote.ask if buying else first.quote.bid)


async def present_sizing(limits: LimitsSource, market: MarketTerms, stated: frozenset[str]) -> Sizing | None:
    """The market's limits, or None if the exchange is not asked or does not say."""
    if market.rest_url or not market.ws_url:
        with contextlib.suppress(NoLimits):
            return Sizing(market.venue, market.symbol).updated(stated, await limits.get(market))
    return None
