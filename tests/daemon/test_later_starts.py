"""What refuses a first start only warns at a later one, and a position that fails is started again."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import time
from pathlib import Path

import aiohttp
import pytest
from aiohttp import web
from structlog.testing import capture_logs

from agent.core.errors import InputError, OtaError
from agent.core.times import DAY, iso
from agent.daemon import main, position, services, startup
from agent.daemon.main import run_daemon
from agent.daemon.runner import LiveRuntime
from agent.daemon.startup import StartFlags
from agent.journal.database import Database, JournalError
from agent.journal.store import SqliteJournal
from agent.mqtt import embedded
from agent.mqtt.client import Broker
from agent.mqtt.embedded import embedded_broker
from agent.mqtt.settings import MqttSettings
from agent.plumbing import ports
from agent.runtime import pace_thread, wiring
from agent.supervisor import journals
from agent.venues import feed
from agent.venues.base import UnknownSymbol, Venue
from tests.support import PATIENCE_S, config, free_port

TERMS = 'bounds.method = "fixed"; bounds.low = 100; bounds.high = 150; prediction.method = "none"; '
TOMORROW = f'horizon.start = "{iso((time.time_ns() // 1000 // DAY + 2) * DAY)}"; '
DENIAL = {"id": 1, "status": 400, "error": {"code": -1013, "msg": "Invalid stream name"}}
OWN_PACE = 'strategy.name = "guarded"; strategy.pace = "P"; strategy.pace_file = "pace.py"; '
PACE = "class P:\n    def target(self, view):\n        return 0\n"


class Site:
    """A venue, an embedded broker's port and a log, for daemons that run in the test's own process."""

    def __init__(self, venue, log):
        self.venue, self.log, self.port = venue, log, free_port()
        venue.price = 101

    def config(self, text="", name="btc"):
        own = f'agent.id = "{name}"; agent.state_dir = "state"; mqtt.embedded_port = {self.port}; feed.max_jump = 1; '
        return config(self.venue.settings + own + TERMS + text)

    def logged(self, words, **fields):
        return [each for each in self.log if words in str(each) and fields.items() <= each.items()]

    async def until(self, condition):
        async with asyncio.timeout(PATIENCE_S):
            while not condition():
                assert not self.daemon.done(), self.daemon.result()
                await asyncio.sleep(0.01)

    async def logs(self, words, count=1, **fields):
        await self.until(lambda: len(self.logged(words, **fields)) >= count)

    @contextlib.asynccontextmanager
    async def running(self, *configs, **options):
        self.log.clear()
        self.daemon = asyncio.create_task(run_daemon(configs, **options))
        try:
            yield
            if not self.daemon.done():
                os.kill(os.getpid(), signal.SIGTERM)
            await self.daemon
        finally:
            self.daemon.cancel()
            await asyncio.wait([self.daemon])

    async def run_once(self, settings):
        async with self.running(settings):
            await self.logs("feed_healthy")

    async def refuses(self, settings, words, **options):
        with pytest.raises(OtaError, match=words):
            await asyncio.wait_for(run_daemon([settings], **options), PATIENCE_S)


@pytest.fixture
def site(venue, monkeypatch):
    for module, name, value in [
        (services, "GRACE_S", 0),
        (ports, "RETRY_S", 0.05),
        (embedded, "ANSWER_S", 0.5),
        (main, "FIRST_WAIT_S", 0.05),
        (main, "LONGEST_WAIT_S", 0.05),
        (Venue, "retry_s", 0.05),
        (wiring, "FLUSH_S", 0.5),
        (startup, "LOOK_S", 1),
        (position, "LOOK_S", 1),
        (feed, "BLOCKED_WAIT_S", 0),
        (pace_thread, "RELOAD_S", 0),
    ]:
        monkeypatch.setattr(module, name, value)
    with capture_logs() as log:
        yield Site(venue, log)


@pytest.fixture
def full_disks(monkeypatch):
    """The ids of the positions whose journals cannot be written."""
    names, real = set(), Database.transaction

    def transaction(database):
        if database.path.stem in names:
            raise JournalError("the disk is full")
        return real(database)

    monkeypatch.setattr(Database, "transaction", transaction)
    return names


def orders(name):
    with contextlib.closing(SqliteJournal(Path(f"state/{name}.sqlite"), read_only=True)) as journal:
        return [json.loads(order)["quantity"] for order in journal.last_orders()]


async def test_a_taken_dashboard_port_refuses_only_a_first_start_and_is_taken_once_it_is_free(site):
    port = free_port()
    settings = site.config(f'{TOMORROW}web.listen = "127.0.0.1:{port}"')
    with socket.create_server(("127.0.0.1", port)):
        await site.refuses(settings, "the dashboard cannot listen")
    await site.run_once(settings)
    assert journals.has_begun(settings, live=False) and not site.logged("horizon_opened")
    with socket.create_server(("127.0.0.1", port)) as other:
        await site.refuses(settings, "the dashboard cannot listen", preview=True)  # a first live start, after practice
        async with site.running(settings), aiohttp.ClientSession() as session:
            await site.logs("feed_healthy")
            assert site.logged("the dashboard cannot listen", event="warning")
            other.close()
            await site.logs("url", event="dashboard")
            assert (await session.get(f"http://127.0.0.1:{port}/api/positions")).status == 200


async def test_a_taken_broker_port_is_waited_for_unless_a_broker_has_it(site):
    settings = site.config()
    with socket.create_server(("127.0.0.1", site.port)):
        await site.refuses(settings, "the embedded broker cannot listen")
    await site.run_once(settings)
    async with embedded_broker(site.port, password="another"):
        await site.refuses(settings, "the embedded broker cannot listen")
    with socket.create_server(("127.0.0.1", site.port)) as other:
        async with site.running(settings):
            await site.logs("cannot have its port")
            other.close()
            await site.logs("broker_connected")


@pytest.mark.parametrize(
    ("fault", "words"), [(lambda: DENIAL, "does not know the symbol"), (lambda: web.Response(status=451), "HTTP 451")]
)
async def test_a_feed_that_is_denied_refuses_every_first_start_and_no_later_one(site, fault, words):
    settings = site.config(TOMORROW)
    for _ in range(2):
        site.venue.handshakes = [fault()]
        await site.refuses(settings, words)
        assert not journals.has_begun(settings, live=False)
    await site.run_once(settings)
    site.venue.handshakes = [fault(), fault()]
    await site.run_once(settings)
    assert len(site.logged(words, event="warning" if "451" in words else "market_closed")) == 1


async def test_a_price_that_comes_just_after_the_denial_does_not_make_a_refused_start_count(site, monkeypatch):
    lost = LiveRuntime.on_feed_lost

    def and_a_price(runtime, cause):
        lost(runtime, cause)
        with contextlib.suppress(UnknownSymbol):
            runtime._tick(101, runtime.clock.now_us())

    monkeypatch.setattr(LiveRuntime, "on_feed_lost", and_a_price)
    settings, site.venue.handshakes = site.config(TOMORROW), [DENIAL]
    await site.refuses(settings, "does not know the symbol")
    assert not journals.has_begun(settings, live=False)


async def test_another_symbol_with_no_horizon_under_way_makes_a_first_start(site):
    await site.run_once(site.config(TOMORROW))
    for _ in range(2):
        await site.refuses(site.config(f'{TOMORROW}market.symbol = "BTX/USD"'), "does not know the symbol")


async def test_candles_that_deny_the_symbol_refuse_only_a_first_start(site, monkeypatch):
    async def deny(*_):
        raise UnknownSymbol("gemini", "BTC/USD", "no")

    settings = config(f'{site.venue.settings}{TOMORROW}agent.state_dir = "state"; mqtt.embedded_port = {site.port}')
    monkeypatch.setattr(services, "fetch_bars", deny)
    await site.refuses(settings, "does not know the symbol")
    with monkeypatch.context() as undone:
        undone.setattr(services, "fetch_bars", lambda *_: asyncio.sleep(0, []))
        await site.run_once(settings)
    with contextlib.closing(SqliteJournal(settings.agent.journal_path)) as journal, journal._db.transaction() as db:
        db.execute("DELETE FROM bars")  # or they would be too recent for candles to be asked for
    await site.run_once(settings)
    assert site.logged("Warm-up failed: gemini does not know")


async def test_a_pace_that_cannot_be_loaded_refuses_only_a_first_start(site):
    settings = site.config(TOMORROW + OWN_PACE)
    await site.refuses(settings, "cannot read the pace")
    Path("pace.py").write_text(PACE)
    await site.run_once(settings)
    Path("pace.py").unlink()
    await site.run_once(settings)
    assert site.logged("cannot read the pace", event="warning")


def test_a_pace_that_could_not_be_loaded_is_tried_again(site, monkeypatch):
    monkeypatch.setattr(pace_thread, "PATIENCE_S", PATIENCE_S)
    monkeypatch.setattr(pace_thread, "HURRIED_S", PATIENCE_S)
    with contextlib.closing(pace_thread.PaceThread(site.config(OWN_PACE).strategy)) as pace:
        with pytest.raises(InputError, match="cannot read"):
            pace.target(None)
        Path("pace.py").write_text(PACE)
        assert pace.target(None) == 0


async def test_a_password_that_cannot_be_read_refuses_only_a_first_start(site):
    settings = site.config('mqtt.username = "agent"; mqtt.password_file = "password"')
    await site.refuses(settings, "cannot read the secret")
    Path("password").write_text("made-up")
    await site.run_once(settings)
    Path("password").rename("away")
    async with site.running(settings):
        await site.logs("cannot read the secret", event="position_failed")
        Path("away").rename("password")
        await site.logs("feed_healthy")


async def test_a_recording_that_cannot_be_written_and_a_bad_address_for_messages_stop_nothing(site):
    async with site.running(site.config(f'record.ticks_dir = "{"x" * 300}"; notify.urls_file = "missing"')):
        for words in ("horizon_opened", "recording_failed", "No messages are sent"):
            await site.logs(words)


async def test_a_position_that_fails_is_started_again_from_its_journal_while_the_others_run(site, full_disks):
    async with site.running(site.config(name="a"), site.config(name="b")):
        await site.logs("horizon_opened", 2)
        full_disks.add("a")
        site.venue.price = 150
        await site.logs("the disk is full", event="position_failed", agent="a")
        await site.until(lambda: orders("b"))
        assert orders("a") == []
        full_disks.clear()
        await site.logs("reason", event="order", agent="a")
        assert site.logged("started again. It had stopped: the disk is full", agent="a")
    assert orders("a") == orders("b") == ["1"] and len(site.logged("horizon_opened")) == 2


async def test_a_journal_that_cannot_be_opened_is_tried_again_unless_another_daemon_has_it(site):
    Path("state").mkdir()
    Path("state/a.sqlite").mkdir()
    second = SqliteJournal(Path("state/b.sqlite"))
    with pytest.raises(OtaError, match=r"positions that failed: b$"):
        async with site.running(*(site.config(name=name) for name in "abc")):
            await site.logs("position_failed", 2)
            second.close()
            await site.logs("horizon_opened", agent="c")
            Path("state/a.sqlite").rmdir()
            await site.logs("horizon_opened", agent="a")
    assert not site.logged("horizon_opened", agent="b")


@pytest.mark.parametrize("names", ["a", "ab"])
async def test_a_daemon_in_which_nothing_runs_any_more_exits_with_1(site, full_disks, names):
    with pytest.raises(OtaError) as caught:
        async with site.running(*(site.config(name=name) for name in names)):
            await site.logs("horizon_opened", len(names))
            full_disks.update(names)
            site.venue.price = 150
            await asyncio.wait_for(asyncio.wait([site.daemon]), PATIENCE_S)
    assert caught.value.exit_status == 1


async def test_a_position_that_is_started_again_does_not_take_over_again(site, full_disks):
    site.venue.price = 130
    with pytest.raises(OtaError, match=r"positions that failed: a$"):
        async with site.running(site.config(name="a"), site.config(name="b"), flags=StartFlags(take_over=True)):
            await site.logs("reason", 2, event="order")
            async with Broker(MqttSettings(embedded_port=site.port))(["ota/live/a/state"]) as connection:
                async for message in connection.messages():
                    if json.loads(message.payload)["claim"]:
                        break
            full_disks.add("a")
            site.venue.price = 140
            await site.logs("position_failed")
            for path in Path("state").glob("a.sqlite*"):
                path.unlink()
            full_disks.clear()
            await site.logs("of which its journal knows nothing", event="position_failed", is_retried=False)
    assert not site.logged("has taken over") and orders("a") == []
