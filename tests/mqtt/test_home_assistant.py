"""The device in Home Assistant: its templates in Jinja, and a real daemon on Mosquitto."""

import json
import re
import shlex
import socket
import socketserver
import subprocess
import threading
from pathlib import Path

import jinja2.sandbox
import pytest

from agent.mqtt.home_assistant import discovery_messages
from agent.mqtt.topics import Topics
from tests.support import doc_block, free_port, ota, program, until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process

JINJA = jinja2.sandbox.ImmutableSandboxedEnvironment(undefined=jinja2.StrictUndefined)
SENSORS = ["status", "trades", "progress", "average_price", "deadline", "guarantee", "open_alerts"]
PRESS = "ota/live/btc/press"
OPEN = {
    "side": "sell",
    "phase": "converting",
    "paused": False,
    "feed": "healthy",
    "unsettled_quantity": "0",
    "deadline": "2026-01-12T00:00:00Z",
    "plan": {"guarantee": 0.77399},
    "guarantee_holds": True,
    "sold_share": 0.99999,
    "average_price": "90000.5",
    "executor": "online",
    "fills": "live",
    "prices_from": "venue",
    "alerts": [],
}
BETWEEN = OPEN | dict.fromkeys(["deadline", "plan", "guarantee_holds", "sold_share", "average_price"])


def entities(agent="btc"):
    messages = discovery_messages(Topics("live", agent), "BTC/EUR", "sell")
    return {topic.split("/")[3]: json.loads(payload) for topic, payload in messages.items()}


def render(template, message):
    return JINJA.from_string(template).render({} if message is None else {"value_json": message})


def shown(state):
    return {key: render(entities()[key]["value_template"], state) for key in SENSORS}


def daemon(venue, url, *arguments, text="mqtt.home_assistant = true"):
    venue.price = 101
    write_config(f'agent.state_dir = "state"; mqtt.url = "{url}"; {venue.settings}{FIXED}{BLIND}{text}')
    return Process("run", *arguments)


def discovered(broker):
    """What a Home Assistant that starts now finds."""
    heard = broker.subscribe("homeassistant/#")
    until(lambda: len(heard.received) == len(entities()), what="discovery")
    assert all(is_retained for _, _, is_retained, _ in heard.received)
    return {topic.split("/")[3]: json.loads(payload) for _, topic, _, payload in heard.received}


def is_available(entity, heard):
    last = {topic: json.loads(payload) for _, topic, _, payload in list(heard.received)}
    return all(render(each["value_template"], last.get(each["topic"])) == "online" for each in entity["availability"])


def test_an_open_horizon_is_shown_with_its_shares_rounded_down():
    assert shown(OPEN) == {
        "status": "Converting",
        "trades": "Real",
        "progress": "99.9",
        "average_price": "90000.5",
        "deadline": "2026-01-12T00:00:00Z",
        "guarantee": "77.3% of the best price",
        "open_alerts": "0",
    }
    assert entities()["average_price"]["unit_of_measurement"] == "EUR"


@pytest.mark.parametrize(
    ("state", "key", "words"),
    [
        (OPEN | {"guarantee_holds": False, "void_cause": "you paused"}, "guarantee", "Off: you paused"),
        (OPEN | {"guarantee_holds": False}, "guarantee", "Off: it does not hold"),
        (OPEN | {"paused": True}, "guarantee", "Off: you paused"),
        (OPEN | {"executor": "offline"}, "guarantee", "In doubt: the executor is offline"),
        (OPEN | {"side": "buy"}, "guarantee", "77.3% of what the lowest price buys"),
        (OPEN | {"fills": "paper", "prices_from": "this machine"}, "trades", "Paper, no real money, at test prices"),
        (OPEN | {"fills": None, "executor": None}, "trades", "None known"),
        (OPEN | {"sold_share": 0.0}, "progress", "0.0"),
        (OPEN | {"feed": "stale"}, "status", "No fresh prices"),
        (BETWEEN, "status", "No horizon is open"),
        (BETWEEN | {"unsettled_quantity": "0.1"}, "status", "An ended horizon has a rest to convert"),
        *((BETWEEN, key, "None") for key in ("progress", "average_price", "deadline", "guarantee")),
    ],
)
def test_what_a_sensor_says(state, key, words):
    assert shown(state)[key] == words


