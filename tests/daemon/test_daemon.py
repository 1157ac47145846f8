"""Real processes, a real Mosquitto, and an exchange on loopback."""

import contextlib
import itertools
import json
import os
import random
import resource
import socket
import time
from datetime import UTC
from pathlib import Path

import pytest

from agent.core.times import SECOND, iso, moment, parse_time
from agent.journal.store import SqliteJournal
from tests.support import PATIENCE_S, free_port, missing, ota, ota_json, program, until, wait_past, write_config
from tests.support.engine import BLIND, FIXED
from tests.support.mosquitto import Mosquitto, Subscriber
from tests.support.processes import Process, check_fully_ordered, distinct_orders

COMMANDS = "ota/live/btc/commands"


def configure(venue, broker, text="", base=FIXED + BLIND):
    write_config(f'agent.state_dir = "state"; mqtt.url = "{broker.url}"; {venue.settings}{base}{text}')
    return Process("run")


def open_journal():
    return contextlib.closing(SqliteJournal(Path("state/btc.sqlite"), read_only=True))


def journalled():
    with open_journal() as journal:
        return journal.last_orders()


def stored():
    with open_journal() as journal:
        return journal.state


def interrupt_a_horizon(interrupt, go_on):
    """Gives the horizon that is open after `interrupt`. A short one can end just before, and the next is then tried."""
    while True:
        until(lambda: stored().horizon, what="an open horizon")
        interrupt()
        if horizon := stored().horizon:
            return horizon
        go_on()


