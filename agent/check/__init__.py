"""`ota check`, which tries everything that a config names, and trades nothing."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING

from agent.check.account import check_account, checked_market
from agent.check.capture import Capture
from agent.check.config import check_config
from agent.check.finding import Finding
from agent.check.local import check_broker, check_journal
from agent.check.messages import check_heartbeat, check_messages
from agent.check.prices import check_prices
from agent.check.shared import Shared
from agent.config import Config

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

__all__ = ["Capture", "Finding", "check_together", "run_checks"]


async def run_checks(
    config: Config,
    capture: Capture,
    show: Callable[[Finding], None],
    then: Callable[["Adapter"], Awaitable[list[Finding]]] | None = None,
) -> list[Finding]:
    """Runs every check, and gives the findings. `then` is given the exchange afterwards, if the key is fit to trade.

    The parts run side by side, and are shown in a fixed order as they end. One that fails does not stop the rest.
    """
    findings: list[Finding] = []
    async with Shared([config]) as shared:
        for task in _start(config, capture, shared):
            for finding in await task:
                findings.append(finding)
                show(finding)
        is_fit = {each.name for each in findings if each.verdict in ("ok", "warning")} >= {"keys", "rights"}
        if then and is_fit and (exchange := checked_market(config, shared)):
            findings += await then(exchange)
    return findings


async def check_together(
    configs: Sequence[Config], show: Callable[[Finding, list[str]], None]
) -> list[tuple[Finding, list[str]]]:
    """Runs every check for several positions. Each finding comes once, with the ids of all that it holds for."""
    findings: list[tuple[Finding, list[str]]] = []
    async with Shared(configs) as shared:
        unused = Capture(configs[0].market)
        for tasks in zip(*[_start(config, unused, shared) for config in configs], strict=True):
            by_name: dict[str, dict[Finding, list[str]]] = {}
            for config, task in zip(configs, tasks, strict=True):
                for finding in await task:
                    by_name.setdefault(finding.name, {}).setdefault(finding, []).append(config.agent.id)
            for finding, ids in (pair for alike in by_name.values() for pair in alike.items()):
                findings.append((finding, ids))
                show(finding, ids)
    return findings


def _start(config: Config, capture: Capture, shared: Shared) -> list[Awaitable[list[Finding]]]:
    parts = [
        check_config(config, shared),
        check_prices(config, capture, shared),
        check_broker(config, shared),
        check_journal(config, shared),
        check_messages(config, shared),
        check_heartbeat(config, shared),
        check_account(config, capture, shared),
    ]
    return [asyncio.ensure_future(part) for part in parts]
