"""The past prices that positions have in common, which are folded and learned from once for all of them."""

import asyncio
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from agent.core.bars import BarBuilder
from agent.core.engine import Engine
from agent.core.ticks import Ticks
from agent.core.times import NEVER

MOST_KEPT, KEPT_S = 16, 10  # a past takes up to a few megabytes, and is needed only while positions start


class _Past(NamedTuple):
    ticks: Ticks
    bars: BarBuilder  # which has had those ticks and no others


class SharedPasts:
    """The pasts of the positions that are starting. Those with one schedule and the same settings for bounds learn the
    same from the same prices. Their stored bars can differ from the time when each began to watch the market, so what
    is kept is the beginning that they all have."""

    def __init__(self) -> None:
        self._pasts: dict[Hashable, _Past] = {}  # the one that was used last comes last
        self._expiry: asyncio.TimerHandle | None = None

    def give(self, engine: Engine, ticks: Ticks) -> Ticks:
        """Gives an engine that has had no prices the beginning of these ticks, and returns the rest for `warm`."""
        schedule, terms = engine.schedule, engine.terms
        assert schedule and engine.bars
        periods = terms.horizon, type(schedule), schedule.first_start_us, schedule.usual_length_us
        key = periods, terms.bounds, *ticks.times_us[:1], *ticks.prices[:1]  # the first tick tells markets apart
        past = self._pasts.pop(key, None)
        count = _common_count(past.ticks, ticks) if past else len(ticks.prices)
        if past is None or count < len(past.ticks.prices):
            past = _Past(Ticks(ticks.times_us[:count], ticks.prices[:count]), engine.bars.copy())
            past.bars.keep_bars(-NEVER)
            past.bars.add(*past.ticks)
        self._keep(key, past)
        engine.bars.continue_from(past.bars)
        return Ticks(ticks.times_us[count:], ticks.prices[count:])

    def _keep(self, key: Hashable, past: _Past) -> None:
        self._pasts[key] = past
        if len(self._pasts) > MOST_KEPT:
            del self._pasts[next(iter(self._pasts))]
        if self._expiry:
            self._expiry.cancel()
        self._expiry = asyncio.get_running_loop().call_later(KEPT_S, self._pasts.clear)


def _common_count(one: Ticks, other: Ticks) -> int:
    """How many ticks the two have in common before the first that differs."""
    count = min(len(one.prices), len(other.prices))
    times, prices = (np.asarray(a)[:count] != np.asarray(b)[:count] for a, b in zip(one, other, strict=True))
    return int(np.append(times | prices, True).argmax())
