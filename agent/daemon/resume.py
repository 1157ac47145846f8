"""The resumption of a position from its journal, under terms that may have changed since."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from agent.core.engine import Engine
from agent.core.errors import InputError
from agent.core.money import readable
from agent.core.opener import lost_to_change
from agent.core.outputs import Event
from agent.core.price_limit import beyond, set_limit
from agent.core.schedule import anchor
from agent.core.state import State
from agent.core.terms import StrategyTerms, Terms
from agent.core.times import iso, to_us
from agent.output.waiting_changes import OpenTerms, waiting_changes
from agent.runtime.paces import own_pace
from agent.strategy.pace import Pace
from agent.venues.minimums import assumed_limits

PaceLoader = Callable[[StrategyTerms], Pace | None]


class Resumed(NamedTuple):
    engine: Engine
    events: list[Event]


def with_venue_minimums(terms: Terms) -> Terms:
    """Raises the smallest order to what the venue is known to need, so that no order is too small to place."""
    market = terms.market
    limits = assumed_limits(market)
    market = replace(market, min_quantity=limits.min_quantity, min_notional=limits.min_notional)
    try:
        changed = replace(terms, market=market)
        changed.__post_init__()
        return changed
    except ValueError as error:
        raise InputError(f"on {market.venue}, {error} for {market.symbol}") from None


def resume(
    wanted: Terms, stored: Terms | None, state: State, now_us: int, *, load_pace: PaceLoader = own_pace
) -> Resumed:
    """Makes the engine that goes on from a stored state. An open horizon keeps its terms. The engine is then told to
    open no other, so that the new ones can take over."""
    has_new_limit = stored and stored.position.limit_price != wanted.position.limit_price
    events = _apply_limit(wanted, state, now_us) if has_new_limit else []
    stored = stored and _with_what_applies_at_once(stored, wanted)
    changes = ", ".join(_changes(stored, wanted)) if stored else ""
    if stored and changes and (horizon := state.horizon):
        is_sole = not wanted.horizon.repeats and wanted.horizon == stored.horizon
        effect = "That leaves this horizon alone, which" if is_sole else "That waits for the next horizon; the open one"
        message = f"The config has changed ({changes}). {effect} ends at {iso(horizon.end_us)}."
        message = " ".join([message, *waiting_changes(wanted, OpenTerms.of(horizon))])
        if wanted.horizon.end and to_us(wanted.horizon.end) <= horizon.end_us and not is_sole:
            message += " The new end is no later than that, so no other follows. `ota ctl finish` ends this one sooner."
        engine = Engine(stored, state, last_horizon=True, pace=_old_pace(stored, load_pace), live=True)
        return Resumed(engine, [*events, Event("config_waiting", now_us, message)])
    events += [Event("config_applied", now_us, f"The changed config now applies ({changes}).")] if changes else []
    since_us = max(state.skipped_until_us or 0, state.used_until_us or 0) or state.start_us
    if state.horizon is None:
        state.prepare(stored, wanted)
    engine = Engine(wanted, state, pace=load_pace(wanted.strategy), live=True)
    used_us = state.used_until_us
    engine.begin(anchor(wanted.horizon, now_us, state.last_deadline_us))
    if engine.done and stored and wanted.horizon.start not in (None, stored.horizon.start):
        raise InputError(
            f"[horizon] start must be {iso(used_us or 0)} or later: horizons never overlap, and the last one "
            "ran until then"
        )
    if stored:
        events += lost_to_change(stored, wanted, engine.schedule, since_us, used_us, now_us, state)
    return Resumed(engine, events)


def _apply_limit(wanted: Terms, state: State, now_us: int) -> list[Event]:
    """Gives a changed limit on the price to the horizons that have not closed. It replaces an amended one too."""
    price, market = wanted.position.limit_price, (wanted.market.symbol, wanted.buying)
    if not (horizons := [each for each in state.horizons if (each.symbol, each.buying) == market]):
        return []
    old = f", in place of {readable(float(limit.price))}" if (limit := horizons[-1].limit) else ""
    for each in horizons:
        set_limit(each, price, now_us)
    rule = f"nothing is {beyond(price, wanted.buying)}" if price else "there is no limit"
    return [Event("config_applied", now_us, f"The config's limit_price has changed, and applies now: {rule}{old}.")]


def _with_what_applies_at_once(stored: Terms, wanted: Terms) -> Terms:
    if (stored.market.venue, stored.market.symbol) == (wanted.market.venue, wanted.market.symbol):
        access = {key: getattr(wanted.market, key) for key in ("ws_url", "rest_url", "stale_after")}
        stored = replace(stored, market=replace(stored.market, **access))
    if (stored.market.symbol, stored.buying) == (wanted.market.symbol, wanted.buying):
        stored = replace(stored, position=replace(stored.position, limit_price=wanted.position.limit_price))
    return replace(stored, orders=replace(stored.orders, give_up_after=wanted.orders.give_up_after))


def _old_pace(stored: Terms, load_pace: PaceLoader) -> Pace | None:
    """The stored terms' pace, or None if it cannot be loaded. The guard and the deadline do not need a pace that has
    been removed since."""
    with contextlib.suppress(InputError):
        return load_pace(stored.strategy)
    return None


def _changes(old: Terms, new: Terms) -> list[str]:
    return [
        f"{section}.{key}"
        for section in Terms.__struct_fields__
        for key in getattr(old, section).__struct_fields__
        if getattr(getattr(old, section), key) != getattr(getattr(new, section), key)
    ]
