"""Processes that start, sleep and end at the worst moment for each other."""

import shutil
import signal
import time
from pathlib import Path

import pytest

from agent.core.times import SECOND
from agent.executor.gateway import ASLEEP_US
from tests.safety.desk import CONFIRMED, SINGLE, Desk
from tests.support import free_port, ota, until


@pytest.mark.parametrize("folder", ["copy", "new"])
def test_an_executor_that_wakes_after_another_has_sold_does_not_sell_again(folder):
    """With a new folder, the other reports the order as never placed, and then sells the agent's next one."""
    with Desk("gemini", CONFIRMED + SINGLE) as desk:
        agent, sleeper = desk.start_both()
        sleeper.process.send_signal(signal.SIGSTOP)
        noticed_s = time.monotonic() + ASLEEP_US / SECOND + 0.5
        desk.command("finish")
        desk.heard.wait("orders")
        shutil.copytree("state", "copy")
        copy = desk.start(
            "execute", "--live", "--config", desk.configure(CONFIRMED + SINGLE, "copy.toml", state=folder, timeout_s=5)
        )
        desk.check_closed("converted")
        until(lambda: time.monotonic() > noticed_s, what="a suspension that is long enough to count as one")
        sleeper.process.send_signal(signal.SIGCONT)
        sleeper.logged("was_suspended")
        until(lambda: sleeper.process.poll() or copy.process.poll(), what="one of the executors to end")
        assert len(desk.book.trades) == 1 and agent.wait() == 0


def test_on_the_embedded_broker_a_daemon_that_converts_at_once_stays_for_its_executors_report():
    with Desk("binance", "horizon.end = 2020-01-01; ") as desk:
        text = Path("config.toml").read_text()
        embedded = f'mqtt.url = "embedded"\nmqtt.embedded_port = {free_port()}'
        Path("config.toml").write_text(text.replace(f'mqtt.url = "{desk.broker.url}"', embedded))
        desk.start("execute", "--live").logged("broker_away")
        agent = desk.start("run", "--convert-now")
        assert agent.wait() == 0 and desk.traded == 1 and "Converted at an average of 101" in agent.log
        assert ",filled," in ota("ledger").stdout
