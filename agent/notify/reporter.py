"""Follows one running engine, and tells the position's desk what happens."""

from collections import deque
from functools import partial

from agent.core.modes import TradeMode, is_more_real
from agent.core.outputs import Event, Order, Output, Result
from agent.core.times import SECOND
from agent.mqtt.messages import AlertMessage
from agent.notify.desk import Desk
from agent.notify.faults import faults_of
from agent.notify.letters import harmless
from agent.output.trades import StoredReport, Tally, Trade
from agent.runtime.takings import Takings
from agent.runtime.wiring import Runtime

_IN_DOUBT = "An order's outcome is unknown"  # how that alert begins, from every version of the executor


class Reporter:
    def __init__(self, desk: Desk, runtime: Runtime, takings: Takings) -> None:
        self.desk, self._runtime, self._takings = desk, runtime, takings
        self.executor_mode: TradeMode | None = None  # as its last status gave it
        self.is_well = False
        self._began_us = runtime.clock.now_us()
        self._looked_us = 0
        self._doubted: deque[str] = deque(maxlen=20)
        self._last_miss = ""

    @property
    def mode(self) -> TradeMode | None:
        """Where the next fill will come from, unless the position has traded more really than that."""
        traded = self._runtime.engine.state.mode
        return self.executor_mode if is_more_real(self.executor_mode, traded) else traded

    def on_report(self, report: StoredReport, trade: Trade | None) -> None:
        self._last_miss = "" if report.status == "filled" else harmless(report.reason or "", 200)
        if trade:
            self.desk.traded(trade, self._runtime.clock.now_us())

    def on_outputs(self, outputs: list[Output]) -> None:
        """Call it before they are stored."""
        desk, runtime, now_us = self.desk, self._runtime, self._runtime.clock.now_us()
        engine, desk.mode = runtime.engine, self.mode
        is_alone = engine.terms.orders.settlement == "assumed" and not runtime.executor_online
        result, advice = None, None
        for index, output in enumerate(outputs):
            if isinstance(output, Order) and is_alone and not engine.state.first_executor:
                desk.ordered(output, now_us)
            elif isinstance(output, Result):
                result = output
            elif not isinstance(output, Event) or output is advice:
                continue
            elif output.kind == "horizon_opened" and (horizon := engine.state.find(output.horizon_start_us or 0)):
                desk.opened(horizon, engine.sized_terms, now_us)
            elif output.kind == "horizon_closed" and result:
                advice = outputs[index + 1] if result.needs_a_person else None  # the same news, as a warning
                desk.closed(result, partial(self._total_of, result), engine.state.horizon, now_us)
            else:
                desk.on_event(output, now_us)

    def on_alert(self, alert: AlertMessage) -> None:
        """The executor's. An unknown outcome has an end, so it becomes a fault that lasts."""
        if alert.order_id and alert.message.startswith(_IN_DOUBT):
            self._doubted.append(alert.order_id)
        else:
            self.desk.mode = self.mode
            self.desk.warn("The executor needs attention", alert.message, self._runtime.clock.now_us())

    def look(self, now_us: int) -> bool:
        """At most once a second. True if the open alerts have changed."""
        if 0 <= now_us - self._looked_us < SECOND:
            return False
        desk, runtime, self._looked_us = self.desk, self._runtime, now_us
        desk.mode = self.mode
        if desk.digest_is_due(now_us):
            desk.send_digest(runtime.engine.state.horizon, now_us)
        faults, unknown = faults_of(runtime, now_us - self._began_us, self._doubted, self._last_miss)
        self.is_well = not (faults or runtime.engine.feed_stale)
        return desk.look(faults, unknown, now_us)

    def _total_of(self, result: Result) -> Tally:
        terms = self._runtime.engine.terms
        return self._takings.of(result.start_us, result.orders, result.mode) or Tally(terms.market.symbol, terms.buying)
