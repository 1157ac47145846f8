"""The real executor and its real journal in virtual time. The test plays the agent, the broker and the market."""

import asyncio
import contextlib
import json
import shutil
import uuid
from decimal import Decimal

from agent.core.times import DAY, SECOND, iso, parse_time
from agent.executor.journal import ExecutorJournal
from agent.executor.main import serve
from agent.mqtt.client import BrokerError, Received
from tests.executor.unit.exchange import LIMITS, ScriptedExchange
from tests.support import config
from tests.support.simulation import VirtualLoop

START_US = parse_time("2026-01-05")
TOPICS = "ota/live/btc/"
SELLING = "position.quantity = 10; executor.max_quantity = 50; "
BUYING = 'position.side = "buy"; position.quantity = 1000; executor.max_quantity = 5000; '
DEADLINE = {"reason": "deadline", "expires_at": None, "limit_price": None}
RELEASED = {"context": None}  # version 0.1.0 sends none


def day(number):
    return iso(START_US + round(number * DAY))


def horizon(first_day, last_day, **context):
    """The changes that put an order into another horizon."""
    return {"horizon_start": day(first_day), "context": {"horizon_end": day(last_day), **context}}


def outcome(report):
    return report["status"], report["quantity"]


class Side:
    """Lets one test serve for selling and for buying, which are mirror images around a price of 100."""

    def __init__(self, name):
        self.name, self.buying = name, name == "buy"
        self.text, self._sign = (BUYING, -1) if self.buying else (SELLING, 1)

    def worse(self, amount):
        """The price that is so much worse for us than 100."""
        return 100 - self._sign * Decimal(amount)

    def less(self, price, share="0.01"):
        """The price that is worse by that share, which by default is the collar's width."""
        return Decimal(price) * (1 - self._sign * Decimal(share))

    def book(self, near, far):
        """The bid and the ask, from the side that we trade against and the other one."""
        return (near, far)[:: self._sign]

    def recent(self, near, far):
        """The part of a context that says where the book lately stood, by how much worse than 100 each side was."""
        bid, ask = self.book(self.worse(near), self.worse(far))
        return {"recent_bid": str(bid), "recent_ask": str(ask)}

    def quantity(self, coins):
        """In the position's unit, at a price of 100."""
        return f"{(Decimal(coins) * (100 if self.buying else 1)).normalize():f}"


class WatchedLoop(VirtualLoop):
    """Work that never waits would never let virtual time pass, so it fails the test instead of hanging it."""

    _moment, _readings = None, 0

    def time(self):
        now = super().time()
        self._moment, self._readings = now, self._readings + 1 if now == self._moment else 0
        if self._readings > 3000:
            self._readings = 0
            raise AssertionError("the executor is spinning")
        return now


class Onlooker:
    """A connection without a session, which gets the executor's retained status and nothing more."""

    def __init__(self, status):
        self.status = status

    async def messages(self):
        if self.status:
            yield Received(TOPICS + "executor", json.dumps(self.status).encode(), True)
        await asyncio.Event().wait()


class Broker:
    """One client's view of a broker with a persistent session."""

    def __init__(self, loop):
        self.loop, self.published, self.inbox = loop, [], asyncio.Queue()
        self.state, self.is_up, self.delay_s = None, True, 0

    @contextlib.asynccontextmanager
    async def connect(self, subscribe=(), will=None, session=None):
        if not self.is_up:
            raise BrokerError("the broker is away")
        if session is None:
            yield Onlooker((self.heard("executor") or [None])[-1])
            return
        self.subscribed, self.will, self.session = subscribe, will, session
        if self.state:
            self.deliver("state", self.state, retained=True)
        yield self

    def deliver(self, channel, message, retained=False):
        payload = message if isinstance(message, bytes) else json.dumps(message).encode()
        self.inbox.put_nowait(Received(TOPICS + channel, payload, retained))

    def cut(self):
        self.inbox.put_nowait(None)

    async def publish(self, topic, payload, retain=False):
        self.loop.time()
        if self.delay_s:
            await asyncio.sleep(self.delay_s)
        assert retain == (topic == TOPICS + "executor"), "the status is retained, and nothing else"
        self.published.append((topic.removeprefix(TOPICS), json.loads(payload)))

    async def messages(self):
        while message := await self.inbox.get():
            if message.topic in self.subscribed:
                yield message
        raise BrokerError("the connection was lost")

    def heard(self, channel):
        return [message for name, message in self.published if name == channel]


