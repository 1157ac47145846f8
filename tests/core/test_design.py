"""The engine's pieces each have one job, and the tables are what the code really follows."""

import ast
import math
import pickle
import random
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from typing import get_args

import pytest
from msgspec.structs import replace

from agent.core import schedule as schedules
from agent.core.errors import BrokenInvariant
from agent.core.lifecycle import HORIZON_LIFE, LifeCycle
from agent.core.outputs import Fill
from agent.core.schedule import Repeating, Schedule
from agent.core.strategies import STRATEGIES, Strategy, ThresholdDecider
from agent.core.times import SECOND
from agent.core.trigger import TriggerFilter
from agent.executor.journal import ExecutorJournal, OrderRecord
from agent.executor.orders import ChildEvent, ChildOrder
from agent.plumbing.moved import MOVED
from agent.strategy import one_max, one_max_distrust
from tests.support import ROOT
from tests.support.engine import BLIND, CONFIRMED, FIXED, Driver


def test_every_row_of_the_horizons_table_happens(monkeypatch):
    met, after = set(), LifeCycle.after
    monkeypatch.setattr(LifeCycle, "after", lambda table, *row: (met.add(row), after(table, *row))[1])
    agent, stages = Driver(CONFIRMED), []
    agent.ticks((0, 101))
    state, first = agent.engine.state, agent.engine.state.horizon
    for step in (
        agent.engine.pause,
        lambda: agent.clock(100),
        lambda: agent.engine.resume(101 * SECOND),
        lambda: agent.engine.on_fill(Fill(0, 1, Decimal(1), Decimal(101), Decimal(0)), 102 * SECOND),
    ):
        step()
        stages.append(state.stage_of(first))
    assert stages == ["open", "overdue", "settling", "closed"]
    agent.ticks((103, 101), (200, 101))
    agent.engine.finish(201 * SECOND)
    agent.ticks((300, 101))
    agent.engine.pause()
    agent.clock(400)
    agent.engine.resume(390 * SECOND)
    agent.engine.finish(391 * SECOND)
    agent.ticks((500, 101))
    agent.engine.pause()
    agent.clock(600)
    agent.engine.abandon(601 * SECOND)
    agent.engine.resume(602 * SECOND)
    agent.ticks((700, 101))
    agent.engine.on_fill(Fill(300 * SECOND, 1, Decimal(1), Decimal(101), Decimal(0)), 701 * SECOND)
    agent.engine.take_over(900 * SECOND, "new", 702 * SECOND)
    for second, paused in ((50, False), (150, True), (150, False)):
        agent = Driver('position.quantity = "balance"; orders.settlement = "confirmed"')
        agent.open_with(1, second=0, mode="paper")
        if paused:
            agent.engine.pause()
        agent.clock(second)
        agent.executor(second + 1)
    assert met == set(HORIZON_LIFE.transitions)


@pytest.mark.parametrize("event", ["first price", "resume", "settled"])
def test_an_event_that_the_table_lacks_is_refused_and_changes_nothing(event):
    agent = Driver()
    agent.ticks((0, 101))
    state = agent.engine.state
    with pytest.raises(BrokenInvariant, match=f"stage 'open' cannot meet the event '{event}'"):
        state.advance(state.horizon, event)
    assert state.stage_of(state.horizon) == "open"


def test_the_executor_cannot_send_or_report_an_order_twice():
    journal = ExecutorJournal(Path("executor.sqlite"))
    journal.queue(queued := OrderRecord("id", b"{}", "gemini", "queued", 0, Decimal(1)))
    new = ChildOrder(parent_id="id", client_id="id", symbol="BTC/USD", side="sell", sent_us=0)
    sent, child = journal.advance(queued, new, "send")
    with pytest.raises(BrokenInvariant, match="only for an order that is queued"):
        journal.advance(queued, new, "send")  # an old copy of the record does not fool it
    with pytest.raises(BrokenInvariant, match="none while it may trade"):
        journal.report(queued._replace(report=b"too soon"))
    with pytest.raises(BrokenInvariant, match="reported as it ends"):
        journal.advance(sent, replace(child, filled=Decimal(1)), "filled")
    journal.advance(sent._replace(report=b"first"), child, "filled")
    second = sent._replace(report=b"second")
    for event in get_args(ChildEvent):
        for each in (new, child):
            with pytest.raises(BrokenInvariant):
                journal.advance(second, each, event)
    for change in (journal.queue, journal.report):
        with pytest.raises(BrokenInvariant):
            change(second)
    assert journal.find("id").report == b"first"


def test_books_that_do_not_add_up_stop_the_engine():
    agent = Driver(CONFIRMED)
    (order,) = agent.ticks((0, 130))
    horizon = agent.engine.state.horizon
    for lots in (0, horizon.left_lots + 1):
        with pytest.raises(BrokenInvariant, match="some of what is left"):
            horizon.order(lots, SECOND, 130, "threshold")
    horizon.taken_lots -= 1
    with pytest.raises(BrokenInvariant, match="only what is reserved"):
        horizon.book(Fill(0, 1, order.quantity, order.price, Decimal(0)), SECOND)
    with pytest.raises(BrokenInvariant, match="what is reserved is what awaits"):
        agent.clock(100)


