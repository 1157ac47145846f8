"""What the check of a broker finds under real access rules, and that it disturbs nobody."""

import asyncio
import subprocess
from pathlib import Path

import pytest

from agent.mqtt.acl_check import round_trip
from agent.mqtt.settings import MqttSettings
from tests.mqtt.brokers import broker_of
from tests.safety.desk import ACCESS_RULES, CONFIRMED, SINGLE, Desk
from tests.safety.test_released_counterpart import released  # noqa: F401
from tests.support import doc_block, free_port, program, until
from tests.support.mosquitto import Mosquitto

DOCUMENTED = doc_block("docs/mqtt.md", "user executor")
UNSHOWN = {"read fills", "read commands", "read predictions", "read pace", "read alerts", "read orders"}


@pytest.fixture(autouse=True)
def password(monkeypatch):
    monkeypatch.setenv("OTA_MQTT_PASSWORD", "made-up")


def guarded(rules):
    Path("acl").write_text(rules)
    Path("passwords").touch(0o600)
    for user in ("agent", "executor", "operator"):
        subprocess.run([program("mosquitto_passwd"), "-b", "passwords", user, "made-up"], check=True)
    return Mosquitto(Path.cwd(), "password_file passwords\nacl_file acl\nset_tcp_nodelay true")


def check(broker, *roles, partner=True):
    logins = {role: MqttSettings(url=broker.url, username=role) for role in ("agent", "executor")}
    others = {"agent": logins["executor"], "executor": logins["agent"]} if partner else {}

    async def run():
        return await asyncio.gather(*(round_trip(logins[r], "btc", r, partner=others.get(r)) for r in roles or logins))

    return [finding for findings in asyncio.run(run()) for finding in findings]


def rights(findings, verdict):
    return {right for finding in findings if finding.verdict == verdict for right in finding.rights}


def test_the_documented_rules_pass_and_nothing_reaches_the_agents_own_topics():
    with guarded(DOCUMENTED) as broker:
        heard = broker.subscribe("ota/#", *(login := ("-u", "operator", "-P", "made-up")))
        findings = check(broker)
        assert {finding.verdict for finding in findings} == {"ok", "unknown"}
        assert rights(findings, "unknown") == UNSHOWN
        later = broker.subscribe("ota/#", *login)
        broker.publish("ota/live/btc/commands", {}, *login)
        until(lambda: heard.raw("commands") and later.raw("commands"))
    assert len(later.received) == 1, "something was retained"
    assert {(topic[:19], topic.rsplit("/")[-1], payload) for _, topic, _, payload in heard.received[:-1]} == {
        ("ota/live/ota-check-", channel, b"") for channel in ("status", "state", "executor")
    }


def test_the_released_rules_lack_four_lines_and_each_is_named():
    with guarded(ACCESS_RULES["released"]) as broker:
        findings = check(broker)
    warnings = [finding.text for finding in findings if finding.verdict == "warning"]
    lacking = [("status", "agent"), ("state", "agent"), ("state", "executor"), ("executor", "executor")]
    for text, (channel, user) in zip(warnings, lacking, strict=True):
        assert f"Add `topic read ota/live/+/{channel}` for the user '{user}'" in text
    assert rights(findings, "failed") == set()


def test_a_missing_right_to_write_fails_and_a_missing_right_to_read_orders_is_not_claimed():
    rules = DOCUMENTED.replace("topic write ota/+/+/orders", "").replace("topic write ota/live/+/fills", "")
    with guarded(rules.replace("topic read ota/live/+/orders", "")) as broker:
        findings = check(broker, partner=False)
    assert rights(findings, "failed") == {"write orders", "write fills"}
    assert rights(findings, "unknown") == UNSHOWN | {"read state", "read executor"}


def test_rules_that_name_the_agent_are_not_taken_for_missing_ones():
    with guarded(DOCUMENTED.replace("/+/+/", "/live/btc/").replace("/+/", "/btc/")) as broker:
        findings = check(broker)
    assert {finding.verdict for finding in findings} == {"ok", "unknown"} and "write orders" in rights(findings, "ok")


def test_a_wrong_password_and_a_missing_one_say_where_it_belongs(monkeypatch):
    with guarded(DOCUMENTED) as broker:
        monkeypatch.setenv("OTA_MQTT_PASSWORD", "hunter2")
        (wrong,) = check(broker, "agent")
        monkeypatch.delenv("OTA_MQTT_PASSWORD")
        (absent,) = check(broker, "executor")
    assert wrong.verdict == absent.verdict == "failed" and "hunter2" not in wrong.text
    assert "'agent' was refused: check the password in OTA_MQTT_PASSWORD" in wrong.text
    assert "'executor' has no password: put it in OTA_MQTT_PASSWORD" in absent.text


async def test_a_broker_that_is_down_fails_and_the_embedded_one_needs_only_its_port(mosquitto):
    async def only(**settings):
        (finding,) = await round_trip(MqttSettings(**settings), "btc", "agent")
        return f"{finding.verdict}: {finding.text}"

    assert "Check that the broker runs" in await only(url=f"mqtt://127.0.0.1:{free_port()}")
    assert (await only(embedded_port=free_port())).startswith("ok: The embedded broker will start")
    assert (await only(embedded_port=mosquitto.port)).startswith("failed: Another program listens")
    with broker_of("embedded") as broker:
        assert (await only(embedded_port=broker.port)).startswith("ok: A broker answers")


def test_on_a_broker_without_mqtt_5_no_right_to_write_is_claimed():
    with broker_of("amqtt") as broker:
        findings = check(broker, "agent", partner=False)
    assert rights(findings, "ok") == {"read status", "read state", "read executor"}
    assert "write orders" in rights(findings, "unknown")


def test_it_disturbs_neither_a_running_daemon_nor_a_released_executor(released):  # noqa: F811
    with Desk("binance", CONFIRMED + SINGLE, rules="current") as desk:
        processes = desk.start_both(executor_env=released)
        assert rights(check(desk.broker), "unknown") == UNSHOWN
        desk.command("resume")
        assert all(payload and topic.startswith("ota/live/btc/") for _, topic, _, payload in desk.heard.received)
        assert desk.orders == desk.heard.json("alerts") == []
        assert [process.log.count("broker_connected") for process in processes] == [1, 1]
