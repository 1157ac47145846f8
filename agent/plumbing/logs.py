"""The logs. They go to standard error: readable on a terminal, JSON otherwise."""

import atexit
import contextlib
import logging
import os
import sys
import threading
from collections import deque
from typing import Any

MAX_WAITING_LINES = 10_000
LAST_WORDS_S = 1.0  # how long an ending process waits for its log to be written


class _Background:
    """Standard error, written by a thread of its own. A closed terminal, a full disk or a pipe that nobody reads then
    costs log lines, and can neither stop nor delay an order."""

    def __init__(self) -> None:
        self._lines: deque[str] = deque(maxlen=MAX_WAITING_LINES)
        self._changed, self._writing = threading.Condition(), False
        threading.Thread(target=self._run, name="log", daemon=True).start()
        atexit.register(self.drain)

    def write(self, text: str) -> None:
        with self._changed:
            self._lines.append(text)
            self._changed.notify_all()

    def flush(self) -> None:
        """Does nothing, so that it never waits."""

    def drain(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not (self._lines or self._writing), LAST_WORDS_S)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._lines)
                data, self._writing = "".join(self._lines).encode(errors="replace"), True
                self._lines.clear()
            with contextlib.suppress(OSError):
                while data:
                    data = data[os.write(2, data) :]


def configure_logs(
    level: int = logging.INFO,
    *,
    in_background: bool = False,
    part: str | None = None,
) -> None:
    """Sets up this process's log.

    `in_background` is for the processes that move money, which must never wait for their log. `part` names this process
    in a log that it shares with others.
    """
    import structlog  # slow to load, and a command that only reports an error does not need it

    def as_a_part(_logger: Any, _level: str, entry: Any) -> Any:
        return entry | {"part": part} if part else entry

    terminal = sys.stderr.isatty()
    sink: Any = None
    if in_background:
        sink = _Background()
        logging.basicConfig(stream=sink, format="%(message)s", force=True)
        logging.captureWarnings(True)
        _sinks.append(sink)
    structlog.configure(
        processors=[
            as_a_part,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper("iso", utc=True),
            structlog.processors.format_exc_info,
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
            if terminal
            else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.WriteLogger(sink or sys.stderr),
    )
    silence_libraries()


def silence_libraries() -> None:
    """Turns off the logs of libraries, whose failures we report in our own words."""
    for chatty in ("amqtt", "transitions", "mqtt", "websockets", "ccxt"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)


_sinks: list[_Background] = []


def drain_logs() -> None:
    """Writes out the lines that are waiting. Replacing this process by another would drop them."""
    for sink in _sinks:
        sink.drain()


def tell(*lines: str) -> None:
    """Writes sentences for the owner to standard output. One that is closed, or that nobody reads, stops nothing."""

    def write() -> None:
        with contextlib.suppress(OSError):
            os.write(1, "".join(f"{line}\n" for line in lines).encode(sys.stdout.encoding or "utf-8", "replace"))

    writer = threading.Thread(target=write, name="tell", daemon=True)
    writer.start()
    writer.join(LAST_WORDS_S)


def last_words(line: str) -> None:
    """Writes the reason for ending after what has been logged, and does not wait for ever to do so."""
    if _sinks:
        _sinks[-1].write(f"{line}\n")
    else:
        print(line, file=sys.stderr)
