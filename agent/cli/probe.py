"""`ota check --probe`: the question before it, and seeing its order to an end whatever stops the command."""

import asyncio
import contextlib
import signal
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from agent.check import Capture, Finding, run_checks
from agent.check.account import why_keys_are_not_tried
from agent.check.finding import found
from agent.check.probe import Probe, announcement
from agent.cli.common import confirm
from agent.config import Config
from agent.core.errors import InputError
from agent.core.money import plain
from agent.core.times import SECOND

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

WITHDRAWAL_S = 20  # for which the probe tries to cancel its order once it has been stopped
_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_with_probe(
    config: Config, capture: Capture, show: Callable[[Finding], None], yes: bool
) -> tuple[list[Finding], str, dict[str, Any] | None]:
    """Runs the checks and then the probe. Gives the findings, and what has become of the order, in words and fields."""
    if cause := why_keys_are_not_tried(config):
        settings = config.executor
        raise InputError(
            f"--probe needs the account, but {cause}. Its key goes in {settings.key_env} and {settings.secret_env}"
        )
    if yes:
        _tell(announcement(config))
    else:
        confirm(f"{announcement(config)} Go on?")
    probes: list[Probe] = []

    async def then(exchange: "Adapter") -> list[Finding]:
        probes.append(probe := Probe(config, exchange, show, round(exchange.api.clock.now_s() * SECOND)))
        try:
            return await _until_stopped(probe, show)
        finally:
            capture.probe = {"client_id": probe.client_id} | ({"exchange_id": it} if (it := probe.exchange_id) else {})

    findings = asyncio.run(run_checks(config, capture, show, then))
    if not probes:
        show(skipped := found("probe", "failed", "No order was placed, since the keys or their rights have not passed"))
        return [*findings, skipped], "Nothing was traded.", None
    (probe,) = probes
    fields = {"client_id": probe.client_id, "exchange_id": probe.exchange_id, "may_be_open": not probe.is_settled}
    traded = None if probe.traded is None else plain(probe.traded)
    return findings, probe.standing, fields | {"traded": traded, "message": probe.standing}


async def _until_stopped(probe: Probe, show: Callable[[Finding], None]) -> list[Finding]:
    """The probe's findings. A signal ends it, and a second one also ends the attempt to cancel its order."""
    loop, findings = asyncio.get_running_loop(), probe.findings
    step = asyncio.ensure_future(probe.run(_tell))
    for stop in _STOPS:
        loop.add_signal_handler(stop, lambda: step.cancel())
    try:
        await asyncio.wait([step])
        if not step.cancelled():
            step.result()
    finally:
        was_stopped = step.cancelled()
        if not probe.is_settled:
            _tell(probe.standing, "Trying to cancel it now." if was_stopped else "Trying once more to cancel it.")
            step = asyncio.ensure_future(asyncio.wait_for(probe.withdraw(), WITHDRAWAL_S))
            await asyncio.gather(step, return_exceptions=True)
    if was_stopped or not probe.is_settled or probe.traded:
        is_warning = probe.is_settled and not was_stopped
        stopped = "The probe was stopped before its end" * was_stopped
        said = probe.standing if probe.is_settled else "Its order could not be seen to its end"
        findings.append(last := found("probe", "warning" if is_warning else "failed", stopped, said))
        with contextlib.suppress(OSError):
            show(last)
    return findings


def _tell(*sentences: str) -> None:
    with contextlib.suppress(OSError):  # a terminal that has gone must not keep the order from being cancelled
        print(*sentences, file=sys.stderr, flush=True)
