"""The runtime's side of notifications: it keeps the proceeds, feeds the notifier, and adds both to the state."""

import contextlib
from collections.abc import Iterator

from msgspec.structs import replace

from agent.core.modes import TradeMode
from agent.core.money import bounded
from agent.core.outputs import Output, Result
from agent.journal.base import Entry
from agent.journal.database import JournalError
from agent.journal.store import SqliteJournal
from agent.mqtt.client import Received
from agent.mqtt.messages import AlertMessage, StateMessage, decode
from agent.notify.notifier import EngineObserver, Notifier
from agent.output.mode_labels import price_source
from agent.output.trades import read_order, read_report, trade_of
from agent.runtime.proceeds import ProceedsCache
from agent.runtime.wiring import Runtime


class NotificationHooks:
    """The calls through which a runtime tells its notifier what happens."""

    def __init__(self, runtime: Runtime, journal: SqliteJournal, notifier: Notifier) -> None:
        self._runtime, self._journal, self._notifier = runtime, journal, notifier
        runtime.proceeds = self._proceeds = ProceedsCache(runtime.wire.topics, journal.orders_and_fills)
        self._observer = EngineObserver(notifier, runtime, self._proceeds)
        self.market = self._observer.market
        self._prices_from = price_source(runtime.engine.terms.market)
        self._is_sound = True  # False from a commit's start until it has succeeded

    @property
    def is_well(self) -> bool:
        return self._observer.is_well

    def note_executor(self, mode: TradeMode | None) -> None:
        self._observer.executor_mode = mode

    def before_commit(self, outputs: list[Output], report: Entry | None) -> None:
        """Writes the messages for a commit, so that they are stored in one transaction with what they tell of."""
        self._is_sound = False
        with self._never_failing():
            if report and report.order_id:
                self._on_report(report.order_id, report.payload, outputs)
            if outputs:
                self._observer.on_outputs(outputs)

    def after_commit(self) -> None:
        self._is_sound = True
        self._notifier.queue.release()

    def on_alert(self, message: Received) -> None:
        """Passes on an alert of the executor's. One that cannot be read gets no answer, since the executor awaits
        none."""
        with contextlib.suppress(ValueError):
            if not message.retained:
                self._observer.on_alert(decode(message.payload, AlertMessage))
                self._runtime.publish_state()

    def look(self, now_us: int) -> None:
        with self._never_failing():
            if self._observer.look(now_us):
                self._runtime.publish_state()
        self._store()

    def wind_up(self) -> None:
        """Sends the digest of the trades that wait for one, before the position stops."""
        with self._never_failing():
            self._notifier.send_digest(self._runtime.engine.state.horizon, self._runtime.clock.now_us())
        self._store()

    def added_to(self, state: StateMessage) -> StateMessage:
        runtime, horizon = self._runtime, self._runtime.engine.state.horizon
        total = horizon and self._proceeds.of(horizon.start_us, horizon.sequence, runtime.engine.state.mode)
        online = runtime.executor_online
        return replace(
            state,
            venue=runtime.engine.terms.market.venue,
            prices_from=self._prices_from,
            executor=None if online is None else "online" if online else "offline",
            fills=self._observer.mode,
            received=bounded(total.received) if total else "0" if horizon else None,
            fees={unit: bounded(amount) for unit, amount in list(total.fees.items())[:8]} if total else {},
            fees_known=not total or total.fees_known,
            alerts=self._notifier.open_alerts(runtime.clock.now_us()),
        )

    def _on_report(self, order_id: str, payload: bytes, outputs: list[Output]) -> None:
        state, report = self._runtime.engine.state, read_report(payload)
        ((order, _),) = self._journal.orders_and_fills(order_id)
        if trade := trade_of(read_order(order), report):
            start_us = trade.horizon_start_us
            counts = [each.orders for each in outputs if isinstance(each, Result) and each.start_us == start_us]
            horizon = state.find(start_us)
            self._proceeds.add(trade, horizon.sequence if horizon else max(counts, default=0), state.mode)
        self._observer.on_report(report, trade)

    def _store(self) -> None:
        if self._is_sound:
            self._journal.store_notes()
            self._notifier.queue.release()

    @contextlib.contextmanager
    def _never_failing(self) -> Iterator[None]:
        """Logs a fault in the wording of a message, which must not stop an order."""
        try:
            yield
        except JournalError:
            raise
        except Exception:
            self._runtime.log.exception("message_not_written")
