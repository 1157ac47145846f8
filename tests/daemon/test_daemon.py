"""Real processes, a real Mosquitto, and an exchange on loopback."""

import json
import os
import random
import resource
import socket
import time
from pathlib import Path

import pytest

from agent.core.times import parse_time
from agent.journal.store import SqliteJournal
from tests.support import free_port, missing, ota, ota_json, program, until, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.mosquitto import Mosquitto, Subscriber
from tests.support.processes import Process, check_fully_ordered, distinct_orders

COMMANDS = "ota/live/btc/commands"


def configure(venue, broker, text="", base=FIXED + BLIND):
    write_config(f'agent.state_dir = "state"; mqtt.url = "{broker.url}"; {venue.settings}{base}{text}')
    return Process("run")


def journalled():
    return SqliteJournal(Path("state/btc.sqlite"), read_only=True).last_orders()


def test_the_deadline_is_met_within_a_second_with_the_feed_dead(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(
        venue, mosquitto, 'horizon.length = "6s"; horizon.repeat = false; market.stale_after = "1s"'
    ) as daemon:
        deadline = heard.wait("state", phase="waiting", feed="healthy")["deadline"]
        venue.price = None
        order = heard.wait("orders")
        assert daemon.process.wait(20) == 0
    arrival = next(when for when, topic, _, _ in heard.received if topic.endswith("orders"))
    assert 0 <= arrival - parse_time(deadline) / 1e6 < 1
    assert (order["reason"], order["quantity"], order["price"]) == ("deadline", "1", "101")
    assert (order["limit_price"], order["expires_at"], order["late"]) == (None, None, False)
    assert heard.wait("state", feed="stale") and heard.wait("events", event="feed_stale")


def test_a_wild_quote_sells_nothing_and_a_real_jump_is_followed(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(venue, mosquitto) as daemon:
        heard.wait("events", event="horizon_opened")
        venue.quote(149)
        time.sleep(1.5)
        assert heard.raw("orders") == []
        venue.price = 130
        assert heard.wait("orders", timeout_s=5)["price"] == "130"
        assert "already running" in ota("run", status=1).stderr
        assert daemon.stop() == 0
    heard.wait("status", state="offline")
    assert heard.raw("orders") == journalled() and len(journalled()) == 1
    assert all(json.loads(line)["event"] for line in daemon.log.splitlines())


def test_down_at_the_deadline(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(venue, mosquitto, 'horizon.length = "2s"') as daemon:
        first = heard.wait("events", event="horizon_opened")["horizon_start"]
        daemon.kill()
        venue.price = None
        time.sleep(5)
        daemon.start()
        assert heard.wait("orders", horizon_start=first)["late"]
        assert "horizons from" in heard.wait("events", event="horizons_skipped")["message"]
    assert len(journalled()) == 1


def test_control(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    mosquitto.publish(COMMANDS, {"command": "finish"}, "-r")  # fault 24
    with configure(venue, mosquitto, 'prediction.method = "mqtt"', FIXED) as daemon:
        heard.wait("events", event="horizon_opened")
        for junk in (
            b"{",
            b"\xff",
            b"[" * 9000,
            {"command": "sell"},
            {"command": "finish", "pad": "x" * 20000},
            {"schema": 2, "command": "finish"},
        ):
            mosquitto.publish(COMMANDS, junk)
        assert "guarantee is off" in ota("ctl", "pause").stdout
        assert sum(event["ok"] is False for event in heard.json("events")) == 7
        assert "paused" in ota("ctl", "finish", "--yes", status=1).stderr
        daemon.kill()
        assert "offline" in ota("status", status=1).stdout
        venue.price = 149
        daemon.start()
        heard.wait("state", price="149", paused=True)
        assert "PAUSED" in ota("status").stdout
        venue.price = 101
        heard.received.clear()
        heard.wait("state", price="101")
        for command in ({"command": "pause", "id": "p"}, {"command": "resume"}, {"command": "pause", "id": "p"}):
            mosquitto.publish(COMMANDS, command)
        heard.wait("events", message="This command has been carried out already.")
        assert "is 140.00" in ota("ctl", "predict", "140").stdout
        assert "not confirmed" in ota("ctl", "finish", stdin="n\n", status=1).stderr
        assert ota_json("status")["paused"] is False and journalled() == []
        ota("ctl", "finish", stdin="y\n")
        mosquitto.publish(COMMANDS, {"command": "finish"})
        until(lambda: any("no horizon is open" in event["message"] for event in heard.json("events")))
    assert [(order["reason"], order["quantity"]) for order in heard.json("orders")] == [("finish", "1")]
    assert "did not answer" in ota("ctl", "pause", status=1).stderr


def test_pause_holds_the_deadline(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(venue, mosquitto, 'horizon.length = "4s"'):
        first = heard.wait("events", event="horizon_opened")["horizon_start"]
        mosquitto.publish(COMMANDS, {"command": "pause"})
        heard.wait("events", event="deadline_held")
        assert journalled() == []
        mosquitto.publish(COMMANDS, {"command": "resume"})
        assert heard.wait("orders", horizon_start=first, quantity="1")["late"]


def test_a_retained_prediction_is_used_in_the_first_horizon(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    mosquitto.publish("ota/live/btc/predictions", {"value": "133", "horizon_start": "2026-01-05T00:00:00Z"}, "-r")
    text = 'prediction.method = "mqtt"; horizon.start = 2026-01-05T00:00:00Z; horizon.length = "3650d"'
    with configure(venue, mosquitto, text, FIXED):
        assert heard.wait("state", feed="healthy")["plan"]["prediction"] == "133"


def test_a_config_change_waits_for_the_next_horizon(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(venue, mosquitto, 'horizon.length = "10s"') as daemon:
        heard.wait("events", event="horizon_opened")
        daemon.stop()
        configure(venue, mosquitto, 'horizon.length = "3s"; position.quantity = 2')
        daemon.start()
        assert "position.quantity" in heard.wait("events", event="config_waiting")["message"]
        until(lambda: len(heard.raw("orders")) == 2)
    first, second = heard.json("orders")
    assert (first["quantity"], second["quantity"], second["horizon_start"]) == ("1", "2", first["time"])


@pytest.mark.parametrize("status", [200, 429])
def test_warm_up(venue, mosquitto, status):
    venue.price, venue.rest_status, heard = 101, status, mosquitto.subscribe()
    with configure(venue, mosquitto, 'prediction.method = "previous-max"', FIXED):
        assert heard.wait("state", feed="healthy")["plan"]["prediction"] == ("102" if status == 200 else None)
        if status != 200:
            assert "no prediction" in heard.wait("events", event="warning")["message"]
        venue.drop()
        until(lambda: venue.subscriptions == 2)
    assert len(venue.requests) == 1  # fault 7: a reconnect asks for no bars again


def test_stored_bars_give_a_prediction_after_a_restart(venue, mosquitto):
    venue.price, venue.rest_status, heard = 117, 500, mosquitto.subscribe()
    with configure(venue, mosquitto, 'prediction.method = "previous-max"; horizon.length = "2s"', FIXED) as daemon:
        heard.wait("events", event="horizon_opened")
        daemon.stop()
        time.sleep(2)
        venue.price = 116
        daemon.start()
        assert heard.wait("state", price="116")["plan"]["prediction"] == "117"


def test_an_unknown_symbol_stops_a_new_daemon(venue, mosquitto):
    configure(venue, mosquitto, 'market.symbol = "BTX/USD"')
    assert "gemini does not know the symbol BTX/USD" in ota("run", status=2).stderr


def test_decisions_go_on_while_the_broker_is_away(venue, tmp_path):
    """Faults 20, 21 and 23."""
    broker = Mosquitto(tmp_path, "allow_anonymous true\npersistence true")
    venue.price = 101
    with broker, configure(venue, broker, "feed.max_jump = 1") as daemon:
        heard = broker.subscribe("ota/#", "-c")
        daemon.logged("broker_connected")
        heard.wait("events", event="horizon_opened")
        broker.stop()
        daemon.logged("broker_away")
        with socket.create_server(("127.0.0.1", broker.port)):  # accepts, and never answers
            venue.quote(120, 130, 140)
            until(lambda: len(journalled()) == 3)
            daemon.logged("timed out")
        broker.start()
        until(lambda: len(heard.raw("orders")) == 3)
    assert heard.raw("orders") == journalled()


def test_a_full_disk_stops_it_before_an_unrecorded_order(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(venue, mosquitto, 'feed.max_jump = 1; agent.checkpoint_every = "1h"') as daemon:
        heard.wait("events", event="horizon_opened")
        size = Path("state/btc.sqlite-wal").stat().st_size
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, size))
        venue.price = 140
        assert daemon.process.wait(20) == 1 and "Is the disk full" in daemon.log
        assert heard.raw("orders") == journalled() == []
        daemon.start()
        assert heard.wait("orders")["sequence"] == 1


def test_random_kills(venue, tmp_path):
    draw = random.Random(3)
    broker = Mosquitto(tmp_path, "allow_anonymous true\npersistence true")
    with broker, configure(venue, broker, 'horizon.length = "3s"; feed.max_jump = 1') as daemon:
        heard = broker.subscribe("ota/#", "-c")
        for round_ in range(int(os.environ.get("OTA_KILLS", 6))):
            until(lambda: venue.subscribed)
            for price in sorted(draw.uniform(101, 149) for _ in range(draw.randint(3, 40))):
                venue.quote(price)
                time.sleep(draw.uniform(0, 0.02))
            if round_ % 3 == 2:
                broker.stop()
                broker.start()
            daemon.kill()
            until(lambda: not venue.subscribed)
            daemon.start()
        until(
            lambda: (
                json.loads(journalled()[-1])["cumulative_quantity"] == "1"
                and set(heard.raw("orders")) == set(journalled())
            )
        )
    horizons = distinct_orders(heard.raw("orders"))
    check_fully_ordered(horizons)
    assert len(horizons) > 1


def test_recorded_ticks_replay_to_the_same_orders(venue, mosquitto):
    heard, draw, price = mosquitto.subscribe(), random.Random(1), 100.0
    venue.candle = lambda start_s: 100 + start_s % 7
    with configure(venue, mosquitto, 'horizon.length = "1.5s"; record.ticks_dir = "ticks"', "") as daemon:
        until(lambda: venue.subscribed)
        for _ in range(500):
            venue.quote(price := round(price * draw.uniform(0.992, 1.009), 2))
            time.sleep(0.01)
        time.sleep(1.8)
        daemon.stop()
    start = next(json.loads(line)["start"] for line in daemon.log.splitlines() if "warmed_up" in line)
    ota("replay", "ticks", "--start", start, "--broker", "none", "--orders", "replayed.jsonl")
    live, replayed = heard.json("orders"), map(json.loads, Path("replayed.jsonl").read_text().splitlines())
    assert len(live) > 10
    same = {"finish": "deadline"}  # the recording ends before the last deadline
    assert [(o["quantity"], o["price"], o["reason"]) for o in live] == [
        (o["quantity"], o["price"], same.get(o["reason"], o["reason"])) for o in replayed
    ]


def test_the_embedded_broker_and_systemd(venue):
    venue.price, port = 101, free_port()
    write_config(f'agent.state_dir = "state"; mqtt.embedded_port = {port}; {venue.settings}{FIXED}{BLIND}')
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(30)
        with Process("run", env=os.environ | {"NOTIFY_SOCKET": "notify", "WATCHDOG_USEC": "300000"}) as daemon:
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            heard = Subscriber(port, "ota/live/btc/orders")
            daemon.logged("horizon_opened")
            assert "at least" in ota("status").stdout
            ota("ctl", "finish", "--yes")
            heard.wait("orders", reason="finish")
            assert daemon.stop() == 0
            heard.close()


def test_init_writes_a_config_and_keeps_an_existing_one():
    ota("init", "--venue", "binance", "--symbol", "BTC/USDT", "--quantity", "0.5", "--length", "1d")
    assert "0.5 BTC" in ota("plan").stdout and 'lot_size = "0.00001"' in Path("config.toml").read_text()
    assert "--force" in ota("init", status=2).stderr
    assert "venue" in ota("init", "--force", "--venue", "mtgox", status=2).stderr


def test_buying_at_the_ask_with_a_pace_from_outside(venue, mosquitto):
    venue.price, heard = 135, mosquitto.subscribe()
    text = 'position.side = "buy"; position.quantity = 1000; strategy.name = "guarded"; strategy.pace = "mqtt"'
    with configure(venue, mosquitto, text) as daemon:
        heard.wait("events", event="horizon_opened")
        mosquitto.publish("ota/live/btc/pace", {"share": "0.1"})
        order = heard.wait("orders")
        assert [order[key] for key in ("side", "quantity", "unit", "price", "limit_price", "reason")] == [
            "buy",
            "100",
            "USD",
            "135.5",
            "136.1775",
            "pace",
        ]
        daemon.kill()
        daemon.start().logged("broker_connected", 2)
        mosquitto.publish("ota/live/btc/pace", {"share": 1})
        assert 200 < float(heard.wait("orders", sequence=2)["cumulative_quantity"]) < 800  # the guard keeps the rest


def test_on_the_embedded_broker_no_first_order_is_lost_and_a_stop_sells_nothing(venue):
    venue.price = 140
    write_config(
        f'agent.state_dir = "state"; mqtt.embedded_port = {free_port()}; horizon.length = "3s"; '
        f"{venue.settings}{FIXED}{BLIND}"
    )
    with Process("execute") as executor:
        executor.logged("broker_away")
        time.sleep(3)  # its waits between attempts are now at their longest
        with Process("run") as daemon:
            executor.logged('"event": "fill"')
            daemon.kill()
            before = journalled()
            assert json.loads(before[0])["id"] in executor.log
            time.sleep(3)
            daemon.start().logged("embedded_broker", 2)
            assert daemon.stop() == 0 and journalled() == before


def test_a_config_change_takes_over_while_the_broker_is_away(venue, mosquitto):
    venue.price = 101
    with configure(venue, mosquitto, 'horizon.length = "6s"') as daemon:
        daemon.logged("horizon_opened")
        daemon.stop()
        mosquitto.stop()
        configure(venue, mosquitto, 'horizon.length = "2s"')
        daemon.start()
        until(lambda: len(journalled()) >= 2)


def test_orders_go_out_although_the_broker_refuses_every_subscription(venue, tmp_path):
    rules = {"publishClientSend": True, "publishClientReceive": True, "subscribe": False, "unsubscribe": True}
    Path("rules.json").write_text(json.dumps({"defaultACLAccess": rules, "clients": [], "groups": [], "roles": []}))
    program("mosquitto")
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None) or missing(
        "Mosquitto's security plugin"
    )
    venue.price = 150
    with Mosquitto(tmp_path, f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file rules.json") as broker:
        with configure(venue, broker, 'horizon.length = "5s"; horizon.repeat = false') as daemon:
            assert daemon.process.wait(30) == 0  # which it does only once the broker has acknowledged everything
        assert "subscription_refused" in daemon.log and len(journalled()) == 1
