"""Nothing on the side can stop a decision: a slow exchange, a pace that blocks, or a log that cannot be written."""

import contextlib
import os
import subprocess
from decimal import Decimal
from pathlib import Path

from tests.safety.desk import CONFIRMED, SINGLE, Desk, MachineClock
from tests.support import OTA, PATIENCE_S, until

PART = """
class Part:
    def __init__(self, share):
        self.share = share

    def target(self, view):
        return self.share
"""
STUCK_PACE = """
import threading

class Stuck:
    def target(self, view):
        threading.Event().wait()
"""


def test_a_burst_of_small_orders_behind_a_slow_exchange_converts_in_full_and_none_expires():
    """Each of these prices calls for an order. One by one they would take minutes, and an order expires after 30 s."""
    with Desk("binance", f"{CONFIRMED}position.min_order = 0.1", quantity=100) as desk:
        desk.start_both()
        desk.venue.price, desk.exchange.delay_s = None, 1
        desk.book.bid = Decimal(150)
        desk.venue.quote(*(120 + step / 10 for step in range(300)))
        desk.move(150)
        desk.heard.wait("state", phase="sold_out")
        assert desk.traded == 100 and len(desk.book.trades) == len(desk.orders)
        assert {fill["status"] for fill in desk.heard.json("fills")} == {"filled"}
        assert {order["reason"] for order in desk.orders} == {"threshold"}


def test_a_pace_that_never_answers_holds_up_neither_the_deadline_nor_the_end_of_the_process():
    Path("stuck.py").write_text(STUCK_PACE)
    pace = 'strategy.name = "guarded"; strategy.pace = "Stuck"; strategy.pace_file = "stuck.py"'
    clock = MachineClock()
    with Desk("gemini", f'{CONFIRMED}{SINGLE}horizon.length = "3m"; {pace}', side="buy", quantity=250) as desk:
        agent, _ = desk.start_both(clock.env, clock.env)
        desk.said("The pace failed (TimeoutError")
        desk.skip_to(clock, 180)
        desk.check_closed("converted")
        assert agent.wait() == 0 and desk.orders[0]["reason"] == "deadline"


def test_an_own_strategy_trades_live_and_the_deadline_converts_the_rest_when_its_file_is_gone():
    Path("part.py").write_text(PART)
    own = 'strategy.name = "Part"; strategy.file = "part.py"; strategy.parameters.share = 0.4'
    clock = MachineClock()
    with Desk("gemini", f'{CONFIRMED}{SINGLE}horizon.length = "3m"; {own}', side="buy", quantity=250) as desk:
        agent, _ = desk.start_both(clock.env, clock.env)
        until(lambda: desk.heard.json("fills"))
        agent.kill()
        Path("part.py").unlink()
        agent = desk.start("run", env=clock.env)
        desk.said("goes on without its strategy")
        desk.skip_to(clock, 180)
        desk.check_closed("converted")
        assert agent.wait() == 0 and [order["reason"] for order in desk.orders][:2] == ["pace", "deadline"]
        assert desk.orders[0]["quantity"] == "100"


@contextlib.contextmanager
def full_pipe():
    """A log that nobody reads, as behind a pager. The next write to it never returns."""
    reader, writer = os.pipe()
    with open(reader), open(writer, "wb", buffering=0) as pipe:
        os.set_blocking(writer, False)
        while pipe.write(b"\n"):
            pass
        os.set_blocking(writer, True)
        yield pipe


def test_a_position_converts_while_the_agents_log_blocks_and_the_executors_disk_is_full():
    with Desk("coinbase", CONFIRMED + SINGLE) as desk, full_pipe() as pipe, open("/dev/full", "w") as full:

        def start(log, *arguments):
            process = subprocess.Popen([OTA, *arguments], stdout=log, stderr=log, env=os.environ | desk.exchange.env)
            desk.enter_context(process)
            desk.callback(process.kill)
            return process

        agent, executor = start(pipe, "run"), start(full, "execute", "--live")
        desk.heard.wait("executor", state="online")
        desk.trade_a_part()
        desk.command("finish")
        desk.check_closed("converted")
        executor.terminate()
        assert (agent.wait(PATIENCE_S), executor.wait(PATIENCE_S)) == (0, 0)
