import pytest

from tests.safety.desk import CONFIRMED, SINGLE, Desk


@pytest.mark.parametrize(
    ("rules", "status", "cause"),
    [
        ("current", 1, "another ota daemon is already running with the id 'btc'"),
        ("released", 2, "Going on could convert the position twice"),  # only the executor's status can tell it so
    ],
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
