"""`ota run --execute` with real processes that get killed, judged by the exchange's account."""

import asyncio
import contextlib
import os
import random
import re
import signal
import socket
import time
from decimal import Decimal
from pathlib import Path

import pytest

from agent.check.local import check_broker
from agent.cli import control
from agent.config import load_config
from agent.core.errors import OtaError
from tests.safety.desk import SINGLE, lose
from tests.support import ota_json, until
from tests.support.command import Stall, is_running

PRYING_PACE = """
import os, pathlib
pathlib.Path("seen-by-the-pace").write_text(repr(os.environ))

class Prying:
    def target(self, view):
        return 0.0
"""


def test_a_live_horizon_from_its_first_start_through_kills_to_its_end(capsys, fresh_processes):
    Path("pace.py").write_text(PRYING_PACE)
    pace = 'strategy.name = "guarded"; strategy.pace = "Prying"; strategy.pace_file = "pace.py"'
    with Stall(SINGLE + pace, price=130) as stall:
        exchange = stall.exchange
        exchange.answers_orders = False
        command = stall.start("live", env={"A_COPY": exchange.secret})
        command.logged("horizon_opened")
        first = until(lambda: stall.sold)
        said = re.search(r"At 130\S*, the present price, (\S+) BTC goes at once", command.log)
        assert Decimal(said[1]) == first and "REAL MONEY" in command.log[: said.start()]
        assert exchange.requests.index("rights") < exchange.requests.index("place")

        seen = [Path("seen-by-the-pace").read_bytes(), command.log.encode()]
        for pid in (command.process.pid, *command.pids("agent")):
            seen += [Path(f"/proc/{pid}/{name}").read_bytes() for name in ("environ", "cmdline")]
        assert b"PATH" in seen[0] and not [key for key in exchange.env.values() if key.encode() in b"".join(seen)]

        command.kill_part("executor")  # its order has traded, and it never heard so
        exchange.answers_orders = True
        command.kill_part("agent")
        until(lambda: not stall.state.horizon.awaited, what="the first order's report")
        control.status()
        assert f"{first.normalize()} of 1 BTC" in capsys.readouterr().out and stall.sold == first
        assert "only to this user" in str(asyncio.run(check_broker(load_config())))

        (frozen,) = command.pids("executor")[-1:]
        os.kill(frozen, signal.SIGSTOP)
        command.kill()
        until(lambda: not command.left_running(), what="the orphans to end")
        with socket.create_server(("127.0.0.1", stall.port)) as impostor:
            with pytest.raises(OtaError, match="not running"):
                control.ctl(control.Action.pause)
            impostor.setblocking(False)
            with pytest.raises(BlockingIOError):
                impostor.accept()

        again = stall.start("live")
        again.logged("feed_healthy")
        control.ctl(control.Action.finish, yes=True)
        assert again.wait() == 0 and stall.sold == 1
        assert "converting evenly over time (TWAP). Fees: 0.26 USD." in again.log
        assert (
            "Converted 1 BTC, at an average of 130.00. It brought 129.74 USD" in again.log
            and "First start" not in again.log
        )
        assert not again.left_running()


def test_a_key_that_cannot_trade_ends_a_first_start_before_any_order():
    with Stall(SINGLE, price=150) as stall:
        stall.exchange.can_trade = False
        command = stall.start("live")
        assert command.wait() == 1 and "ota: the key cannot trade" in command.log
        assert not Path("state/btc.sqlite").exists() and stall.venue.attempts == [] and not command.left_running()


def test_random_kills_of_either_part_and_of_the_supervisor():
    draw = random.Random(3)
    with Stall(SINGLE + 'orders.give_up_after = "1h"', price=120) as stall:
        stall.exchange.delay_s = 0.1
        command, kills = stall.start("live"), int(os.environ.get("OTA_KILLS", 6))
        for kill in range(kills):
            until(lambda command=command: command.pids("agent") and command.pids("executor"))
            stall.move(round(122 + 26 * kill / kills, 2))
            time.sleep(draw.uniform(0, 6))
            if (victim := ("agent", "executor", None)[kill % 3]) is None:
                command.kill()
                command = stall.start("live")
            elif is_running(command.pids(victim)[-1]):
                command.kill_part(victim)
        until(lambda: "feed_healthy" in command.log.rpartition('"part": "agent", "pid"')[2], what="the last agent")
        control.ctl(control.Action.finish, yes=True)
        assert command.wait() == 0 and stall.sold == 1


