"""One position's notifications: what is worth a message, what waits for a digest, and which alerts are open."""

import re
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import get_args

import msgspec
from msgspec.structs import replace

from agent.config import Config
from agent.config.notify import Level
from agent.core.currencies import units_of
from agent.core.horizon import Horizon
from agent.core.modes import TradeMode, is_more_real
from agent.core.money import ZERO
from agent.core.outputs import Event, Order, Output, Result
from agent.core.price_limit import HOLDING, SPOILING
from agent.core.terms import Terms
from agent.core.times import DAY, HOUR, MINUTE, SECOND, iso, parse_duration
from agent.journal.store import SqliteJournal
from agent.mqtt.messages import AlertMessage, OpenAlert
from agent.notify import templates
from agent.notify.alerts import (
    OF_ORDERS,
    OVER,
    STILL_PAUSED,
    TOLD_BY_EVENTS,
    ActiveAlert,
    AlertTracker,
    Fault,
    MarketWord,
    faults_of,
)
from agent.notify.outlook import outlook_of
from agent.notify.queue import News, NotificationQueue, Tone, harmless
from agent.output.amounts import moment, zone_of
from agent.output.config_summary import length_in_words
from agent.output.horizons import outcome_of
from agent.output.trades import StoredReport, Tally, Trade, read_order
from agent.runtime.proceeds import ProceedsCache
from agent.runtime.wiring import Runtime

QUIET_US, LONGEST_WAIT_US = 15 * SECOND, 5 * MINUTE  # a digest waits for trading to pause, but not for ever
AGAIN_US = 6 * HOUR  # before the same warning is sent again
MOST_AN_HOUR = 10  # warnings
OPEN_US, KEPT_ALERTS, SHOWN_ALERTS = DAY, 30, 6  # for alerts that tell of a moment, and so have no end of their own
SHOWN_BYTES = 500
_EVENTS: dict[str, tuple[Level, str]] = {
    "warning": ("alerts", "Warning"),
    "horizons_skipped": ("alerts", "A horizon was skipped"),
    "horizon_empty": ("alerts", "A horizon had nothing to convert"),
    "deadline_held": ("alerts", "A pause is holding the deadline"),
    "bounds_left": ("horizons", "The price has left the bounds"),
    "horizon_changed": ("trades", "The horizon's amount has changed"),
    "config_waiting": ("horizons", "The new config is waiting"),
}
_NOTE = "desk"


class _Alert(msgspec.Struct):
    kind: str
    time_us: int
    text: str
    sent_us: int | None = None
    is_over: bool = False  # it is no longer shown, and still keeps repeats back


class _Digest(msgspec.Struct):
    first_us: int
    last_us: int
    trades: list[tuple[int, TradeMode, Tally]] = []  # each with the start of its horizon
    orders: dict[str, tuple[int, Decimal]] = {}  # by unit, those that no executor is there to report


class _Memory(msgspec.Struct):
    troubles: dict[str, ActiveAlert] = {}
    alerts: list[_Alert] = []
    digest: _Digest | None = None
    digest_sent_us: int = 0


def _shown(time_us: int, text: str, lasting: bool) -> OpenAlert:
    """An alert as the state shows it. It is cut by its bytes, since a state that is too long to be read would hide a
    pause from the executor."""
    data = text.encode(errors="replace")
    message = data[:SHOWN_BYTES].decode(errors="ignore") + "…" * (len(data) > SHOWN_BYTES)
    return OpenAlert(time=iso(time_us), message=message, lasting=lasting)


def _without_figures(text: str) -> str:
    return re.sub(r"\S*\d\S*", "#", text)


