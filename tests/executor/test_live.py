"""The live executor, through real ccxt and Mosquitto, against exchanges on loopback."""

import asyncio
import contextlib
import time
from decimal import Decimal
from pathlib import Path

import pytest

from agent.executor import order_tracker
from agent.executor.exchange import ExchangeError, Refusal
from agent.executor.journal import ExecutorJournal
from agent.executor.main import checked_exchange, executor_broker, serve
from agent.plumbing.clock import SystemClock
from agent.plumbing.tasks import alongside
from tests.support import PATIENCE_S, config, ota, until, write_config
from tests.support.exchange import EXCHANGES, FakeExchange
from tests.support.orders import ORDERS, order

DEADLINE = {"reason": "deadline", "expires_at": None, "limit_price": None}


class Rig:
    def __init__(self, exchange, broker):
        self.exchange, self.book, self.broker, self.heard = exchange, exchange.book, broker, broker.subscribe()
        self.text = (
            f'agent.state_dir = "state"; mqtt.url = "{broker.url}"; market.venue = "{exchange.name}"; '
            f"{exchange.settings}"
        )
        self.clock = SystemClock()
        self.faults_once_sent = []  # for look-ups, but not for those that come before an order is placed

    @contextlib.asynccontextmanager
    async def running(self, text="executor.max_quantity = 5"):
        patient = config(self.text + text)
        settings = config(self.text.replace(self.exchange.settings, self.exchange.settings_with(timeout_s=1)) + text)
        self.heard.received.clear()
        with contextlib.closing(ExecutorJournal(settings.agent.executor_journal_path)) as journal:
            async with checked_exchange(patient) as (self.adapter, rules, _):
                self.adapter.request_lifetime_s = 0  # so that `absent_after` may be as short as the timeout
                self._time_out_only_what_is_lost()
                live = self.adapter, rules
                async with alongside(
                    serve(settings, journal, self.clock, executor_broker(settings, True), live, asyncio.Event())
                ):
                    await self.wait("executor", state="online")
                    yield

    def _time_out_only_what_is_lost(self):
        """A request that will get no answer times out after a second. Any other may take as long as it needs."""
        client, place = self.adapter.client, self.adapter.place
        assert client.timeout == PATIENCE_S * 1000, "executor.timeout has not reached ccxt"

        async def placing(ticket):
            self.exchange.lookup_faults, self.faults_once_sent = self.faults_once_sent, []
            if self.exchange.faults[:1] in (["lose request"], ["lose reply"]):
                client.timeout = 1000
            try:
                return await place(ticket)
            finally:
                client.timeout = PATIENCE_S * 1000

        self.adapter.place = placing

    async def wait(self, channel, **fields):
        return await asyncio.to_thread(self.heard.wait, channel, **fields)

    async def report(self, **changes):
        self.broker.publish(ORDERS, sent := order(**changes))
        return await self.wait("fills", order_id=sent["id"])


@pytest.fixture(params=EXCHANGES)
def rig(request, mosquitto, monkeypatch):
    with FakeExchange(request.param) as exchange:
        for name, value in exchange.env.items():
            monkeypatch.setenv(name, value)
        yield Rig(exchange, mosquitto)


def only(*names):
    return pytest.mark.parametrize("rig", names, indirect=True)


def outcome(report):
    return report["status"], report["quantity"]


async def test_limits_steps_and_the_collar(rig):
    """Faults 14 to 17."""
    async with rig.running():
        report = await rig.report()
        assert (*outcome(report), report["price"], report["fee"]) == ("filled", "0.5", "100", "0.1")
        assert outcome(await rig.report(quantity="0.123456789")) == ("partial", "0.12345")
        assert outcome(await rig.report(limit_price="100.001")) == ("expired", "0")
        rig.exchange.faults = [Decimal("0.999")]
        assert outcome(await rig.report()) == ("partial", "0.4995")
        dust = await rig.report(quantity="0.0005")
        assert (dust["status"], dust["dust"]) == ("rejected", True)
        rig.book.bid = Decimal(90)
        assert (await rig.report(**DEADLINE))["price"] == "90"  # once the fall has lasted for 8 s
        assert outcome(await rig.report(**DEADLINE | {"limit_price": "95"})) == ("expired", "0")
        rig.book.balances["BTC"] = Decimal("0.4987654")
        assert outcome(await rig.report(**DEADLINE)) == ("partial", "0.49876")
        empty = await rig.report(**DEADLINE)
        assert "the balance is only" in empty["reason"]
        assert any("cut down" in alert["message"] for alert in rig.heard.json("alerts"))
    assert [str(trade.limit) for trade in rig.book.trades] == [
        "99.51",
        "99.51",
        "100.01",
        "99.51",
        "89.1",
        "95",
        "89.1",
    ]


