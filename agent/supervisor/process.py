"""One supervised process, as the supervisor sees it."""

import asyncio
import signal
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import NamedTuple

import structlog

from agent.plumbing.backoff import backoff_s
from agent.plumbing.child_process import ChildProcess
from agent.plumbing.jitter import JITTER
from agent.plumbing.process import watchdog_s
from agent.plumbing.tasks import alongside
from agent.supervisor.child import Loader
from agent.supervisor.secrets import pack_settings

FIRST_WAIT_S, LONGEST_WAIT_S = 0.2, 10  # before a restart
STEADY_S = 60  # a part that has run for this long is restarted after the shortest wait again
SILENT_S, LEAST_SILENT_S, LOADING_S = 60, 3, 300  # a part that is silent for this long counts as hung
STOP_S = 10  # for a part to stop by itself, before it is killed
MODULE = "agent.supervisor"
_SYSTEMD = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")  # only the supervisor speaks to it

Permit = Callable[[str], None]  # lets the position with this id begin
Gate = Callable[[Permit], Awaitable[object]]

log = structlog.get_logger()


class ExitStatus(NamedTuple):
    """How a supervised process has ended."""

    status: int  # negative for a signal
    message: str | None = None  # the part's own words

    def __str__(self) -> str:
        if self.status < 0:
            return f"it was ended by signal {-self.status} ({signal.strsignal(-self.status)})"
        return self.message or (f"it failed with status {self.status}" if self.status else "it was told to stop")


class SupervisedProcess:
    """A part that is started again whenever it ends or hangs."""

    def __init__(
        self,
        role: str,
        environment: dict[str, str],
        inherits: Sequence[int] = (),
        on_refusal: Callable[[str, ExitStatus], None] = lambda position, ending: None,
    ) -> None:
        """Starts nothing yet. `on_refusal` hears of each position that the part stops for good while others go on."""
        self.role, self._inherits, self._on_refusal = role, inherits, on_refusal
        self._environment = {name: value for name, value in environment.items() if name not in _SYSTEMD}
        self.online = defaultdict[str, asyncio.Event](asyncio.Event)  # by position: it is on the broker now
        self.working = asyncio.Event()  # one of its processes has come as far as trying the broker
        self.has_connected = False  # its last process got onto the broker
        self.was_online, self.done = set[str](), set[str]()  # of positions
        self._loaded = asyncio.Event()
        self._process: ChildProcess | None = None
        self._failure: ExitStatus | None = None
        self._silent_s = 0
        self._is_stopping = self._is_outdated = False

    async def keep_running(
        self,
        loader: Callable[[], Loader],
        is_over: Callable[[ExitStatus], bool] = lambda ending: False,
        gate: Gate | None = None,
    ) -> None:
        """Starts the process again whenever it ends, until `is_over` says so or raises. Its work begins once `gate`
        gives a permit."""
        now_s, waits = asyncio.get_running_loop().time, _waits()
        while not self._is_stopping:
            began_s, self._is_outdated = now_s(), False
            ending = await self._run(loader(), gate)
            if self._is_stopping or is_over(ending):
                return
            if now_s() - began_s >= STEADY_S:
                waits = _waits()
            wait_s = next(waits)
            log.error("restarting", part=self.role, cause=str(ending), in_seconds=round(wait_s, 1))
            await asyncio.sleep(wait_s)

    def restart(self) -> None:
        """Asks the present process to stop, so that `keep_running` starts another with work that is loaded anew."""
        self._is_outdated = True
        if self._process:
            self._process.signal(signal.SIGTERM)

    async def stop(self) -> None:
        """Stops the process for good. Call it when `keep_running` has ended or been cancelled."""
        self._is_stopping = True
        if (process := self._process) is None:
            return
        process.signal(signal.SIGTERM)
        try:
            async with asyncio.timeout(STOP_S):
                await process.wait()
        except TimeoutError:
            log.error("killing", part=self.role, cause=f"it did not stop within {STOP_S} s")
        await process.aclose()

    async def _run(self, load: Loader, gate: Gate | None) -> ExitStatus:
        self._failure, self._silent_s, self.has_connected = None, 0, False
        self._loaded.clear()
        try:
            with open(packed_work := pack_settings(load), "rb"):
                self._process = process = await ChildProcess.start(
                    MODULE, (self.role, packed_work), self._environment, inherits=(packed_work, *self._inherits)
                )
        except OSError as error:
            return ExitStatus(1, f"the {self.role} could not be started: {error.strerror}")
        log.info("started", part=self.role, pid=process.pid)
        if self._is_outdated:  # it was told to restart while it was being started
            process.signal(signal.SIGTERM)
        listening = asyncio.create_task(self._listen(process))
        async with alongside(self._let_begin(process, gate), self._end_if_hung(process)):
            status = await process.wait()
        await asyncio.wait([listening], timeout=1)  # for its last words
        await process.aclose()
        for online in self.online.values():
            online.clear()
        return self._failure or ExitStatus(status)

    async def _let_begin(self, process: ChildProcess, gate: Gate | None) -> None:
        await self._loaded.wait()
        if gate:
            await gate(process.send)
        else:
            process.send(None)

    async def _listen(self, process: ChildProcess) -> None:
        """Follows what the child tells through `report_status`."""
        while said := await process.receive():
            self._silent_s = 0
            match said["status"]:
                case "loaded":
                    self._loaded.set()
                case "online":
                    self.has_connected = True
                    self.was_online.add(said["position"])
                    self.online[said["position"]].set()
                    self.working.set()
                case "offline":
                    self.online[said["position"]].clear()
                    self.working.set()
                case "done":
                    self.done.add(said["position"])
                case "refused":
                    self._on_refusal(said["position"], ExitStatus(said["exit_status"], said["message"]))
                case "failed":
                    self._failure = ExitStatus(said["exit_status"], said["message"])

    async def _end_if_hung(self, process: ChildProcess) -> None:
        """Kills the process once it has been silent for too long. Seconds are counted one by one, so that a machine
        that has slept does not take its parts for hung."""
        limit_s = max(LEAST_SILENT_S, watchdog_s() or SILENT_S)
        while self._silent_s <= (limit_s if self._loaded.is_set() else LOADING_S):
            await asyncio.sleep(1)
            self._silent_s += 1
        log.error("killing", part=self.role, cause=f"it has given no sign of life for {self._silent_s} s")
        process.signal(signal.SIGKILL)


def _waits() -> Iterator[float]:
    return backoff_s(FIRST_WAIT_S, LONGEST_WAIT_S, JITTER)