def test_a_horizon_that_closes_short_exits_with_1_at_every_start():
    with Stall(SINGLE + 'horizon.length = "3s"') as stall:
        stall.book.balances["BTC"] = Decimal("0.4")
        for _ in range(2):
            command = stall.start("live")
            assert command.wait() == 1 and "ota: the horizon closed short, and 0.6 BTC" in command.log
        assert stall.book.balances["BTC"] == 0


def test_a_lost_journal_is_refused_until_it_is_taken_over():
    with Stall(price=130) as stall:
        command = stall.start("live")
        command.logged('"fill"')
        sold = stall.sold
        assert command.stop() == 0
        lose("btc")
        refused = stall.start("live")
        assert refused.wait() == 2 and "--take-over" in refused.log
        command = stall.start("live", "--take-over")
        command.logged("has taken over")
        command.logged("feed_healthy")
        lose("btc")
        os.kill(command.pids("agent")[-1], signal.SIGKILL)
        assert command.wait() == 2 and stall.sold == sold  # the flag does not hide the next loss


def test_the_deadline_order_is_given_while_the_executor_cannot_start():
    with Stall(SINGLE + 'horizon.length = "20s"') as stall:
        command = stall.start("live")
        command.logged("horizon_opened")
        assert command.stop() == 0
        stall.exchange.instead = lambda _: (503, "down")  # a live executor then gets through none of its starts
        command = stall.start("live")
        command.logged("exchange_not_ready")
        command.kill_part("executor")
        command.logged('"reason": "deadline"')
        assert stall.sold == 0
        stall.exchange.instead = lambda _: None
        assert command.wait() == 0 and stall.sold == 1 and command.events("restarting")


def test_an_outside_broker_is_used_as_it_is_and_a_second_daemon_on_it_is_refused(mosquitto):
    with Stall(f'mqtt.url = "{mosquitto.url}"; orders.settlement = "assumed"', price=130) as stall:
        heard, command = mosquitto.subscribe(), stall.start("paper")
        heard.wait("fills", mode="paper")
        assert ota_json("status")["settlement"] == "confirmed" and "is ignored, since --execute" in command.log
        Path("other.toml").write_text(Path("config.toml").read_text().replace('"state"', '"other"'))
        second = stall.start("paper", "other.toml")
        assert second.wait() == 2 and "already running" in second.log
        with contextlib.suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", stall.port)):
            pytest.fail("an embedded broker listens too")
        assert command.stop() == 0 and stall.sold == 0


def test_a_horizon_that_was_only_practised_does_not_pass_for_a_real_one():
    with Stall(SINGLE + 'horizon.length = "2s"') as stall:
        assert stall.start("paper").wait() == 0
        live = stall.start("live")
        assert live.wait() == 2 and "nothing has really been converted" in live.log and stall.sold == 0


def test_an_order_that_waits_on_an_outside_broker_is_not_traded_by_a_refused_start_or_a_take_over(mosquitto):
    with Stall(f'mqtt.url = "{mosquitto.url}"; horizon.length = "1d"') as stall:
        heard, command = mosquitto.subscribe(), stall.start("live")
        command.logged("horizon_opened")
        assert command.stop() == 0
        stall.exchange.instead = lambda _: (503, "down")  # a live executor then gets through none of its starts
        command = stall.start("live")
        command.logged("feed_healthy")
        mosquitto.publish("ota/live/btc/commands", {"command": "finish"})
        order = heard.wait("orders", reason="finish")
        assert command.stop() == 0
        lose("btc")
        stall.exchange.instead = lambda _: None
        assert stall.start("live").wait() == 2 and stall.sold == 0
        stall.start("live", "--take-over")
        assert heard.wait("fills", order_id=order["id"])["status"] == "expired" and stall.sold == 0
