"""Messages from real processes."""

import os
from pathlib import Path

from tests.safety.desk import SINGLE
from tests.support import ota, until, write_config
from tests.support.command import Stall
from tests.support.engine import BLIND, CONFIRMED, FIXED
from tests.support.phone import TOKEN, Phone
from tests.support.processes import Process


def children(pid):
    return [child for task in Path(f"/proc/{pid}/task").iterdir() for child in (task / "children").read_text().split()]


def test_a_service_that_hangs_delays_no_order_and_the_last_message_leaves_before_the_exit():
    with Phone() as phone, Stall(SINGLE) as stall:
        phone.hangs = True
        command = stall.start("live", env=phone.env)
        until(lambda: phone.attempts and phone.beats, what="the first message and heartbeat")
        stall.move(103)
        ota("ctl", "finish", "--yes")
        until(lambda: stall.sold == 1)
        assert phone.messages == []
        phone.hangs = False
        assert command.wait() == 0
        assert stall.start("paper", env=phone.env).wait() == 2
    assert list(dict.fromkeys(phone.titles)) == [
        "btc: A horizon has opened",
        "btc: The horizon is converted",
        "btc: The agent has stopped",
    ]
    assert f"{stall.book.balances['USD'] - 1_000_000:.2f} USD was received" in phone.wait("converted")
    assert TOKEN not in command.log


def test_an_alert_outlasts_a_kill_and_its_end_is_told(venue, mosquitto):
    write_config(
        f'agent.state_dir = "state"; mqtt.url = "{mosquitto.url}"; {venue.settings}{FIXED}{BLIND}{CONFIRMED}'
        'notify.level = "alerts"'
    )
    venue.price = 101
    with Phone() as phone, Process("run", env=os.environ | phone.env | {"OTA_API_KEY": "a-key"}) as daemon:
        phone.hangs = True
        until(lambda: phone.attempts, what="the alert")
        sender = until(lambda: children(daemon.process.pid))[0]
        seen = b"".join(Path(f"/proc/{sender}/{name}").read_bytes() for name in ("environ", "cmdline"))
        assert b"notify.worker" in seen and b"a-key" not in seen and TOKEN.encode() not in seen
        assert "ALERT" in (said := ota("status").stdout) and "No executor is connected" in said and phone.beats == 0
        daemon.kill()
        until(lambda: not Path(f"/proc/{sender}/cwd").exists(), what="the sender to end")
        phone.hangs, phone.messages = False, []
        daemon.start()
        phone.wait("The executor is missing")
        with Process("execute"):
            phone.wait("The executor is back")
            assert phone.beats and "ALERT" not in ota("status").stdout
