"""Alerts for faults that last: which faults there are, when one is worth a message, and when it is really over."""

from collections.abc import Collection, Iterator, Mapping
from typing import Literal, NamedTuple

import msgspec

from agent.core.currencies import total_in
from agent.core.engine import Engine
from agent.core.price_limit import beyond, is_holding
from agent.core.times import HOUR, SECOND, parse_duration
from agent.mqtt.topics import order_id
from agent.output.amounts import amount
from agent.runtime.wiring import Runtime

STEADY_US = 30 * SECOND  # a fault that has stayed away for this long is over
RELAPSE_US = HOUR  # one that is back within this time is flapping, and must then stay away for as long


class Fault(NamedTuple):
    title: str
    text: str
    patience_us: int = 0  # in all, however often it comes and goes


class ActiveAlert(msgspec.Struct):
    """A fault that has been told of."""

    title: str
    text: str
    since_us: int
    is_flapping: bool = False
    gone_us: int | None = None  # since when the fault has stayed away
    is_over: bool = False  # it is then kept only to know a relapse


class Change(NamedTuple):
    kind: Literal["began", "ended", "moved"]  # the last needs storing, and no message
    key: str
    trouble: ActiveAlert


class MarketWord(msgspec.Struct):
    """What the exchange has said against a market."""

    denial: str | None = None  # that it has no such market. A price refutes that.
    status: str | None = None  # in which it takes no orders


class _Pending(NamedTuple):
    since_us: int
    last_us: int
    lasted_us: int


class AlertTracker:
    """A tracker of one position's faults, which says when each begins and ends."""

    def __init__(self, told: dict[str, ActiveAlert]) -> None:
        """Goes on from the alerts in `told`. That is changed in place, and is all that needs to outlast a restart."""
        self._told = told
        self._brewing: dict[str, _Pending] = {}
        self._looked_us: int | None = None
        self._first_look_us: int | None = None

    def look(self, faults: Mapping[str, Fault], unknown: Collection[str], now_us: int) -> Iterator[Change]:
        """Gives the alerts that have changed. `faults` are those that are there now. Of the keys in `unknown` it cannot
        be said, so none of them ends."""
        step_us = min(max(0, now_us - (self._looked_us or now_us)), 5 * SECOND)  # a step of the clock is no long fault
        self._looked_us = now_us
        self._first_look_us = min(now_us, self._first_look_us or now_us)
        for key, fault in faults.items():
            if change := self._present(key, fault, step_us, now_us):
                yield change
        for key in [key for key in self._brewing if now_us - self._brewing[key].last_us >= STEADY_US]:
            del self._brewing[key]
        for key in [key for key in self._told if key not in faults]:
            if change := self._absent(key, key in unknown, now_us):
                yield change

    def withdraw(self, keys: Collection[str]) -> None:
        """Drops the alerts of faults that are still there, and that something worse has overtaken. Nobody is told of
        their end."""
        for key in keys:
            self._brewing.pop(key, None)
            if (alert := self._told.get(key)) and alert.gone_us is None:
                del self._told[key]

    def _present(self, key: str, fault: Fault, step_us: int, now_us: int) -> Change | None:
        if (told := self._told.get(key)) and not told.is_over:
            was_gone, told.gone_us = told.gone_us is not None, None
            return Change("moved", key, told) if was_gone else None
        before = self._brewing.get(key, _Pending(now_us, now_us, -step_us))
        self._brewing[key] = brewing = _Pending(before.since_us, now_us, before.lasted_us + step_us)
        if brewing.lasted_us < fault.patience_us:
            return None
        del self._brewing[key]
        self._told[key] = alert = ActiveAlert(fault.title, fault.text, brewing.since_us, is_flapping=told is not None)
        return Change("began", key, alert)

    def _absent(self, key: str, is_unknown: bool, now_us: int) -> Change | None:
        """Follows an alert whose fault is not seen now. The time during which the daemon was down does not count, since
        nobody was looking."""
        alert = self._told[key]
        if alert.is_over:
            if now_us - (alert.gone_us or 0) < RELAPSE_US:
                return None
            del self._told[key]
            return Change("moved", key, alert)
        if is_unknown:
            return None
        if alert.gone_us is None:
            alert.gone_us = now_us
            return Change("moved", key, alert)
        watched_us = now_us - max(alert.gone_us, self._first_look_us or 0)
        if watched_us < (RELAPSE_US if alert.is_flapping else STEADY_US):
            return None
        alert.is_over = True
        return Change("ended", key, alert)


AWAY_US = 20 * SECOND  # a restart of the broker or the executor takes less
CATCHING_UP_US = 10 * SECOND  # for an executor that has just come back
ASKING_US = 5 * SECOND  # for the exchange to say why a market has gone silent
OVER = {
    "market": "The market is open again",
    "feed": "Prices are arriving again",
    "broker": "The broker is back",
    "executor": "The executor is back",
    "report": "No order's outcome is unknown any more",
    "behind": "Nothing is waiting past its deadline any more",
    "hindrance": "Horizons can open again",
    "stopped": "The agent is running again",
}
TOLD_BY_EVENTS = ("hindrance",)  # the engine warns of these itself, so only their end needs a message
STILL_PAUSED = "Still paused: every order is held, and the guarantee is off."
OF_ORDERS = ("report", "behind")
_BROKER_AWAY = Fault(
    "The broker is away",
    "The agent cannot reach its MQTT broker. Its orders are stored, and none is traded until it can.",
    AWAY_US,
)
_EXECUTOR_MISSING = Fault(
    "The executor is missing",
    "No executor is connected, so nothing is traded, not even at the deadline. Start it, or look at its log.",
    AWAY_US,
)