class Notifier:
    """The writer of one position's notifications, and the keeper of its open alerts. It does no I/O. What it changes is
    stored with the journal's next write, after which call `queue.release`."""

    def __init__(self, config: Config, journal: SqliteJournal, marks: Sequence[str]) -> None:
        """Goes on from what the journal has stored. `marks` are those of the services that get messages. Without any,
        it only keeps the open alerts."""
        self._name, self._journal, self._zone = config.agent.id, journal, zone_of(config.horizon)
        self._levels = get_args(Level)[: get_args(Level).index(config.notify.level) + 1] if marks else ()
        self._digest_us = parse_duration(config.notify.digest_every)
        self.queue = NotificationQueue(journal, marks, self._zone, (config.horizon, config.notify.level))
        self.mode: TradeMode | None = None  # where the position trades, as far as that is known
        self.own_problems: Callable[[], list[str]] = list  # what keeps messages from being sent
        self.trades_of: Callable[[Horizon], Tally | None] = lambda horizon: None
        self.forget_unstored()

    def forget_unstored(self) -> None:
        """Goes back to what is stored, after a failure. What the journal has not stored has not happened, and must not
        be told."""
        self._journal.forget_unstored_notes(_NOTE, *self.queue.discard_drafts())
        self._memory = next(iter(self._journal.notes(_NOTE, _Memory)), None) or _Memory()
        self._tracker = AlertTracker(self._memory.troubles)

    def open_alerts(self, now_us: int) -> list[OpenAlert]:
        """The faults that are still there, and then the latest warnings."""
        faults = [(each.since_us, each.text) for each in self._memory.troubles.values() if each.gone_us is None]
        faults += [(now_us, problem) for problem in self.own_problems()]
        recent = [each for each in self._memory.alerts if now_us - each.time_us < OPEN_US and not each.is_over]
        return [
            *(_shown(time_us, text, lasting=True) for time_us, text in faults),
            *(_shown(each.time_us, each.text, lasting=False) for each in reversed(recent)),
        ][:SHOWN_ALERTS]

    # Horizons and trades

    def is_post_only(self, order_id: str) -> bool:
        return any(read_order(order).post_only for order, _ in self._journal.orders_and_fills(order_id))

    def opened(self, horizon: Horizon, terms: Terms, now_us: int) -> None:
        if "horizons" not in self._levels:
            return
        news = News(
            "opened",
            brief=templates.opened_in_brief(horizon, terms, self.mode),
            deadline_us=horizon.end_us,
            trades=Tally(horizon.symbol, horizon.buying),
            quantity=(horizon.unit, horizon.stated_quantity),
            outlook=outlook_of(horizon, terms),
        )
        self._write(
            "horizons", "info", *templates.opened(horizon, terms, self.mode, self._zone), now_us, self.mode, news
        )

    def closed(self, result: Result, total: Callable[[], Tally], following: Horizon | None, now_us: int) -> None:
        """Tells of a horizon that has closed. `following` is the horizon that is open. A late report can complete one
        that was an alert, and whoever was told of that is told of this."""
        if (digest := self._memory.digest) and digest.trades:  # the close would repeat a digest of all its trades
            whole = result.start_us, result.mode, total().count
            digest.trades = [each for each in digest.trades if (*each[:2], each[2].count) != whole]
        self.send_digest(following, now_us)
        kind = f"horizon {result.start_us}"
        if result.outcome != "converted":
            self._tracker.withdraw(OF_ORDERS)
            self._store()
        if earlier := self._take_alert(kind):
            self._store()
        if not (self._levels or result.needs_a_person):  # nobody would read it, and other deadlines may be waiting
            return
        title, body = templates.closed(result, trades := total(), self._zone)
        if result.needs_a_person:
            self._keep_alert(_Alert(kind, now_us, harmless(body.partition("\n")[0])))
        tone: Tone = "failure" if result.needs_a_person else "success" if result.outcome == "converted" else "info"
        news = News(
            "closed",
            brief=templates.closed_in_brief(result, trades),
            deadline_us=result.end_us,
            trades=replace(trades, fees=dict(trades.fees)),  # a late report would change the caller's
            quantity=None if result.outcome == "converted" else (trades.units.given, trades.rest_of(result)),
            needs_a_person=result.needs_a_person,
            lead=templates.lead_over_twap(result, trades),
        )
        if (ending := outcome_of(result)) != "converted":
            news.ending = ending
        self._write(
            "alerts" if earlier or result.needs_a_person else "horizons", tone, title, body, now_us, result.mode, news
        )

    def traded(self, trade: Trade, now_us: int) -> None:
        if digest := self._digest(now_us):
            key = trade.horizon_start_us, trade.mode
            if (total := next((each[2] for each in digest.trades if each[:2] == key), None)) is None:
                digest.trades.append((*key, total := Tally(trade.symbol, trade.buying)))
            total.add(trade)

    def ordered(self, order: Order, now_us: int) -> None:
        """Adds to the digest an order that no executor is expected to report."""
        if digest := self._digest(now_us):
            unit = units_of(order.symbol, order.buying).given
            count, quantity = digest.orders.get(unit, (0, ZERO))
            digest.orders[unit] = count + 1, quantity + order.quantity

    def digest_is_due(self, now_us: int) -> bool:
        if (digest := self._memory.digest) is None or 0 <= now_us - self._memory.digest_sent_us < self._digest_us:
            return False
        quiet_us, longest_us = min(QUIET_US, self._digest_us), min(LONGEST_WAIT_US, self._digest_us)
        return not 0 <= now_us - digest.last_us < quiet_us or now_us - digest.first_us >= longest_us

    def send_digest(self, horizon: Horizon | None, now_us: int) -> None:
        """Writes the digest, if there is one. `horizon` is the one that is open."""
        if (digest := self._memory.digest) is None:
            return
        for start_us, mode, total in digest.trades:
            standing = None
            if horizon and mode == self.mode:
                standing = templates.standing(horizon, start_us, self.trades_of(horizon) if horizon.budget else None)
            news = News("traded", brief=templates.traded_in_brief(total), trades=total)
            self._write("trades", "info", *templates.traded(total, mode, standing), now_us, mode, news)
        for unit, (count, quantity) in digest.orders.items():
            news = News("ordered", quantity=(unit, quantity))
            self._write("trades", "info", *templates.ordered(count, quantity, unit), now_us, None, news)
        self._memory.digest, self._memory.digest_sent_us = None, now_us
        self._store()

    def _digest(self, now_us: int) -> _Digest | None:
        if "trades" not in self._levels:
            return None
        self._memory.digest = digest = self._memory.digest or _Digest(now_us, now_us)
        digest.last_us = now_us
        self._store()
        return digest

    # What needs a person

    def on_event(self, event: Event, now_us: int) -> None:
        level, title = _EVENTS.get(event.kind, (None, ""))
        if level == "alerts":
            self.warn(title, event.message, now_us)
        elif level:
            tone: Tone = "info" if level == "trades" else "warning"
            self._write(level, tone, title, harmless(event.message), now_us, self.mode)

    def warn(self, title: str, text: str, now_us: int, key: str | None = None) -> None:
        """Tells of a warning, unless one with its key was told lately. Without a key, its text serves as one, less its
        figures and ids."""
        text = harmless(text)
        kind = f"key {key}" if key else _without_figures(text)[:100]
        earlier = self._take_alert(kind)
        alert = _Alert(kind, now_us, text, earlier.sent_us if earlier else None)
        if alert.sent_us is None or not 0 <= now_us - alert.sent_us < AGAIN_US:
            recent = sum(now_us - (each.sent_us or 0) < HOUR for each in self._memory.alerts)
            if recent < MOST_AN_HOUR:
                alert.sent_us = now_us
                more = "There are many warnings, so others in this hour go only to the log."
                body = templates.lines(text, more if recent == MOST_AN_HOUR - 1 else None)
                self._write(
                    "alerts", "warning", title, body, now_us, self.mode, News(f"{title}: {_without_figures(text)}")
                )
        self._keep_alert(alert, must_store=not earlier or alert.sent_us == now_us)

    def look(self, faults: Mapping[str, Fault], unknown: Collection[str], now_us: int) -> bool:
        """Tells of faults that have begun or ended. True if the open alerts have changed."""
        changes = list(self._tracker.look(faults, unknown, now_us))
        for kind, key, alert in changes:
            if kind == "began" and key not in TOLD_BY_EVENTS:
                again = "This keeps coming back, so you will hear of it next when it has stayed away for an hour."
                body = templates.lines(alert.text, again if alert.is_flapping else None)
                self._write("alerts", "failure", alert.title, body, now_us, self.mode)
            elif kind == "ended":
                lasted = length_in_words(max(1, ((alert.gone_us or 0) - alert.since_us) // SECOND) * SECOND)
                began = moment(alert.since_us // SECOND * SECOND, self._zone)
                brief, title = f'The alert "{alert.title}" is over.', OVER.get(key, "A fault is over")
                body = f"{brief} It was noticed on {began}, and was gone {lasted} later."
                self._write("alerts", "success", title, body, now_us, self.mode, News(title, brief=brief))
        if changes:
            self._store()
        return bool(changes)

    def end_warnings(self, beginnings: tuple[str, ...]) -> bool:
        """Stops showing the warnings that begin so. True if there were any."""
        ended = [each for each in self._memory.alerts if each.text.startswith(beginnings) and not each.is_over]
        for alert in ended:
            alert.is_over = True
            self._store()
        return bool(ended)

    def _take_alert(self, kind: str) -> _Alert | None:
        found = next((each for each in self._memory.alerts if each.kind == kind), None)
        self._memory.alerts = [each for each in self._memory.alerts if each is not found]
        return found

    def _keep_alert(self, alert: _Alert, must_store: bool = True) -> None:
        """Adds an alert to those that are kept. When there are too many, those that were never sent go first, since the
        others keep repeats back."""
        alerts = self._memory.alerts
        alerts.append(alert)
        if len(alerts) > KEPT_ALERTS:
            alerts.remove(min(alerts[:-1], key=lambda each: (each.sent_us or 0, each.time_us)))
        if must_store:
            self._store()

    def _write(
        self,
        level: Level,
        tone: Tone,
        title: str,
        body: str,
        now_us: int,
        mode: TradeMode | None,
        news: News | None = None,
    ) -> None:
        """Writes a notification. Without `news`, it goes together with those of other positions that have its title."""
        if level in self._levels:
            news = replace(news or News(title), agent=self._name, title=title, mode=mode)
            self.queue.write(now_us, tone, templates.heading(self._name, mode, title), body, level == "alerts", news)

    def _store(self) -> None:
        self._journal.keep_note(_NOTE, self._memory)


_IN_DOUBT = "An order's outcome is unknown"  # how that alert begins, from every version of the executor


class EngineObserver:
    """The observer that passes a runtime's outputs, reports and faults to its notifier."""

    def __init__(self, notifier: Notifier, runtime: Runtime, proceeds: ProceedsCache) -> None:
        self.notifier, self._runtime, self._proceeds = notifier, runtime, proceeds
        self.executor_mode: TradeMode | None = None  # as its last status gave it
        self.is_well = False
        self.market = MarketWord()
        self._began_us = runtime.clock.now_us()
        self._looked_us = 0
        self._doubted: deque[str] = deque(maxlen=20)
        self._last_miss = ""
        notifier.trades_of = lambda horizon: proceeds.of(horizon.start_us, horizon.sequence, runtime.engine.state.mode)

    @property
    def mode(self) -> TradeMode | None:
        """Where the next fill will come from, unless the position has traded more really than that."""
        traded = self._runtime.engine.state.mode
        return self.executor_mode if is_more_real(self.executor_mode, traded) else traded

    def on_report(self, report: StoredReport, trade: Trade | None) -> None:
        if report.status == "filled":
            self._last_miss = ""
        elif not self.notifier.is_post_only(report.order_id):  # such an order is not meant to fill at once
            self._last_miss = harmless(report.reason or "", 200)
        if trade:
            self.notifier.traded(trade, self._runtime.clock.now_us())

    def on_outputs(self, outputs: list[Output]) -> None:
        """Tells of the engine's outputs. Call it before they are stored."""
        notifier, runtime, now_us = self.notifier, self._runtime, self._runtime.clock.now_us()
        engine, notifier.mode = runtime.engine, self.mode
        is_alone = engine.terms.orders.settlement == "assumed" and not runtime.executor_online
        result, advice = None, None
        for index, output in enumerate(outputs):
            if isinstance(output, Order) and is_alone and not engine.state.first_executor:
                notifier.ordered(output, now_us)
            elif isinstance(output, Result):
                result = output
            elif not isinstance(output, Event) or output is advice:
                continue
            elif output.kind == "horizon_opened" and (horizon := engine.state.find(output.horizon_start_us or 0)):
                notifier.opened(horizon, engine.sized_terms, now_us)
            elif output.kind == "horizon_closed" and result:
                advice = outputs[index + 1] if result.needs_a_person else None  # the same news, as a warning
                notifier.closed(result, partial(self._total_of, result), engine.state.horizon, now_us)
            else:
                notifier.on_event(output, now_us)

    def on_alert(self, alert: AlertMessage) -> None:
        """Passes on an alert of the executor's. An unknown outcome has an end, so it becomes a fault that lasts."""
        if alert.order_id and alert.message.startswith(_IN_DOUBT):
            self._doubted.append(alert.order_id)
        else:
            self.notifier.mode = self.mode
            self.notifier.warn("The executor needs attention", alert.message, self._runtime.clock.now_us(), alert.key)

    def look(self, now_us: int) -> bool:
        """Looks for faults, at most once a second. True if the open alerts have changed."""
        if 0 <= now_us - self._looked_us < SECOND:
            return False
        notifier, runtime, self._looked_us = self.notifier, self._runtime, now_us
        notifier.mode = self.mode
        if notifier.digest_is_due(now_us):
            notifier.send_digest(runtime.engine.state.horizon, now_us)
        faults, unknown = faults_of(runtime, now_us - self._began_us, self._doubted, self._last_miss, self.market)
        self.is_well = not (faults or runtime.engine.feed_stale)
        state = runtime.engine.state
        is_free = all(each.is_within_limit(state.last_price) or not each.has_rest for each in state.horizons)
        has_ended = notifier.end_warnings((HOLDING, SPOILING) * is_free + (STILL_PAUSED,) * (not state.paused))
        return notifier.look(faults, unknown, now_us) or has_ended

    def _total_of(self, result: Result) -> Tally:
        terms = self._runtime.engine.terms
        return self._proceeds.of(result.start_us, result.orders, result.mode) or Tally(
            terms.market.symbol, terms.buying
        )
