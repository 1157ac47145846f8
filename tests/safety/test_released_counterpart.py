"""One process is upgraded and the other is not, on a broker that still has the access rules of version 0.1.0."""

import subprocess
from decimal import Decimal

import pytest

from tests.safety.desk import CONFIRMED, SINGLE, Desk, first_on_the_path
from tests.support import ROOT, missing, program
from tests.support.orders import order_id_of

RELEASE = "65c6773"


@pytest.fixture
def released(tmp_path):
    """An environment in which `ota` is version 0.1.0."""
    archive = subprocess.run([program("git"), "-C", ROOT, "archive", RELEASE, "agent", "replay"], capture_output=True)
    if archive.returncode:
        missing(f"the release's commit, {RELEASE},")
    (folder := tmp_path / "released").mkdir()
    subprocess.run([program("tar"), "-x", "-C", folder], input=archive.stdout, check=True)
    return first_on_the_path(folder)


def test_the_released_executor_serves_todays_agent(released):
    with Desk("binance", CONFIRMED + SINGLE, rules="released") as desk:
        agent, _ = desk.start_both(executor_env=released)
        assert desk.heard.wait("executor") == {"schema": 1, "state": "online"}, "this is not the released executor"
        desk.trade_a_part()
        desk.exchange.faults = [Decimal("0.5")]
        desk.command("finish")
        desk.check_closed("converted")
        assert agent.wait() == 0 and desk.heard.json("alerts") == []
        assert "partial" in [fill["status"] for fill in desk.heard.json("fills")]


def test_todays_executor_serves_the_released_agent_across_a_crash(released):
    with Desk("coinbase", CONFIRMED + SINGLE, quantity=3, rules="released") as desk:
        agent, executor = desk.start_both(agent_env=released)
        assert desk.heard.wait("status") == {"schema": 1, "state": "online"}, "this is not the released agent"
        desk.trade_a_part()
        executor.kill()
        desk.command("finish")
        executor.start()
        assert agent.wait() == 0
        assert desk.traded == 3 and list(map(order_id_of, desk.book.trades)) == [o["id"] for o in desk.orders]
        assert not any(event["ok"] is False for event in desk.heard.json("events"))