def test_a_cleared_state_is_unknown():
    assert set(shown(None).values()) == {"None"}


def test_long_alerts_are_counted_and_kept_in_an_attribute():
    alerts = [{"time": "2026-01-06T00:00:00Z", "message": '"It\'s <wrong>" ' * 40, "lasting": True}] * 6
    state = OPEN | {"alerts": alerts}
    assert shown(state)["open_alerts"] == "6" and max(map(len, shown(state).values())) < 255
    assert json.loads(render(entities()["open_alerts"]["json_attributes_template"], state)) == {"alerts": alerts}


def test_ids_stay_valid_and_distinct():
    ids = ["a.b", "a_b", "a-b", "a_2e_b", "A.b", "ä.b", "ö.b", "a", "a-average"]
    topics = [topic for each in ids for topic in discovery_messages(Topics("live", each), "BTC/EUR", "sell")]
    assert all(re.fullmatch(r"homeassistant/\w+/[\w-]+/[\w-]+/config", topic, re.ASCII) for topic in topics)
    unique = {entity["unique_id"] for each in ids for entity in entities(each).values()}
    assert len(set(topics)) == len(unique) == len(ids) * len(entities())


def test_the_buttons_pause_and_resume_and_nothing_else_is_obeyed(venue, mosquitto):
    heard = mosquitto.subscribe()
    mosquitto.publish(PRESS, entities()["pause"]["payload_press"].encode(), "-r")
    with daemon(venue, mosquitto.url, "--execute", "paper") as running:
        heard.wait("buttons", state="online")
        running.logged("a retained press is never obeyed")
        found = discovered(mosquitto)
        assert {key for key, entity in found.items() if "command_topic" in entity} == {"pause", "resume"}
        assert all(is_available(entity, heard) for entity in found.values())
        state = heard.wait("state", guarantee_holds=True, fills="paper", executor="online")
        assert shown(state)["trades"].startswith("Paper") and shown(state)["guarantee"].endswith("the best price")
        for command in ("finish", "cancel", "abandon", "amend"):
            mosquitto.publish(PRESS, {"schema": 1, "command": command, "quantity": "2"})
        running.logged("only the buttons' own messages", 4)
        assert not any(state["paused"] for state in heard.json("state"))
        assert not any(event["event"] == "reply" for event in heard.json("events"))
        for name, status in (("pause", "Paused"), ("resume", "Converting")):
            mosquitto.publish(found[name]["command_topic"], found[name]["payload_press"].encode())
            until(lambda status=status: shown(heard.json("state")[-1])["status"] == status, what=status)
        assert running.stop() == 0
    until(lambda: not any(is_available(entity, heard) for entity in found.values()), what="no availability")


def test_the_manuals_recipe_lets_home_assistant_resume_and_never_cancel(venue, tmp_path, monkeypatch):
    page, port, login = "docs/manual/6-operating.md", free_port(), ("-u", "homeassistant", "-P", "PASSWORD")
    Path("acl").write_text(doc_block(page, "user homeassistant"))
    Path("passwords").write_text("ota:PASSWORD\nhomeassistant:PASSWORD\n")
    subprocess.run([program("mosquitto_passwd"), "-U", "passwords"], check=True)
    settings = doc_block(page, "acl_file").replace("1883", str(port)).replace("/etc/mosquitto", str(Path.cwd()))
    monkeypatch.setenv("OTA_MQTT_PASSWORD", "PASSWORD")
    with Mosquitto(tmp_path, settings, port, whole=True) as broker:
        heard, announced = broker.subscribe("ota/#", *login), broker.subscribe("homeassistant/#", *login)
        with daemon(venue, broker.url, text='mqtt.home_assistant = true; mqtt.username = "ota"'):
            heard.wait("buttons", state="online")
            until(lambda: len(announced.received) == len(entities()), what="discovery")
            heard.wait("state", guarantee_holds=True)
            subprocess.run([*shlex.split(doc_block(page, "mosquitto_pub")), "-p", str(port)], check=True)
            heard.wait("state", paused=True)
            broker.publish("ota/live/btc/commands", {"command": "cancel"}, *login)
            broker.publish(PRESS, entities()["resume"]["payload_press"].encode(), *login)
            until(lambda: not heard.json("state")[-1]["paused"], what="the resumption")
            assert heard.json("state")[-1]["deadline"]