@pytest.mark.parametrize("fault", ["lose reply", "unknown"])
async def test_a_lost_reply_is_looked_up_and_never_resent(rig, fault):
    """Faults 9, 10 and 13."""
    rig.exchange.faults, rig.faults_once_sent = [fault], ["not found", "throttle"]
    async with rig.running():
        report = await rig.report()
    assert (*outcome(report), report["fee"], len(rig.book.trades)) == ("filled", "0.5", "0.1", 1)
    assert rig.exchange.lookup_faults == []


async def test_refusals(rig):
    rig.exchange.faults = ["throttle", None, "funds", "lose request"]
    async with rig.running():
        assert outcome(await rig.report()) == ("filled", "0.5")
        assert outcome(await rig.report(**DEADLINE)) == ("rejected", "0")
        began = time.monotonic()
        assert (await rig.report())["reason"] == "it never reached the exchange" and time.monotonic() - began > 3
    assert len(rig.book.trades) == 1


@only("gemini")
async def test_an_unknown_outcome_stays_reserved_over_a_restart_and_raises_an_alert(rig, monkeypatch):
    """Faults 10 and 11."""
    monkeypatch.setattr(order_tracker, "ALERT_AFTER_S", 2.5)
    rig.exchange.faults, rig.faults_once_sent, first = ["lose reply"], ["unknown"] * 99, order()
    async with rig.running("executor.max_quantity = 0.5"):
        rig.broker.publish(ORDERS, first)
        assert "unknown" in (await rig.wait("alerts", order_id=first["id"]))["message"]
        rig.broker.publish(ORDERS, first)
        assert "max_quantity" in (await rig.report())["reason"]
        assert len(rig.heard.raw("fills")) == 1
    write_config(rig.text)
    assert "still unresolved" in ota("execute", status=2).stderr
    rig.exchange.lookup_faults = []
    async with rig.running():
        assert outcome(await rig.wait("fills", order_id=first["id"])) == ("filled", "0.5")
    assert len(rig.book.trades) == 1


@only("kraken")
async def test_the_operator_can_enter_an_outcome(rig):
    rig.exchange.faults, rig.faults_once_sent, first = ["lose reply"], ["unknown"] * 99, order()
    async with rig.running():
        rig.broker.publish(ORDERS, first)
        await asyncio.to_thread(until, lambda: rig.book.trades)
    write_config(rig.text)
    assert "from 0 to 0.5" in ota("execute", "--resolve", first["id"], "0.6", "100", status=2).stderr
    ota("execute", "--resolve", first["id"], "0.5", "100")
    async with rig.running():
        assert (await rig.report(**first))["reason"] == "entered by the operator"


@only("binance")
async def test_the_cap_cuts_an_order_holds_over_restarts_and_clears_with_time(rig):
    async with rig.running("executor.max_quantity = 1"):
        assert [outcome(await rig.report(quantity=amount)) for amount in ("0.7", "0.4", "0.3")] == [
            ("filled", "0.7"),
            ("partial", "0.3"),
            ("rejected", "0"),
        ]
    async with rig.running("executor.max_quantity = 1"):
        assert (await rig.report(quantity="0.01"))["status"] == "rejected"
    async with rig.running('executor.max_quantity = 1; executor.period = "0.01s"'):
        assert (await rig.report(quantity="1"))["status"] == "filled"