class Rig:
    """It is also the executor's clock."""

    def __init__(self, folder, side):
        self.folder, self.side, self.loop = folder, side, WatchedLoop()
        self.broker, self.exchange = Broker(self.loop), ScriptedExchange(self)
        self.given, self.skipped_us, self._task = 0, 0, None
        self.market(0, "-0.05")

    def now_us(self):
        return START_US + self.skipped_us + round(self.loop.time() * SECOND)

    # The executor

    def start(self, text=None, *, mode="live", hears_state=True, wait_s=2, **options):
        """Kills the executor if one is running. `text` replaces the config of the rig's side."""
        self.kill()
        text = (self.side.text if text is None else text) + f"; executor.sandbox = {str(mode == 'sandbox').lower()}"
        self.config = config(f'agent.state_dir = "{self.folder}/agent"; market.venue = "gemini"; {text}')
        self.journal = ExecutorJournal(self.folder / "executor/journal.db")
        self.broker.state = (self.broker.state or self.state()) if hears_state else None
        live = None if mode == "paper" else (self.exchange, LIMITS)
        work = serve(self.config, self.journal, self, self.broker.connect, live, asyncio.Event(), **options)
        self._task = self.loop.create_task(work)
        self.wait(wait_s)
        return self

    def kill(self):
        if task := self._task:
            self._task = None
            task.cancel()
            self.loop.run_until_complete(asyncio.wait([task]))
            self.journal.close()

    def lose_journal(self):
        self.kill()
        shutil.rmtree(self.folder / "executor")

    def wait(self, seconds=0.01):
        """Raises whatever has stopped the executor."""
        if not self._task:
            return self.loop.run_until_complete(asyncio.sleep(seconds))
        if self.loop.run_until_complete(asyncio.wait([self._task], timeout=seconds))[0]:
            self._task.result()

    def skip(self, days):
        """Moves the clock on, without running the executor through that time."""
        self.skipped_us += round(days * DAY)

    # The market

    def market(self, near, far):
        """By how much worse than 100 each side is. A dict gives several prices with their sizes."""
        worse = self.side.worse
        sides = ({worse(k): v for k, v in at.items()} if isinstance(at, dict) else worse(at) for at in (near, far))
        self.exchange.quote(*self.side.book(*sides))

    # The agent

    def order(self, coins=1, context=(), **changes):
        """The agent's next order. `context` holds changes to the context, or is None for an order without one."""
        self.given += 1
        side, now_us = self.side, self.now_us()
        order = {
            "schema": 1,
            "id": str(uuid.UUID(int=self.given)),
            "mode": "live",
            "agent": "btc",
            "sequence": self.given,
            "horizon_start": day(0),
            "time": iso(now_us),
            "expires_at": iso(now_us + 60 * SECOND),
            "symbol": "BTC/USD",
            "side": side.name,
            "quantity": side.quantity(coins),
            "cumulative_quantity": side.quantity(coins),
            "price": "100",
            "limit_price": str(side.worse("0.5")),
            "reason": "threshold",
        }
        if context is not None:
            terms = {"journal": "A", "number": self.given, "horizon_end": day(7), "horizon_quantity": side.quantity(10)}
            order["context"] = terms | side.recent(0, "-0.05") | dict(context)
        return order | changes

    def state(self, journal="A", **changes):
        """`journal` is None for an agent of version 0.1.0."""
        state = {
            "mode": "live",
            "agent": "btc",
            "time": iso(self.now_us()),
            "symbol": "BTC/USD",
            "side": self.side.name,
            "strategy": "threshold",
            "quantity": "10",
            "unit": "BTC",
            "phase": "waiting",
            "paused": False,
            "feed": "healthy",
            "price": "100",
            "price_time": None,
            "next_horizon_start": None,
            "settlement": "confirmed",
            "awaited_orders": 0,
            "settling_horizons": 0,
        }
        claim = {"claim": {"journal": journal, "orders": self.given, "until": day(7)}} if journal else {}
        return state | claim | changes

    def tell(self, **changes):
        """Publishes the agent's state, which the broker retains."""
        self.broker.state = self.state(**changes)
        if self._task:
            self.broker.deliver("state", self.broker.state)
            self.wait()

    def send(self, order=None, **changes):
        self.broker.deliver("orders", order := order or self.order(**changes))
        self.wait()
        return order

    def report(self, order=None, **changes):
        """Sends an order, and waits for a report of it."""
        order = order or self.order(**changes)
        before = len(self.reports(order))
        return self.await_report(self.send(order), before)

    def await_report(self, order, before=0):
        give_up_s = self.loop.time() + 200
        while len(self.reports(order)) == before:
            assert self.loop.time() < give_up_s, f"no report has come. The alerts are {self.alerts}"
            self.wait(0.5)
        return self.reports(order)[-1]

    # What the executor has published

    def reports(self, order=None):
        return [report for report in self.broker.heard("fills") if not order or report["order_id"] == order["id"]]

    @property
    def alerts(self):
        return [alert["message"] for alert in self.broker.heard("alerts")]

    def alerted(self, words):
        """For each alert that holds these words, the id of its order."""
        return [alert["order_id"] for alert in self.broker.heard("alerts") if words in alert["message"]]

    @property
    def statuses(self):
        return self.broker.heard("executor")