def test_a_broker_that_has_forgotten_the_device_is_told_again(venue, mosquitto):
    with daemon(venue, mosquitto.url):
        mosquitto.subscribe().wait("buttons", state="online")
        mosquitto.stop(kill=True)
        mosquitto.start().subscribe().wait("buttons", state="online")
        assert set(discovered(mosquitto)) == set(entities())


def test_with_the_key_turned_off_the_buttons_are_unavailable(venue, mosquitto):
    heard, announced = mosquitto.subscribe(), mosquitto.subscribe("homeassistant/#")
    with daemon(venue, mosquitto.url):
        heard.wait("buttons", state="online")
    heard.wait("status", state="offline")
    with daemon(venue, mosquitto.url, text=""):
        until(lambda: is_available(entities()["progress"], heard), what="the second start")
        venue.price = 130
        heard.wait("orders")
        assert not is_available(entities()["pause"], heard)
    assert len(announced.received) == len(entities())


def test_a_broker_that_denies_the_topics_holds_up_no_order(venue, tmp_path):
    Path("acl").write_text("".join(f"topic ota/live/+/{name}\n" for name in ("orders", "state", "status", "events")))
    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {Path('acl').absolute()}") as broker:
        heard = broker.subscribe()
        with daemon(venue, broker.url):
            heard.wait("events", event="horizon_opened")
            venue.price = 130
            assert heard.wait("orders")["price"] == "130"


def test_a_broker_that_hangs_up_on_them_holds_up_no_order(venue, mosquitto):
    def copy(source, target):
        try:
            while (data := source.recv(65536)) and b"homeassistant/" not in data:
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)
        except OSError:
            pass

    class HangsUp(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", mosquitto.port)) as broker:
                threading.Thread(target=copy, args=(broker, self.request), daemon=True).start()
                copy(self.request, broker)

    heard = mosquitto.subscribe()
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), HangsUp) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        with daemon(venue, f"mqtt://127.0.0.1:{proxy.server_address[1]}") as running:
            running.logged("home_assistant_away")
            heard.wait("events", event="horizon_opened")
            venue.price = 130
            assert heard.wait("orders")["price"] == "130"
            assert [status["state"] for status in heard.json("status")] == ["online"]
        proxy.shutdown()


def test_a_replay_announces_nothing(mosquitto):
    heard = mosquitto.subscribe("#")
    write_config(f'mqtt.url = "{mosquitto.url}"; mqtt.home_assistant = true')
    Path("prices.csv").write_text("time,price\n" + "".join(f"2024-01-{day:02},{100 + day}\n" for day in range(1, 29)))
    ota("replay", "prices.csv")
    heard.wait("status", state="offline")
    assert all(topic.startswith("ota/replay/") for _, topic, _, _ in heard.received)


@pytest.mark.parametrize("arguments", [(), ("--execute", "paper")])
def test_the_embedded_broker_gets_a_warning(venue, arguments):
    text = f"mqtt.home_assistant = true; mqtt.embedded_port = {free_port()}"
    with daemon(venue, "embedded", *arguments, text=text) as running:
        running.logged("Set [mqtt] url to the broker that Home Assistant uses")