@contextlib.contextmanager
def systemd():
    """Gives a function that waits for the next message to NOTIFY_SOCKET=notify."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("notify")
        listener.settimeout(PATIENCE_S)
        yield lambda: listener.recv(99)


def test_the_deadline_is_met_with_the_feed_dead(venue, mosquitto):
    """How soon the order is published is tested on the simulated clock, in test_clock.py."""
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(
        venue, mosquitto, 'horizon.length = "6s"; horizon.repeat = false; market.stale_after = "0.5s"'
    ) as daemon:
        deadline = heard.wait("state", phase="waiting", feed="healthy")["deadline"]
        venue.price = None
        order = heard.wait("orders")
        assert daemon.wait() == 0
    arrival = next(when for when, topic, _, _ in heard.received if topic.endswith("orders"))
    assert order["time"] == deadline and arrival >= parse_time(deadline) / 1e6
    assert (order["reason"], order["quantity"], order["price"]) == ("deadline", "1", "101")
    assert (order["limit_price"], order["expires_at"], order["late"]) == (None, None, False)
    assert heard.wait("state", feed="stale") and heard.wait("events", event="feed_stale")


def test_a_wild_quote_sells_nothing_and_a_real_jump_is_followed(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(venue, mosquitto, 'agent.checkpoint_every = "0.1s"') as daemon:
        heard.wait("events", event="horizon_opened")
        venue.quote(149)
        confirmed_us = time.time_ns() // 1000 + 1.3 * SECOND  # a real jump is believed after a second
        until(lambda: stored().last_us > confirmed_us)
        assert journalled() == []
        venue.price = 130
        assert heard.wait("orders")["price"] == "130"
        assert "already running" in ota("run", status=1).stderr
        assert daemon.stop() == 0
    heard.wait("status", state="offline")
    assert heard.raw("orders") == journalled() and len(journalled()) == 1
    assert all(json.loads(line)["event"] for line in daemon.log.splitlines())


def test_down_at_the_deadline(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(venue, mosquitto, 'horizon.length = "2s"') as daemon:
        heard.wait("events", event="horizon_opened")
        horizon = interrupt_a_horizon(daemon.kill, daemon.start)
        venue.price, before = None, journalled()
        wait_past(horizon.end_us + 4 * SECOND)  # two more horizons go by
        daemon.start()
        assert heard.wait("orders", horizon_start=iso(horizon.start_us))["late"]
        first_skipped = moment(horizon.end_us + 2 * SECOND, UTC)
        until(lambda: any(f"horizons of {first_skipped}" in event["message"] for event in heard.json("events")))
    assert len(journalled()) == len(before) + 1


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
        heard.wait("events", ok=True)
        assert sum(event["ok"] is False for event in heard.json("events")) == 7
        assert "paused" in ota("ctl", "finish", "--yes", status=1).stderr
        daemon.kill()
        heard.wait("status", state="offline")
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

    def command(name):
        mosquitto.publish(COMMANDS, {"command": name})
        until(lambda: stored().paused == (name == "pause"), what=name)

    with configure(venue, mosquitto, 'horizon.length = "3s"'):
        heard.wait("events", event="horizon_opened")
        start = iso(interrupt_a_horizon(lambda: command("pause"), lambda: command("resume")).start_us)
        heard.wait("events", event="deadline_held")
        assert start not in distinct_orders(journalled())
        command("resume")
        assert heard.wait("orders", horizon_start=start, quantity="1")["late"]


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
        old, before = interrupt_a_horizon(daemon.stop, daemon.start), len(journalled())
        configure(venue, mosquitto, 'horizon.length = "3s"; position.quantity = 2')
        daemon.start()
        assert "position.quantity" in heard.wait("events", event="config_waiting")["message"]
        until(lambda: len(set(heard.raw("orders"))) >= before + 2)
    (first,), (second,) = list(distinct_orders(heard.raw("orders")).values())[before : before + 2]
    assert (first["quantity"], first["horizon_start"], second["quantity"]) == ("1", iso(old.start_us), "2")
    assert parse_time(first["time"]) >= old.end_us == stored().start_us
    # A restart that outlasts the first of the new horizons skips it.
    assert second["horizon_start"] == iso(old.end_us) or stored().skipped


@pytest.mark.parametrize("status", [200, 429])
def test_warm_up(venue, mosquitto, status):
    venue.price, venue.rest_status, heard = 101, status, mosquitto.subscribe()
    with configure(venue, mosquitto, 'prediction.method = "previous-max"', FIXED):
        assert heard.wait("state", feed="healthy")["plan"]["prediction"] == ("102" if status == 200 else None)
        if status != 200:
            assert "no prediction" in heard.wait("events", event="warning")["message"]
        venue.drop()
        until(lambda: venue.subscriptions >= 2)
    assert venue.requests.count("/v2/candles/BTCUSD/1hr") == 1  # fault 7: a reconnect asks for no bars again


def test_stored_bars_give_a_prediction_after_a_restart(venue, mosquitto):
    venue.price, venue.rest_status, heard = 117, 500, mosquitto.subscribe()
    with configure(venue, mosquitto, 'prediction.method = "previous-max"; horizon.length = "2s"', FIXED) as daemon:
        heard.wait("events", event="horizon_opened")
        end_us = interrupt_a_horizon(daemon.stop, daemon.start).end_us
        wait_past(end_us)
        venue.price = 116
        daemon.start()

        def later_horizons():
            with open_journal() as journal:
                return [each for each in (*journal.results(), *journal.state.horizons) if each.start_us >= end_us]

        assert until(later_horizons)[0].plan.prediction == 117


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
            daemon.logged("no answer in time")
        broker.start()
        until(lambda: len(heard.raw("orders")) >= 3)
    assert heard.raw("orders") == journalled()


def test_a_full_disk_stops_it_before_an_unrecorded_order(venue, mosquitto):
    venue.price, heard = 101, mosquitto.subscribe()
    with configure(venue, mosquitto, 'feed.max_jump = 1; agent.checkpoint_every = "1h"') as daemon:
        heard.wait("events", event="horizon_opened")
        size = Path("state/btc.sqlite-wal").stat().st_size
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, size))
        venue.price = 140
        assert daemon.wait() == 1 and "Is the disk full" in daemon.log
        assert heard.raw("orders") == journalled() == []
        daemon.start()
        assert heard.wait("orders")["sequence"] == 1


def test_random_kills(venue, tmp_path):
    draw = random.Random(3)
    broker = Mosquitto(tmp_path, "allow_anonymous true\npersistence true")
    with broker, configure(venue, broker, 'horizon.length = "3s"; feed.max_jump = 1') as daemon:
        heard = broker.subscribe("ota/#", "-c")
        for round_ in itertools.count():
            if round_ >= int(os.environ.get("OTA_KILLS", 6)) and len(distinct_orders(journalled())) > 1:
                break  # the kills have also spanned a deadline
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
    check_fully_ordered(distinct_orders(heard.raw("orders")))


def test_recorded_ticks_replay_to_the_same_orders(venue, mosquitto):
    heard, draw, price = mosquitto.subscribe(), random.Random(1), 100.0
    venue.candle = lambda start_s: 100 + start_s % 7
    with configure(venue, mosquitto, 'horizon.length = "1.5s"; record.ticks_dir = "ticks"', "") as daemon:
        until(lambda: venue.subscribed)
        for _ in range(500):
            venue.quote(price := round(price * draw.uniform(0.992, 1.009), 2))
            time.sleep(0.01)
        until(lambda: (state := stored()).last_price == price and not state.horizon, what="the last deadline")
        daemon.stop()
    until(lambda: len(heard.raw("orders")) >= len(journalled()))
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
    env = os.environ | {"NOTIFY_SOCKET": "notify", "WATCHDOG_USEC": "300000"}
    with systemd() as notified, Process("run", env=env) as daemon:
        assert [notified() for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        with contextlib.closing(Subscriber(port, "ota/live/btc/orders")) as heard:
            daemon.logged("horizon_opened")
            assert "at least" in ota("status").stdout
            ota("ctl", "finish", "--yes")
            heard.wait("orders", reason="finish")
            assert daemon.stop() == 0


def test_init_writes_a_config_and_keeps_an_existing_one():
    ota("init", "--venue", "binance", "--symbol", "BTC/USDT", "--quantity", "0.5", "--length", "1d")
    assert "0.5 BTC" in ota("plan").stdout and 'venue = "binance"' in Path("config.toml").read_text()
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
        time.sleep(3)  # The hardest case is the longest wait between attempts. Nothing below fails on a shorter one.
        with Process("run", env=os.environ | {"NOTIFY_SOCKET": "notify"}) as daemon:
            executor.logged('"event": "fill"')
            horizon = interrupt_a_horizon(daemon.kill, daemon.start)
            before = journalled()
            assert json.loads(before[0])["id"] in executor.log
            wait_past(horizon.end_us)
            with systemd() as notified:
                daemon.start()
                assert notified() == b"READY=1"  # only now does it handle signals
                assert daemon.stop() == 0 and journalled() == before


def test_a_config_change_takes_over_while_the_broker_is_away(venue, mosquitto):
    venue.price = 101
    with configure(venue, mosquitto, 'horizon.length = "6s"') as daemon:
        daemon.logged("horizon_opened")
        interrupt_a_horizon(daemon.stop, daemon.start)
        before = len(journalled())
        mosquitto.stop()
        configure(venue, mosquitto, 'horizon.length = "2s"')
        daemon.start()
        until(lambda: len(journalled()) >= before + 2)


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
            assert daemon.wait() == 0  # which it does only once the broker has acknowledged everything
        assert "subscription_refused" in daemon.log and len(journalled()) == 1