def faults_of(
    runtime: Runtime, running_us: int, doubted: Collection[str], last_miss: str, market: MarketWord
) -> tuple[dict[str, Fault], set[str]]:
    """The faults that are there now, and the keys of those of which it cannot be said. A fault that only follows from
    another counts as such, so that one cause makes one message.

    `doubted` are the ids of orders whose outcome the executor has failed to find, and `last_miss` is why the last
    order did not fill.
    """
    engine, now_us = runtime.engine, runtime.clock.now_us()
    faults: dict[str, Fault] = {}
    unknown = {"feed", "market"} if engine.feed_stale else set()
    stale_us = parse_duration(engine.terms.market.stale_after)
    if market.denial or market.status:
        faults["market"] = Fault("The market is closed", _closed(engine, market))
    elif engine.feed_stale and running_us > stale_us and engine.price_is_old(now_us):
        faults["feed"] = Fault("The price feed is dead", _without_prices(engine), ASKING_US)
    if engine.hindrance:
        faults["hindrance"] = Fault("No horizon can open", f"No horizon can open, since {engine.hindrance}.")
    if any(horizon.given_up for horizon in engine.state.horizons):  # it is about to close short, which is no cure
        unknown.add("behind")
    # Each of these may be the cause of those after it. Without the broker, nothing is known of the executor.
    is_cut_off = bool(runtime.link and not runtime.link.connected)
    chain = {
        "broker": _BROKER_AWAY if is_cut_off else None,
        "executor": _EXECUTOR_MISSING if _lacks_executor(runtime) else None,
        "report": _unreported(runtime, doubted, now_us),
        "behind": _behind(engine, last_miss, now_us),
    }
    is_explained = False
    for key, fault in chain.items():
        if fault and (is_explained or (engine.state.paused and key in OF_ORDERS)):
            unknown.add(key)
        elif fault:
            faults[key], is_explained = fault, True
    return faults, unknown | {"executor"} if is_cut_off else unknown


def _lacks_executor(runtime: Runtime) -> bool:
    engine = runtime.engine
    is_needed = engine.terms.orders.settlement == "confirmed" or engine.state.first_executor is not None
    return is_needed and not runtime.executor_online


def _without_prices(engine: Engine) -> str:
    if engine.state.horizon is None:
        outlook = "No horizon opens until a price comes."
    elif engine.state.paused:
        outlook = "The position is paused, so the deadline is held too."
    else:
        outlook = "The agent cannot act on a good price, but it still orders the rest at the deadline."
    market = engine.terms.market
    return f"No price of {market.symbol} is arriving from {market.venue}. The agent keeps trying. {outlook}"


def _closed(engine: Engine, word: MarketWord) -> str:
    market = engine.terms.market
    cause = f"{market.symbol} takes no orders on {market.venue}, where its status is {word.status}"
    if word.denial:
        cause = f"{market.symbol} may have been delisted or renamed, since {word.denial}"
    return (
        f"{cause}. The agent keeps trying, but the deadline may be missed. Read the exchange's announcements. If the "
        "market has gone for good, run `ota ctl pause`, and convert or withdraw the rest yourself."
    )


def _unreported(runtime: Runtime, doubted: Collection[str], now_us: int) -> Fault | None:
    engine = runtime.engine
    expire_us = parse_duration(engine.terms.orders.expire_after)
    for horizon in engine.state.horizons:
        for sequence in (*horizon.awaited, *horizon.expecting):
            order = horizon.awaited.get(sequence)
            is_late = now_us - (horizon.report_due_us(order) if order else horizon.end_us) > expire_us
            if not (is_late or doubted):
                continue
            name = order_id(runtime.wire.topics, horizon.start_us, sequence)
            if is_late or name in doubted:
                size = f" for {amount(order.quantity, horizon.unit)}" if order else ""
                text = (
                    f"An order{size} has had no report, so it may or may not have traded. It never trades twice, but "
                    "it may still be placed, so do not convert its amount by hand. If this lasts, look at the "
                    f"executor's log, and look for the order {name} on the exchange."
                )
                return Fault("An order's outcome is unknown", text, 0 if name in doubted else CATCHING_UP_US)
    return None


def _behind(engine: Engine, last_miss: str, now_us: int) -> Fault | None:
    expire_us = parse_duration(engine.terms.orders.expire_after)
    late = [each for each in engine.abandonable if now_us - each.end_us > expire_us and each.phase != "sold_out"]
    if not late:
        return None
    left = total_in(late[0].unit, (each.stated_rest(assuming=True) for each in late))
    why = f" The last order did not fill: {last_miss.rstrip('.')}." if last_miss else ""
    if (limit := late[0].limit) and is_holding(late[0]):
        forbidden = f"{beyond(limit.price, late[0].buying)} {late[0].symbol.split('/')[1]}"
        why = f" It waits for a better price, since nothing is {forbidden}."
    text = (
        f"The deadline has passed, and {left} is not converted yet.{why} The agent keeps "
        "trying. To give it up, run `ota ctl abandon`."
    )
    return Fault("The deadline has passed with a rest left", text, CATCHING_UP_US)
