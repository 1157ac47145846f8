import pytest

from tests.safety.desk import CONFIRMED, SINGLE, Desk
from tests.support import until


@pytest.mark.parametrize(
    ("rules", "status", "cause"),
    [
        ("current", 1, "another ota daemon is already running with the id 'btc'"),
        ("released", 2, "Going on could convert the position twice"),  # only the executor's status can tell it so
    ],
    ids=["current", "released"],
)
def test_a_second_daemon_and_executor_with_another_state_folder_are_refused_and_the_first_go_on(rules, status, cause):
    with Desk("coinbase", CONFIRMED + SINGLE, side="buy", quantity=600, rules=rules) as desk:
        agent, executor = desk.start_both()
        desk.trade_a_part()
        copy = desk.configure(CONFIRMED + SINGLE, "copy.toml", state="elsewhere")

        second = desk.start("run", copy)
        assert second.wait() == status and cause in second.log
        desk.command("resume")  # its reply comes after anything that the second daemon has published
        assert {message["state"] for message in desk.heard.json("status")} == {"online"}
        assert len({state["claim"]["journal"] for state in desk.heard.json("state") if state["claim"]}) == 1

        second = desk.start("execute", "--live", "--config", copy)
        until(lambda: executor.process.poll() or second.process.poll(), what="one of the executors to end")
        assert (executor.process.poll(), second.process.poll()) == (None, 1)
        assert "another executor is already running" in second.log

        desk.command("finish")
        desk.check_closed("converted")
        assert agent.wait() == 0 and agent.log.count("broker_connected") == 1
        assert [event["event"] for event in desk.heard.json("events")].count("horizon_opened") == 1
