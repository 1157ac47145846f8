import pytest

from tests.safety.desk import ACCESS_RULES, CONFIRMED, SINGLE, Desk
from tests.support import until


@pytest.mark.parametrize(
    ("rules", "status", "cause"),
    [
        ("current", 1, "another ota daemon is already running with the id 'btc'"),
        ("released", 2, "Going on could convert the position twice"),  # only the executor's status can tell it so
    ],
    ids=["current", "released"],
)
def test_a_second_daemon_with_another_state_folder_is_refused_and_the_first_goes_on(rules, status, cause):
    with Desk("coinbase", CONFIRMED + SINGLE, side="buy", quantity=600, rules=rules) as desk:
        first, _ = desk.start_both()
        desk.trade_a_part()
        second = desk.start("run", desk.configure(CONFIRMED + SINGLE, "copy.toml", state="elsewhere"))
        assert second.wait() == status and cause in second.log

        desk.command("resume")  # its reply comes after anything that the second daemon has published
        assert {message["state"] for message in desk.heard.json("status")} == {"online"}
        assert len({state["claim"]["journal"] for state in desk.heard.json("state") if state["claim"]}) == 1
        desk.command("finish")
        desk.check_closed("converted")
        assert first.wait() == 0 and first.log.count("broker_connected") == 1
        assert [event["event"] for event in desk.heard.json("events")].count("horizon_opened") == 1


@pytest.mark.parametrize("rules", ACCESS_RULES)
def test_of_two_executors_with_different_state_folders_the_second_is_refused(rules):
    with Desk("binance", CONFIRMED + SINGLE, rules=rules) as desk:
        agent, first = desk.start_both()
        desk.trade_a_part()
        second = desk.start("execute", "--live", "--config", desk.configure(CONFIRMED + SINGLE, "copy.toml", state="b"))
        until(lambda: first.process.poll() or second.process.poll(), what="one of them to end")
        assert (first.process.poll(), second.process.poll()) == (None, 1)
        assert "another executor is already running" in second.log
        desk.command("finish")
        desk.check_closed("converted")
        assert agent.wait() == 0
