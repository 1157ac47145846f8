"""An order that version 0.1.0 left in doubt reaches the books once today's executor has found its fill."""

import os

import pytest

from tests.reports.test_against_the_account import koinly_changes
from tests.safety.desk import SINGLE
from tests.safety.test_released_counterpart import released  # noqa: F401  a fixture
from tests.support import ota, ota_json, until
from tests.support.command import Stall
from tests.support.processes import Process


@pytest.mark.parametrize("text", ["", SINGLE], ids=["open", "closed"])
def test_the_books_equal_the_account_after_an_upgrade_into_one_command(released, text):  # noqa: F811
    with Stall("feed.max_jump = 0.45; " + text) as stall:
        before, env = dict(stall.book.balances), os.environ | stall.exchange.env | released
        agent = stall.enter_context(Process("run", env=env))
        agent.logged("horizon_opened")
        executor = stall.enter_context(Process("execute", "--live", env=env))
        executor.logged("broker_connected")
        stall.exchange.answers_orders = False
        if text:
            ota("ctl", "finish", "--yes")
        else:
            stall.move(130)
        until(lambda: stall.book.trades, what="the trade")
        executor.kill()
        if text:
            agent.wait()
        agent.kill()
        stall.exchange.answers_orders = True
        stall.move(101)

        command = stall.start("live")
        command.logged('"filled"')
        if text:
            assert command.wait() == 0 and "Converted 1 BTC" in command.log
        else:
            until(lambda: stall.state.horizon.confirmed == stall.sold, what="the agent's hearing of the fill")
        changes = {unit: stall.book.balances[unit] - held for unit, held in before.items()}
        report = ota_json("report")
        (horizon,) = report["horizons"] + report["open_horizons"]
        assert koinly_changes(ota("ledger", "--format", "koinly").stdout) == changes
        assert horizon["account"] == {unit: float(change) for unit, change in changes.items()}
        assert horizon["unconverted"] == float(1 + changes["BTC"]) and report["notes"] == []