@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.parametrize("side", ["sell", "buy"])
def test_a_tick_that_the_gate_lets_pass_would_have_caused_nothing(name, side, monkeypatch):
    """A pace that has sold past the worst bound leaves the guard in arrears, which it no longer wakes to make up."""
    lowest, highest = (100, 150) if STRATEGIES[name].paced else (95, 155)

    def outputs():
        draw, price = random.Random(2), 120.0
        agent = Driver(f'{CONFIRMED}strategy.name = "{name}"; position.side = "{side}"')
        for step in range(3000):
            price = min(highest, max(lowest, price * math.exp(draw.gauss(0, 0.02))))
            for order in agent.ticks((step / 2, price)):
                filled = order.quantity * draw.randint(0, 1)
                fill = Fill(order.horizon_start_us, order.sequence, filled, order.price, Decimal(0))
                agent.take(agent.engine.on_fill(fill, order.time_us))
        return agent.outputs

    gated, scan = outputs(), TriggerFilter.scan

    def wake_for_every_tick(gate, ticks, on_time, on_pace, on_price, filter_pace):
        scan(gate, ticks, on_time, on_pace, on_price, filter_pace)
        on_price(ticks.times_us[0], ticks.prices[0])

    monkeypatch.setattr(TriggerFilter, "scan", wake_for_every_tick)
    assert outputs() == gated and len(gated) > 50


def test_a_new_strategy_is_one_entry(monkeypatch):
    def cautious(basis, options):
        return one_max(basis.worst, basis.best)

    monkeypatch.setitem(STRATEGIES, "cautious", Strategy(cautious, one_max_distrust, ThresholdDecider, has_slack=False))
    agent = Driver('strategy.name = "cautious"; strategy.distrust = "learn"')
    result = agent.path([110, 122, 123, 140])
    assert [(order.quantity, order.price) for order in agent.orders] == [(1, 123)]
    assert result.plan.guarantee == pytest.approx(1.5**-0.5)


class Windows(Schedule):
    """In each 100 s, a horizon that lasts 20 s and 40 s by turns."""

    def __init__(self):
        self.first_start_us, self.usual_length_us = 0, 30 * SECOND
        self._grid = Repeating(0, 100 * SECOND)

    @classmethod
    def of(cls, terms, start_us):
        return cls()

    def start_of(self, time_us):
        return self._grid.start_of(time_us)

    def end_of(self, start_us):
        return start_us + (40 if start_us // (100 * SECOND) % 2 else 20) * SECOND

    def next_start(self, time_us):
        return self._grid.next_start(time_us)

    def period_of(self, time_us):
        return self._grid.period_of(time_us)


@pytest.mark.parametrize("name", STRATEGIES)
def test_a_new_kind_of_schedule_is_one_class(name, monkeypatch):
    monkeypatch.setattr(schedules, "KINDS", [Windows])
    agent = Driver(f'strategy.name = "{name}"', FIXED + BLIND)
    agent.ticks(*((second, 101) for second in [*range(200), *range(330, 500)]))
    spans = [(result.start_us // SECOND, result.end_us // SECOND) for result in agent.results]
    assert spans == [(0, 20), (100, 140), (300, 340), (400, 420)]
    assert all(result.converted == 1 for result in agent.results) and agent.engine.state.skipped == 1
    assert not any(order.late for order in agent.orders)


def test_counting_horizons_by_arithmetic_agrees_with_counting_them_one_by_one():
    schedule = Repeating(7, 10)
    for start in range(-15, 40):
        for end in range(-15, 60):
            assert schedule.count_between(start, end) == Schedule.count_between(schedule, start, end)
    assert [schedule.next_start(time) for time in (-20, 7, 8, 17)] == [7, 7, 17, 17]


def test_nothing_outside_the_core_assigns_a_field_of_the_engine():
    sources = [path for top in ("agent", "replay") for path in (ROOT / top).rglob("*.py") if path.parent.name != "core"]
    sources.remove(ROOT / "agent/journal/format1.py")  # it completes a stored state, before any engine has that
    assigned = [
        f"{path.name}: {ast.unparse(node)}"
        for path in sources
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load)
        if {"engine", "state", "horizon"} & set(ast.unparse(node.value).split("."))
    ]
    assert assigned == [] and len(sources) > 80


@pytest.mark.parametrize("form", ["import {module} as old", "from {package} import {leaf} as old", "import agent.cli"])
def test_old_import_paths_give_the_same_objects(form):
    """In a new interpreter, where nothing has been imported by its new name first."""
    lines = ["import importlib, replay"]
    for old, new in MOVED.items():
        (module, _, name), (new_module, _, new_name) = old.partition(":"), new.partition(":")
        package, _, leaf = module.rpartition(".")
        lines.append(form.format(module=module, package=package, leaf=leaf))
        if "old" not in form:
            lines += [f"import {MOVED.get(module, module)}", f"old = {module}"]
        lines.append(f"new = importlib.import_module({new_module!r})")
        if name:  # a package may hide its module behind a function of the same name
            lines.append(f"old = importlib.import_module({module!r})")
        lines.append(f"assert old.{name} is new.{new_name}" if name else "assert old is new")
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


def test_a_pickle_of_the_release_loads_and_an_unknown_name_is_still_an_error():
    assert pickle.loads(b"cagent.core.seen\nSeen\n.").__name__ == "PriceSummary"
    with pytest.raises(ImportError):
        from agent.core.plan import no_such_name  # noqa: F401
