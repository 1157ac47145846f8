"""A thread that runs a user's pace or strategy where it cannot hold up the daemon."""

import queue
import threading
import time
from concurrent.futures import Future, wait
from typing import ClassVar

from agent.core.errors import InputError
from agent.core.terms import StrategyTerms
from agent.runtime.paces import own_pace, share_from
from agent.strategy.pace import Pace, View

PATIENCE_S = 0.25
HURRIED_S, HURRY_FOR_S = 0.002, 1.0  # after one pace has run out of time, so that many cannot add up to a long wait
RELOAD_S = 60  # a pace that could not be loaded is tried again at the first look after this long


class PaceThread:
    """A user's pace, which is loaded and asked in a thread of its own. An answer that is too late for its look serves
    the next."""

    _impatient_until: ClassVar[float] = 0.0

    def __init__(self, strategy: StrategyTerms) -> None:
        assert strategy.own_class
        self.own = strategy.own_class
        self.loaded: Future[Pace | None] = Future()
        self._requests: queue.SimpleQueue[tuple[View, Future[float]] | None] = queue.SimpleQueue()
        self._late: tuple[View, Future[float]] | None = None
        threading.Thread(target=self._serve, args=(strategy,), name="pace", daemon=True).start()

    def target(self, view: View) -> float:
        late = self._late
        if late and not late[1].done():
            raise TimeoutError("it has still not answered")
        answer: Future[float] = Future()
        self._requests.put((view, answer))
        wait([answer], HURRIED_S if time.monotonic() < PaceThread._impatient_until else PATIENCE_S)
        if answer.done():
            self._late = None
            return answer.result()
        self._late, PaceThread._impatient_until = (view, answer), time.monotonic() + HURRY_FOR_S
        if late and late[0].opening == view.opening and late[0].elapsed <= view.elapsed:  # of the same horizon
            return late[1].result()
        raise TimeoutError(f"it did not answer within {PATIENCE_S:g} s")

    def close(self) -> None:
        self._requests.put(None)

    def _load(self, strategy: StrategyTerms) -> None:
        self._tried_s = time.monotonic()
        try:
            self.loaded.set_result(own_pace(strategy))
        except InputError as error:
            self.loaded.set_exception(error)
        except BaseException as error:  # noqa: BLE001  such as sys.exit
            self.loaded.set_exception(
                InputError(f"[strategy] cannot load the {self.own.role} {self.own.name}: {error!r}")
            )

    def _serve(self, strategy: StrategyTerms) -> None:
        self._load(strategy)
        while request := self._requests.get():
            view, answer = request
            if self.loaded.exception() and time.monotonic() - self._tried_s >= RELOAD_S:
                self.loaded = Future()
                self._load(strategy)
            try:
                pace = self.loaded.result()
                assert pace
                answer.set_result(share_from(self.own, pace, view))
            except BaseException as error:  # noqa: BLE001  the engine reports it, and goes on
                answer.set_exception(error if isinstance(error, Exception) else RuntimeError(repr(error)))
