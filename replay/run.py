"""One replay, from a history to its orders and results."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from msgspec.structs import replace

from agent.config import Config
from agent.core.engine import Engine
from agent.core.errors import InputError
from agent.core.limits import Sizing
from agent.core.opener import first_misfit
from agent.core.outputs import Fill, Order, Output, Result
from agent.core.schedule import make_schedule
from agent.executor.paper import Paper
from agent.executor.paper_account import PaperAccount
from agent.journal.base import Entry, MemoryJournal
from agent.mqtt.client import Broker, BrokerError
from agent.mqtt.embedded import embedded_broker
from agent.mqtt.encoder import MessageEncoder
from agent.mqtt.messages import OrderMessage, decode, encode
from agent.mqtt.settings import EMBEDDED, NONE
from agent.mqtt.topics import Topics
from agent.plumbing.clock import SimulatedClock
from agent.plumbing.tasks import task_group
from agent.runtime.wiring import Runtime
from replay.book import Book, Rested, rests
from replay.feed import play, play_now
from replay.forecasts import Dispenser
from replay.history import History
from replay.own_class import CountedCalls
from replay.warnings import replay_warnings, resting_warnings

WRITTEN_AT_ONCE = 256  # messages


@dataclass(frozen=True)
class Replay:
    """The orders and results of one replay, with what it ran on."""

    config: Config
    history: History
    orders: list[bytes]  # the messages, as published
    results: list[Result]
    skipped: int  # horizons without prices
    length_us: int
    broker: str | None
    warnings: list[str]
    empty: int = 0  # horizons in which the balance left nothing to convert
    rested: Rested | None = None  # None if no order could rest
    given: Sequence[Order] = ()  # the orders, as the engine gave them

    def __repr__(self) -> str:
        """A short text. `asyncio.run` asks its result for one, and all the fields would add a tenth to the time."""
        return f"<Replay of {len(self.given or self.orders)} orders in {len(self.results)} horizons>"

    @property
    def traded(self) -> list[Result]:
        """The horizons that have an average price. A limit can keep one from converting anything."""
        return _traded(self.results)


class _UnheardReplay(Replay):
    """A replay that has published nothing. Its messages are a sixth of the work, and no summary needs them, so they are
    written when they are first read."""

    @classmethod
    def of(cls, done: Replay) -> Replay:
        unheard = cls(**vars(done))
        del vars(unheard)["orders"]  # so that the property below answers
        return unheard

    @cached_property
    def orders(self) -> list[bytes]:
        encoder = _encoder(self.config, self.history)
        batches = (self.given[start : start + WRITTEN_AT_ONCE] for start in range(0, len(self.given), WRITTEN_AT_ONCE))
        return [encode(message) for batch in batches for message in encoder.orders(batch)]


def _encoder(config: Config, history: History) -> MessageEncoder:
    return MessageEncoder(config.terms, Topics("replay", config.agent.id), history.synthetic)


def _traded(results: list[Result]) -> list[Result]:
    return [each for each in results if each.ratio]


@dataclass
class _Shown:
    name: str
    runtime: Runtime | None
    failure: str | None = None


class _ReplayRuntime(Runtime):
    """A runtime that also keeps the orders as the engine gives them."""

    @cached_property
    def given(self) -> list[Order]:
        return []

    def commit(self, outputs: list[Output], report: Entry | None = None) -> None:
        self.given.extend([each for each in outputs if type(each) is Order])
        super().commit(self._to_publish(outputs), report)

    def _to_publish(self, outputs: list[Output]) -> list[Output]:
        return outputs


class _UnheardRuntime(_ReplayRuntime):
    """The runtime for a replay that nobody follows as it runs. It writes no messages for orders and fills."""

    def _to_publish(self, outputs: list[Output]) -> list[Output]:
        return [each for each in outputs if type(each) is not Order and type(each) is not Fill]


def replay_now(
    config: Config, history: History, forecasts: History | None = None, *, orders: bool = True, own: Any = None
) -> Replay:
    """Runs a replay as `replay` does, without a broker and so without an event loop.

    Without `orders`, their messages are left empty. `own` is the class that the config names, or an object
    of it.
    """
    clock, journal = SimulatedClock(int(history.times_us[0])), MemoryJournal(outbox=False)
    calls = CountedCalls.of(config.strategy, own)
    engine, book, history = _engine(config, history, forecasts, calls, announces=False)
    runtime = _UnheardRuntime(engine, _encoder(config, history), journal, clock, None)
    play_now(history, runtime, clock)
    done = _outcome(config, history, runtime, journal, None, forecasts, book, calls)
    return _UnheardReplay.of(done) if orders else done


async def replay(
    config: Config,
    history: History,
    speed: float | None = None,
    progress: Callable[[float], None] = lambda share: None,
    on_order: Callable[[OrderMessage], None] | None = None,
    announce: Callable[[str], None] = lambda line: None,
    forecasts: History | None = None,
) -> Replay:
    """Runs the agent on a history.

    With the embedded broker, `on_order` gets each order as a subscriber receives it. `forecasts` stand in for the
    messages of `prediction.method = "mqtt"`.
    """
    topics, clock = Topics("replay", config.agent.id), SimulatedClock(int(history.times_us[0]))
    journal, calls = MemoryJournal(outbox=config.mqtt.url != NONE), CountedCalls.of(config.strategy)
    engine, book, history = _engine(config, history, forecasts, calls, announces=config.mqtt.url != NONE)
    async with contextlib.AsyncExitStack() as stack:
        broker = None
        if config.mqtt.url == EMBEDDED:
            broker = Broker(config.mqtt, await stack.enter_async_context(embedded_broker()))
            announce(f"Embedded broker at {broker.address}; orders go to {topics.of('orders')}")
            if on_order:
                await stack.enter_async_context(_subscriber(broker, topics, journal, on_order))
        elif config.mqtt.url != NONE:
            broker = Broker(config.mqtt).named("replay", topics.agent)
        is_shown = bool(config.web.listen and speed)
        kind = _ReplayRuntime if broker or is_shown else _UnheardRuntime
        runtime = kind(engine, _encoder(config, history), journal, clock, broker)
        if is_shown:
            from agent.web.server import serve_web

            await stack.enter_async_context(serve_web(config.web, [_Shown(config.agent.id, runtime)]))
            announce(f"Dashboard at {config.web.url}")
        await runtime.run(lambda: play(history, runtime, clock, speed, progress))
    done = _outcome(config, history, runtime, journal, str(broker.address) if broker else None, forecasts, book, calls)
    return _UnheardReplay.of(done) if kind is _UnheardRuntime else done


def _engine(
    config: Config, history: History, forecasts: History | None, calls: CountedCalls | None, announces: bool
) -> tuple[Engine, Book | None, History]:
    """The engine, the book of its resting orders, and the history with notes on how the other files were read."""
    notes = [forecasts.reading] if forecasts and forecasts.reading else []
    paper = Paper(config, config.paper) if config.orders.settlement == "confirmed" else None
    account = PaperAccount(config, notes.append) if config.position.from_balance else None
    dispenser = Dispenser(forecasts) if forecasts else None
    terms, book = config.terms, Book(history, paper, config.buying) if paper and rests(config) else None
    if terms.orders.resting and not book:  # or the promise would leave out windows that are not used
        terms = replace(terms, orders=replace(terms.orders, resting=False))
    engine = Engine(
        terms,
        filler=book.take if book else paper,
        pace=calls,
        account=account,
        forecasts=dispenser,
        book=book.poll if book else None,
        announces=announces,
    )
    if paper and (config.position.target or (config.buying and (account or config.position.fee_included))):
        # as an executor tells its account's fee
        engine.note_sizing(Sizing(config.market.venue, config.market.symbol, fee=paper.fee))
    engine.note_cap(config.executor.max_quantity)
    schedule = make_schedule(config.horizon, first_us := int(history.times_us[0]))
    if problem := first_misfit(config.terms, schedule, schedule.first_start_us, first_us):
        raise InputError(f"{problem} In a replay, --start chooses where the first horizon begins.")
    return engine, book, history.with_notes(notes)


def _outcome(
    config: Config,
    history: History,
    runtime: _ReplayRuntime,
    journal: MemoryJournal,
    broker: str | None,
    forecasts: History | None,
    book: Book | None,
    calls: CountedCalls | None,
) -> Replay:
    state, length_us, orders, results = (
        runtime.engine.state,
        runtime.engine.length_us,
        journal.orders,
        journal.results(),
    )
    warnings = [*runtime.warnings, *replay_warnings(config, runtime.given, results, length_us, forecasts is not None)]
    warnings += [*resting_warnings(config, history, results), *(calls.verdict() if calls else ())]
    rested = Rested(book.trades, book.twap(_traded(results))) if book else None
    return Replay(
        config, history, orders, results, state.skipped, length_us, broker, warnings, state.empty, rested, runtime.given
    )


@contextlib.asynccontextmanager
async def _subscriber(
    broker: Broker, topics: Topics, journal: MemoryJournal, on_order: Callable[[OrderMessage], None]
) -> AsyncIterator[None]:
    """A client of its own. On leaving, it waits until it has had every order."""
    seen: set[str] = set()
    arrived = asyncio.Event()
    async with broker([topics.of("orders")]) as connection, task_group() as group:

        async def listen() -> None:
            async for message in connection.messages():
                order = decode(message.payload, OrderMessage)
                if order.id not in seen:
                    seen.add(order.id)
                    on_order(order)
                    arrived.set()

        listening = group.create_task(listen())
        yield
        try:
            while len(seen) < len(journal.orders):
                arrived.clear()
                await asyncio.wait_for(arrived.wait(), 10)
        except TimeoutError:
            raise BrokerError(f"the embedded broker delivered {len(seen)} of {len(journal.orders)} orders") from None
        listening.cancel()