@only("binance")
@pytest.mark.parametrize("skew_s", [-60, 60])
async def test_a_skewed_clock_is_made_up_for_and_named(rig, skew_s):
    """Fault 18."""
    async with rig.running():
        for rig.exchange.skew_s in (skew_s, 0):
            assert (await rig.report())["status"] == "filled"
    assert len(rig.book.trades) == 2
    rig.exchange.skew_s = skew_s
    write_config(rig.text + "executor.max_quantity = 5")
    assert ("behind" if skew_s > 0 else "ahead of") in ota("execute", "--check", status=1).stderr


@only("gemini")
@pytest.mark.parametrize("time_nonce", [False, True])
async def test_both_kinds_of_nonce(rig, time_nonce):
    """Fault 19. Forty requests at once would run a counting nonce out of the 30 s window."""
    rig.exchange.time_nonce = time_nonce
    async with rig.running():
        assert {(await rig.report(quantity="0.01"))["status"] for _ in range(14)} == {"filled"}


async def test_ccxt_can_reach_nothing_else(rig):
    async with rig.running():
        assert all(url.startswith(rig.exchange.url) for url in rig.adapter.client.urls["api"].values())
        rig.exchange.instead = lambda name: (200, {"from": "our own exchange"})
        with FakeExchange() as other:
            assert await rig.adapter.client.fetch(f"{other.url}/v1/book/btcusd") == {"from": "our own exchange"}
        assert other.requests == []


@pytest.mark.parametrize("status", [302, 307])
async def test_a_signed_request_follows_no_redirect(rig, status):
    async with rig.running():
        with FakeExchange(rig.exchange.name) as other:
            rig.exchange.instead = lambda name: (status, "", {"Location": f"{other.url}/"})
            with pytest.raises(ExchangeError) as failure:
                await rig.adapter.balance("BTC")
        assert other.requests == [] and not isinstance(failure.value, Refusal) and str(status) in str(failure.value)


def test_check_places_nothing_and_keys_reach_no_output(rig):
    write_config(rig.text + "executor.max_quantity = 5")
    text = ota("execute", "--check").stdout
    assert all(word in text for word in ("keys", "balance: 1,000 BTC", "clock", "broker", "Nothing was placed"))
    wrong = (
        {"OTA_API_KEY": rig.exchange.key + "x"}
        if rig.exchange.name == "coinbase"
        else {"OTA_API_SECRET": "d3Jvbmd3cm9uZw=="}
    )
    rig.exchange.key += "xy" * (rig.exchange.name == "coinbase")
    done = ota("execute", "--live", env=wrong, status=1)
    assert "keys were refused" in done.stderr and "madeup" not in done.stderr + text and "d3Jvbm" not in done.stderr
    assert rig.book.trades == [] and b"madeup" not in b"".join(file.read_bytes() for file in Path("state").iterdir())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "max_quantity"),
        ("executor.max_quantity = 1", "OTA_API_KEY"),
        ('executor.max_quantity = 1; mqtt.url = "mqtt://broker.invalid"', "neither on loopback nor behind TLS"),
        ('executor.max_quantity = 1; market.venue = "bitstamp"', "not on bitstamp"),
        ('executor.max_quantity = 1; market.venue = "kraken"; executor.sandbox = true', "no sandbox"),
    ],
)
def test_live_refuses_to_start(text, cause):
    write_config(text)
    assert cause in ota("execute", "--live", status=2, env={"OTA_API_KEY": "", "OTA_API_SECRET": ""}).stderr


async def test_buying_never_spends_more_than_the_order(rig):
    async with rig.running('executor.max_quantity = 500; position.side = "buy"; position.quantity = 100'):
        report = await rig.report(side="buy", quantity="100", limit_price="100.559")
    (trade,) = rig.book.trades
    assert (trade.side, str(trade.limit), str(trade.asked)) == ("buy", "100.55", "0.99453")
    assert (Decimal(report["quantity"]), report["price"], report["status"]) == (trade.cost, "100.05", "filled")


@only("gemini")
async def test_the_cap_holds_after_a_single_horizon_has_ended(rig):
    async with rig.running("executor.max_quantity = 1; horizon.end = 2020-01-01"):
        assert [(await rig.report(quantity="1", **DEADLINE))["status"] for _ in range(2)] == ["filled", "rejected"]
